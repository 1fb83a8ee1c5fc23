"""Newton's method for a few standard normal variables, from differences of values."""

import functools
from collections.abc import Callable

import numpy as np

from mess_jax._fitting.weights import LogWeights

_CURVATURES = 0.01, 100  # the least and most along an axis, which is then rescaled
_MAX_TURNS, _SETTLED = 10, 0.3  # of a climb; the gain below which it ends
FIRST_AXES = 1 / 30  # of the prior's deviation


def heights_at(
    log_weights: LogWeights, rows: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the log posterior at some steps from each row, with axes (row, step)."""
    points = (rows[:, None] + steps).reshape(-1, rows.shape[1])
    return (log_weights(points) - np.sum(points**2, axis=1) / 2).reshape(len(rows), -1)


def newton_step(
    log_weights: LogWeights, rows: np.ndarray, axes: np.ndarray, is_whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return higher rows, their new axes, and their gains in the log posterior.

    A row's axes are steps of about one standard deviation, over which the differences
    are taken. Unless `is_whole`, they are only rescaled, and not turned.
    """
    size, (first, second) = rows.shape[1], np.triu_indices(rows.shape[1], 1)
    top = heights_at(log_weights, rows, np.zeros((1, size)))

    def differences(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and curvatures. At a wall, the open side serves for both."""
        heights = heights_at(log_weights, rows, np.hstack([steps, -steps]))
        falls = np.split(top - heights, 2, axis=1)
        ahead, behind = np.where(
            np.isfinite(sum(falls)), falls, np.minimum(*falls).clip(max=50)
        )
        return (behind - ahead) / 2, np.clip(ahead + behind, *_CURVATURES)

    slopes, own = differences(axes)
    hessians = own[..., None] * np.eye(size)
    if is_whole and size > 1:
        mixed = differences(axes[:, first] + axes[:, second])[1]
        hessians[:, second, first] = (mixed - own[:, first] - own[:, second]) / 2
    values, vectors = np.linalg.eigh(hessians)
    roots = vectors / np.sqrt(np.maximum(np.abs(values), _CURVATURES[0]))[:, None]
    axes = roots.swapaxes(1, 2) @ axes
    step = slopes[:, None] @ roots @ axes
    # Nothing goes further than the prior's deviation. A step that fails is shortened.
    axes, step = (
        x / np.linalg.norm(x, axis=2, keepdims=True).clip(min=1) for x in (axes, step)
    )
    tried = step * np.array([[1], [0.3]])
    gains = np.fmax(heights_at(log_weights, rows, tried) - top, 0)
    best = np.arange(len(rows)), gains.argmax(axis=1)
    return rows + (gains[best] > 0)[:, None] * tried[best], axes, gains[best]


def climb(
    log_weight: Callable[[np.ndarray], float],
    row: np.ndarray,
    after_step: Callable[[np.ndarray], None] = lambda _: None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode near a row, and steps of one standard deviation from it."""
    log_weights = functools.partial(np.apply_along_axis, log_weight, 1)
    rows, axes = row[None], FIRST_AXES * np.eye(len(row))[None]
    for index in range(_MAX_TURNS):
        rows, axes, gain = newton_step(log_weights, rows, axes, index % 2 == 1)
        if index > 2 and gain < _SETTLED:
            break
        after_step(rows[0])
    return rows[0], axes[0]
