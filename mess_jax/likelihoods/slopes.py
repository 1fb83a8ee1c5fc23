"""Replace NaN by zero in the gradient of a sum of terms.

A term can be finite, and even constant, while JAX finds a derivative of NaN for it.
That happens for ``jnp.where(missing, 0, ...)`` over NaN data, and for a count whose
exposure is zero. One such derivative would spread to every entry of a field's gradient.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mess_jax._base.arrays import PyTree

# This primitive is the identity, and its transpose replaces NaN by zero.
_tangent = Primitive("without_nan_slopes")
_tangent.def_impl(lambda x: x)
_tangent.def_abstract_eval(lambda x: x)
mlir.register_lowering(_tangent, lambda _, x: [x])
ad.deflinear2(_tangent, lambda slope, _: [jnp.where(jnp.isnan(slope), 0, slope)])
batching.defvectorized(_tangent)


@jax.custom_jvp
def without_nan_slopes(point: PyTree) -> PyTree:
    """Return the point unchanged, but replace NaN by 0 in its reverse-mode gradient."""
    return point


@without_nan_slopes.defjvp
def _(points: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return points[0], jax.tree.map(_tangent.bind, tangents[0])
