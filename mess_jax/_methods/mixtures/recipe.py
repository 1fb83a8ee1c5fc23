"""A mixture or a flow fitted to tempered particles, for modes and curved ridges."""

import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting import tempering
from mess_jax._fitting.peaks import SMALL
from mess_jax._fitting.subspace import color
from mess_jax._fitting.weights import require_normals
from mess_jax._methods.mixtures import tempered
from mess_jax._moves.base import Move
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.transported import Transported, standard_prior
from mess_jax._warmup.modes import MAX_PEAKS
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe

# The share of the planner's spare evaluations that the tempering may take.
_SHARE = 0.7
# The tempering gives up after this many times the evaluations that one peak is guessed
# to take. The limit is a little higher for each peak that is known.
_PATIENCE = 64


class TemperedMixture(Recipe):
    """The recipe for ellipses within a mixture that is fitted to tempered particles.

    Under a hierarchical prior, the mixture is a law of the prior's standard normals.
    """

    name, is_flow = "a tempered mixture", False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        request, modes, rng = pilots.request, pilots.modes, pilots.stream("mixture")
        require_normals(self.prior)
        size = self.prior.num_normals or 0
        if size > SMALL and not self.prior.is_gaussian:
            raise UnsuitedError(f"It takes up to {SMALL} unknowns under a hierarchy.")
        needed, budget = tempering.guess_evaluations(size), pilots.budget
        if request.reference is None and needed > _SHARE * budget.spare_evaluations:
            raise UnsuitedError(f"It would take about {needed:,} evaluations.")
        modes.search_fully()
        if len(modes.rows) > MAX_PEAKS:
            raise UnsuitedError(f"The posterior has more than {MAX_PEAKS} peaks.")
        prior = self.prior if self.prior.is_gaussian else standard_prior(self.prior)
        most: float = needed * (_PATIENCE + 4 * len(modes.rows))
        pilots.progress.begin(self.name)
        most = min(most, _SHARE * budget.spare_evaluations)
        fitter = tempered.Fitter(
            rng, prior, pilots.counted(modes.weights, modes.rows, most)
        )
        clouds = fitter.temper(modes.rows, modes.need_particles)
        clouds += modes.uncovered(clouds)
        fit = fitter.fit(clouds, self.is_flow)
        reference = fit.as_reference(prior)
        move: Move = EllipseMove(self.options(), reference)
        some = np.vstack([cloud[:16] for cloud in clouds])
        move = self.guarded(move, prior, flatten(prior.mean) + color(prior, some))
        self.sweep = Sweep((move if self.prior.is_gaussian else Transported(move),))


class TemperedFlow(TemperedMixture):
    name, is_flow = "a tempered flow", True
