"""Read and write parts of an array, with no checks of bounds in compiled code."""

from typing import Any

import jax
import jax.extend.backend
import numpy as np

# Options for `.at[indices]`, where the indices are known to be in range.
UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def row(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(
        array, index, keepdims=False, allow_negative_indices=False
    )


def set_row(array: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, 0, allow_negative_indices=False
    )


def pad_to(array: jax.Array, shape: tuple[int, ...], value: Any = 0) -> jax.Array:
    widths = [(0, b - a, 0) for a, b in zip(array.shape, shape, strict=True)]
    return jax.lax.pad(array, np.asarray(value, array.dtype), widths)


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the index that undoes `pad_to`."""
    return tuple(map(slice, shape))
