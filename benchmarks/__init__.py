"""Benchmarks and the paper's experiments, in float64 unless one says otherwise."""

import warnings

import jax

jax.config.update("jax_enable_x64", True)

from mess_jax import SamplingWarning  # noqa: E402

# Some runs are short on purpose, and the reports give their effective sample sizes.
warnings.simplefilter("ignore", SamplingWarning)
