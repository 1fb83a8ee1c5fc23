"""Hamiltonian paths around a Laplace fit, for solvers and fields with few readings.

In such models, draws are too expensive or too large to fit anything to. So the fit
comes from the curvature at the mode, as in Bui-Thanh and Girolami (2014).
"""

from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import cast, tree_size
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.tracing import remembered
from mess_jax._base.trees import stack
from mess_jax._fitting.result import Counter
from mess_jax._methods.paths.laplace_fit import LaplaceFitter
from mess_jax._methods.paths.laplace_transport import LaplaceTransport
from mess_jax._methods.paths.move import QUARTER_TURN
from mess_jax._methods.paths.standard import StandardPath
from mess_jax._moves.base import Carried
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.transported import Transported, standard_prior
from mess_jax._warmup.decisions import SHORT_WINDOW
from mess_jax._warmup.modes import Regions
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.stages import Arrays
from mess_jax._warmup.windows import Window
from mess_jax.likelihoods.readings import FEW, readings_of
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks

# The most readings for which a fit is made. Beyond this, their matrix takes minutes to
# factorise.
_MAX_READINGS = 4096
# The most hyperparameters that the fit follows. In a round of the fit, each one takes
# 32 gradients, and each pair of them 10 values of the likelihood.
_MAX_HYPER = 16
# With up to this many unknowns, the other recipe for paths can fit a whole covariance
# to its draws.
_SMALL = 256
# The factor by which the fit is expected to shorten paths where the data are
# informative.
_SHORTER = 32
# A fit is poor if a quarter turn takes more steps than this. Under an exact fit it
# takes one step.
_POOR = 16
# The most rounds in which the fit is improved.
_MAX_ROUNDS = 6
# The number of windows in which the path's step size is tuned.
_NUM_WINDOWS = 3


def applies(pilots: Pilots) -> bool:
    """Whether the model suits paths around a Laplace fit.

    The prior must have a square root and few hyperparameters. The likelihood must call
    Python, or have few readings.
    """
    prior = pilots.request.prior
    if prior.num_normals is None or (hyperprior_of(prior).white_size or 0) > _MAX_HYPER:
        return False
    return pilots.request.program.calls_python or bool(_count_readings(pilots))


def is_cheap(pilots: Pilots) -> bool:
    """Whether the recipe applies, and its transport adds less work than it saves."""
    work = pilots.budget.evaluation_work + pilots.budget.draw_work
    return applies(pilots) and _count_readings(pilots) ** 2 <= _SHORTER * work


@remembered
def _count_readings(pilots: Pilots) -> int:
    """Count the likelihood's readings, if the fit can be made from their Jacobian.

    The count is 0 unless JAX computes the readings, and the unknowns are at least twice
    as many. It is also 0 if the model is small or the readings are too many.
    """
    program, prior = pilots.request.program, pilots.request.prior
    # A padded grid has more normals than sites, and a NumPyro site may be held twice.
    size = min(tree_size(prior.mean), prior.num_normals or 0)
    if program.calls_python or size <= _SMALL:
        return 0
    try:
        found = jax.eval_shape(lambda x: readings_of(program.likelihood, x), prior.mean)
    # The search applies each operation by itself, and that may raise any kind of error.
    except Exception:
        return 0
    return found.size if found.size <= min(size / 2, _MAX_READINGS) else 0


def _hyper_places(prior: Prior) -> tuple[int, ...]:
    """Return the indices of the normals that the fit treats as hyperparameters.

    They are the normals of the hyperprior, and those of the small blocks of the latent
    prior if it also has a larger block.
    """
    first = hyperprior_of(prior).white_size or 0
    sizes = np.array([block.white_size for block in latent_blocks(prior)])
    is_small = np.repeat((sizes <= FEW) & (sizes.max() > FEW), sizes)
    return (*range(first), *(first + np.flatnonzero(is_small)).tolist())[:_MAX_HYPER]


class LaplacePaths(Recipe):
    """The recipe for Hamiltonian paths around a Laplace fit.

    Each pilot starts at the mode that the optimiser reaches from that pilot's position.
    """

    name, needs_starts = "Hamiltonian paths around a Laplace fit", True
    first_window, least_evaluations, uses_gradient = 16, 8, True
    is_elliptical = False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self._size = standard_prior(self.prior).white_size or 0
        # Short steps are a sign of a curved ridge. Chains stick in its tails unless
        # nearly all paths are accepted, and they move along it slowly.
        self._path = StandardPath(QUARTER_TURN, acceptance=0.95, excess=0.5)
        self._places, program = _hyper_places(self.prior), pilots.request.program
        self._fitter = LaplaceFitter(
            program, self.prior, self._places, _count_readings(pilots)
        )
        whites = pilots.normals()
        # The first fit uses only one pilot, since the others reach their modes faster
        # under that fit.
        fit, whites[:1], _ = self._improved(None, whites[:1])
        for _ in range(_MAX_ROUNDS - 1):
            before, (fit, whites, heights) = fit.centre, self._improved(fit, whites)
            if np.linalg.norm(np.linalg.solve(fit.axes.T, fit.centre - before)) < 1:
                break
        # A lower mode may be as wide as the prior, so only the best mode's mass is
        # reduced by the log volume of the fit.
        masses = heights.clip(max=heights.max() + np.log(fit.scales).sum())
        _, members = Regions(pilots.notes, len(fit.basis), masses).update(masses)
        self._fit, self._num_windows = cast(fit, self.prior.dtype), 0
        self._start_at(whites[members].astype(self.prior.dtype))
        # The readings' Jacobian and its transpose each take about a likelihood's work.
        work = self.evaluation_work + pilots.budget.draw_work
        work *= 1 if fit.anchor is None else 3
        self.evaluation_work = 2 * work + fit.basis.size + 5 * self._size
        self.tuning = {"learning_rate": 1.0}

    @property
    def sweep(self) -> Sweep:
        positions = self.chains.point.position
        return Sweep((self.guarded(self._move, self.prior, positions),))

    @property
    def _move(self) -> Transported:
        return Transported(self._path.move(self._size, self.prior.dtype), self._fit)

    @property
    def path_length(self) -> float:
        return self._path.length

    def refit(self, window: Window) -> int:
        self.tuning = self._path.learn(self.chains)
        self._num_windows += 1
        return self.pilots.brief(SHORT_WINDOW) * (self._num_windows < _NUM_WINDOWS)

    def freeze(self) -> None:
        """Fix the step size, or give up a poor fit.

        A fit is given up only if the likelihood is written in JAX. Draws are then cheap
        enough for the `Paths` recipe to make its fit from them.
        """
        is_poor = QUARTER_TURN / self._path.step_size > _POOR
        if is_poor and not self.pilots.request.program.calls_python:
            raise UnsuitedError("The posterior is far from that fit.")
        self.tuning["learning_rate"] = 0.0

    def _start_at(self, whites: np.ndarray) -> None:
        """Move the pilots to these rows of the prior's standard normals."""
        program, model = self.pilots.request.program, self.pilots.request.model
        positions = program.for_rows(program.from_white, (self.prior,), whites)
        self.move_to(positions)

        @jit_for_a_few_calls
        def start(step: Any, white: jax.Array, key: jax.Array) -> Carried:
            return step.start_at(model, step.fit.from_normals(model, white), key)

        step: Any = self._move.bind(model)
        if not np.array_equal(step.fit.curvatures, self._fit.curvatures):
            raise UnsuitedError(
                f"The readings' derivatives are too rough in {self.prior.dtype}."
            )
        carried = stack(start(step, x, self.pilots.new_key()) for x in whites)
        self.chains = self.chains._replace(carried=carried)

    def _improved(
        self, fit: LaplaceTransport | None, whites: np.ndarray
    ) -> tuple[LaplaceTransport, np.ndarray, np.ndarray]:
        """Run `LaplaceFitter.improve` as a stage, which a checkpoint stores."""
        rng = np.random.default_rng(self.pilots.rng.integers(2**31))

        def compute(counter: Counter) -> Arrays:
            new, modes, heights = self._fitter.improve(rng, counter, fit, whites)
            arrays = vars(new) | {"modes": modes, "heights": heights}
            return {k: x for k, x in arrays.items() if isinstance(x, np.ndarray)}

        arrays: Any = {"anchor": None} | self.pilots.fitted("a Laplace fit", compute)
        modes, heights = np.array(arrays.pop("modes")), arrays.pop("heights")
        return LaplaceTransport(self._places, **arrays), modes, heights
