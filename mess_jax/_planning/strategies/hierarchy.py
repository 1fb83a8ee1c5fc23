"""A hierarchical model, whitened by pseudo-observations of its field.

They are the surrogate data of Murray and Adams (2010), here fitted once and for all.
The warm-up fits the field and the hyperparameters in turn. The last fits are at the
pilots' median, and 1.5 and 4 deviations to each side along each principal axis. Where
the field's ellipses need many rounds, as with nearly separable classes, the
pseudo-observations take half their precision.
"""

import dataclasses
import itertools
from typing import Any, cast

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting import conditional
from mess_jax._fitting.approximations import (
    Approximation,
    LaplaceApproximation,
    SiteApproximation,
)
from mess_jax._fitting.conditional import Observed
from mess_jax._fitting.moments import MomentFit
from mess_jax._fitting.result import Counter
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.hierarchical import JOINT_SHARE, HierarchicalMove
from mess_jax._moves.sweep import Sweep
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._planning.strategies.fits import PRIOR_SHARE
from mess_jax._planning.trials import MIN_WINDOW, Cost, Strategy, WarmUp
from mess_jax._running import placement
from mess_jax.priors.hierarchy import Hierarchical

_GROWTH, _MAX_WINDOWS = 1.4, 13
_REFITS = (0, 1, 3)  # the windows before which the field is always fitted anew
_DRIFT = 2.0  # of h's centre, in deviations, or of its width, that calls for a refit
_INDEPENDENT = 0.7  # the share of independence proposals, where they are tried
_ROUGH, _WEAKENED = 2.5, 0.5  # rounds that show a field far from Gaussian; the remedy
_BESIDES = 6  # evaluations of a sweep that are not the ellipses' of the field
_MIN_ELLIPSES, _MAX_ELLIPSES = 3, 20  # of the field, in a sweep


def _factorising(pilots: Pilots) -> float:
    """The work of a step of the hyperparameters, at best.

    Pseudo-observations of directions take a draw each. Those of a few sites of a large
    field may take far less.
    """
    prior = pilots.request.prior
    num_latent = tree_size(prior.mean["latent"])
    size = min(num_latent, conditional.MAX_RANK)
    work = (0.04 * size + 5) * size * (prior.num_normals or size)
    if num_latent > size and (by_sites := SiteApproximation.of(pilots.request.model)):
        hyper = np.asarray(pilots.chains.point.position)[0, :-num_latent]
        found = pilots.fitted(
            "observed sites", lambda x: {"sites": by_sites.find_observed(hyper, x)}
        )
        work = min(work, by_sites.factorising_work(hyper, found["sites"]))
    return 2 * (pilots.budget.draw_work + work)


def _num_ellipses(pilots: Pilots, factorising: float) -> int:
    """As many as are cheap beside that step, or beside the overhead of any sweep."""
    size = tree_size(pilots.request.prior.mean)
    each = pilots.budget.evaluation_work + 20 * size
    is_cheap = _MAX_ELLIPSES * each < max(factorising, 5e5)
    return _MAX_ELLIPSES if is_cheap and size <= 4096 else _MIN_ELLIPSES


def _cost(pilots: Pilots) -> Cost | None:
    if pilots.request.prior.is_gaussian:
        return None
    work = _factorising(pilots)
    sweeps = 24 * MIN_WINDOW * pilots.num_chains
    each = _BESIDES + _num_ellipses(pilots, work)
    return Cost(4, sweeps * each, each, beside_sweep=work, beside_warm_up=sweeps * work)


class Tuner:
    """Fits the pseudo-observations, and a reference for the hyperparameters."""

    def __init__(self, pilots: Pilots) -> None:
        self._pilots, request = pilots, pilots.request
        self._options = choose_options(pilots, is_fitted=True)
        self._prior = cast(Hierarchical, request.prior)
        self._given = jax.jit(
            lambda flat: self._prior.given(self._prior.unravel_hyper(flat))
        )
        by_sites = SiteApproximation.of(request.model)
        self._approximations: list[Approximation] = [by_sites] if by_sites else []
        if not request.program.calls_python:
            self._approximations += [
                LaplaceApproximation(request.program, self._prior, self._given)
            ]
        self._field_moments: MomentFit | None = None
        self._hyper = None
        if self._prior.hyperprior.white_size is not None:
            self._hyper = MomentFit(pilots.new_key(), self._prior.hyperprior)
        self._num_hyper = tree_size(self._prior.hyperprior.mean)
        self.factorising_work = _factorising(pilots)
        self._num_ellipses = _num_ellipses(pilots, self.factorising_work)
        self._chains: Any = pilots.chains

    def warm_up(self) -> WarmUp:
        """Until a window holds enough samples of the hyperparameters."""
        is_stale, size = True, len(self._hyper.fit.scales) if self._hyper else 0
        for index in itertools.count():
            if is_stale or index in _REFITS or self._field_moments:
                observed = self._observe(index)
            length = round(MIN_WINDOW * _GROWTH**index)
            window = yield Phase(self._sweep(observed), length, self._coordinates)
            self._chains = window.chains
            if window.has_enough_draws:
                self._update(window.summaries)
            in_field = (window.evaluations - _BESIDES) / self._options.num_proposals
            is_rough = in_field > _ROUGH * self._num_ellipses
            for approximation in self._approximations:
                approximation.strength = _WEAKENED if is_rough else 1.0
            is_stale = index >= _REFITS[-1] and self._has_drifted(observed)
            if window.summaries.size:
                window = dataclasses.replace(window, draws=window.summaries)
            is_enough = window.ess >= max(10 * size, 8 * self._pilots.num_chains)
            if index >= _MAX_WINDOWS or (
                index >= _REFITS[-1] and is_enough and not is_stale
            ):
                break
        sweeps = {"": self._sweep(observed)}
        if self._hyper and not is_rough:
            sweeps["and independence proposals"] = self._sweep(observed, _INDEPENDENT)
        return sweeps

    def fit_to(self, positions: np.ndarray) -> Sweep:
        """With no warm-up, from flat posterior draws with axes (chain, draw)."""
        self._update(self._coordinates(positions))
        observed = self._observe(_REFITS[-1])
        if self._field_moments:  # the last resort, which has yet to see the draws
            self._update(self._coordinates(positions))
            observed = self._observe(_REFITS[-1])
        return self._sweep(observed)

    def _sweep(self, observed: Observed, share: float = JOINT_SHARE) -> Sweep:
        options = dataclasses.replace(self._options, num_proposals=1)
        hyper_move = EllipseMove(options)
        if self._hyper:
            hyper_move = EllipseMove(options, self._hyper.reference, PRIOR_SHARE, share)
        arrays: Any = observed._asdict()
        move = HierarchicalMove(
            hyper_move, **arrays, options=self._options, num_ellipses=self._num_ellipses
        )
        return Sweep((move,))

    def _coordinates(self, positions: np.ndarray, _: Any = None) -> np.ndarray:
        fits = self._hyper, self._field_moments
        parts = zip(fits, np.split(positions, [self._num_hyper], -1), strict=True)
        return np.concatenate(
            [fit.coordinates(x) if fit else x[..., :0] for fit, x in parts], -1
        )

    def _update(self, coordinates: np.ndarray) -> None:
        size = len(self._hyper.fit.scales) if self._hyper else 0
        if self._hyper:
            self._hyper.update(coordinates[..., :size])
        if self._field_moments:
            self._field_moments.update(coordinates[..., size:])

    def _has_drifted(self, observed: Observed) -> bool:
        """Whether h is no longer where, or as wide as, the slopes were taken for."""
        if not (self._hyper and len(observed.whitening_matrix)):
            return False
        shifts = observed.whitening_matrix @ (
            self._hyper.median - observed.expansion_point
        )
        widths = np.linalg.norm(observed.whitening_matrix @ self._hyper.axes.T, axis=1)
        return bool(np.max([np.abs(shifts), widths, 1 / widths]) > _DRIFT)

    def _observe(self, index: int) -> Observed:
        """By the best method that works: EP, then Laplace, then the pilots' moments."""
        pilots, rows = self._pilots, self._chains.point.position[:, : self._num_hyper]
        hyper = np.median(rows, axis=0)
        if self._hyper and index:
            shift = self._hyper.whitening_matrix @ (self._hyper.median - hyper)
            hyper = hyper + shift @ self._hyper.axes
        while self._approximations:
            method = self._approximations[0].method
            try:
                observed = self._by(self._approximations[0], hyper, index)
                pilots.notes["field"] = f"The pseudo-observations come from {method}."
                return observed
            except UnsuitedError as error:
                pilots.notes[method] = (
                    f"Could not fit the field by {method}. {error.reason}"
                )
                del self._approximations[0]
        if self._field_moments is None:
            self._field_moments = MomentFit(pilots.new_key(), self._given(rows[0]))
        pilots.notes["field"] = "The pseudo-observations come from the pilots' moments."
        priors = list(map(self._given, rows))
        return conditional.from_fit(self._field_moments.fit, priors, hyper)

    def _by(
        self, approximation: Approximation, hyper: np.ndarray, index: int
    ) -> Observed:
        axes = whitening_matrix = np.zeros((0, len(hyper)))
        if self._hyper:
            axes, whitening_matrix = self._hyper.axes, self._hyper.whitening_matrix
        if index < _REFITS[-1]:
            axes = axes[:0]  # slopes are not worth their cost yet

        def observe(counter: Counter) -> dict[str, Any]:
            calls_python = self._pilots.request.program.calls_python
            # Its matrices are too small for threads.
            with placement.share_cores(placement.num_cores(), calls_python):
                fits = approximation.about(hyper, counter)
                return conditional.following(
                    *fits, hyper, axes, whitening_matrix
                )._asdict()

        label = f"pseudo-observations by {approximation.method}"
        return Observed(**self._pilots.fitted(label, observe))


PSEUDO_OBSERVATIONS = Strategy(
    "pseudo-observations", _cost, lambda pilots: Tuner(pilots).warm_up()
)
