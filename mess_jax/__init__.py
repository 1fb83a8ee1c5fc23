"""Multiproposal elliptical slice sampling for JAX and BlackJAX.

The names in `__all__`, here and in the modules that it lists, are the public interface.
"""

from mess_jax import likelihoods, priors, problems
from mess_jax._base import migrations
from mess_jax._base.names import publish
from mess_jax._fit_reference import fit_reference
from mess_jax._kernel.matrix import transition_matrix
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._kernel.step import MESSState
from mess_jax._mess import mess
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference
from mess_jax._numpyro.api import from_numpyro
from mess_jax._predicting.api import predict
from mess_jax._results.advice import SamplingWarning
from mess_jax._results.predictive import Predictive, posterior_predictive
from mess_jax._results.result import Result
from mess_jax._results.summary import Summary
from mess_jax._sample import make_plan, sample
from mess_jax._storage.archive import CheckpointError

__version__ = "0.5.0"
__all__ = [
    "CheckpointError",
    "MESSInfo",
    "MESSState",
    "Plan",
    "Predictive",
    "Reference",
    "Result",
    "SamplingWarning",
    "Summary",
    "fit_reference",
    "from_numpyro",
    "likelihoods",
    "make_plan",
    "mess",
    "posterior_predictive",
    "predict",
    "priors",
    "problems",
    "sample",
    "transition_matrix",
]

publish(__name__)
migrations.install_old_paths()
