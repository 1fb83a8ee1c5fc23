"""The Laplace fit: the mode, and the curvature in the directions the data inform.

L-BFGS finds the mode in whitened coordinates. Products of the Hessian with random
vectors then add directions to the fit until little curvature is left outside them.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.derivatives import USE_MOMENTS, Derivatives
from mess_jax._fitting.mode import descend
from mess_jax._fitting.result import Fit, complete_fit
from mess_jax._fitting.subspace import (
    BATCH,
    Subspace,
    color,
    numpy_rng,
    white_size,
    whiten,
)
from mess_jax.priors.base import Prior

_MAX_RESTARTS = 8
_START_ATTEMPTS = 100
# The optimiser has converged when it is within this many posterior standard deviations
# of a mode.
_MODE_TOLERANCE = 0.2
# The fit leaves out its flattest directions, as long as the root sum of squares of
# their curvatures, relative to the prior's, is no more than this.
_NEGLIGIBLE_CURVATURE = 0.3
# The most directions in a fit, and the most entries in the matrix that holds them.
MAX_RANK, _MAX_ENTRIES = 1024, 2**25


def fit_laplace(
    rng_key: jax.Array, model: Derivatives, start: np.ndarray | None
) -> Fit:
    """Return the Laplace fit at a mode, with a warning for each flaw that it has."""
    rng, prior = numpy_rng(rng_key), model.prior
    white = _find_start(rng, model, start)
    subspace, scales = Subspace.empty(prior), np.ones(0)
    # L-BFGS stalls where the posterior is very narrow, so each restart works in
    # coordinates that whiten the latest fit.
    for _ in range(_MAX_RESTARTS):
        previous, white = white, descend(model, white, subspace, scales)
        mode = model.position(white)
        gradient = model.value_and_gradient(mode)[1]
        multiply = model.curvature_at(mode)
        subspace, curvatures, is_complete = informed_subspace(rng, prior, multiply)
        scales = np.where(curvatures > -1, np.maximum(1 + curvatures, 0.25), 1) ** -0.5
        slope = whiten(prior, gradient[None])[0] - white
        slope += ((scales - 1) * (subspace.whitened @ slope)) @ subspace.whitened
        distance = np.linalg.norm(slope)
        if distance < _MODE_TOLERANCE or np.array_equal(white, previous):
            break

    warnings = []
    if not gradient.any() and not len(scales):
        warnings.append(
            "The likelihood's gradient and curvature are zero, so the reference is "
            f"just the prior. {USE_MOMENTS}"
        )
    if not distance < _MODE_TOLERANCE:
        warnings.append(
            f"The optimiser did not converge: it stopped about {distance:.2g} standard "
            "deviations from a mode. Try an `initial_position` nearer to one, float64, "
            "or method='moments' if the likelihood is not smooth."
        )
    if np.any(curvatures <= -1):
        warnings.append(
            "The optimiser stopped at negative curvature, so in those directions the "
            "fit keeps the prior's width. Try another `initial_position`, or "
            "method='moments'."
        )
    if not is_complete:
        warnings.append(
            f"The data inform more than the {len(scales)} directions that the fit can "
            "hold, so it will help little. Try a gradient-based sampler such as NUTS."
        )
    # The mode may also be shifted in a direction with no curvature: the gradient's.
    fit = complete_fit(prior, rng, mode, white, gradient, subspace, scales)
    return fit._replace(warnings=tuple(warnings))


def _find_start(
    rng: np.random.Generator, model: Derivatives, start: np.ndarray | None
) -> np.ndarray:
    """Return a whitened point at which the log-likelihood and gradient are finite.

    If `start` is given, only that position is tried. Otherwise random points are tried.
    """
    prior, size = model.prior, white_size(model.prior)
    if start is None:
        # Start near the mean but not at it, where symmetry often leaves a saddle.
        spreads = [0.1] + [1.0] * (_START_ATTEMPTS - 1)
        candidates = (spread * rng.standard_normal(size) for spread in spreads)
    else:
        root = LinearOperator(
            (len(start), size),
            lambda white: color(prior, white[None])[0],
            lambda gradient: whiten(prior, gradient[None])[0],
            dtype=float,
        )
        target = np.asarray(start - model.mean, float)
        candidates = (lsqr(root, target, iter_lim=200)[0] for _ in range(1))
    for white in candidates:
        value, gradient = model.value_and_gradient(model.position(white))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return white
    raise UnsuitedError(
        "Found no start at which the log-likelihood and its gradient are finite. Pass "
        "an `initial_position` where they are. If only the gradient is NaN, look for a "
        f"`where` over an invalid branch. Or: {USE_MOMENTS}"
    )


def informed_subspace(
    rng: np.random.Generator, prior: Prior, multiply: Callable[[np.ndarray], np.ndarray]
) -> tuple[Subspace, np.ndarray, bool]:
    """Find the directions in which the log-likelihood has curvature.

    Return the eigenvectors and the eigenvalues of the whitened Hessian, and whether all
    that matter were found. `multiply` multiplies rows by the negative Hessian.

    Random vectors from outside the subspace are multiplied by the Hessian, and the
    products join the subspace, until they show that little curvature is left.
    """
    size, length = white_size(prior), tree_size(prior.mean)
    max_rank = min(MAX_RANK, max(BATCH, _MAX_ENTRIES // max(size, length)))
    subspace, is_complete = Subspace.empty(prior), False
    while not is_complete and (rank := len(subspace.functionals)) < max_rank:
        probes = rng.standard_normal((BATCH, size)) / np.sqrt(BATCH)
        for _ in range(2):
            probes -= (probes @ subspace.whitened.T) @ subspace.whitened
        products = multiply(color(prior, probes))
        subspace = subspace.extended(prior, products, floor=_NEGLIGIBLE_CURVATURE / 10)
        is_complete = len(subspace.functionals) in (rank, size, length)
    if not len(subspace.functionals):
        return subspace, np.zeros(0), True
    directions = color(prior, subspace.whitened)
    projected = multiply(directions) @ directions.T
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    order = np.argsort(np.abs(values))
    kept = order[np.sqrt(np.cumsum(values[order] ** 2)) > _NEGLIGIBLE_CURVATURE][::-1]
    return subspace.rotated(vectors.T[kept]), values[kept], is_complete
