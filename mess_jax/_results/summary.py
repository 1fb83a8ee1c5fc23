"""The table of posterior moments and convergence diagnostics."""

import html
import math
import textwrap
from collections.abc import Container, Sequence
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.labels import entry_name
from mess_jax._base.trees import path_name
from mess_jax._results import estimators
from mess_jax._results.estimators import Convergence
from mess_jax._results.labelled import labels_of_draws

_FORMATS = {
    "mean": ".4g",
    "sd": ".4g",
    "q5": ".4g",
    "q50": ".4g",
    "q95": ".4g",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "r_hat": ".3f",
}
_MAX_ROWS_SHOWN = 60
_ENTRIES_AT_ONCE = 2**20


class Summary(dict[str, np.ndarray]):
    """A table with a row for each scalar of the draws.

    It maps the columns "mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail" and
    "r_hat" to arrays. For pandas, use ``pandas.DataFrame(summary, summary.names)``.

    Attributes
    ----------
    names
        The rows' names, such as ``"w[0,3]"``, or ``"beta[depth]"`` for a named column.
    caption
        A sentence that says which sampler made the draws. It prints above the table.

    Examples
    --------
    >>> result = mess_jax.sample(key, jnp.sum, cov=np.ones(2))
    >>> result.summary().names
    ['x[0]', 'x[1]']
    """

    caption = ""

    def __init__(self, names: Sequence[str], columns: dict[str, np.ndarray]) -> None:
        super().__init__(columns)
        self.names = list(names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(state.get("_columns", {}))  # where older pickles have them
        self.names, self.caption = state["names"], state.get("caption", "")

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        return "\n".join([*textwrap.wrap(self.caption, 80), *lines])

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for index, row in enumerate(self._cells())
            for tag in ["td" if index else "th"]
        ]
        caption = self.caption and f"<caption>{html.escape(self.caption)}</caption>"
        return f"<table>{caption}<tr>{'</tr><tr>'.join(rows)}</tr></table>"

    def _cells(self) -> list[list[str]]:
        def row(index: int) -> list[str]:
            cells = [format(self[name][index], _FORMATS[name]) for name in self]
            return [self.names[index], *cells]

        size, half = len(self.names), _MAX_ROWS_SHOWN // 2
        if size <= _MAX_ROWS_SHOWN:
            return [["", *self], *map(row, range(size))]
        gap = [f"({size - 2 * half} more)", *["..."] * len(self)]
        return [["", *self], *map(row, range(half)), gap, *map(row, range(-half, 0))]


def named_leaves(samples: PyTree) -> dict[str, np.ndarray]:
    """Name the arrays by their keys in the position; "x" stands for a missing name."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = path_name(path)
        if not name or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x.{name}".rstrip(".")
        parts = {name: leaf}
        if np.iscomplexobj(leaf):
            parts = {f"{name}.real": leaf.real, f"{name}.imag": leaf.imag}
        for label, part in parts.items():
            named[unused_name(label, named)] = part
    return named


def as_columns(draws: np.ndarray) -> np.ndarray:
    """Flatten all axes after (chain, draw)."""
    return draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def summarize(samples: PyTree, num_superchains: int = 0) -> tuple[Summary, Convergence]:
    """Return the summary table, and all convergence diagnostics of its rows."""
    names, parts = [], []
    for name, leaf in named_leaves(samples).items():
        if labels := labels_of_draws(leaf):
            names += [f"{name}[{label}]" for label in labels]
        else:
            names += [entry_name(name, index) for index in np.ndindex(leaf.shape[2:])]
        columns = as_columns(np.asarray(leaf))
        width = max(1, _ENTRIES_AT_ONCE // (leaf.shape[0] * leaf.shape[1]))
        for start in range(0, columns.shape[2], width):
            some = columns[..., start : start + width]
            parts.append(_statistics(some, num_superchains))
    moments, diagnostics = np.split(np.hstack(parts), [-len(Convergence._fields)])
    found = Convergence(*diagnostics)
    shown = *moments, found.bulk, found.tail, found.r_hat
    return Summary(names, dict(zip(_FORMATS, shown, strict=True))), found


def _statistics(draws: np.ndarray, num_superchains: int) -> np.ndarray:
    pooled = draws.reshape(-1, draws.shape[2]).astype(float)
    convergence = np.full((len(Convergence._fields), draws.shape[2]), np.nan)
    with np.errstate(invalid="ignore"):
        if num_superchains or draws.shape[1] >= estimators.MIN_DRAWS:
            clean = estimators.without_rounding_noise(draws)
            convergence[:] = estimators.convergence(clean, num_superchains)
        unit = np.spacing(np.abs(pooled).max(axis=0))  # so that no square overflows
        spread = unit * np.std(pooled / unit, axis=0, ddof=min(1, len(pooled) - 1))
        quantiles = np.quantile(pooled, [0.05, 0.5, 0.95], axis=0)
        return np.vstack([pooled.mean(axis=0), spread, quantiles, convergence])
