"""The moment fit: a reference from the mean and covariance of some chains' draws.

The chains run in windows of growing length, and each window uses ellipses around the
fit to the previous one. The covariance is shrunk by cross-validation between the
chains.
"""

import contextlib

import jax
import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._fitting.result import Fit
from mess_jax._fitting.subspace import (
    MAX_DIRECTIONS,
    color,
    leading_subspace,
    numpy_rng,
)
from mess_jax._kernel.options import Options
from mess_jax._moves.base import Model
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.reference import Reference
from mess_jax._moves.sources import Source
from mess_jax._running.groups import Job, chain_keys
from mess_jax._running.pooled import runner_for
from mess_jax._running.program import Program
from mess_jax._running.progress import Progress
from mess_jax._running.record import Schedule, allocate_draws
from mess_jax._running.recording import RowRecorder
from mess_jax._running.starts import keyed_draws, start_chains
from mess_jax.priors.base import Prior

DEFAULT_NUM_STEPS = 4000
MIN_NUM_STEPS = 100
_NUM_CHAINS = 4
# The steps in the first window, and the factor by which each later window is longer.
_FIRST_WINDOW, _GROWTH = 25, 1.3
# The degrees of freedom of the Student-t reference while it is being fitted. Early fits
# are poor, and heavy tails let the chains leave them.
_DEGREES_OF_FREEDOM = 4
# The most folds into which cross-validation divides the chains.
_MAX_FOLDS = 8


class MomentFit:
    """A fit to the mean and covariance of draws, which `update` makes anew.

    The fit lies within the prior's leading directions, so only the draws' `coordinates`
    in those directions need to be kept. The rows of `whitened` give the same
    coordinates from the prior's standard normals.
    """

    def __init__(self, rng_key: jax.Array, prior: Prior) -> None:
        self._prior, self._mean = prior, np.asarray(flatten(prior.mean))
        subspace = leading_subspace(numpy_rng(rng_key), prior, MAX_DIRECTIONS)
        self._functionals, self.whitened = subspace
        self._directions = color(prior, subspace.whitened)
        self.fit = Fit(self._mean, self._functionals, np.ones(len(self._directions)))
        self._rotation, self.do_chains_agree = np.eye(len(self._directions)), False
        self._location = np.zeros(len(self._directions))
        # The position at the draws' median along each of the fit's principal axes.
        self.median = self._mean

    @property
    def reference(self) -> Reference:
        return self.fit.as_reference(self._prior, _DEGREES_OF_FREEDOM)

    @property
    def axes(self) -> np.ndarray:
        """Steps of one standard deviation along the fit's principal axes."""
        return self.fit.scales[:, None] * (self._rotation @ self._directions)

    @property
    def whitening_matrix(self) -> np.ndarray:
        """The matrix that expresses an offset as numbers of steps along `axes`."""
        return self.fit.functionals / self.fit.scales[:, None]

    @property
    def in_normals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit's axes among the prior's normals, and its means and scales there."""
        return self._rotation @ self.whitened, self._location, self.fit.scales

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        """Convert flat positions to the coordinates that `update` takes."""
        return (positions - self._mean) @ self._functionals.T

    def update(self, coordinates: np.ndarray) -> None:
        """Replace the fit by one to these draws, with axes (chain, draw, direction)."""
        samples = coordinates.astype(float)
        self._adopt(*_estimate(samples))
        samples = samples @ (rotation := self._rotation).T
        middle = np.median(samples, axis=(0, 1))
        self.median = self._mean + middle @ rotation @ self._directions
        between = samples.mean(axis=1).var(axis=0)
        within = samples.var(axis=1).mean(axis=0)
        self.do_chains_agree = bool(np.all(between < 0.25 * within))

    def assume(self, mean: np.ndarray, cov: np.ndarray) -> None:
        """Replace the fit by one with this mean and covariance of the `coordinates`."""
        variances, axes = np.linalg.eigh(cov)
        self._adopt(mean @ axes, variances, axes.T)

    def _adopt(
        self, location: np.ndarray, variances: np.ndarray, rotation: np.ndarray
    ) -> None:
        """Take these means and variances along the rows of `rotation` as the fit."""
        floor = (100 * np.finfo(self._prior.dtype).eps) ** 2
        self._location, self._rotation = location, rotation
        self.fit = Fit(
            self._mean + location @ rotation @ self._directions,
            rotation @ self._functionals,
            np.sqrt(np.maximum(variances, floor)),
        )


def fit_moments(
    rng_key: jax.Array,
    program: Program,
    prior: Prior,
    start: np.ndarray | None,
    options: Options,
    num_steps: int,
    is_shown: bool,
) -> Fit:
    """Run chains for `num_steps` steps, and return the fit to their last window."""
    basis_key, start_key = jax.random.split(rng_key)
    moments = MomentFit(basis_key, prior)
    recorder = RowRecorder(moments.coordinates, program.chain_like.point.position)
    starts = None if start is None else start[None]
    draw = keyed_draws(program, Source(prior), start_key)
    keys = chain_keys(numpy_rng(rng_key, 2), rng_key, _NUM_CHAINS)
    snapshot = start_chains(program, prior, draw, _NUM_CHAINS, starts)
    with contextlib.closing(Progress(0, num_steps, is_shown, "Fit")) as progress:
        for end in window_ends(num_steps):
            move = EllipseMove(options, moments.reference)
            step = move.bind(Model(program.likelihood, prior))
            job = Job(program, prior, step, recorder, move.max_evaluations)
            shape = _NUM_CHAINS, end - snapshot.step
            draws = allocate_draws(program.chain_like, recorder.like, *shape)
            schedule = Schedule(*shape, snapshot.step, 1)
            runner = runner_for(job)(job, keys, schedule, draws, snapshot.chains)
            with contextlib.closing(runner.chunks(snapshot)) as chunks:
                for snapshot in chunks:
                    progress.update(snapshot.step)
            snapshot = snapshot.on_host()
            moments.update(draws.samples)
    if moments.do_chains_agree:
        return moments.fit
    warning = (
        f"The chains of the moment fit still disagree after {num_steps} steps. Call "
        "`fit_reference` with a larger `num_steps`; the posterior may also have "
        "several modes."
    )
    return moments.fit._replace(warnings=(warning,))


def window_ends(num_steps: int) -> list[int]:
    """Return the step at which each window ends.

    Windows grow by a fixed factor, and the last one takes the steps that are left.
    """
    ends, length = [0], float(_FIRST_WINDOW)
    while ends[-1] + length * (1 + _GROWTH) <= num_steps:
        ends.append(ends[-1] + round(length))
        length *= _GROWTH
    return [*ends[1:], num_steps]


def _estimate(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means and variances along the principal axes, and the axes as rows.

    Under the prior, the means are 0 and the variances are 1. A variance whose distance
    from 1 could be sampling noise is reset to 1, and the means along those axes get
    James-Stein shrinkage towards 0.
    """
    folds = np.array_split(samples, min(len(samples), _MAX_FOLDS))
    folds = [x.reshape(-1, samples.shape[2]) for x in folds]
    variances, axes = np.linalg.eigh(_shrunken_covariance(folds))
    fold_means = np.array([x.mean(axis=0) for x in folds]) @ axes
    location = fold_means.mean(axis=0)
    errors = fold_means.var(axis=0, ddof=1) / len(folds)
    noise = np.sqrt(np.sum(errors / np.maximum(variances, 1e-300)))  # sqrt(rank / ESS)
    is_plain = variances > max(1 - noise, 0.5) ** 2
    is_plain &= variances < (1 + noise) ** 2
    signal = np.sum(location[is_plain] ** 2)
    location[is_plain] *= max(signal - errors[is_plain].sum(), 0) / max(signal, 1e-300)
    return location, np.where(is_plain, 1, variances), axes.T


def _shrunken_covariance(folds: list[np.ndarray]) -> np.ndarray:
    """Estimate the covariance by cross-validation between the chains.

    Each fold holds the draws of some chains, and is held out in turn. The principal
    axes come from the other folds, and the variances along them from the held-out one.

    A sample covariance exaggerates its smallest and largest eigenvalues. Measuring on a
    held-out fold shrinks them by just as much as they are noise, and widens the fit
    wherever the chains disagree.
    """
    estimates = []
    for index, held_out in enumerate(folds):
        others = np.concatenate(folds[:index] + folds[index + 1 :])
        centre = others.mean(axis=0)
        axes = np.linalg.eigh((others - centre).T @ (others - centre))[1]
        variances = np.mean(((held_out - centre) @ axes) ** 2, axis=0)
        estimates.append((axes * variances) @ axes.T)
    return np.mean(estimates, axis=0)
