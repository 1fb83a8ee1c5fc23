"""Small operations on whole pytrees of arrays."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, PyTree


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def stack(trees: Iterable[PyTree]) -> PyTree:
    """Stack concrete pytrees along a new first axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def split_like(like: PyTree, rows: Array) -> PyTree:
    """Split flat vectors along the last axis into NumPy arrays laid out as `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = zip(np.split(np.asarray(rows), ends, axis=-1)[:-1], leaves, strict=True)
    shaped = [part.reshape((*rows.shape[:-1], *leaf.shape)) for part, leaf in parts]
    return jax.tree.unflatten(structure, shaped)


def path_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def layout(tree: PyTree) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Return the name and the shape of each leaf."""
    leaves = jax.tree.leaves_with_path(tree)
    return tuple((path_name(path), tuple(leaf.shape)) for path, leaf in leaves)


def zeros(like: PyTree, *leading: int) -> PyTree:
    """Return zeros laid out as `like`, with extra leading axes of the given sizes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), like)


def rows_like(
    tree: PyTree, count: int, sharding: jax.sharding.Sharding | None = None
) -> PyTree:
    """Return the shapes and dtypes that the arrays would have with `count` rows."""
    like = functools.partial(jax.ShapeDtypeStruct, sharding=sharding)
    return jax.tree.map(lambda x: like((count, *x.shape[1:]), x.dtype), tree)


def concatenate(trees: Iterable[PyTree]) -> PyTree:
    """Join concrete pytrees along their first axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def with_leaf(tree: PyTree, index: int, leaf: Array) -> PyTree:
    """Return a copy of the tree in which the leaf at `index` is replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])


def checksum(flat: jax.Array) -> jax.Array:
    """Hash a vector of floats to a 32-bit number that depends on every bit."""
    words = jax.lax.bitcast_convert_type(flat, np.uint32).ravel()
    factors = 2 * jnp.arange(len(words), dtype=np.uint32) + np.uint32(0x9E3779B1)
    words = (words ^ (words >> 15)) * factors
    return jnp.sum(words ^ (words >> 13), dtype=np.uint32)
