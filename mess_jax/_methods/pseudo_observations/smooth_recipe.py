"""Pseudo-observations of smooth terms, which make the field nearly standard normal."""

import functools

import jax
import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.work import count_work
from mess_jax._fitting.result import Counter
from mess_jax._methods.mixtures.fit import gaussians, with_wide_component
from mess_jax._methods.paths.move import QUARTER_TURN, HamiltonianMove
from mess_jax._methods.paths.standard import StandardPath
from mess_jax._methods.pseudo_observations import groups
from mess_jax._methods.pseudo_observations.approximations import (
    MAX_OBSERVED,
    Approximation,
    sole_field,
)
from mess_jax._methods.pseudo_observations.conditional import Observed
from mess_jax._methods.pseudo_observations.curvature import CurvatureApproximation
from mess_jax._methods.pseudo_observations.field_modes import fit_if_several_modes
from mess_jax._methods.pseudo_observations.recipe import MAX_ELLIPSES, REFITS, Whitened
from mess_jax._methods.pseudo_observations.whitening import design_of, num_normals
from mess_jax._moves.base import Model, Move
from mess_jax._moves.ellipse import PRIOR_SHARE, EllipseMove
from mess_jax._moves.occasional import Repeated
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.stages import Arrays
from mess_jax._warmup.windows import Window
from mess_jax.priors.hierarchy import latent_blocks
from mess_jax.priors.kinds import Diagonal

# The number of moves of the groups that take a pilot from the mode to its start.
_SPREADING = 8
# Points with the covariance of the approximate marginal of h are added to each pilot's
# draws. They are repeated this many times, which sets their weight in the fit.
_REPEATS = 8


def are_declared(model: Model) -> bool:
    """Whether the likelihood declares terms that the recipes of this module can use.

    Those are the terms of a linear predictor, or of the sites of a Markov field.
    """
    if model.likelihood.glm or not model.likelihood.pointwise:
        return bool(model.likelihood.glm)
    is_markov = any(block.is_markov for block in latent_blocks(model.prior))
    return is_markov and sole_field(model) is not None


def _kinds_of_algebra(model: Model) -> list[bool]:
    """Return the values of `is_sparse` to try, in order.

    Dense algebra factorises a matrix with a row for each term, and sparse algebra one
    with a row for each unknown.
    """
    blocks, design = latent_blocks(model.prior), design_of(model).matrix
    if max(design.shape[0], len(np.unique(design.indices)) / 2) > MAX_OBSERVED:
        return [True]
    is_diagonal = all(isinstance(block, Diagonal) for block in blocks)
    is_sparse = is_diagonal or any(block.is_markov for block in blocks)
    is_sparse |= design.shape[0] > 2 * design.shape[1]
    return [is_sparse, not is_sparse]


class _OfSmoothTerms(Whitened):
    """A recipe whose pseudo-observations come from the curvature of smooth terms.

    The pilots start at the modes of the hyperparameters h, since each step on the way
    there would take a factorisation.
    """

    needs_starts, is_final, shares = True, True, (0.01, 0.9, 0.01)

    def __init__(self, pilots: Pilots) -> None:
        model = pilots.request.model
        self._spread = np.zeros(0)  # points with the approximate covariance of h
        self._undeclared = None if are_declared(model) else fit_if_several_modes(pilots)
        if self._undeclared:
            super().__init__(pilots, [self._undeclared.approximation])
        else:
            kinds = _kinds_of_algebra(model)
            super().__init__(pilots, [CurvatureApproximation(model, x) for x in kinds])

    @property
    def enough_samples(self) -> float:
        """The effective samples of h after which the warm-up ends.

        Fewer are needed if the approximate marginal has given the covariance of h, and
        none if it has given the final fit.
        """
        if self.final_fit:
            return 0
        return self.least_samples if len(self._spread) else super().enough_samples

    def update(self, coordinates: np.ndarray) -> None:
        """Update the fit of h from the pilots' draws and from its approximate marginal.

        The marginal's covariance is less noisy than that of a few windows, so points
        with that covariance are added to the draws. Its mean may be biased, and is not
        used. A mixture or a final fit is not updated.
        """
        if self.mixture or self.final_fit:
            return
        if len(self._spread):
            points = coordinates.mean(axis=(0, 1)) + self._spread
            repeated = np.tile(points, (len(coordinates), _REPEATS, 1))
            coordinates = np.hstack([coordinates, repeated])
        super().update(coordinates)

    def by(self, approximation: Approximation) -> Observed:
        assert isinstance(approximation, CurvatureApproximation)
        if self.index < REFITS[-1] and self.hyperprior.white_size is not None:
            self._start_at_the_modes(approximation)
        return super().by(approximation)

    def _start_at_the_modes(self, approximation: CurvatureApproximation) -> None:
        """Fit the hyperparameters at their modes, and move the pilots there."""
        pilots, known = self.pilots, self._undeclared
        modes, axes, starts, _ = (
            known.located if known else approximation.recorded_modes(pilots)
        )
        self.index = REFITS[-1]
        if self.fits[0]:
            rng = pilots.stream("importance")
            estimate = functools.partial(approximation.fit_marginal, rng, modes, axes)
            found = approximation.recorded(pilots, estimate)
            if len(modes) > 1:
                self._cover_modes(found["means"], found["axes"])
            else:
                points = self._fit_to_modes(found["means"], found["axes"])
                self._spread = points - points.mean(axis=0)
            if freedom := int(found["freedom"]):
                self.final_fit = self.fits[0].fit.as_reference(self.hyperprior, freedom)
        if not known:
            self._look_for_groups(approximation, modes[0])
        if pilots.request.starts is None:
            starts = np.resize(starts, self.chains.point.position.shape)
            self.move_to(self._among_modes(starts) if self.group_blocks else starts)

    def _fit_to_modes(self, modes: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Fit h to points with each mode's covariance, and return their coordinates."""
        steps = axes.shape[1] ** 0.5 * np.hstack([axes, -axes])
        points = self.fits[0].coordinates(np.vstack(list(modes[:, None] + steps)))
        self.fits[0].update(np.stack([points, points]))
        return points

    def _cover_modes(self, modes: np.ndarray, axes: np.ndarray) -> None:
        """Propose h from a mixture, with a component for each mode and the hyperprior.

        The pseudo-observations follow the axes of one Gaussian fit, under which the
        modes lie about two standard deviations out. Neither that fit nor the mixture is
        fitted again.
        """
        self._fit_to_modes((modes + modes.mean(axis=0)) / 2, axes)
        fit, matrix = self.fits[0].fit, self.fits[0].whitening_matrix
        roots, weights = axes @ matrix.T, np.full(len(modes), 1 / len(modes))
        covs = roots.swapaxes(1, 2) @ roots
        at_modes = gaussians(weights, (modes - fit.mean) @ matrix.T, covs)
        centre = (flatten(self.hyperprior.mean) - fit.mean) @ matrix.T
        law = with_wide_component(at_modes, centre, 1 / fit.scales, PRIOR_SHARE)
        self.mixture = fit._replace(law=law).as_reference(self.hyperprior)

    def _look_for_groups(
        self, approximation: CurvatureApproximation, hyper: np.ndarray
    ) -> None:
        """Give the effects of groups a move of their own if they may have two modes."""
        model = self.pilots.request.model
        if not groups.has_groups(model):
            return
        convexities = self.pilots.fitted(
            "the convexity of the terms",
            lambda counter: {"largest": approximation.convexities(hyper, counter)},
        )["largest"]
        if convexities.any():
            self.group_blocks = groups.blocks_with_modes(model, hyper, convexities)

    def _among_modes(self, starts: np.ndarray) -> np.ndarray:
        """Spread the pilots among the groups' modes, so that R-hat sees a stuck one."""
        pilots, keys = self.pilots, [self.pilots.new_key() for _ in starts]

        def move(position: jax.Array, key: jax.Array) -> tuple[jax.Array, int]:
            given = pilots.request.model, self.group_blocks, position, key
            change, count = groups.move_groups(*given, is_exact=False)
            return position.at[self._size :].add(change), count

        def spread(counter: Counter) -> Arrays:
            rows, step = starts.astype(self.prior.dtype), jit_for_a_few_calls(move)
            for index, key in enumerate(keys):
                for each in jax.random.split(key, _SPREADING):
                    counter.require_room(groups.MAX_EVALUATIONS)
                    rows[index], count = step(rows[index], each)
                    counter.spend(int(count))
            return {"rows": rows}

        return pilots.fitted("starts among the groups' modes", spread)["rows"]


class SmoothTerms(_OfSmoothTerms):
    """The recipe for smooth terms in which the field takes a short Hamiltonian path."""

    name = "pseudo-observations of smooth terms"
    uses_gradient, is_elliptical = True, False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        # Gaussian terms make the whitened field exactly standard normal, so that one
        # step of a quarter turn gives an independent draw of it.
        self._path = StandardPath(QUARTER_TURN) if self.final_fit else StandardPath()
        whitening, z = self.trace_whitening()[1], self.field_move().scales
        solving = count_work(jax.make_jaxpr(type(whitening).latent)(whitening, z))
        self.evaluation_work = 2 * (self.evaluation_work + solving)
        self.least_evaluations, self.tuning = 8, {"learning_rate": 1.0}

    def field_move(self) -> HamiltonianMove:
        model, count = self.pilots.request.model, len(self.observed.origins)
        size = num_normals(model, count, self.is_sparse)
        return self._path.move(size, self.prior.dtype)

    @property
    def path_length(self) -> float:
        return self._path.length

    def refit(self, window: Window) -> int:
        self.tuning = self._path.learn(self.chains)
        return super().refit(window)

    def freeze(self) -> None:
        self.tuning["learning_rate"] = 0.0


class SmoothTermsEllipses(_OfSmoothTerms):
    """The recipe for smooth terms in which the field takes ellipses.

    It serves a user who has set the kernel's options.
    """

    name = "ellipses under pseudo-observations of smooth terms"
    least_evaluations = MAX_ELLIPSES

    def field_move(self) -> Move:
        return Repeated(EllipseMove(self._options), MAX_ELLIPSES)
