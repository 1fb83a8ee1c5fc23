"""Find a likelihood's readings: the few numbers through which it sees a large field.

A forward map makes fewer numbers of more, and a nonlinear function then compares them
with the data. So the readings are the narrowest arrays that come before the last
nonlinear operations on many numbers. A wrong guess costs only speed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from mess_jax._base.arrays import PyTree
from mess_jax._base.tracing import CALLS, Dependence, bind
from mess_jax.likelihoods.affine import is_linear

FEW = 8  # numbers, up to which an array is a parameter or a sum, and not a field


def readings_of(loglikelihood: Callable[[PyTree], Any], position: PyTree) -> jax.Array:
    """Return them as one real vector, which is empty if there are none."""
    search, leaves = _ReadingSearch(), jax.tree.leaves(position)
    traced = jax.make_jaxpr(lambda x: loglikelihood(x))(position)
    (result,) = search.run(traced, [search.narrowest(x, frozenset()) for x in leaves])
    parts = [jnp.zeros(0, leaves[0].dtype)]
    for array in (search.arrays[index].ravel() for index in sorted(result.readings)):
        parts += [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    return jnp.concatenate(parts, dtype=leaves[0].dtype)


class _ReadingLabel(NamedTuple):
    """A value, and two sets of indices into the search's arrays."""

    value: Any
    narrowest: frozenset = frozenset()  # through which it depends on the fields
    readings: frozenset = frozenset()  # which were narrowest at a nonlinear operation


class _ReadingSearch(Dependence):
    """It evaluates each operation, and takes a loop or a branch as one."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._read: frozenset = frozenset()  # those that have met a nonlinear operation

    def constant(self, value: Any) -> _ReadingLabel:
        return _ReadingLabel(value)

    def narrowest(self, value: Any, readings: frozenset) -> _ReadingLabel:
        if value.size <= FEW:
            return _ReadingLabel(value)
        self.arrays.append(value)
        return _ReadingLabel(value, frozenset({len(self.arrays) - 1}), readings)

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if equation.primitive.name in CALLS:
            return super().apply(equation, operands)
        wide = self.join(*(x.narrowest for x in operands if np.size(x.value) > FEW))
        if wide and not is_linear(equation, [bool(x.narrowest) for x in operands]):
            self._read |= wide
        before, read = self.join(*(x.narrowest for x in operands)), self._read
        each = (x.narrowest if x.narrowest <= read else x.readings for x in operands)
        readings = self.join(*each)
        width = sum(self.arrays[index].size for index in before)
        return [
            self.narrowest(x, readings)
            if FEW < x.size < width and jnp.issubdtype(x.dtype, jnp.inexact)
            else _ReadingLabel(x, before, readings)
            for x in bind(equation, [x.value for x in operands])
        ]
