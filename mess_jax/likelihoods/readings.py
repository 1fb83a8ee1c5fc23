"""Find a likelihood's readings: the few numbers through which it depends on a field.

Typically a forward map reduces a large field to a few predictions, and a nonlinear
function then compares those with the data. So the readings are taken to be the
narrowest (smallest) intermediate arrays that come before the last nonlinear operations
on more than `FEW` numbers. A wrong guess slows the sampler, but does not bias the
draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from mess_jax._base.arrays import PyTree
from mess_jax._base.tracing import CALLS, Dependence, bind
from mess_jax.likelihoods.affine import is_linear

# An array with at most this many entries counts as a parameter or a sum, not a field.
FEW = 8


def readings_of(
    loglikelihood: Callable[[PyTree], jax.Array], position: PyTree
) -> jax.Array:
    """Return the likelihood's readings at `position`, as one real vector.

    The vector is empty if there are no readings.
    """
    search, leaves = _ReadingSearch(), jax.tree.leaves(position)
    traced = jax.make_jaxpr(lambda x: loglikelihood(x))(position)
    (result,) = search.run(traced, [search.narrowest(x, frozenset()) for x in leaves])
    parts = [jnp.zeros(0, leaves[0].dtype)]
    for array in (search.arrays[index].ravel() for index in sorted(result.readings)):
        parts += [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    return jnp.concatenate(parts, dtype=leaves[0].dtype)


class _ReadingLabel(NamedTuple):
    """An intermediate value, with two sets of indices into `_ReadingSearch.arrays`."""

    value: jax.Array
    # The narrowest arrays through which the value depends on the fields.
    narrowest: frozenset[int] = frozenset()
    # The arrays that were the narrowest at a nonlinear operation before the value.
    readings: frozenset[int] = frozenset()


class _ReadingSearch(Dependence):
    """Evaluates a traced likelihood, and tracks the readings behind each value.

    A loop or a branch is treated as a single operation.
    """

    def __init__(self) -> None:
        # The candidates, each of which was the narrowest array when it was computed.
        self.arrays: list[jax.Array] = []
        # The indices of the candidates that have reached a nonlinear operation.
        self._read: frozenset[int] = frozenset()

    def constant(self, value: jax.Array) -> _ReadingLabel:
        return _ReadingLabel(value)

    def narrowest(self, value: jax.Array, readings: frozenset[int]) -> _ReadingLabel:
        """Label a value as a new narrowest array, unless it has too few entries."""
        if value.size <= FEW:
            return _ReadingLabel(value)
        self.arrays.append(value)
        return _ReadingLabel(value, frozenset({len(self.arrays) - 1}), readings)

    def apply(
        self, equation: JaxprEqn, operands: list[_ReadingLabel]
    ) -> list[_ReadingLabel]:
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
