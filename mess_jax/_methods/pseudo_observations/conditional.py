"""Pseudo-observations of a hierarchical model's field, at given hyperparameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._base.errors import FAILURES
from mess_jax._fitting.result import Fit
from mess_jax._fitting.subspace import whiten
from mess_jax._methods.pseudo_observations.move import KNOTS
from mess_jax.priors.base import Prior

# The most pseudo-observations, if they observe directions and not single sites.
MAX_RANK = 256
# The furthest that a pseudo-observation may lie from the posterior mean, in its own
# standard deviations.
_MAX_RESIDUAL = 3
# The largest change in a log root precision for one standard deviation of the
# hyperparameters h.
_MAX_SLOPE = 1.0

# Maps hyperparameters to two rows: the values and the log root precisions.
FitAt = Callable[[np.ndarray], np.ndarray]


class Observed(NamedTuple):
    """The fields of `HierarchicalMove` that describe pseudo-observations."""

    rows: np.ndarray | None
    origins: np.ndarray
    offsets: np.ndarray
    log_roots: np.ndarray
    expansion_point: np.ndarray
    whitening_matrix: np.ndarray


def unobserved(hyper: np.ndarray) -> Observed:
    """Return one observation of no weight, so the field is whitened by its prior."""
    zero = np.zeros((1, 1))
    whitening_matrix = np.zeros((0, len(hyper)))
    return Observed(
        np.zeros(1, np.int32), zero[0], zero, zero - 30, hyper, whitening_matrix
    )


def from_fit(fit: Fit, priors: list[Prior], hyper: np.ndarray) -> Observed:
    """Return the pseudo-observations that turn the field's prior into the fit.

    A fit to draws at several hyperparameters is compared with the narrowest of
    their priors, so that only what the data explain is put down to the data.
    """
    variances = np.array([np.sum(whiten(x, fit.functionals) ** 2, 1) for x in priors])
    variances = np.where(variances > 0, variances, 1)
    means = np.median([flatten(prior.mean) for prior in priors], axis=0)
    typical = np.median(variances, axis=0)
    precisions = fit.scales**-2 - 1 / variances.min(axis=0)
    weights = fit.functionals @ (fit.mean - means) / typical
    if len(priors) > 1:
        weights = np.where(precisions > 0, weights, 0)
    values, log_roots = bounded(
        fit.functionals @ fit.mean, weights, precisions, typical
    )
    return unobserved(hyper)._replace(
        rows=fit.functionals,
        origins=values,
        offsets=0 * values[None],
        log_roots=log_roots[None],
    )


def following(
    rows: np.ndarray | None,
    centre: np.ndarray,
    fit_at: FitAt,
    hyper: np.ndarray,
    axes: np.ndarray,
    whitening_matrix: np.ndarray,
) -> Observed:
    """Return pseudo-observations that interpolate `centre` at `hyper` and nearby fits.

    `axes` are steps of one standard deviation in the hyperparameters h, and
    `whitening_matrix` expresses a change in h as numbers of those steps. The slopes in
    h matter where the field's size follows the kernel's amplitude, as with classes that
    are nearly separable, and where h holds a noise level or an intercept.
    """
    knots = np.array([0, *KNOTS[:2]])[:, None, None]
    # The first axes of `fits` are the side, the knot and the axis of h.
    fits = np.tile(centre, (2, len(knots), len(whitening_matrix), 1, 1))
    for side, knot, axis in np.ndindex(2, len(knots) - 1, len(axes)):
        step = (-1) ** side * KNOTS[knot] * axes[axis]
        try:
            fits[side, 1 + knot, axis] = fit_at(hyper + step)
        except FAILURES:  # the covariance may not factorise there
            fits[side, 1 + knot, axis] = fits[side, knot, axis]
    origins = _origins(
        np.vstack([centre[None], fits[:, 1:].reshape(-1, *centre.shape)])
    )
    most = _MAX_SLOPE * knots
    fits[..., 1, :] = np.clip(fits[..., 1, :], centre[1] - most, centre[1] + most)
    centre = centre.copy()
    for each in (centre, fits):
        each[..., 0, :] = (each[..., 0, :] - origins) * np.exp(each[..., 1, :])
    # Interpolate linearly, since a parabola would overshoot in a long tail of h.
    right, left = np.diff(fits, axis=1) / np.diff(knots, axis=0)[..., None]
    table = [centre[None], *(right - left) / 2, *(right + left) / 2]
    offsets, roots = np.concatenate(table).swapaxes(0, 1)
    return Observed(rows, origins, offsets, roots, hyper, whitening_matrix)


def _origins(fits: np.ndarray) -> np.ndarray:
    """Find for each site the origin c at which S (y - c) varies least among the fits.

    Here y is the pseudo-observation's value, and S is the root of its precision. That
    product extrapolates far better than y does. Where only the noise changes, c is y
    itself. Where the whole field scales with the kernel, c is the prior's mean. The
    origin is kept near y, since the gap between them multiplies every error in S.
    """
    first, roots = fits[0, 0], np.exp(fits[:, 1] - fits[0, 1])
    shifts, changes = roots * (fits[:, 0] - first), roots - roots.mean(axis=0)
    gaps = np.mean(shifts * changes, axis=0) / (roots.var(axis=0) + 1e-3)
    most = _MAX_RESIDUAL * np.exp(-fits[0, 1])
    return first + np.clip(gaps, -most, most)


def bounded(
    mean: np.ndarray,
    weights: np.ndarray,
    precisions: np.ndarray,
    variances: np.ndarray | float,
) -> np.ndarray:
    """Return the values and log root precisions that give this posterior mean.

    `weights` are the slopes of the pseudo-observations' log density at `mean`, and
    `variances` are the prior's. A term that shifts the mean but hardly lowers the
    variance would be a weak observation too far away for float32. It is made nearer and
    a little stronger.
    """
    least = np.maximum((weights / _MAX_RESIDUAL) ** 2, 1e-6 / variances)
    precisions = np.maximum(precisions, least)
    return np.array([mean + weights / precisions, np.log(precisions) / 2])
