"""Read and write parts of an array, with no checks of bounds in compiled code."""

from typing import Any

import jax
import jax.extend.backend
import numpy as np
from jax.typing import ArrayLike

# Options for `.at[indices]`, where the indices are known to be in range.
UNCHECKED: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


def row(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(
        array, index, keepdims=False, allow_negative_indices=False
    )


def set_row(array: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, 0, allow_negative_indices=False
    )


def pad_to(array: jax.Array, shape: tuple[int, ...], value: ArrayLike = 0) -> jax.Array:
    """Pad the end of each axis with `value`, so that the array has the given shape."""
    widths = [(0, b - a, 0) for a, b in zip(array.shape, shape, strict=True)]
    return jax.lax.pad(array, np.asarray(value, array.dtype), widths)


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the index of an array's leading block of this shape, to undo `pad_to`."""
    return tuple(map(slice, shape))
