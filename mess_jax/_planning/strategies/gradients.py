"""Hamiltonian paths, wherever JAX can differentiate the posterior.

Each pilot first fits scales of its own, since the spread between chains that have not
met says nothing. They share only correlations, until they meet and pool their draws.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from mess_jax._base.errors import differentiating
from mess_jax._base.trees import take
from mess_jax._fitting.centring import fit_centring
from mess_jax._fitting.preconditioner import diagonal_scales, low_rank_correction
from mess_jax._moves.centring import Centring
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.hamiltonian import HamiltonianMove, Tuning
from mess_jax._moves.noncentred import NonCentred
from mess_jax._moves.sweep import Sweep
from mess_jax._planning.decisions import BEST_SWEEPS, MIXED_PER_CHAIN
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._planning.trials import RESTARTED, Cost, Strategy, WarmUp
from mess_jax._planning.windows import Window

_WINDOW, _GROWTH = 24, 1.5  # sweeps at first
_MAX_OWN_WINDOWS, _MAX_POOLED_WINDOWS = 12, 9
_FEW_LEAPFROGS = 8  # in a path, while the pilots are apart
_MAX_LEAPFROGS = 256  # with the jitter, about as many as NUTS allows
_CENTRINGS = 0, 2  # the pooled windows before which the centring is fitted
_RARE = 0.003  # the share of divergent paths above which the step shrinks
_SHRINK, _MAX_SHRINKS = 0.65, 3
_FIRST_STEP = 0.1  # under new scales
_MIN_STEP = 1e-20  # where every path is rejected, the step would shrink to zero
_ALIKE = 1.0  # the noise in the logarithm of a scale that one pilot has fitted
_LONGER = 3  # times, that paths are also tried where they mix slowly
_PATIENCE = 3  # windows, within which a pilot must be on course to catch up
_NO_MASS = -1e300
_MIN_RANK, _MAX_RANK = 16, 256
_MAX_NUMBERS = 2**24  # that a fit takes, of draws or of gradients


class _Paths(NamedTuple):
    """Arrays with axes (chain, draw). The vectors are centred on each chain's mean."""

    starts: np.ndarray
    gradients: np.ndarray  # as they would be with no preconditioner
    logdensity: np.ndarray
    scales: np.ndarray  # (chain, entry), each pilot's own fit
    log_stretches: np.ndarray  # (chain, entry), of its coordinates over white ones
    for_centring: tuple[np.ndarray, ...]  # the arrays for `fit_centring`


def _cost(pilots: Pilots) -> Cost | None:
    request, budget = pilots.request, pilots.budget
    if request.program.calls_python or request.prior.num_normals is None:
        return None
    # Reverse mode goes forth and back, through the likelihood and the prior.
    beside = budget.evaluation_work - budget.price + 2 * budget.draw_work
    beside += (5 + _rank(pilots) / 2) * request.prior.num_normals
    return Cost(3, pilots.num_chains * 16 * _WINDOW * _FEW_LEAPFROGS, 6, beside)


def _rank(pilots: Pilots) -> int:
    """As many directions as take about the work of the gradient itself."""
    size, budget = pilots.request.prior.num_normals or 1, pilots.budget
    work = 3 * (budget.evaluation_work - budget.price + budget.draw_work)
    return min(size, int(np.clip(max(work, 1e4) / size, _MIN_RANK, _MAX_RANK)))


def _warm_up(pilots: Pilots) -> WarmUp:
    _require_gradient(pilots)
    return _Tuner(pilots).warm_up()


class _Tuner:
    """`_steps` and `_factors` are each pilot's step size, and factors of the scales."""

    def __init__(self, pilots: Pilots) -> None:
        self._pilots, prior = pilots, pilots.request.prior
        self._size, rank = prior.num_normals or 0, _rank(pilots)
        ellipse = EllipseMove(choose_options(pilots, is_fitted=True))
        self._move: Any = HamiltonianMove(ellipse, *[None] * 5)  # type: ignore[arg-type]
        self._set(
            scales=np.ones(self._size),
            directions=np.zeros((rank, self._size)),
            stretches=np.ones(rank),
            step_size=1.0,
            num_leapfrogs=_FEW_LEAPFROGS,
        )
        if not prior.is_gaussian:
            self._set(centring=np.zeros((len(Centring._fields), self._size)))
        self._chains: Any = None
        self._steps, self._width = np.full(pilots.num_chains, _FIRST_STEP), 1.0
        self._masses = np.full(pilots.num_chains, _NO_MASS)
        self._factors = np.ones((pilots.num_chains, self._size))

    @property
    def sweep(self) -> Sweep:
        return Sweep((NonCentred(self._move),))

    def warm_up(self) -> WarmUp:
        # At first each pilot has its own scales, until all have found the same mass.
        for index in range(_MAX_OWN_WINDOWS):
            paths = self._read((yield self._phase(_WINDOW, 1.0)), first=_WINDOW // 3)
            self._factors = np.where(
                np.isnan(paths.scales), self._factors, paths.scales
            )
            self._steps = np.maximum(self._steps, _FIRST_STEP)
            have_met, is_outlier = self._weigh_regions(paths)
            if have_met:
                break
            paths = self._restart(paths, is_outlier)
            if index:  # the first window is mostly the way in from the prior
                self._correlate(paths)
            self._centre(paths)
        # Then they pool their draws, until a window shows that they mix.
        length, history = float(_WINDOW), [paths]
        for index in range(_MAX_POOLED_WINDOWS):
            self._fit(history)
            if index in _CENTRINGS:  # earlier draws are then in other coordinates
                self._centre(history[-1], is_pooled=True)
                history = []
            window = yield self._phase(round(length), 2 / length**0.5)
            is_outlier = self._weigh_regions(paths := self._read(window))[1]
            history = [*history[-1:], self._restart(paths, is_outlier)]
            # Longer windows would not join separate modes.
            is_stuck = index >= _CENTRINGS[-1] and len(self._pilots.peaks) > 1
            if _mixes(window) or window.is_split or window.has_gap or is_stuck:
                break
            length *= _GROWTH
        self._fit(history)
        paths = self._read(last := (yield self._phase(_WINDOW, 0.3)))
        if _mixes(last):  # earlier draws may still have been on their way in
            self._width = min(self._width, self._widest(paths.starts))
        self._share_step()
        # Divergences come in rare bursts, so the longer window counts too.
        divergent = max(window.divergent, last.divergent)
        for _ in range(_MAX_SHRINKS):
            if divergent <= _RARE:
                break
            self._steps *= _SHRINK
            self._share_step()
            self._read(last := (yield self._phase(2 * _WINDOW, 0.0)))
            divergent = last.divergent
        sweeps = {"": self.sweep}
        # A random walk would gain the square of that factor, if it has so much to gain.
        if window.sweeps_per_sample > _LONGER**2 * BEST_SWEEPS and not is_stuck:
            self._width *= _LONGER
            self._share_step()
            sweeps["of greater length"] = self.sweep
        return sweeps

    def _weigh_regions(self, paths: _Paths) -> tuple[bool, np.ndarray]:
        """Update the pilots' masses. Are they alike and settled, and which lag?

        A log mass is a typical log density plus the logarithm of a volume.
        """
        volumes = np.log(paths.scales) - paths.log_stretches
        masses = np.median(paths.logdensity, axis=1) + np.nansum(volumes, axis=1)
        masses = np.where(np.isnan(volumes).all(axis=1), _NO_MASS, masses)
        masses = np.fmax(masses, _NO_MASS)
        # Under a Gaussian, the log density has a variance of half the dimension.
        margin, gains = 10 + 4 * np.sqrt(self._size), masses - self._masses
        gaps = masses.max() - masses
        has_settled = masses.max() < self._masses.max() + margin
        self._masses = masses
        lags = gaps > margin + _PATIENCE * np.maximum(gains, 0)
        return bool(has_settled and np.all(gaps < margin)), has_settled & lags

    def _restart(self, paths: _Paths, is_outlier: np.ndarray) -> _Paths:
        """Those that are stuck where there is no mass to speak of go on from others."""
        members = np.arange(len(self._steps))
        if not is_outlier.any():
            return paths
        leaders = np.argsort(-self._masses, kind="stable")[
            : np.sum(~is_outlier) // 2 + 1
        ]
        members[is_outlier] = np.resize(leaders[~is_outlier[leaders]], is_outlier.sum())
        self._pilots.notes["outliers"] = RESTARTED
        parts = paths, self._chains, self._steps, self._factors, self._masses
        paths, self._chains, self._steps, self._factors, self._masses = take(
            parts, members
        )
        return paths

    def _phase(self, num_steps: int, rate: float) -> Phase:
        steps = self._steps / self._move.step_size
        return Phase(
            self.sweep,
            num_steps,
            lambda _, seen: seen,
            self._chains,
            max(_MAX_NUMBERS // (len(steps) * self._size), _WINDOW),
            is_continued=self._chains is not None,
            tuning=Tuning(steps, self._factors, rate)._asdict(),
        )

    def _read(self, window: Window, first: int = 0) -> _Paths:
        move, self._chains = self._move, window.chains
        seen = window.summaries[:, min(first, window.summaries.shape[1] // 2) :]
        seen = np.nan_to_num(seen.astype(float), posinf=0, neginf=0)
        starts, gradients, *moments, rest = np.split(
            seen, self._size * np.arange(1, 5), -1
        )
        gradients += (
            (1 / move.stretches - 1) * (gradients @ move.directions.T) @ move.directions
        )
        gradients /= move.scales * self._factors[:, None]
        if (length := seen.shape[1]) > 1:
            logs = np.log(np.maximum(rest[:, length // 2 :, 1], _MIN_STEP))
            self._steps = np.maximum(move.step_size * np.exp(logs.mean(1)), _MIN_STEP)
        shifts, log_stretches = self._centring_at(*moments)
        for_centring = starts, gradients * np.exp(log_stretches), *moments
        starts = shifts + np.exp(log_stretches) * starts
        starts, gradients = (
            x - x.mean(axis=1, keepdims=True) for x in (starts, gradients)
        )
        scales = diagonal_scales(starts, gradients)
        return _Paths(
            starts, gradients, rest[..., 0], scales, log_stretches.mean(1), for_centring
        )

    def _centring_at(self, means: np.ndarray, log_scales: np.ndarray) -> tuple:
        if self._move.centring is None:
            return np.zeros_like(means), np.zeros_like(means)
        return Centring(*self._move.centring).at(means, log_scales, np)

    def _centre(self, paths: _Paths, is_pooled: bool = False) -> None:
        """Fit the centring anew, and carry the scales over to its coordinates."""
        if self._move.centring is None:
            return
        whites, gradients, means, log_scales = paths.for_centring
        self._set(
            centring=fit_centring(whites, gradients, means, log_scales, is_pooled)
        )
        log_stretches = self._centring_at(means, log_scales)[1].mean(axis=1)
        changes = log_stretches - paths.log_stretches
        if is_pooled:
            self._set(scales=self._move.scales * np.exp(np.median(changes, axis=0)))
        else:
            self._factors = self._factors * np.exp(changes)

    def _correlate(self, paths: _Paths) -> None:
        """Fit shared correlations, without which pilots crawl along a ridge.

        Those hold in shared units, so a scale that is like the others' becomes theirs.
        """
        logs = np.log(self._factors)
        shrinkage = np.clip(np.median(logs, axis=0) - logs, -_ALIKE, _ALIKE)
        self._factors = np.exp(logs + shrinkage)
        own = self._factors[:, None]
        starts = (paths.starts / own).reshape(-1, self._size)
        gradients = (paths.gradients * own).reshape(-1, self._size)
        rank = len(self._move.stretches)
        directions, stretches = low_rank_correction(starts, gradients, rank)
        self._set(directions=directions, stretches=stretches)

    def _fit(self, history: list[_Paths]) -> None:
        starts = np.hstack([x.starts for x in history]).reshape(-1, self._size)
        gradients = np.hstack([x.gradients for x in history]).reshape(-1, self._size)
        scales = diagonal_scales(starts, gradients)
        before = np.median(self._factors, axis=0) * self._move.scales
        scales = np.where(np.isnan(scales), before, scales)
        starts, gradients = starts / scales, gradients * scales
        rank = len(self._move.stretches)
        directions, stretches = low_rank_correction(starts, gradients, rank)
        self._set(scales=scales, directions=directions, stretches=stretches)
        self._factors = np.ones_like(self._factors)
        self._width = self._widest(starts * scales, len(starts))
        self._share_step()

    def _widest(self, starts: np.ndarray, num_fitted: float = np.inf) -> float:
        """The largest spread that the fit leaves. A path makes a quarter turn of it."""
        directions, stretches = self._move.directions, self._move.stretches
        starts = starts.reshape(-1, self._size) / self._move.scales
        # Directions that were fitted to few draws overstate those draws' spread.
        along = starts @ directions.T / stretches / np.sqrt(1 + self._size / num_fitted)
        widths = np.sqrt(1 + (stretches**2 - 1) @ directions**2)
        return max(np.max(starts.std(0) / widths), np.max(along.std(0)), 1)

    def _share_step(self) -> None:
        self._steps[:] = size = np.median(self._steps)
        count = np.clip(np.pi / 2 * self._width / size, 1, _MAX_LEAPFROGS)
        self._set(step_size=size, num_leapfrogs=count)

    def _set(self, **arrays: Any) -> None:
        dtype = self._pilots.request.prior.dtype
        arrays = {name: np.asarray(x, dtype) for name, x in arrays.items()}
        self._move = dataclasses.replace(self._move, **arrays)


def _mixes(window: Window) -> bool:
    return window.ess_per_chain >= MIXED_PER_CHAIN / 2


def _require_gradient(pilots: Pilots) -> None:
    """From the traces that planning has already made, which is quick."""
    program, prior = pilots.request.program, pilots.request.prior
    white = np.zeros(prior.num_normals or 0, prior.dtype)
    flat, leaves = pilots.chains.point.position[0], jax.tree.leaves(prior)
    to_position = jaxpr_as_fun(program.from_white.trace(prior, white).jaxpr)
    evaluate = jaxpr_as_fun(program.evaluate.trace(prior, flat).jaxpr)

    def loglikelihood(white: jax.Array) -> jax.Array:
        return evaluate(*leaves, *to_position(*leaves, white))[-1]

    with differentiating():
        jax.eval_shape(jax.grad(loglikelihood), white)


GRADIENTS = Strategy("Hamiltonian paths", _cost, _warm_up, needs_starts=True)
