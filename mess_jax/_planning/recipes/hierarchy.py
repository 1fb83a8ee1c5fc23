"""A hierarchical model, whitened by pseudo-observations of its field.

They are the surrogate data of Murray and Adams (2010), here fitted once and for all.
The warm-up fits the field and the hyperparameters in turn. The last fits are at the
pilots' median, and 1.5 and 4 deviations to each side along each principal axis. Where
the field's ellipses need many rounds, as with nearly separable classes, the
pseudo-observations take half their precision.
"""

import dataclasses
from typing import Any, cast

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError, reason
from mess_jax._base.tracing import remembered
from mess_jax._base.work import count_work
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
from mess_jax._moves.occasional import Repeated
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.whitening import Observations, Whitening
from mess_jax._planning import decisions
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes.base import Recipe
from mess_jax._planning.recipes.ellipses import PRIOR_SHARE
from mess_jax._planning.windows import Window
from mess_jax._running import placement
from mess_jax.priors.banded import Dense
from mess_jax.priors.hierarchy import Hierarchical
from mess_jax.priors.kinds import Circulant, Precision

_REFITS = (0, 1, 3)  # the windows before which the field is always fitted anew
_DRIFT = 2.0  # of h's centre, in deviations, or of its width, that calls for a refit
_INDEPENDENT = 0.7  # the share of independence proposals of h, around a good fit
_ROUGH, _WEAKENED = 2.5, 0.5  # rounds that show a field far from Gaussian; the remedy
_BESIDES = 3  # evaluations of a sweep that are not the ellipses' of the field
_MIN_ELLIPSES, _MAX_ELLIPSES = 3, 20  # of the field, in a sweep


def suits(pilots: Pilots) -> bool:
    """Whether the field is one that paths move slowly.

    They factorise a dense matrix for each gradient, and can centre no stationary field.
    """
    prior: Any = pilots.request.prior
    blocks = jax.eval_shape(lambda x: prior.given(x).blocks(), prior.hyperprior.mean)
    if any(isinstance(block, Dense | Precision) for block in blocks):
        return True
    return any(isinstance(x, Circulant) for x in blocks) and bool(_by_sites(pilots))


@remembered
def _by_sites(pilots: Pilots) -> list[SiteApproximation]:
    """Expectation propagation if it applies, with the observed sites found once."""
    if (by_sites := SiteApproximation.of(pilots.request.model)) is None:
        return []
    size = tree_size(pilots.request.prior.mean["hyper"])
    hyper: Any = pilots.chains.point.position[0, :size]
    try:
        found = pilots.fitted(
            "the observed sites", lambda x: by_sites.find_observed(hyper, x)
        )
        by_sites.observe(found["sites"])
    except UnsuitedError as error:
        pilots.notes["EP"] = f"Could not fit the field by EP. {reason(error)}"
        return []
    return [by_sites]


class PseudoObservations(Recipe):
    """`factorising_work` is that of whitening the field at new hyperparameters."""

    name, first_window = "pseudo-observations", 16

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        request, prior = pilots.request, cast(Hierarchical, self.prior)
        self._options = self.options()
        self._given = jax.jit(lambda hyper: prior.at(hyper))
        self._approximations: list[Approximation] = list(_by_sites(pilots))
        if not request.program.calls_python:
            self._approximations += [
                LaplaceApproximation(request.program, prior, self._given)
            ]
        self._field_moments: MomentFit | None = None
        self._hyper = None
        if prior.hyperprior.white_size is not None:
            self._hyper = MomentFit(pilots.new_key(), prior.hyperprior)
        self._num_hyper = tree_size(prior.hyperprior.mean)
        self._index, self._share, self._is_rough = 0, JOINT_SHARE, False
        self._observed = self._observe()
        rows: Any = self._observed.rows
        seen = Observations(rows, *np.ones((2, len(rows)), prior.dtype))
        whiten = jax.make_jaxpr(lambda hyper: Whitening.of(self._given(hyper), seen))
        self.factorising_work = count_work(whiten(self._rows[0]))
        # The field takes many ellipses if they are cheap beside that, or beside a call,
        # and if any cap on the evaluations leaves room for them.
        size = tree_size(prior.mean)
        work = _MAX_ELLIPSES * (self.evaluation_work + 20 * size)
        is_cheap = work < max(2 * self.factorising_work, 5e5) and size <= 4096
        is_cheap &= request.allowance > 4 * decisions.NUM_DRAWS * _MAX_ELLIPSES
        self._num_ellipses = _MAX_ELLIPSES if is_cheap else _MIN_ELLIPSES
        self.least_evaluations = _BESIDES + self._num_ellipses

    @property
    def sweep(self) -> Sweep:
        options = dataclasses.replace(self._options, num_proposals=1)
        hyper_move = EllipseMove(options)
        if self._hyper:
            reference = self._hyper.reference
            hyper_move = EllipseMove(options, reference, PRIOR_SHARE, self._share)
        field_move = Repeated(EllipseMove(self._options), self._num_ellipses)
        move = HierarchicalMove(field_move, hyper_move, *cast(Any, self._observed))
        return Sweep((self.guarded(move, self.prior, self.chains.point.position),))

    def summarize(self, positions: np.ndarray, observed: Any = None) -> np.ndarray:
        fits = self._hyper, self._field_moments
        parts = zip(fits, np.split(positions, [self._num_hyper], -1), strict=True)
        return np.concatenate(
            [fit.coordinates(x) if fit else x[..., :0] for fit, x in parts], -1
        )

    def refit(self, window: Window) -> int:
        """Until a window holds enough samples of the hyperparameters."""
        self._update(window.summaries)
        in_field = (window.evaluations - _BESIDES) / self._options.num_proposals
        self._is_rough = in_field > _ROUGH * self._num_ellipses
        for approximation in self._approximations:
            approximation.strength = _WEAKENED if self._is_rough else 1.0
        if window.summaries.size:
            window = dataclasses.replace(window, draws=window.summaries)
        size = len(self._hyper.fit.scales) if self._hyper else 0
        is_enough = window.ess >= max(10 * size, 8 * self.pilots.num_chains)
        has_slopes = self._index >= _REFITS[-1]
        is_stale = has_slopes and self._has_drifted()
        if has_slopes and (is_enough or window.is_split) and not is_stale:
            return 0
        self._index += 1
        if is_stale or self._index in _REFITS or self._field_moments:
            self._observed = self._observe()
            self.chains = self.chains._replace(carried={})
        return decisions.longer(window.num_steps)

    def freeze(self) -> None:
        self._share = JOINT_SHARE if self._is_rough else _INDEPENDENT

    def fit_to(self, positions: np.ndarray) -> Sweep:
        """With no warm-up, from flat posterior draws with axes (chain, draw)."""
        self._update(self.summarize(positions))
        self._index = _REFITS[-1]
        self._observed = self._observe()
        return self.sweep

    @property
    def _rows(self) -> Any:
        """The pilots' hyperparameters."""
        return self.chains.point.position[:, : self._num_hyper]

    def _update(self, coordinates: np.ndarray) -> None:
        size = len(self._hyper.fit.scales) if self._hyper else 0
        if self._hyper:
            self._hyper.update(coordinates[..., :size])
        if self._field_moments:
            self._field_moments.update(coordinates[..., size:])

    def _has_drifted(self) -> bool:
        """Whether h is no longer where, or as wide as, the slopes were taken for."""
        matrix, centre = self._observed.whitening_matrix, self._observed.expansion_point
        if not (self._hyper and len(matrix)):
            return False
        shifts = matrix @ (self._hyper.median - centre)
        widths = np.linalg.norm(matrix @ self._hyper.axes.T, axis=1)
        return bool(np.max([np.abs(shifts), widths, 1 / widths]) > _DRIFT)

    def _observe(self) -> Observed:
        """By the best method that works: EP, then Laplace, then the pilots' moments."""
        pilots, rows = self.pilots, self._rows
        hyper = np.median(rows, axis=0)
        if self._hyper and self._index:
            shift = self._hyper.whitening_matrix @ (self._hyper.median - hyper)
            hyper = hyper + shift @ self._hyper.axes
        while self._approximations:
            method = self._approximations[0].method
            try:
                observed = self._by(self._approximations[0], hyper)
                pilots.notes["field"] = f"The pseudo-observations come from {method}."
                return observed
            except UnsuitedError as error:
                pilots.notes[method] = (
                    f"Could not fit the field by {method}. {reason(error)}"
                )
                del self._approximations[0]
        if self._field_moments is None:
            self._field_moments = MomentFit(pilots.new_key(), self._given(rows[0]))
        pilots.notes["field"] = "The pseudo-observations come from the pilots' moments."
        priors = list(map(self._given, rows))
        return conditional.from_fit(self._field_moments.fit, priors, hyper)

    def _by(self, approximation: Approximation, hyper: np.ndarray) -> Observed:
        axes = whitening_matrix = np.zeros((0, len(hyper)))
        if self._hyper:
            axes, whitening_matrix = self._hyper.axes, self._hyper.whitening_matrix
        if self._index < _REFITS[-1]:
            axes = axes[:0]  # slopes are not worth their work yet

        def observe(counter: Counter) -> dict[str, Any]:
            calls_python = self.pilots.request.program.calls_python
            # Its matrices are too small for threads.
            with placement.share_cores(placement.num_cores(), calls_python):
                fits = approximation.about(hyper, counter)
                return conditional.following(
                    *fits, hyper, axes, whitening_matrix
                )._asdict()

        label = f"pseudo-observations by {approximation.method}"
        return Observed(**self.pilots.fitted(label, observe))
