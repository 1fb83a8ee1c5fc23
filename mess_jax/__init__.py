"""Multiproposal elliptical slice sampling for JAX and BlackJAX.

The names in `__all__`, here and in the modules that it lists, are the public interface.
"""

from mess_jax import priors
from mess_jax._core.kernel import MESSState, mess
from mess_jax._core.step import MESSInfo
from mess_jax._transitions.matrix import transition_matrix

__all__ = ["MESSInfo", "MESSState", "mess", "priors", "transition_matrix"]
