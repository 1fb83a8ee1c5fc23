"""Operations on a structure's matrix in JAX, by one primitive that calls the host.

The primitive takes the coefficients and a vector. It is linear in the vector, and JAX
can differentiate, transpose and batch it in that argument. It has no derivative in the
coefficients. A matrix that is not positive definite gives NaN.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mess_jax._base.arrays import Array
from mess_jax._base.callbacks import call_python
from mess_jax._base.nodes import pytree, static
from mess_jax._sparse import factors
from mess_jax._sparse.analysis import Analysis
from mess_jax._sparse.structure import Structure

_TRANSPOSES = {"forward": "backward", "backward": "forward", "times": "times"}
# The fixed cost of a call to the host, in the units of `_base/work.py`.
_CALL_WORK = 5e4
# The cost of factorising, for each entry of the factor.
_FACTORISING = 20
_primitive = Primitive("sparse_matrix")


@pytree
class Matrix:
    """A precision Q = L L', as in `factors.py`."""

    structure: Structure = static()
    coefficients: jax.Array

    def forward(self, vector: jax.Array) -> jax.Array:
        """Apply L^-1."""
        return self._apply("forward", vector)

    def backward(self, white: jax.Array) -> jax.Array:
        """Apply the transpose of L^-1, which turns white noise into a draw."""
        return self._apply("backward", white)

    def times(self, vector: jax.Array) -> jax.Array:
        return self._apply("times", vector)

    def log_determinant(self) -> jax.Array:
        return self._apply("log_determinant", jnp.zeros(1, self.coefficients.dtype))[0]

    def _apply(self, name: str, vector: jax.Array) -> jax.Array:
        operation = _Operation(self.structure, name)
        return _primitive.bind(self.coefficients, vector, operation=operation)


@dataclasses.dataclass(frozen=True)
class _Operation:
    structure: Structure
    name: str

    @property
    def work(self) -> float:
        """The estimated cost of one call, in the units of `_base/work.py`.

        A factor's determinant is taken once, so the cost of factorising is charged to
        that operation. The determinant of up to two terms is not charged for it.
        """
        if self.name == "times":
            return _CALL_WORK + 5 * len(self.structure.values)
        is_new = self.name == "log_determinant" and self.structure.num_terms > 2
        each = _FACTORISING if is_new else 2
        work = _CALL_WORK + is_new * self.structure.expanding_work
        return work + each * Analysis(self.structure).num_entries

    def __call__(self, coefficients: Array, vectors: Array) -> np.ndarray:
        coefficients, vectors = np.asarray(coefficients), np.asarray(vectors)
        results = np.empty(vectors.shape, vectors.dtype)
        for index in np.ndindex(vectors.shape[:-1]):
            given = (x[index].astype(float).tobytes() for x in (coefficients, vectors))
            with np.errstate(all="ignore"):
                results[index] = _result(self, *given)
        return results


# Results are cached because each step of a sweep begins where the last one ended, and
# so repeats some of its calls.
@functools.lru_cache(maxsize=32)
def _result(operation: _Operation, *arrays: bytes) -> np.ndarray | float:
    structure, name = operation.structure, operation.name
    coefficients, vector = map(np.frombuffer, arrays)
    if not np.isfinite(coefficients).all():
        return np.nan
    try:
        if name == "log_determinant":
            return factors.log_determinant(structure, coefficients)
        if name == "times":
            return structure.times(coefficients, vector)
        return getattr(factors.factor_of(structure, coefficients), name)(vector)
    except ArithmeticError:
        return np.nan


def forget_factors() -> None:
    """Free the factors and the results that have been kept."""
    _result.cache_clear()
    factors.forget()


def _abstract(
    _: object, vector: jax.core.ShapedArray, *, operation: _Operation
) -> jax.core.ShapedArray:
    # Estimating the work analyses the structure. So a factor that would not fit in
    # memory is refused now, while tracing.
    _ = operation.work
    return vector


def _lowered(coefficients: Array, vector: Array, *, operation: _Operation) -> jax.Array:
    like = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
    return call_python(operation, like, coefficients, vector)


def _no_derivative(*_: object, **__: object) -> None:
    raise NotImplementedError("A sparse factor has no derivative in its matrix.")


def _transposed(
    cotangent: jax.Array | ad.Zero,
    coefficients: jax.Array,
    _: object,
    *,
    operation: _Operation,
) -> tuple[None, jax.Array]:
    operation = _Operation(operation.structure, _TRANSPOSES[operation.name])
    cotangent = ad.instantiate_zeros(cotangent)
    return None, _primitive.bind(coefficients, cotangent, operation=operation)


def _batched(
    _: object,
    arrays: tuple[jax.Array, ...],
    axes: tuple[int | None, ...],
    **params: _Operation,
) -> tuple[jax.Array, int | None]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*arrays, **params), None
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    rows = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
    return _primitive.bind(*rows, **params), 0


_primitive.def_impl(lambda *arrays, operation: jnp.asarray(operation(*arrays)))
_primitive.def_abstract_eval(_abstract)
mlir.register_lowering(_primitive, mlir.lower_fun(_lowered, multiple_results=False))
ad.defjvp(
    _primitive, _no_derivative, lambda x, given, _, **k: _primitive.bind(given, x, **k)
)
ad.primitive_transposes[_primitive] = _transposed
batching.fancy_primitive_batchers[_primitive] = _batched
