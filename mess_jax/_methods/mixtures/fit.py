"""Fit a mixture to draws of standard normal variables, and propose from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from mess_jax._fitting.peaks import SMALL
from mess_jax._methods.mixtures.law import StudentMixture

# The most times in a row that a cluster is split in two, which gives up to 16
# components.
_MAX_SPLITS = 4
# The iterations of the EM algorithm with which a split is tried.
_ITERATIONS = 12
# This multiple of the covariance of all the points is added to each component's.
_RIDGE = 1e-7
# The weight of the component that resembles the prior.
_PRIOR_WEIGHT = 0.03


class Mixture(NamedTuple):
    """A distribution of rows, under which ``rows @ basis.T`` follows `law`.

    In all other directions, the rows are standard normal.
    """

    basis: np.ndarray  # (r, d), with orthonormal rows
    law: StudentMixture

    def log_ratio(self, rows: np.ndarray) -> np.ndarray:
        """Return the log ratio of the mixture's density to the standard normal's."""
        points = rows @ self.basis.T
        normal = -np.sum(points**2 + math.log(2 * math.pi), axis=1) / 2
        return self.law.logdensity(points, np) - normal

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        law, rows = self.law, rng.standard_normal((count, self.basis.shape[1]))
        freedom, normals = law.degrees_of_freedom, rows @ self.basis.T
        indices = law.pick(law.log_weights[:, None], rng.random(count), np)
        bases = normals * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
        points = law.forward(bases, np)[indices, np.arange(count)]
        return rows + (points - normals) @ self.basis

    def turn(
        self, rng: np.random.Generator, rows: np.ndarray, angle: float
    ) -> np.ndarray:
        """Propose a Crank-Nicolson step from each row, by the given angle.

        Each step is made within one component, which is drawn given the row. The
        proposal is reversible with respect to the mixture.
        """
        law, each = self.law, np.arange(len(rows))
        bases, logs = law.inverse(rows @ self.basis.T, np)
        indices = law.pick(logs, rng.random(len(rows)), np)
        bases, freedom = bases[indices, each], law.degrees_of_freedom
        chi_squares = rng.chisquare(freedom + len(self.basis), len(rows))
        stretches = np.sqrt((freedom + np.sum(bases**2, axis=1)) / chi_squares)
        noise = np.sin(angle) * rng.standard_normal(rows.shape)
        bases = np.cos(angle) * bases + stretches[:, None] * (noise @ self.basis.T)
        rows = np.cos(angle) * rows + noise
        points = law.forward(bases, np)[indices, each]
        return rows + (points - rows @ self.basis.T) @ self.basis

    def with_prior(self) -> "Mixture":
        """Add a component like the prior, so that proposals can reach every tail."""
        ones = np.ones(len(self.basis))
        law = with_wide_component(self.law, 0 * ones, ones, _PRIOR_WEIGHT)
        return self._replace(law=law)


def with_wide_component(
    law: StudentMixture, mean: np.ndarray, scales: np.ndarray, weight: float
) -> StudentMixture:
    """Add an uncorrelated component with that mean, those scales and that weight."""
    added = gaussians(np.ones(1), np.asarray(mean)[None], np.diag(scales**2)[None])
    added = added._replace(layers=tuple(0 * x[:, :1] for x in law.layers))
    return joined([law, added], [1 - weight, weight])


def informed_basis(rows: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
    """Return a basis of the directions in which the rows are not standard normal.

    Only the span of the rows of `within` is searched, if that is given. The basis holds
    the mean's direction, and any direction with a variance beyond the limits of
    Marchenko and Pastur (1967). If there are few directions, all are kept, since a
    curved posterior can have standard normal marginals.
    """
    points = rows if within is None else rows @ within.T
    count, size = points.shape
    if size <= SMALL:
        return np.eye(size) if within is None else within
    mean = points.mean(axis=0)
    _, values, axes = np.linalg.svd(points - mean, full_matrices=False)
    noise = 1.2 * np.sqrt(size / count)  # with a margin for autocorrelation
    axes = axes[np.abs(values / np.sqrt(count) - 1) > noise]
    basis = with_direction(axes, mean)
    return basis if within is None else basis @ within


def with_direction(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the orthonormal rows, with one more if they do not span the vector."""
    rest = vector - basis @ vector @ basis
    length = np.linalg.norm(rest)
    return np.vstack([basis, rest / length]) if length > 1e-6 else basis


def fit_mixture(
    rng: np.random.Generator, points: np.ndarray, max_splits: int = _MAX_SPLITS
) -> StudentMixture:
    """Fit by EM, starting from clusters that are split in two while BIC improves."""
    clusters = _clusters(rng, points, np.arange(len(points)), max_splits)
    shares = np.zeros((len(clusters), len(points)))
    for index, members in enumerate(clusters):
        shares[index, members] = 1
    return _improve(points, shares, _ITERATIONS // 3 if len(clusters) > 1 else 0)[0]


def gaussians(
    weights: np.ndarray, means: np.ndarray, covs: np.ndarray
) -> StudentMixture:
    """Return a mixture with these locations and scale matrices, and Student-t tails."""
    roots = np.linalg.cholesky(covs).swapaxes(1, 2)
    return StudentMixture(np.log(weights), means, roots, np.linalg.inv(roots))


def joined(parts: Sequence[StudentMixture], weights: Sequence[float]) -> StudentMixture:
    """Combine several mixtures into one, in which they have these weights."""
    logs = [x.log_weights + np.log(w) for x, w in zip(parts, weights, strict=True)]
    arrays = (np.concatenate([x[field] for x in parts]) for field in (1, 2, 3))
    layers = zip(*(x.layers for x in parts), strict=True)
    return StudentMixture._make(
        [np.concatenate(logs), *arrays, tuple(np.hstack(x) for x in layers)]
    )


def _clusters(
    rng: np.random.Generator, points: np.ndarray, members: np.ndarray, max_splits: int
) -> list[np.ndarray]:
    """Split the points with indices `members` in two, recursively, while BIC improves.

    Return the indices of each cluster's points.
    """
    own = points[members]
    count, rank = own.shape
    if not max_splits or count < 8 * (rank + 2):
        return [members]
    centred = own - own.mean(axis=0)
    widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    squares = np.sum(centred**2, axis=1) + 1e-300
    far = centred[rng.choice(count, p=squares / squares.sum())]
    penalty = (rank + 1) * (rank + 2) / 4 * np.log(count)
    best, sides = _improve(own, np.ones((1, count)), 0)[2] + penalty, None
    for side in (centred @ widest > 0, centred @ far > far @ far / 2):
        _, shares, level = _improve(own, np.array([side, ~side], float), _ITERATIONS)
        is_first = shares[0] > 0.5
        if level > best and 2 * (rank + 2) <= is_first.sum() <= count - 2 * (rank + 2):
            best, sides = level, (is_first, ~is_first)
    if sides is None:
        return [members]
    return [
        x for y in sides for x in _clusters(rng, points, members[y], max_splits - 1)
    ]


def _improve(
    points: np.ndarray, shares: np.ndarray, num_iterations: int
) -> tuple[StudentMixture, np.ndarray, float]:
    """Run the EM algorithm, starting from the responsibilities `shares`.

    Return the fit, the new responsibilities and the log-likelihood.
    """
    rank = points.shape[1]
    whole = np.atleast_2d(np.cov(points.T))
    ridge = _RIDGE * whole + (1e-12 * np.trace(whole) + 1e-24) * np.eye(rank)
    for _ in range(num_iterations + 1):
        counts = shares.sum(axis=1) + 1e-9
        means = shares @ points / counts[:, None]
        gaps = points - means[:, None]
        covs = (shares[..., None] * gaps).swapaxes(1, 2) @ gaps / counts[:, None, None]
        # A covariance from few points underestimates its smallest eigenvalues.
        covs *= (1 + rank / (counts + 1))[:, None, None]
        covs[counts < rank + 2] = whole
        fit = gaussians(counts / counts.sum(), means, covs + ridge)
        logs = fit.inverse(points, np)[1]
        levels = scipy.special.logsumexp(logs, axis=0)
        shares = np.exp(logs - levels)
    return fit, shares, float(levels.sum())
