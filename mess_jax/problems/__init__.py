"""The paper's models, ready to sample."""

from mess_jax.problems._base import Problem
from mess_jax.problems._solute_transport import SoluteTransport

__all__ = ["Problem", "SoluteTransport"]
