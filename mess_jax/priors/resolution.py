"""Refuse a prior that its dtype cannot represent, since unknowns would never move."""

from collections.abc import Callable

import numpy as np

from mess_jax._base.arrays import Array, precision_remedy

# The smallest standard deviation allowed, in units of the rounding error of the mean.
_MIN_ROUNDINGS = 8
# The largest relative error allowed in draws that are made by solving with a factor.
_MAX_SOLVE_ERROR = 0.01
# The number of draws from which a standard deviation is estimated.
NUM_PROBES = 16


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


def require_resolved(
    mean: np.ndarray | None, deviations: np.ndarray, dtype: np.dtype
) -> None:
    """Refuse standard deviations that `dtype` cannot hold, or resolve beside the mean.

    `mean` is flat. It is None if the mean is traced, and then only the range of the
    standard deviations is checked.
    """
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


def factor_deviations(factor: Array) -> np.ndarray:
    """Return the standard deviations under the covariance ``factor @ factor.T``.

    They are the norms of the factor's rows, except that a row which is only rounding
    error gives 0. Conditioning on an exact observation leaves such rows. Their
    covariances with the other rows are rounding error too, and not exactly zero, which
    tells them apart from an unknown that is measured in small units.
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
    """Estimate standard deviations from fixed draws, which are made by `solve`.

    `solve` turns columns of white noise into draws, in the noise's dtype. An error is
    raised if the draws in `dtype` differ too much from those in float64.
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
