"""Replace a field's terms by Gaussian pseudo-observations, by expectation propagation.

All sites are updated at once, with damping, from moments taken by quadrature. So the
method needs no derivatives, and suits terms that jump or that rule out some values. See
Minka (2001), and Fagan, Bhandari and Cunningham (2016) for its use with ellipses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mess_jax._base.errors import UnsuitedError

# The number of quadrature nodes for each site, and their places in standard deviations.
NUM_NODES = 64
_NODES = np.linspace(-7, 7, NUM_NODES)[:, None]
# The most times that the quadrature adjusts its grids in one iteration.
_MAX_ZOOMS = 20
_MAX_ITERATIONS = 60
# The iteration has converged when no marginal's mean or width is off by this much, in
# that marginal's standard deviations.
_TOLERANCE = 0.03
# The least precision of a pseudo-observation, relative to the prior's at its site.
_WEAKEST = 1e-8

# Maps (NUM_NODES, m) values of the sites, less their prior means, to their terms.
Terms = Callable[[np.ndarray], np.ndarray]


class Pseudo(NamedTuple):
    """A Gaussian pseudo-observation of each site: its value and its precision."""

    values: np.ndarray
    precisions: np.ndarray
    has_converged: bool

    def weights(self, cov: np.ndarray) -> np.ndarray:
        """Return the weights w for which ``cov @ w`` is the posterior mean."""
        roots = np.sqrt(self.precisions)
        return roots * (inverse_of_sum(cov, self.precisions) @ (roots * self.values))


def propagate(cov: np.ndarray, terms: Terms) -> Pseudo:
    """Run expectation propagation under a zero-mean prior with positive variances."""
    weakest = _WEAKEST / np.diag(cov)
    precisions, shifts = weakest, np.zeros(len(cov))
    quadrature = _Quadrature(terms, np.sqrt(np.diag(cov)))
    damping = 0.6
    last_error = np.inf
    for _ in range(_MAX_ITERATIONS):
        mean, variance = _cavities(cov, shifts / precisions, precisions)
        tilted_mean, tilted_variance = quadrature.moments(mean, variance)
        # A term that would increase its site's variance only shifts the mean.
        wanted = np.maximum(1 / tilted_variance - 1 / variance, weakest)
        wanted_shifts = tilted_mean * (1 / variance + wanted) - mean / variance
        total = 1 / variance + precisions
        gaps = ((mean / variance + shifts) / total - tilted_mean) * np.sqrt(total)
        widths = np.log(total / (1 / variance + wanted)) / 2
        error = max(np.abs(gaps).max(), np.abs(widths).max())
        if error < _TOLERANCE and np.sum(wanted * variance) < 1:
            # Terms this weak meet the tolerance at once, and need no damping.
            precisions, shifts = wanted, wanted_shifts
        if error < _TOLERANCE or not np.isfinite(error):
            break
        damping = max(damping * (0.7 if error > last_error else 1), 0.15)
        last_error = error
        precisions = precisions + damping * (wanted - precisions)
        shifts = shifts + damping * (wanted_shifts - shifts)
    return Pseudo(shifts / precisions, precisions, bool(error < _TOLERANCE))


def inverse_of_sum(cov: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Return ``(I + S K S)^-1``, for K = `cov` and S = ``diag(sqrt(precisions))``."""
    roots = np.sqrt(precisions)
    matrix = np.eye(len(cov)) + roots[:, None] * cov * roots
    if not np.isfinite(matrix).all():
        raise UnsuitedError("Its precisions overflowed. Use another method of fitting.")
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(cov)))


def _cavities(
    cov: np.ndarray, values: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's mean and variance given all other pseudo-observations."""
    inverse, roots = inverse_of_sum(cov, precisions), np.sqrt(precisions)
    diagonal = np.diag(inverse)
    mean = values - inverse @ (roots * values) / (roots * diagonal)
    return mean, np.maximum((1 / diagonal - 1) / precisions, 1e-14 * np.diag(cov))


class _Quadrature:
    """Quadrature on a grid for each site, which adapts to the site's tilted density.

    The tilted density is the cavity distribution times the site's likelihood. A grid is
    moved and rescaled until it matches that density, and is kept as long as it does.
    """

    def __init__(self, terms: Terms, deviations: np.ndarray) -> None:
        self._terms = terms
        self._centres, self._widths = np.zeros(len(deviations)), deviations

    def moments(
        self, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's tilted mean and variance, given those of its cavity."""
        for _ in range(_MAX_ZOOMS):
            nodes = self._centres + self._widths * _NODES
            logs = self._terms(nodes) - (nodes - mean) ** 2 / (2 * variance)
            logs = np.where(np.isfinite(logs), logs, -np.inf)
            is_empty = np.isneginf(logs.max(axis=0))
            # If no node of a grid is possible, its nodes get equal weights, which widen
            # the grid.
            logs = np.where(is_empty, 0, logs)
            weights = np.exp(logs - logs.max(axis=0))
            centres = np.average(nodes, 0, weights)
            cell = (nodes[1] - nodes[0]) ** 2 / 12
            squares = np.average((nodes - centres) ** 2, 0, weights)
            widths = np.sqrt(np.fmax(squares, cell))
            shifts = abs(centres - self._centres)
            is_outside, ratios = shifts > 4 * self._widths, widths / self._widths
            is_off = (shifts > 1.5 * self._widths) | (ratios < 0.5) | (ratios > 1.5)
            if not is_off.any():
                break
            zoomed = np.where(is_outside, 2 * self._widths, widths)
            self._centres = np.where(is_off, centres, self._centres)
            self._widths = np.where(is_off, zoomed, self._widths)
        if is_empty.any():
            raise UnsuitedError("A term is impossible at every value of its site.")
        return centres, widths**2
