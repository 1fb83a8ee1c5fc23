"""A likelihood in plain Python that also returns its gradient, as by an adjoint."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, flatten, float_dtype
from mess_jax._base.precision import dot
from mess_jax._base.value import Value
from mess_jax.likelihoods.on_host import NEEDED, Host, Number, Reader


@dataclasses.dataclass(frozen=True)
class HostWithGradient(Host):
    """JAX differentiates it once, by the gradient that the same call returned."""

    has_gradient = True

    def at(self, point: PyTree) -> Value:
        @jax.custom_jvp
        def value_at(point: PyTree) -> Value:
            return Host.at(self, point)

        @value_at.defjvp
        def with_change(points: tuple, steps: tuple) -> tuple[Value, Value]:
            (value, gradient), _ = self._results(points[0], NEEDED)
            change = dot(gradient, flatten(steps[0])).astype(value.rounded.dtype)
            return value, jax.tree.map(jnp.zeros_like, value)._replace(rounded=change)

        return value_at(point)

    def reader(self, point: PyTree) -> Reader:
        leaves, structure = jax.tree.flatten(point)
        shapes = tuple(map(np.shape, leaves))
        return _Pair(Number(float_dtype(point)), structure, shapes)

    def _value(self, point: PyTree, result: Any) -> Value:
        return result[0]


@dataclasses.dataclass(frozen=True)
class _Pair:
    """Reads a value and its gradient into one row."""

    number: Number
    structure: Any  # this and the shapes are those of a position
    shapes: tuple[tuple[int, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 + sum(map(math.prod, self.shapes)),)

    def read(self, result: Any) -> np.ndarray:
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
