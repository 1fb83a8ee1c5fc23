"""Multiproposal elliptical slice sampling for JAX and BlackJAX.

The names in `__all__`, here and in the modules that it lists, are the public interface.
"""

from mess_jax import likelihoods, priors, problems
from mess_jax._core.kernel import MESSState, mess
from mess_jax._core.reference import Reference
from mess_jax._core.step import MESSInfo
from mess_jax._driver.advice import SamplingWarning
from mess_jax._driver.archive import CheckpointError
from mess_jax._driver.result import Result
from mess_jax._driver.summary import Summary
from mess_jax._fitting.fit import fit_reference
from mess_jax._sample import sample
from mess_jax._transitions.matrix import transition_matrix

__all__ = [
    "CheckpointError",
    "MESSInfo",
    "MESSState",
    "Reference",
    "Result",
    "SamplingWarning",
    "Summary",
    "fit_reference",
    "likelihoods",
    "mess",
    "priors",
    "problems",
    "sample",
    "transition_matrix",
]
