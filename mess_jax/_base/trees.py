"""Small operations on arrays and pytrees of them, for use in traced code."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree

Node = TypeVar("Node")
# Options for `.at[indices]`, where the indices are known to be in range.
UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def static(**options: Any) -> Any:
    """Declare a dataclass field that is part of the pytree structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Node]) -> type[Node]:
    """Make a class a frozen dataclass and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(made)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    with full_precision():
        return jnp.dot(a, b)


def stretched(vector: Any, basis: Any, factors: Any) -> Any:
    """Scale a vector, or each row, along the orthonormal rows of `basis`."""
    with full_precision():
        along = basis @ vector if vector.ndim == 1 else vector @ basis.T
        return vector + ((factors - 1) * along) @ basis


def has_accelerator() -> bool:
    return set(jax.extend.backend.backends()) != {"cpu"}


def users_precision() -> Any:
    """Return the context for a user's function, and for all of a run.

    Unless the user has chosen a precision, an accelerator gets the highest, since it
    would round a product's factors to three digits and so change the posterior. A CPU
    never does, and JAX 0.12 multiplies up to ten times slower if asked for the highest.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    usual = "highest" if has_accelerator() else "default"
    return jax.default_matmul_precision(chosen or usual)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Compute products exactly, whatever precision the user has chosen."""
    with jax.default_matmul_precision("highest" if has_accelerator() else "default"):
        yield


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def vectorized(
    function: Callable[..., PyTree], batch_size: int = sys.maxsize
) -> Callable[..., PyTree]:
    """Use `jax.vmap`, or a loop where JAX cannot batch, as with some sparse products.

    It takes the place of `vmap` wherever a user's function may be called. At most
    `batch_size` rows are in memory at once.
    """

    def mapped(*rows: PyTree) -> PyTree:
        loop = functools.partial(jax.lax.map, lambda row: function(*row), rows)
        try:
            if len(jax.tree.leaves(rows)[0]) > batch_size:
                return loop(batch_size=batch_size)
            return jax.vmap(function)(*rows)
        except NotImplementedError:
            return loop()

    return mapped


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map as `vectorized` does, but do not batch a single row, which is slower."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return take(function(take(rows, 0)), None)
    return vectorized(function)(rows)


def split_rows(keys: jax.Array, count: int) -> jax.Array:
    """Split each of some keys into a row of `count` keys."""
    return jax.vmap(lambda key: jax.random.split(key, count))(keys)


def varying_like(tree: PyTree, *sources: jax.Array) -> PyTree:
    """Return `tree` unchanged, but typed as depending on the sources.

    Under `shard_map`, a loop's carry must start out as device-dependent as it ends.
    The compiler removes the selection.
    """
    either = jnp.stack([source.ravel()[0].astype(bool) for source in sources]).any()
    return select(either, tree, tree)


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def stack(trees: Iterable[PyTree]) -> PyTree:
    """Stack concrete pytrees along a new first axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def split_like(like: PyTree, rows: Any) -> PyTree:
    """Split flat vectors along the last axis into NumPy arrays laid out as `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = zip(np.split(np.asarray(rows), ends, axis=-1)[:-1], leaves, strict=True)
    shaped = [part.reshape((*rows.shape[:-1], *leaf.shape)) for part, leaf in parts]
    return jax.tree.unflatten(structure, shaped)


def path_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def layout(tree: PyTree) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Return the name and the shape of each leaf."""
    leaves = jax.tree.leaves_with_path(tree)
    return tuple((path_name(path), tuple(leaf.shape)) for path, leaf in leaves)


def zeros(like: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), like)


def rows_like(tree: PyTree, count: int, sharding: Any = None) -> PyTree:
    """Return the shapes and dtypes that the arrays would have with `count` rows."""
    like = functools.partial(jax.ShapeDtypeStruct, sharding=sharding)
    return jax.tree.map(lambda x: like((count, *x.shape[1:]), x.dtype), tree)


def concatenate(trees: Iterable[PyTree]) -> PyTree:
    """Join concrete pytrees along their first axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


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


def with_leaf(tree: PyTree, index: int, leaf: Any) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])


def checksum(flat: jax.Array) -> jax.Array:
    """Hash a vector of floats to a 32-bit number that depends on every bit."""
    words = jax.lax.bitcast_convert_type(flat, np.uint32).ravel()
    factors = 2 * jnp.arange(len(words), dtype=np.uint32) + np.uint32(0x9E3779B1)
    words = (words ^ (words >> 15)) * factors
    return jnp.sum(words ^ (words >> 13), dtype=np.uint32)
