"""Pseudo-observations of smooth terms, which make the field nearly standard normal."""

from typing import Any

import jax
import numpy as np

from mess_jax._base.work import count_work
from mess_jax._fitting.approximations import MAX_OBSERVED, sole_field
from mess_jax._fitting.conditional import Observed
from mess_jax._fitting.curvature import CurvatureApproximation
from mess_jax._moves.base import Model, Move
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.hamiltonian import HamiltonianMove
from mess_jax._moves.occasional import Repeated
from mess_jax._moves.whitening import design_of, num_normals
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes.hierarchy import MAX_ELLIPSES, REFITS, Whitened
from mess_jax._planning.recipes.standard import StandardPath
from mess_jax._planning.windows import Window
from mess_jax.priors.hierarchy import latent_blocks
from mess_jax.priors.kinds import Diagonal


def are_declared(model: Model) -> bool:
    """Whether the terms are those of a predictor, or of the sites of a sparse field."""
    if model.likelihood.glm or not model.likelihood.pointwise:
        return bool(model.likelihood.glm)
    is_markov = any(block.is_markov for block in latent_blocks(model.prior))
    return is_markov and sole_field(model) is not None


class _OfSmoothTerms(Whitened):
    """The pilots start at the mode of h, since each step on the way would factorise."""

    needs_starts, is_final, shares = True, True, (0.01, 0.9, 0.01)

    def __init__(self, pilots: Pilots) -> None:
        model = pilots.request.model
        self._spread = np.zeros(0)  # points with the covariance of h at its mode
        blocks, design = latent_blocks(model.prior), design_of(model).matrix
        kinds = [True]  # whether the algebra is sparse, in the order to try
        if max(design.shape[0], len(np.unique(design.indices)) / 2) <= MAX_OBSERVED:
            is_diagonal = all(isinstance(block, Diagonal) for block in blocks)
            is_sparse = is_diagonal or any(block.is_markov for block in blocks)
            kinds = [is_sparse, not is_sparse]
        super().__init__(pilots, [CurvatureApproximation(model, x) for x in kinds])

    def update(self, coordinates: np.ndarray) -> None:
        """The curvature at the mode is less noisy than a short window, so it counts."""
        if len(self._spread):
            points = coordinates.mean(axis=(0, 1)) + self._spread
            repeated = np.tile(points, (len(coordinates), 4, 1))
            coordinates = np.hstack([coordinates, repeated])
        super().update(coordinates)

    def by(self, approximation: Any) -> Observed:
        if self.index < REFITS[-1] and self.hyperprior.white_size is not None:
            found, fit = self.fitted(approximation, approximation.locate), self.fits[0]
            self.index, mode, axes = REFITS[-1], found["mode"], found["axes"]
            if fit:
                steps = len(axes) ** 0.5 * np.vstack([axes, -axes])
                points = fit.coordinates(mode + steps)
                self._spread = points - points.mean(axis=0)
                fit.update(np.stack([points, points]))
            if self.pilots.request.starts is None:
                draws = [np.append(mode, x) for x in approximation.state["latent"]]
                self.move_to(np.resize(draws, self.chains.point.position.shape))
        return super().by(approximation)


class SmoothTerms(_OfSmoothTerms):
    """The field takes a short path."""

    name = "pseudo-observations of smooth terms"
    uses_gradient, is_elliptical = True, False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self._path = StandardPath()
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
    """The field takes ellipses, for a user who has set the kernel's options."""

    name = "ellipses under pseudo-observations of smooth terms"
    least_evaluations = MAX_ELLIPSES

    def field_move(self) -> Move:
        return Repeated(EllipseMove(self._options), MAX_ELLIPSES)
