"""Estimate a covariance from draws and gradients, as nutpie does (arXiv:2603.18845).

The estimate is the geometric mean of the draws' covariance and the inverse of the
gradients' covariance. For a Gaussian the two agree, and the estimate is exact from very
few draws.
"""

import numpy as np

# The ridge that is added to both covariances, in units of the diagonal fit, as in
# nutpie.
_RIDGE = 1e-5
# The most rows that the fit of a large problem uses, since its work is cubic in them.
_MAX_ROWS = 256
HUGE = 1e30  # a draw or a gradient beyond this has overflowed, or its square will
# A direction is left out if its standard deviation is within this factor of 1.
_LEAST = 1.15


def diagonal_scales(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Estimate each entry's scale from centred draws and gradients along axis -2.

    The scale is NaN where the draws or the gradients do not vary.
    """
    with np.errstate(all="ignore"):
        ratio = np.mean(draws**2, axis=-2) / np.mean(gradients**2, axis=-2)
    return np.where((ratio > 0) & (ratio < np.inf), ratio, np.nan) ** 0.25


def low_rank_correction(
    draws: np.ndarray, gradients: np.ndarray, rank: int, least: float = _LEAST
) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal directions and their standard deviations, padded to `rank`.

    The rows of `draws` and `gradients` must be centred, and in the units of
    `diagonal_scales`. No matrix is formed that is larger than they are. A row that has
    overflowed is left out.
    """
    rows = np.flatnonzero((np.maximum(abs(draws), abs(gradients)) < HUGE).all(axis=1))
    if not len(rows):
        return np.zeros((rank, draws.shape[1])), np.ones(rank)
    others = rows[:0]
    if draws.shape[1] > 2 * _MAX_ROWS and len(rows) > 1:
        rows, others = np.array_split(rows, 2)
        rows = rows[:: -(-len(rows) // _MAX_ROWS)]
    held_out = draws[others], gradients[others]
    draws, gradients = draws[rows], gradients[rows]
    both = np.vstack([draws, gradients])
    if len(both) > both.shape[1]:
        basis = np.eye(both.shape[1])
    else:
        squares, mixes = np.linalg.eigh(both @ both.T)
        is_kept = squares > 1e-10 * squares[-1]
        basis = (mixes[:, is_kept] / np.sqrt(squares[is_kept])).T @ both
    scales, axes = estimate(draws @ basis.T, gradients @ basis.T, _RIDGE)
    directions = axes.T @ basis
    # A fit to few rows finds spurious directions, so the scales along them are measured
    # on the held-out rows.
    if len(others):
        found = diagonal_scales(*(x @ directions.T for x in held_out))
        scales = np.nan_to_num(found, nan=1)
    sizes = np.abs(np.log(scales))
    kept = np.argsort(-sizes, kind="stable")[: min(rank, sum(sizes > np.log(least)))]
    spare = rank - len(kept)
    directions = np.pad(directions[kept], ((0, spare), (0, 0)))
    return directions, np.append(scales[kept], np.ones(spare))


def estimate(
    draws: np.ndarray, gradients: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate principal standard deviations and axes (columns) from centred rows."""
    spread, steepness = (
        x.T @ x / len(x) + ridge * np.eye(x.shape[1]) for x in (draws, gradients)
    )
    root, inverse_root = _powers(steepness, 0.5, -0.5)
    cov = inverse_root @ _powers(root @ spread @ root, 0.5)[0] @ inverse_root
    variances, axes = np.linalg.eigh(cov)
    return np.sqrt(np.maximum(variances, 1e-14)), axes


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-16 * values[-1])
    return [(axes * values**exponent) @ axes.T for exponent in exponents]
