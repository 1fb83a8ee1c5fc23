"""Wrappers that declare a likelihood's structure, so that it is evaluated faster.

Each wrapper returns an ordinary function of one position, which the kernel knows how
to evaluate at M points of an ellipse. Wrappers can be nested, as in
``linear(f, host(g))``. Pass the wrapper itself to the kernel. If you call it inside
another function, it is still correct, but no faster.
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
