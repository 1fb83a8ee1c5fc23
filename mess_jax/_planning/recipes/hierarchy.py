"""A latent field, whitened by pseudo-observations, and any hyperparameters h.

They are the surrogate data of Murray and Adams (2010), here fitted once and for all.
The warm-up fits the field and h in turn. The last fits are at the pilots' median, and
1.5 and 4 deviations to each side along each principal axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import cast, flatten, tree_size
from mess_jax._base.errors import UnsuitedError, reason
from mess_jax._base.tracing import remembered
from mess_jax._base.work import count_work
from mess_jax._fitting import conditional
from mess_jax._fitting.approximations import (
    MAX_OBSERVED,
    Approximation,
    LaplaceApproximation,
    SiteApproximation,
    sole_field,
)
from mess_jax._fitting.conditional import Observed
from mess_jax._fitting.curvature import CurvatureApproximation
from mess_jax._fitting.moments import MomentFit
from mess_jax._fitting.result import Counter
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.hamiltonian import QUARTER_TURN, HamiltonianMove
from mess_jax._moves.hierarchical import JOINT_SHARE, HierarchicalMove
from mess_jax._moves.occasional import Repeated
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.whitening import Observations, num_normals, whitening_of
from mess_jax._planning import decisions
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes.base import Recipe
from mess_jax._planning.recipes.ellipses import PRIOR_SHARE
from mess_jax._planning.windows import Window
from mess_jax._running import placement
from mess_jax.priors.banded import Dense
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import hyperprior_of
from mess_jax.priors.kinds import Circulant, Diagonal, Precision

_REFITS = (0, 1, 3)  # the windows before which the field is always fitted anew
_DRIFT = 2.0  # of h's centre, in deviations, or of its width, that calls for a refit
# Of the steps of h: prior ellipses, independence proposals, and joint ones among those.
_ROUGH_SHARES, _SHARES = (
    (PRIOR_SHARE, JOINT_SHARE, JOINT_SHARE),
    (PRIOR_SHARE, 0.7, JOINT_SHARE),
)
_LOCATED_SHARES = 0.01, 0.9, 0.01
# Where the field's ellipses take this many rounds, as with nearly separable classes,
# the pseudo-observations take this share of their precision.
_ROUGH, _WEAKENED = 2.5, 0.5
_BESIDES = 3  # evaluations of a sweep that are not the ellipses' of the field
_MIN_ELLIPSES, _MAX_ELLIPSES = 3, 20  # of the field, in a sweep
_MAX_STEPS = 64  # of the field's path


def suits(pilots: Pilots) -> bool:
    """Whether the model declares terms for them, or is one that paths move slowly.

    Paths would factorise for each gradient, and can centre no stationary field.
    """
    likelihood, blocks = pilots.request.program.likelihood, _blocks(pilots)
    if likelihood.glm or (likelihood.pointwise and any(x.is_markov for x in blocks)):
        return True
    if pilots.request.prior.is_gaussian:
        return False
    if any(isinstance(block, Dense | Precision) for block in blocks):
        return True
    return any(isinstance(x, Circulant) for x in blocks) and bool(_by_sites(pilots))


def _blocks(pilots: Pilots) -> list[Prior]:
    prior = pilots.request.prior
    return jax.eval_shape(lambda: prior.at(flatten(hyperprior_of(prior).mean)).blocks())


def _by_curvature(pilots: Pilots) -> list[Approximation]:
    """With sparse algebra or among the terms, in the order in which they should pay."""
    model, blocks = pilots.request.model, _blocks(pilots)
    is_markov, glm = any(x.is_markov for x in blocks), model.likelihood.glm
    if not (glm or (is_markov and sole_field(model) is not None)):
        return []
    kinds = [True]
    if (
        glm
        and max(glm.design.matrix.shape[0], len(set(glm.design.matrix.indices)) / 2)
        <= MAX_OBSERVED
    ):
        is_sparse = is_markov or all(isinstance(x, Diagonal) for x in blocks)
        kinds = [is_sparse, not is_sparse]
    return [CurvatureApproximation(model, is_sparse) for is_sparse in kinds]


@remembered
def _by_sites(pilots: Pilots) -> list[SiteApproximation]:
    """Expectation propagation if it applies, with the observed sites found once."""
    model = pilots.request.model
    if model.prior.is_gaussian or (leaf := sole_field(model)) is None:
        return []
    by_sites, size = (
        SiteApproximation(model, leaf),
        tree_size(model.prior.mean["hyper"]),
    )
    find = functools.partial(
        by_sites.find_observed, np.asarray(pilots.chains.point.position[0, :size])
    )
    try:
        by_sites.observe(pilots.fitted("the observed sites", find)["sites"])
    except UnsuitedError as error:
        pilots.notes["EP"] = f"Could not fit the field by EP. {reason(error)}"
        return []
    return [by_sites]


class PseudoObservations(Recipe):
    """`factorising_work` is that of whitening the field at new hyperparameters.

    Under smooth terms the field takes a path with the step `_step`, and else ellipses.
    """

    name, first_window = "pseudo-observations", 16

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        request, prior = pilots.request, self.prior
        self._options, self._hyperprior = self.options(), hyperprior_of(prior)
        self._given = jax.jit(lambda hyper: prior.at(hyper))
        self._approximations = _by_curvature(pilots) or list(_by_sites(pilots))
        if not (request.program.calls_python or prior.is_gaussian):
            laplace = LaplaceApproximation(request.program, prior, self._given)
            self._approximations.append(laplace)
        self._field_moments: MomentFit | None = None
        self._hyper, self._num_hyper = None, tree_size(self._hyperprior.mean)
        if self._hyperprior.white_size:
            self._hyper = MomentFit(pilots.new_key(), self._hyperprior)
        self._spread: np.ndarray | None = (
            None  # of h, as a search for its mode found it
        )
        self._index, self._shares, self._step = 0, _ROUGH_SHARES, 0.5
        self._is_rough, self._observed = False, self._observe()

        def whiten(hyper: jax.Array) -> Any:
            seen = Observations(
                self._observed.rows, *[self._observed.origins.astype(prior.dtype)] * 2
            )
            return whitening_of(request.model, hyper, seen, self._is_sparse)

        traced, whitening = jax.make_jaxpr(whiten, return_shape=True)(self._rows[0])
        self.factorising_work = count_work(traced)
        self._num_normals = num_normals(
            request.model, len(self._observed.origins), self._is_sparse
        )
        # The field takes many ellipses if they are cheap beside that, or beside a call,
        # and if any cap on the evaluations leaves room for them.
        size = tree_size(prior.mean)
        work = _MAX_ELLIPSES * (self.evaluation_work + 20 * size)
        is_cheap = work < max(2 * self.factorising_work, 5e5) and size <= 4096
        is_cheap &= request.allowance > 4 * decisions.NUM_DRAWS * _MAX_ELLIPSES
        self._num_ellipses = _MAX_ELLIPSES if is_cheap else _MIN_ELLIPSES
        self.least_evaluations = _BESIDES + self._num_ellipses
        if self._takes_paths:
            z = np.zeros(self._num_normals, prior.dtype)
            solving = count_work(jax.make_jaxpr(type(whitening).latent)(whitening, z))
            self.evaluation_work = 2 * (self.evaluation_work + solving)
            self.needs_starts, self.tuning = True, {"learning_rate": 1.0}

    @property
    def sweep(self) -> Sweep:
        hyper_move, (*shares, joint) = None, self._shares
        if self._num_hyper:
            options = dataclasses.replace(self._options, num_proposals=1)
            hyper_move = EllipseMove(options)
        if self._hyper:
            reference = self._hyper.fit.as_reference(self._hyperprior)
            hyper_move = EllipseMove(options, reference, *shares)
        field_move: Any = Repeated(EllipseMove(self._options), self._num_ellipses)
        if self._takes_paths:
            ones, count = np.ones((1, self._num_normals)), QUARTER_TURN / self._step
            arrays = ones[0], ones[:0], ones[:0, 0], self._step, min(count, _MAX_STEPS)
            jitters: Any = 0.3, 0.7, 0.02  # slight, as the curvature hardly varies
            field_move = HamiltonianMove(*cast(arrays, self.prior.dtype), *jitters)
        table: Any = *self._observed, self._is_sparse
        move = HierarchicalMove(field_move, hyper_move, *table, joint_share=joint)  # type: ignore[misc]
        if self.prior.is_gaussian:
            return Sweep((move,))
        return Sweep((self.guarded(move, self.prior, self.chains.point.position),))

    def summarize(self, positions: np.ndarray, observed: Any = None) -> np.ndarray:
        fits = self._hyper, self._field_moments
        parts = zip(fits, np.split(positions, [self._num_hyper], -1), strict=True)
        return np.concatenate(
            [fit.coordinates(x) if fit else x[..., :0] for fit, x in parts], -1
        )

    def refit(self, window: Window) -> int:
        """Go on until a window holds enough samples of the hyperparameters."""
        self._update(window.summaries)
        if self._takes_paths:
            factor = float(np.median(self.chains.carried["step_factor"]))
            self._step = min(self._step * factor, QUARTER_TURN)
            self.tuning = {"step_factor": 1.0, "learning_rate": 0.3}
        else:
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
        self.tuning["learning_rate"] = 0.0
        if self._spread is None and not self._is_rough:
            self._shares = _SHARES

    def fit_to(self, positions: np.ndarray) -> Sweep:
        """Fit with no warm-up, to flat posterior draws with axes (chain, draw)."""
        self._update(self.summarize(positions))
        self._index = _REFITS[-1]
        self._observed = self._observe()
        return self.sweep

    @property
    def _rows(self) -> Any:
        """The pilots' hyperparameters."""
        return self.chains.point.position[:, : self._num_hyper]

    @property
    def _takes_paths(self) -> bool:
        return self._observed.rows is None

    @property
    def _is_sparse(self) -> bool:
        return self._takes_paths and self._approximations[0].is_sparse

    def _update(self, coordinates: np.ndarray) -> None:
        size = len(self._hyper.fit.scales) if self._hyper else 0
        own, rest = np.split(coordinates, [size], axis=-1)
        if self._spread is not None:  # it is less noisy than a short window
            own = np.hstack(
                [own, own.mean(axis=(0, 1)) + np.tile(self._spread, (len(own), 4, 1))]
            )
        if self._hyper:
            self._hyper.update(own)
        if self._field_moments:
            self._field_moments.update(rest)

    def _has_drifted(self) -> bool:
        """Whether h is no longer where, or as wide as, the slopes were taken for."""
        matrix, centre = self._observed.whitening_matrix, self._observed.expansion_point
        if not (self._hyper and len(matrix)):
            return False
        shifts = matrix @ (self._hyper.median - centre)
        widths = np.linalg.norm(matrix @ self._hyper.axes.T, axis=1)
        return bool(np.max([np.abs(shifts), widths, 1 / widths]) > _DRIFT)

    def _observe(self) -> Observed:
        """Fit by the first method that works, or else by the pilots' moments."""
        pilots, notes = self.pilots, self.pilots.notes
        while self._approximations:
            method = (approximation := self._approximations[0]).method
            try:
                if (
                    isinstance(approximation, CurvatureApproximation)
                    and not self._index
                ):
                    self._locate(approximation)
                notes["field"] = f"The pseudo-observations come from {method}."
                return self._by(approximation)
            except UnsuitedError as error:
                notes[method] = f"Could not fit the field by {method}. {reason(error)}"
                del self._approximations[0]
                if self._index and self._takes_paths:  # the others have no step size
                    raise
        if self.prior.is_gaussian:
            raise UnsuitedError("No method could fit them.")
        priors = list(map(self._given, self._rows))
        if self._field_moments is None:
            self._field_moments = MomentFit(pilots.new_key(), priors[0])
        notes["field"] = "The pseudo-observations come from the pilots' moments."
        return conditional.from_fit(self._field_moments.fit, priors, self._centre)

    @property
    def _centre(self) -> np.ndarray:
        hyper = np.median(self._rows, axis=0)
        if not (self._hyper and self._index):
            return hyper
        return (
            hyper
            + self._hyper.whitening_matrix
            @ (self._hyper.median - hyper)
            @ self._hyper.axes
        )

    def _locate(self, approximation: CurvatureApproximation) -> None:
        """Start the pilots at the mode of h, since each step there would factorise."""
        pilots = self.pilots
        if self._num_hyper and not self._hyper:
            return
        found = self._fitted(approximation, approximation.locate)
        self._index, mode, axes = _REFITS[-1], found["mode"], found["axes"]
        if self._hyper:
            centre, steps = self._hyper.coordinates(mode), np.vstack([axes, -axes])
            self._spread = len(axes) ** 0.5 * (
                self._hyper.coordinates(mode + steps) - centre
            )
            self._shares = _LOCATED_SHARES
            self._hyper.update(np.tile(centre + self._spread, (2, 1, 1)))
        if pilots.request.starts is None:
            draws = approximation.state["latent"]
            latent = np.resize(draws, (pilots.num_chains, draws.shape[1]))
            self.move_to(np.hstack([np.tile(mode, (len(latent), 1)), latent]))

    def _by(self, approximation: Approximation) -> Observed:
        hyper = self._centre
        axes = whitening_matrix = np.zeros((0, len(hyper)))
        if self._hyper:
            axes, whitening_matrix = self._hyper.axes, self._hyper.whitening_matrix
        if self._index < _REFITS[-1]:
            axes = axes[:0]  # slopes are not worth their work yet

        def observe(counter: Counter) -> dict[str, Any]:
            fits = approximation.about(hyper, counter)
            observed = conditional.following(*fits, hyper, axes, whitening_matrix)
            return {k: x for k, x in observed._asdict().items() if x is not None}

        return Observed(**{"rows": None} | self._fitted(approximation, observe))

    def _fitted(self, approximation: Approximation, fit: Callable) -> dict[str, Any]:
        """Make a fit, which a checkpoint keeps with the approximation's state."""

        def with_state(counter: Counter) -> dict[str, Any]:
            calls_python = self.pilots.request.program.calls_python
            # Its matrices are too small for threads.
            with placement.share_cores(placement.num_cores(), calls_python):
                return fit(counter) | approximation.state

        label = f"pseudo-observations by {approximation.method}"
        arrays = dict(self.pilots.fitted(label, with_state))
        approximation.state = {name: arrays.pop(name) for name in approximation.state}
        return arrays
