"""What you know about a likelihood, which lets the sampler evaluate it faster.

Each wrapper returns an ordinary function of one position, which the kernel knows how
to evaluate at M points of an ellipse. They nest, as in ``linear(f, host(g))``. Hand the
wrapper itself to the kernel: inside another function it is correct but no faster.
"""

from mess_jax._base.names import publish
from mess_jax.likelihoods.constructors import (
    batched,
    glm,
    host,
    linear,
    pointwise,
    sharded,
    simulator,
)

__all__ = ["batched", "glm", "host", "linear", "pointwise", "sharded", "simulator"]

publish(__name__)
