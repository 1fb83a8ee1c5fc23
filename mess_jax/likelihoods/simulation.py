"""A Python solver that returns outputs, and a JAX log-likelihood of those outputs."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import (
    LogDensityFn,
    PyTree,
    describe,
    float_dtype,
    is_concrete,
    real_scalar,
)
from mess_jax._base.precision import users_precision
from mess_jax._base.trees import layout
from mess_jax._base.value import Value
from mess_jax.likelihoods.ledger import afresh
from mess_jax.likelihoods.on_host import NEEDED, OnHost
from mess_jax.likelihoods.workers import Solver, nesting_level

MAX_OUTPUTS = 10**7
# The most solves that are tried in order to learn the shapes of the outputs.
_ATTEMPTS = 20


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The layout of a solver's outputs, and a `Reader` that flattens them.

    The outputs pass to JAX as one real vector, in which a complex number takes two
    entries.
    """

    structure: jax.tree_util.PyTreeDef
    # For each array, its shape and whether it is complex.
    leaves: tuple[tuple[tuple[int, ...], bool], ...]
    dtype: np.dtype

    @classmethod
    def of(cls, result: object, dtype: np.dtype) -> Self:
        arrays, structure = _arrays(result)
        leaves = tuple((x.shape, x.dtype.kind == "c") for x in arrays)
        outputs = cls(structure, leaves, dtype)
        if not 0 < outputs.shape[0] <= MAX_OUTPUTS:
            raise ValueError(
                f"Expected 1 to {MAX_OUTPUTS:,} outputs of the solver, got "
                f"{outputs.shape[0]:,}. Return just those that the data bear on."
            )
        return outputs

    @property
    def shape(self) -> tuple[int]:
        return (sum(math.prod(shape) * (1 + twice) for shape, twice in self.leaves),)

    def read(self, result: object) -> np.ndarray:
        arrays, structure = _arrays(result)
        if _is_bare_nan(arrays):
            return np.full(self.shape, np.nan)
        found = tuple((x.shape, x.dtype.kind == "c") for x in arrays)
        if (structure, found) != (self.structure, self.leaves):
            if any(np.isnan(x).any() for x in arrays):
                return np.full(self.shape, np.nan)
            like = jax.eval_shape(self.unravel, np.zeros(self.shape, self.dtype))
            raise ValueError(
                f"Expected outputs of {describe(like)} from every solve, a coarse one "
                f"too, got {describe(structure.unflatten(arrays))}. Interpolate to "
                "fixed points, and return NaN where the solver fails."
            )
        return np.concatenate([x.ravel().view(float) for x in arrays])

    def pack(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return rows.astype(self.dtype)

    def unravel(self, flat: jax.Array) -> PyTree:
        """Rebuild the solver's pytree of outputs from a flat vector."""
        leaves, start = [], 0
        for shape, is_complex in self.leaves:
            part = flat[start : start + math.prod(shape) * (1 + is_complex)]
            start += len(part)
            part = jax.lax.complex(part[::2], part[1::2]) if is_complex else part
            leaves.append(part.reshape(shape))
        return self.structure.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class Simulator(OnHost):
    """A likelihood that applies a JAX function to the outputs of a Python solver."""

    loglikelihood_fn: LogDensityFn
    coarse: Solver | None
    # The layout of the outputs, for each layout and dtype of a position. JAX must know
    # the shapes before it runs anything, so they are learned from one solve.
    _outputs: dict[Hashable, Outputs] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )

    @property
    def simulator(self) -> Self:
        return self

    def __call__(self, position: PyTree) -> jax.Array:
        is_first = is_concrete(position) and _key(position) not in self._outputs
        if is_first and not self._learn(position):
            return jnp.array(np.nan, float_dtype(position))
        return super().__call__(position)

    def check(self, draw: Callable[[], PyTree]) -> int:
        for count in range(1, _ATTEMPTS + 1):
            position = draw()
            if not is_concrete(position):
                return 0
            if self._learn(position) or _key(position) in self._outputs:
                return count
        raise _no_shapes(f"{_ATTEMPTS} draws from the prior")

    def reader(self, point: PyTree) -> Outputs:
        if _key(point) not in self._outputs:
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), point)
            if not self._learn(point if is_concrete(point) else zeros):
                raise _no_shapes("the first position")
        return self._outputs[_key(point)]

    def of_outputs(self, point: PyTree) -> Callable[[jax.Array], jax.Array]:
        """Return the log-likelihood as a function of the solver's flattened outputs.

        `point` is a position, whose layout determines the layout of the outputs.
        """
        outputs = self.reader(point)

        def loglikelihood(flat: jax.Array) -> jax.Array:
            with users_precision():
                value = self.loglikelihood_fn(outputs.unravel(flat))
            return real_scalar(value, "the log-likelihood")

        return loglikelihood

    def coarse_outputs(self, point: PyTree) -> jax.Array:
        """Return the flattened outputs of the coarse solver at one point."""
        assert self.coarse is not None
        self.reader(point)
        coarse = dataclasses.replace(self, solver=self.coarse)
        return coarse._results(point, NEEDED)

    def _value(self, point: PyTree, result: jax.Array) -> Value:
        value = self.of_outputs(point)(result)
        return Value(jnp.where(jnp.isnan(result).any(), jnp.nan, value))

    def _learn(self, position: PyTree) -> bool:
        """Solve at `position`, and record the shapes of the outputs.

        Return False if the solver returned a single NaN, which shows no shapes.
        """
        point = jax.tree.map(np.array, position)
        submitting = self.solver.submit([point], lambda x: x, nesting_level())
        with afresh(), submitting as (result,):
            outputs = result()
        if _is_bare_nan(_arrays(outputs)[0]):
            return False
        self._outputs[_key(position)] = Outputs.of(outputs, float_dtype(position))
        return True


def _key(position: PyTree) -> Hashable:
    """Return a position's layout and dtype, as a key of `Simulator._outputs`."""
    position = jax.tree.map(
        lambda x: x if hasattr(x, "shape") else np.array(x), position
    )
    return layout(position), float_dtype(position)


def _arrays(result: object) -> tuple[list[np.ndarray], jax.tree_util.PyTreeDef]:
    """Return a solver's result as arrays in double precision, and its tree structure.

    A list becomes one array, and masked entries become NaN.
    """

    def convert(leaf: object) -> np.ndarray:
        array = np.asanyarray(leaf)
        if array.dtype.kind not in "biufc":
            raise ValueError(
                "Expected the solver to return an array of numbers, or a dictionary or "
                f"tuple of them, got {type(leaf).__name__}. Return NaN where it fails."
            )
        wide = array.astype(complex if array.dtype.kind == "c" else float)
        return np.asarray(np.ma.filled(wide, np.nan))

    leaves, structure = jax.tree.flatten(
        result, lambda node: node is None or isinstance(node, list)
    )
    return list(map(convert, leaves)), structure


def _is_bare_nan(arrays: list[np.ndarray]) -> bool:
    return len(arrays) == 1 and arrays[0].shape == () and bool(np.isnan(arrays[0]))


def _no_shapes(where: str) -> ValueError:
    return ValueError(
        f"The solver returned a bare NaN at {where}, so the shapes of its outputs are "
        "unknown. Return NaN in those shapes, or first call the likelihood at a "
        "position where the solver works."
    )
