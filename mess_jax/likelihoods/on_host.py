"""A likelihood written in plain Python, which JAX calls back."""

import abc
import dataclasses
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, PyTree, describe, float_dtype, is_concrete
from mess_jax._base.callbacks import call_python
from mess_jax._base.internals import count_workers
from mess_jax._base.mapping import vectorized
from mess_jax._base.value import Value
from mess_jax.likelihoods.base import Curve, Likelihood
from mess_jax.likelihoods.workers import Solver, nesting_level

# From this magnitude on, float32 numbers are about 0.001 or more apart, so a
# log-likelihood is stored with the remainder that rounding loses.
_COARSE = 2.0**13
# The flag of a single point that is to be evaluated.
NEEDED = np.int8(1)


class Reader(Protocol):
    """Converts a Python function's results to arrays. A reader must be hashable."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what `read` returns."""

    def read(self, result: object) -> float | np.ndarray:
        """Convert one result to float64, or raise an error that says what is wrong."""

    def pack(self, rows: np.ndarray) -> PyTree:
        """Convert rows of results from `read` to JAX's dtypes."""


@dataclasses.dataclass(frozen=True)
class OnHost(Likelihood):
    """The base class of likelihoods that call a Python function from compiled code."""

    solver: Solver
    # The argument `num_workers`, or None if the user left it out.
    given_workers: int | None

    is_on_host, has_gradient = True, False

    @property
    def num_workers(self) -> int:
        return self.given_workers or count_workers(self.solver.executor)

    @property
    def has_pool(self) -> bool:
        return self.solver.executor is not None

    def at(self, point: PyTree) -> Value:
        return self._value(point, self._results(point, NEEDED))

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        points = vectorized(curve)(offsets)
        results = self._results(points, np.full(len(offsets), NEEDED))
        return vectorized(self._value)(points, results)

    @abc.abstractmethod
    def reader(self, point: PyTree) -> Reader:
        """Return the reader of results for positions laid out like `point`."""

    @abc.abstractmethod
    def _value(self, point: PyTree, result: PyTree) -> Value:
        """Return the log-likelihood at one point, given the packed result there."""

    def _results(self, points: PyTree, flags: Array | np.int8) -> PyTree:
        """Return the packed results at the points, whether they are concrete or traced.

        The axes of `flags` are the leading axes of `points`. A point whose flag is 0
        is not evaluated.
        """
        first = jax.tree.map(lambda leaf: leaf[(0,) * flags.ndim], points)
        callback = _Callback(self.solver, self.reader(first), nesting_level())
        if is_concrete((points, flags)):
            return jax.tree.map(jnp.asarray, callback(points, flags))
        like = callback(None, np.zeros(flags.shape, flags.dtype))
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
        return call_python(callback, like, points, flags)


@dataclasses.dataclass(frozen=True)
class Host(OnHost):
    """A likelihood whose Python function returns the log-likelihood itself."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "solver" not in state:  # The first release pickled other fields.
            solver = Solver(state["function"], state["executor"])
            state = {"solver": solver, "given_workers": None}
        vars(self).update(state)

    def reader(self, point: PyTree) -> Reader:
        return Number(float_dtype(point))

    def recall(self, point: PyTree, logdensity: jax.Array) -> Value:
        if float_dtype(point) != np.float32:
            return Value(logdensity)
        is_coarse = jnp.isfinite(logdensity) & (jnp.abs(logdensity) >= _COARSE)

        def remainder() -> jax.Array:
            result = self._results(point, is_coarse.astype(np.int8))
            rounded, rest, _ = self._value(point, result)
            return (rounded - logdensity.astype(rounded.dtype)) + rest

        zero = jnp.zeros_like(logdensity, np.float32)
        return Value(logdensity, jax.lax.cond(is_coarse, remainder, lambda: zero))

    def _value(self, point: PyTree, result: Value) -> Value:
        return result


@dataclasses.dataclass(frozen=True, repr=False)
class _Callback:
    """The function that JAX calls on the host to evaluate an array of points."""

    solver: Solver
    reader: Reader
    # The nesting level of the caller, from `nesting_level`.
    level: int

    def __call__(self, points: PyTree, flags: Array | np.int8) -> PyTree:
        """Return the packed results at the points whose flag is not 0.

        A `vmap` over chains adds leading axes, and all points are submitted together. A
        point that is not finite is never passed to the user's function, and its result
        is NaN.
        """
        points, is_needed = jax.tree.map(np.asarray, (points, flags))
        is_needed = is_needed.astype(bool)
        rows = np.full(is_needed.shape + self.reader.shape, np.nan)
        for leaf in jax.tree.leaves(points):
            is_needed &= np.isfinite(leaf).reshape(*is_needed.shape, -1).all(axis=-1)
        places = list(map(tuple, np.argwhere(is_needed)))
        each = (jax.tree.map(lambda x, i=i: np.array(x[i]), points) for i in places)
        with self.solver.submit(each, self.reader.read, self.level) as results:
            for place, result in zip(places, results, strict=True):
                rows[place] = result()
        return self.reader.pack(rows)


@dataclasses.dataclass(frozen=True)
class Number:
    """A `Reader` for a function that returns the log-likelihood as one number."""

    dtype: np.dtype
    shape: tuple[int, ...] = ()

    def read(self, result: object) -> float:
        if isinstance(result, tuple | list) and len(result) == 2:
            raise ValueError(
                "Expected the log-likelihood to return a real scalar, got a pair. If "
                "that is the value and its gradient, pass `jac=True` to `host`."
            )
        array = np.asarray(result)
        if array.shape != () or array.dtype.kind not in "iuf":
            raise ValueError(
                "Expected the log-likelihood to return a real scalar, got "
                f"{type(result).__name__} of {describe(array)}. Return one number, and "
                "-inf where the solver fails."
            )
        # NumPy's masked arrays give a masked result where plain ones would give NaN.
        return math.nan if np.ma.is_masked(result) else float(array)

    def pack(self, rows: np.ndarray) -> Value:
        """Return the values in `dtype`, with any remainder that float32 loses.

        The remainder is kept only for values of magnitude `_COARSE` or more.
        """
        if self.dtype != np.float32:
            return Value(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = rows.astype(self.dtype)
            is_coarse = np.isfinite(rounded) & (np.abs(rounded) >= _COARSE)
            remainder = np.where(is_coarse, rows - rounded, 0).astype(self.dtype)
        return Value(rounded, remainder)
