"""Align labelled input, such as pandas objects, by its labels, or refuse it."""

from typing import Any, TypeAlias

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import path_name

Labels: TypeAlias = tuple[str, ...] | None


def labels_of(value: Any, axis: int = 0) -> Labels:
    """Return the labels along an axis, or None if they are absent or 0 to n - 1."""
    if hasattr(value, "to_pandas") and len(value.shape) in (1, 2):
        value = value.to_pandas()
    if not hasattr(value, "iloc") or axis >= value.ndim:
        return None
    found = tuple(map(str, value.axes[axis]))
    return None if found == tuple(map(str, range(len(found)))) else found


def names_of(tree: PyTree) -> Labels:
    """Return the names of the flattened entries of a mean or a position, if any."""
    leaves = jax.tree.leaves_with_path(tree)
    if len(leaves) == 1:
        leaf = leaves[0][1]
        return labels_of(leaf) if np.ndim(leaf) == 1 else None
    keys = (key for path, _ in leaves for key in path)
    if all(isinstance(key, jax.tree_util.SequenceKey) for key in keys):
        return None
    return tuple(
        entry_name(path_name(path), index)
        for path, leaf in leaves
        for index in np.ndindex(np.shape(leaf))
    )


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def name_at(name: str, place: Any, shape: tuple[int, ...]) -> str:
    """Name the entry at a place of a flattened array."""
    return entry_name(name, tuple(map(int, np.unravel_index(place, shape))))


def aligned(
    value: Any, owner: PyTree, name: str, *, is_square: bool = False
) -> tuple[Any, Labels]:
    """Return `value` with its rows in the order of `owner`'s entries, and the labels.

    If only one of the two has names, the rows stay in the order given.
    """
    rows = labels_of(value)
    columns = labels_of(value, 1) if is_square else None
    rows, columns = rows or columns, columns or rows
    if rows is None or columns is None:
        return value, labels_of(owner)
    wanted = names_of(owner) or rows
    array = np.asarray(value)
    if len(array) == len(rows):
        array = array[_order(rows, wanted, name)]
    if is_square and array.shape[1:] == (len(columns),):
        array = array[:, _order(columns, wanted, name)]
    return array, wanted


def require_same_order(found: Labels, wanted: Labels, name: str, owner: str) -> None:
    if found is not None and wanted is not None and found != wanted:
        raise ValueError(
            f"Expected the labels of {name} in the order of {owner}, {_show(wanted)}, "
            f"got {_show(found)}. Reorder it, or drop its labels with `.to_numpy()`. "
            "A dictionary is read in the order of its sorted keys: make it the prior's "
            "`mean` to have a labelled covariance lined up with it."
        )


def _order(found: tuple[str, ...], wanted: tuple[str, ...], name: str) -> np.ndarray:
    if found == wanted:
        return np.arange(len(found))
    places = {label: place for place, label in enumerate(found)}
    if len(places) < len(found) or sorted(found) != sorted(wanted):
        raise ValueError(
            f"Expected `{name}` to have the labels {_show(wanted)}, each once, got "
            f"{_show(found)}. Rename them, or put it in that order and drop its labels "
            "with `.to_numpy()`."
        )
    return np.array([places[label] for label in wanted])


def _show(labels: tuple[str, ...]) -> str:
    return f"[{', '.join(labels[:6])}{', ...' * (len(labels) > 6)}]"
