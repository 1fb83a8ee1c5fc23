"""The table of posterior moments and convergence diagnostics."""

import html
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from blackjax import diagnostics

from mess_jax._arrays import PyTree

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
MIN_DRAWS = 8  # for any diagnostic


class Summary(Mapping[str, np.ndarray]):
    """A table with a row for each scalar of the draws.

    It maps the columns "mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail" and
    "r_hat" to arrays, and prints as a table.

    Attributes
    ----------
    names
        The rows' names, such as ``"w[0,3]"``.
    """

    def __init__(self, names: Sequence[str], columns: dict[str, np.ndarray]) -> None:
        self.names = list(names)
        self._columns = columns

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        )

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for index, row in enumerate(self._cells())
            for tag in ["td" if index else "th"]
        ]
        return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"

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
    """The arrays by their keys in the position; "x" stands for a missing name."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x.{name}".rstrip(".")
        while name in named:
            name += "_"
        if np.iscomplexobj(leaf):
            named |= {f"{name}.real": leaf.real, f"{name}.imag": leaf.imag}
        else:
            named[name] = leaf
    return named


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def summarize(samples: PyTree) -> Summary:
    names, parts = [], []
    for name, leaf in named_leaves(samples).items():
        names += [entry_name(name, index) for index in np.ndindex(leaf.shape[2:])]
        columns = leaf.reshape(*leaf.shape[:2], -1)
        width = max(1, _ENTRIES_AT_ONCE // (leaf.shape[0] * leaf.shape[1]))
        for start in range(0, columns.shape[2], width):
            parts.append(_statistics(columns[..., start : start + width].astype(float)))
    return Summary(names, dict(zip(_FORMATS, np.hstack(parts), strict=True)))


def _statistics(draws: np.ndarray) -> np.ndarray:
    pooled = draws.reshape(-1, draws.shape[2])
    convergence = np.full((3, draws.shape[2]), np.nan)
    with np.errstate(invalid="ignore"):
        if draws.shape[1] >= MIN_DRAWS:
            convergence[:] = _convergence(draws)
        # Estimators say nothing about a quantity that is constant.
        convergence[:, np.ptp(pooled, axis=0) == 0] = np.nan
        spread = pooled.std(axis=0, ddof=min(1, len(pooled) - 1))
        quantiles = np.quantile(pooled, [0.05, 0.5, 0.95], axis=0)
        return np.vstack([pooled.mean(axis=0), spread, quantiles, convergence])


@jax.jit
def _convergence(draws: jax.Array) -> list[jax.Array]:
    estimators = diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.rhat
    return [estimate(draws).reshape(-1) for estimate in estimators]
