"""Align labelled input, such as pandas objects, by its labels, or refuse it."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import KeyPath

from mess_jax._base.arrays import PyTree, is_concrete, is_list_of_numbers, read_numbers
from mess_jax._base.tables import unwrapped
from mess_jax._base.trees import path_name

Labels: TypeAlias = tuple[str, ...] | None


def labels_of(value: object, axis: int = 0) -> Labels:
    """Return the labels along an axis, or None if they are absent or 0 to n - 1."""
    found = all_labels(value, axis)
    return None if found is None or are_numbers_in_order(found) else found


def all_labels(value: Any, axis: int = 0) -> Labels:
    """Return the labels of a table along an axis, even if they are 0 to n - 1."""
    if axis == 1 and unwrapped(value) is not value and value.model_spec is not None:
        return tuple(map(str, value.model_spec.column_names))
    if hasattr(value, "to_pandas") and len(value.shape) in (1, 2):
        value = value.to_pandas()
    if not hasattr(value, "iloc") or axis >= value.ndim:
        return None
    return tuple(map(str, value.axes[axis]))


def are_numbers_in_order(labels: tuple[str, ...]) -> bool:
    return labels == tuple(map(str, range(len(labels))))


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


def name_at(name: str, place: int | np.integer, shape: tuple[int, ...]) -> str:
    """Return the name, such as ``x[1,2]``, of the entry at a flat index of an array."""
    return entry_name(name, tuple(map(int, np.unravel_index(place, shape))))


def aligned(
    value: Any, owner: PyTree, name: str, *, is_square: bool = False
) -> tuple[Any, Labels]:
    """Return `value` with its rows in the order of `owner`'s entries, and the labels.

    If `is_square`, the columns are reordered too. Unless both `value` and `owner` have
    labels, the rows stay in the order given.
    """
    rows = labels_of(value)
    columns = labels_of(value, 1) if is_square else None
    rows, columns = rows or columns, columns or rows
    if rows is None or columns is None:
        return value, labels_of(owner)
    wanted = names_of(owner) or rows
    array = read_numbers(value, name)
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


def places_among(found: Labels, wanted: Labels, name: str) -> np.ndarray | None:
    """Return the index among a prior's entries of each column of a design matrix.

    `found` labels the columns, and `wanted` labels the entries. The result is None if
    the columns are to keep their order. An entry may have no column, as for an area
    with no data. The columns' labels may have the prefix that `pandas.get_dummies`
    adds.
    """
    if found is None or wanted is None or found == wanted:
        return None
    places = {label: place for place, label in enumerate(wanted)}
    for end in [0, *(i + 1 for i, letter in enumerate(found[0]) if letter == "_")]:
        labels = [label.removeprefix(found[0][:end]) for label in found]
        are_distinct = len(set(labels)) == len(labels) and len(places) == len(wanted)
        if are_distinct and places.keys() >= set(labels):
            return np.array([places[label] for label in labels])
    if are_numbers_in_order(found) or are_numbers_in_order(wanted):
        return None  # The labels 0 to n - 1 are a default, not the user's choice.
    raise ValueError(
        f"Expected the columns of `{name}` to have labels of the prior's, "
        f"{_show(wanted)}, each once, got {_show(found)}. Rename them, or put them in "
        "that order and drop their labels with `.to_numpy()`."
    )


def _written_order(tree: PyTree) -> np.ndarray | None:
    """Return a pytree's flat indices, in the order in which its keys were written.

    JAX flattens a dictionary by its sorted keys. The result is None if the two orders
    agree.
    """

    def paths(node: PyTree, path: KeyPath) -> list[KeyPath]:
        children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        if len(children) == 1 and not children[0][0]:
            return [path]
        if type(node) is dict:
            children = [((jax.tree_util.DictKey(k),), x) for k, x in node.items()]
        return [each for key, child in children for each in paths(child, path + key)]

    leaves = dict(jax.tree.leaves_with_path(tree))
    if (written := paths(tree, ())) == list(leaves):
        return None
    ends = np.cumsum([np.size(leaf) for leaf in leaves.values()])
    places = dict(zip(leaves, np.split(np.arange(ends[-1]), ends), strict=False))
    return np.concatenate([places[path] for path in written])


def require_clear_order(
    tree: PyTree,
    name: str,
    is_unchanged: Callable[[np.ndarray], bool] = lambda _: False,
) -> None:
    """Refuse an unlabelled array that describes a dictionary with unsorted keys.

    The user may have ordered its entries as the keys are written, or as JAX sorts them.
    `is_unchanged` says whether the array stays the same when its entries are put in a
    given order. The order of the keys then does not matter.
    """
    if (order := _written_order(tree)) is not None and not is_unchanged(order):
        raise ValueError(
            f"It is unclear which entry of {name} belongs to which unknown. The keys "
            "of the dictionary are not written in sorted order, which is how JAX reads "
            f"them: {_show(names_of(tree) or ())}. Write the keys in sorted order, and "
            f"{name} likewise. Or give a prior for each key, or label the entries with "
            "pandas."
        )


def require_clear_rows(
    tree: PyTree, flat: Any, labels: Labels, name: str, is_square: bool = False
) -> None:
    """Apply `require_clear_order` to an array that has a row for each entry."""

    def is_unchanged(order: np.ndarray) -> bool:
        if np.shape(flat)[:1] != order.shape:
            return True
        array = np.asarray(flat)
        turned = array[np.ix_(order, order)] if is_square else array[order]
        return np.array_equal(turned, array)

    is_array = hasattr(flat, "shape") or is_list_of_numbers(flat)
    if is_array and is_concrete(flat) and not labels:
        require_clear_order(tree, name, is_unchanged)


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
