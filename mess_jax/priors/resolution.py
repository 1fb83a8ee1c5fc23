"""Refuse a prior that its dtype cannot hold, since it would freeze unknowns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mess_jax._base.arrays import Array, precision_remedy

_MIN_ROUNDINGS = 8  # the least sd, in units of the rounding error of the mean
_MAX_SOLVE_ERROR = 0.01
NUM_PROBES = 16  # draws from which a standard deviation is estimated


def require_range(magnitudes: Array, dtype: np.dtype, name: str, margin: float) -> None:
    """Refuse positive values within a factor `margin` of underflow or overflow."""
    magnitudes, limits = np.asarray(magnitudes, float), np.finfo(dtype)
    low, high = float(limits.tiny) * margin, float(limits.max) / margin
    wrong = magnitudes[(magnitudes > 0) & ((magnitudes < low) | (magnitudes > high))]
    if wrong.size:
        raise ValueError(
            f"Expected the prior's {name} to be 0 or between {low:.0e} and {high:.0e}, "
            f"which {dtype} can hold, got {wrong[0]:.3g}. Change the units of that "
            f"unknown{precision_remedy(dtype)}."
        )


def require_resolved(mean: Any, deviations: np.ndarray, dtype: np.dtype) -> None:
    """Refuse deviations that `dtype` cannot resolve. `mean` is flat; None if traced."""
    require_range(deviations, dtype, "standard deviations", margin=1e3)
    if mean is None:
        return
    mean, deviations = np.broadcast_arrays(mean, deviations)
    least = _MIN_ROUNDINGS * float(np.finfo(dtype).eps) * np.abs(mean)
    for index in np.flatnonzero((deviations > 0) & (deviations < least))[:1]:
        raise ValueError(
            f"Expected a prior that {dtype} can resolve, got a standard deviation of "
            f"{deviations[index]:.3g} beside a mean of {mean[index]:.9g}, for unknown "
            f"{index}. Sample its offset from the mean{precision_remedy(dtype)}. To "
            "hold it fixed, give it a variance of 0."
        )


def factor_deviations(factor: Any) -> np.ndarray:
    """The norms of the rows, but 0 where a row is the rounding error of a zero.

    Conditioning on an exact observation leaves such rows. Unlike an unknown in small
    units, they have covariances with the others that are neither zero nor real.
    """
    factor = np.asarray(factor, float)
    deviations = np.linalg.norm(factor, axis=1)
    noise = 1e-13 * deviations.max() ** 2
    for row in np.flatnonzero((deviations > 0) & (deviations**2 < noise)):
        covariances = np.delete(np.abs(factor @ factor[row]), row)
        if 0 < covariances.max(initial=0) < noise:
            deviations[row] = 0
    return deviations


def solved_deviations(
    solve: Callable[[np.ndarray], np.ndarray], size: int, dtype: np.dtype
) -> np.ndarray:
    """Estimate standard deviations from fixed draws, and check `dtype` can make them.

    `solve` turns columns of white noise into draws, in the noise's dtype.
    """
    white = np.random.default_rng(0).standard_normal((size, NUM_PROBES))
    exact = solve(white)
    sizes = np.linalg.norm(exact, axis=1)
    deviations = sizes / np.sqrt(NUM_PROBES)
    require_resolved(None, deviations, dtype)
    error = np.max(np.linalg.norm(solve(white.astype(dtype)) - exact, axis=1) / sizes)
    if not error < _MAX_SOLVE_ERROR:
        raise ValueError(
            f"Expected a precision matrix that {dtype} can resolve, got one so close "
            f"to singular that draws are off by {error:.0%}. Add a larger multiple of "
            f"the identity{precision_remedy(dtype)}."
        )
    return deviations
