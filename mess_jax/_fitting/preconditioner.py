"""A covariance from draws and their gradients, as in nutpie (arXiv:2603.18845).

It is the geometric mean of the draws' covariance and the inverse of the gradients'.
For a Gaussian the two agree, and the estimate is exact from very few draws.
"""

import numpy as np

_RIDGE = 1e-5  # in units of the diagonal fit, as in nutpie
_ROUND = 1.15  # stretches nearer to 1 than this factor are left out


def diagonal_scales(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """From centred rows, along the second to last axis. NaN where either is flat."""
    with np.errstate(all="ignore"):
        ratio = np.mean(draws**2, axis=-2) / np.mean(gradients**2, axis=-2)
    return np.where((ratio > 0) & (ratio < np.inf), ratio, np.nan) ** 0.25


def low_rank_correction(
    draws: np.ndarray, gradients: np.ndarray, rank: int, least: float = _ROUND
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal directions and their standard deviations, padded to `rank` rows.

    The rows are centred, and in the units of `diagonal_scales`. No matrix is formed
    that is larger than they are.
    """
    both = np.vstack([draws, gradients])
    if len(both) > both.shape[1]:
        basis = np.eye(both.shape[1])
    else:
        squares, mixes = np.linalg.eigh(both @ both.T)
        is_kept = squares > 1e-10 * squares[-1]
        basis = (mixes[:, is_kept] / np.sqrt(squares[is_kept])).T @ both
    spread, steepness = (
        x.T @ x / len(x) + _RIDGE * np.eye(len(basis))
        for x in (draws @ basis.T, gradients @ basis.T)
    )
    variances, axes = geometric_mean(spread, steepness)
    sizes = np.abs(np.log(variances)) / 2
    kept = np.argsort(-sizes, kind="stable")[: min(rank, sum(sizes > np.log(least)))]
    spare = rank - len(kept)
    return (
        np.pad(axes.T[kept] @ basis, ((0, spare), (0, 0))),
        np.append(np.sqrt(variances[kept]), np.ones(spare)),
    )


def geometric_mean(
    spread: np.ndarray, steepness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of the mean of `spread` and `steepness` inverted."""
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    cov = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    variances, axes = np.linalg.eigh(cov)
    return np.maximum(variances, 1e-14), axes


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-16 * values[-1]) ** exponent) @ axes.T
