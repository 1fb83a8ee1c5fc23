"""A likelihood in plain Python that also returns its gradient, as adjoint codes do."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, flatten, float_dtype
from mess_jax._base.precision import dot
from mess_jax._base.value import Value
from mess_jax.likelihoods.on_host import NEEDED, Host, Number, Reader


@dataclasses.dataclass(frozen=True)
class HostWithGradient(Host):
    """A Python likelihood whose function returns both the value and the gradient.

    JAX can take its first derivative, for which it uses that gradient.
    """

    has_gradient = True

    def at(self, point: PyTree) -> Value:
        @jax.custom_jvp
        def value_at(point: PyTree) -> Value:
            return Host.at(self, point)

        @value_at.defjvp
        def with_change(
            points: tuple[PyTree], steps: tuple[PyTree]
        ) -> tuple[Value, Value]:
            value, gradient = self._results(points[0], NEEDED)
            change = dot(gradient, flatten(steps[0])).astype(value.rounded.dtype)
            return value, jax.tree.map(jnp.zeros_like, value)._replace(rounded=change)

        return value_at(point)

    def reader(self, point: PyTree) -> Reader:
        leaves, structure = jax.tree.flatten(point)
        shapes = tuple(map(np.shape, leaves))
        return _Pair(Number(float_dtype(point)), structure, shapes)

    def _value(self, point: PyTree, result: PyTree) -> Value:
        return result[0]


@dataclasses.dataclass(frozen=True)
class _Pair:
    """A `Reader` that joins a log-likelihood and its gradient into one flat row."""

    number: Number
    # The tree structure of a position, and the shapes of its arrays.
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 + sum(map(math.prod, self.shapes)),)

    def read(self, result: object) -> np.ndarray:
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError(
                "Expected a pair of the log-likelihood and its gradient, got "
                f"{type(result).__name__}. Return both, or leave out `jac=True`."
            )
        if not np.isfinite(value := self.number.read(result[0])):
            return np.append(value, np.zeros(self.shape[0] - 1))
        try:
            parts = list(map(np.asarray, self.structure.flatten_up_to(result[1])))
        except ValueError:
            parts = []
        found = tuple(x.shape for x in parts if x.dtype.kind in "iuf")
        if found != self.shapes:
            raise ValueError(
                "Expected a real gradient laid out like the position, "
                f"{self.structure.unflatten(self.shapes)}, got "
                f"{jax.tree.map(np.shape, result[1])}. Return an array of the same "
                "shape for each of its arrays."
            )
        return np.hstack([value, *map(np.ravel, parts)])

    def pack(self, rows: np.ndarray) -> tuple[Value, np.ndarray]:
        with np.errstate(over="ignore"):
            gradients = rows[..., 1:].astype(self.number.dtype)
        return self.number.pack(rows[..., 0]), gradients
