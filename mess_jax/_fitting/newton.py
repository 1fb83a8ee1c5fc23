"""Newton's method by finite differences, for a few standard normal variables."""

import functools
from collections.abc import Callable

import numpy as np

from mess_jax._fitting.weights import LogWeights

# The least and the greatest curvature that one step may estimate along an axis. The
# axis is then rescaled to suit that estimate.
_CURVATURES = 0.01, 100
# The most Newton steps that `climb` takes.
_MAX_TURNS = 10
# `climb` ends once a step gains less than this in the log posterior.
_SETTLED = 0.3
# The length of the first finite differences, in prior standard deviations.
FIRST_AXES = 1 / 30


def heights_at(
    log_weights: LogWeights, rows: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the log posterior at some steps from each row, with axes (row, step)."""
    points = (rows[:, None] + steps).reshape(-1, rows.shape[1])
    return (log_weights(points) - np.sum(points**2, axis=1) / 2).reshape(len(rows), -1)


def newton_step(
    log_weights: LogWeights, rows: np.ndarray, axes: np.ndarray, is_whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a Newton step from each row, and return the new rows, axes and gains.

    A row's axes are steps of about one posterior standard deviation, over which the
    differences are taken. Its gain is the rise in the log posterior. If `is_whole`, the
    whole Hessian is estimated and the axes are rotated to suit it. Otherwise only its
    diagonal is estimated, and the axes are only rescaled.
    """
    size, (first, second) = rows.shape[1], np.triu_indices(rows.shape[1], 1)
    top = heights_at(log_weights, rows, np.zeros((1, size)))

    def differences(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and the curvatures along `steps`.

        Where the density is zero on one side, the other side's value serves for both.
        """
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
    # No axis or step may be longer than one prior standard deviation. A shorter step is
    # tried too, in case the full one overshoots.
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
    max_steps: float = _MAX_TURNS,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode near a row, and axes of one posterior standard deviation."""
    log_weights = functools.partial(np.apply_along_axis, log_weight, 1)
    rows, axes = row[None], FIRST_AXES * np.eye(len(row))[None]
    for index in range(int(np.clip(max_steps, 2, _MAX_TURNS))):
        rows, axes, gain = newton_step(log_weights, rows, axes, index % 2 == 1)
        if index > 2 and gain < _SETTLED:
            break
        after_step(rows[0])
    return rows[0], axes[0]
