"""Choose the precision of matrix products, which an accelerator would round."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.extend.backend
import jax.numpy as jnp

from mess_jax._base.arrays import Array


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Multiply two arrays at full precision, even on an accelerator."""
    with full_precision():
        return jnp.dot(a, b)


def stretched(vector: Array, basis: Array, factors: Array) -> Any:
    """Scale a vector by `factors` along the orthonormal rows of `basis`.

    Directions orthogonal to the basis are unchanged. If `vector` is a matrix, each of
    its rows is scaled.
    """
    with full_precision():
        along = basis @ vector if vector.ndim == 1 else vector @ basis.T
        return vector + ((factors - 1) * along) @ basis


def has_accelerator() -> bool:
    return set(jax.extend.backend.backends()) != {"cpu"}


def users_precision() -> AbstractContextManager[object]:
    """Return the context that sets the precision of matrix products for a run.

    It applies to the user's functions too. A precision that the user has chosen is
    kept. Otherwise an accelerator gets the highest, since it would round a product's
    factors to three digits and so change the posterior. A CPU keeps the default, since
    it never rounds them, and JAX 0.12 multiplies up to ten times slower on a CPU if
    asked for the highest.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    usual = "highest" if has_accelerator() else "default"
    return jax.default_matmul_precision(chosen or usual)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Compute products exactly, whatever precision the user has chosen."""
    with jax.default_matmul_precision("highest" if has_accelerator() else "default"):
        yield
