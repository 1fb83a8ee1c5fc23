"""Condition draws from a Gaussian prior on some of their entries.

A draw is ``mean + color(white)``, where `white` is standard normal and `color` applies
a square root of the covariance. The known entries differ from their mean by ``rows @
white`` plus rounding errors, where `rows` are their rows of that square root. A new
`white` is drawn, and given the smallest change that reproduces the known entries
(Matheron's rule; see Wilson et al., 2020). No covariance is formed, since squaring
would magnify the rounding errors.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

from mess_jax._base.arrays import flatten, tree_size
from mess_jax._fitting.subspace import BATCH, color, white_size, whiten
from mess_jax.priors.banded import Dense
from mess_jax.priors.base import Prior

# The factor by which `_choose_noise` raises the noise from one trial to the next.
_GROWTH = 8


class Conditional:
    """The distribution of a prior's other entries, given draws of those at `places`.

    `distances` are those draws' squared distances from the mean, in the prior's metric.
    """

    def __init__(
        self, prior: Prior, places: np.ndarray, draws: np.ndarray, eps: float
    ) -> None:
        """`eps` is the machine epsilon of the dtype in which the draws were made."""
        if isinstance(prior, Dense):
            # The low-rank shortcut is a different square root from the triangular
            # factor whose rows are used here, so turn it off.
            prior = dataclasses.replace(prior, shortcut=None)
        self._prior, self._rows = prior, _rows_of_root(prior, places)
        self._mean = np.asarray(flatten(prior.mean), float)
        self._new = np.setdiff1d(np.arange(len(self._mean)), places)
        self._gaps = draws - self._mean[places]
        self.distances = np.zeros(len(draws))
        if not np.isfinite(self._rows).all():
            raise np.linalg.LinAlgError
        if len(places):
            sizes = np.sqrt(np.mean(np.square(draws, dtype=float), axis=0))
            self._choose_noise(eps * np.maximum(sizes, np.abs(self._mean[places])), eps)

    def draw(self, rng: np.random.Generator, indices: np.ndarray) -> np.ndarray:
        """Draw the new entries, given the draws at `indices`."""
        white = rng.standard_normal((len(indices), white_size(self._prior)))
        size, width = self._rows.shape
        if size:
            noise = self._noise * rng.standard_normal((len(indices), size))
            gaps = self._gaps[indices] - white[:, :width] @ self._rows.T - noise
            white[:, :width] += self._least_change(gaps)[:, :width]
        found = self._mean + color(self._prior, white, len(white))
        return found[:, self._new]

    def _choose_noise(self, rounding: np.ndarray, eps: float) -> None:
        """Choose the observation noise that stands for rounding errors, and factorise.

        The noise is the size of the draws' own rounding, if that explains them. In
        directions where the prior has almost no variance, the draws may instead show
        the rounding of the covariance under which they were drawn. Then the noise of
        highest likelihood up to that level is taken. Too little noise would magnify the
        draws' errors.
        """
        size, deviations = len(self._rows), np.linalg.norm(self._rows, axis=1)
        noise = np.maximum(rounding, 4 * np.finfo(float).eps * deviations + 1e-300)
        most = np.maximum(noise, math.sqrt(4 * eps * math.sqrt(size)) * deviations)
        tried = [(self._factorise(noise), noise)]
        while self.distances.mean() > 4 * size + 25 and np.any(noise < most):
            noise = np.minimum(_GROWTH * noise, most)
            tried.append((self._factorise(noise), noise))
        if (best := min(tried, key=lambda each: each[0])[1]) is not noise:
            self._factorise(best)

    def _factorise(self, noise: np.ndarray) -> float:
        """Store the QR factors for this noise, and update `distances`.

        Returns -2 times the draws' mean log density, up to a constant.
        """
        matrix = np.vstack([self._rows.T, np.diag(noise)])
        self._reflectors, self._triangle = scipy.linalg.qr(matrix, mode="raw")
        self._noise = noise
        with np.errstate(over="ignore"):
            self.distances = np.sum(self._standardized(self._gaps) ** 2, axis=0)
        return self.distances.mean() + 2 * np.log(np.abs(np.diag(self._triangle))).sum()

    def _standardized(self, gaps: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self._triangle, gaps.T, trans="T")

    def _least_change(self, gaps: np.ndarray) -> np.ndarray:
        """Return the least change in white and noise variables that closes each gap."""
        padded = np.pad(self._standardized(gaps), ((0, self._rows.shape[1]), (0, 0)))
        work = 64 * (len(gaps) + 128)
        product = scipy.linalg.lapack.dormqr("L", "N", *self._reflectors, padded, work)
        return product[0].T


def _rows_of_root(prior: Prior, places: np.ndarray) -> np.ndarray:
    """Return the rows at `places` of the square root that `color` applies.

    Trailing columns of zeros may be left out.
    """
    if not len(places):
        return np.zeros((0, 0))
    if isinstance(prior, Dense):
        return prior.rows_of_factor(places).astype(float)
    size = tree_size(prior.mean)
    parts = np.array_split(places, -(-len(places) // BATCH))
    return np.vstack([whiten(prior, np.equal.outer(x, np.arange(size))) for x in parts])
