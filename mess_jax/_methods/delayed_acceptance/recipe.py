"""Delayed acceptance (Christen and Fox, 2005), with a coarse solver or an emulator."""

import abc
import dataclasses
import math

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.result import Fit
from mess_jax._fitting.tempering import spread_out
from mess_jax._kernel.options import check_options
from mess_jax._methods.delayed_acceptance.emulating import TemperedEmulator
from mess_jax._methods.delayed_acceptance.fit import Solves
from mess_jax._methods.delayed_acceptance.move import CoarseMove, EmulatedMove
from mess_jax._methods.delayed_acceptance.particles import Preconditioner
from mess_jax._methods.delayed_acceptance.solving import Batches
from mess_jax._methods.paths.move import HamiltonianMove
from mess_jax._moves.base import Move
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Occasional, Repeated
from mess_jax._moves.sweep import Sweep
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.windows import Window

MAX_OUTPUTS, MAX_UNKNOWNS = 4096, 2**18
# The recipe is refused if the budget allows fewer solves than this for the tempering.
_MIN_SOLVES = 700
# The share of the planner's remaining evaluations that the tempering may take.
_TEMPERING = 0.7
# The share of the sweeps that also take a prior ellipse on the true posterior.
_TRUE_SHARE = 0.02
# The number of sweeps in the trial of each move.
_TRIAL = 64
# The recipe is refused if the chains move in less than this share of the sweeps.
_PAYS = 0.05
# If they move in more than this share of the sweeps, no further move is tried.
_GOOD = 0.5
# A subchain is made no longer once it takes about this many gradients.
_MAX_GRADIENTS = 200
# Paths have forgotten their start once the correlation with it is below this.
_FORGOTTEN = 0.3
# A subchain is this many times as long as the bulk of the posterior needs to forget its
# start, since rare tails are slower.
_SPARE = 4
# Where the emulator's likelihood is too low, long subchains are all rejected. Short
# ones with fine steps see much the same error at both ends, and lead a chain out. So a
# share `_SHORT` of the subchains are shortened, and a share `_FINE` of the paths take
# fine steps.
_SHORT, _FINE = 1 / 3, 0.25
# The most rounds of true solves with which a coarse model is corrected.
_CORRECTIONS = 3
# The correlation of the pCN step in the directions that the emulator does not see. It
# is tried if fresh draws in those directions are too often rejected.
_PERSISTENCE = 0.9


class _DelayedAcceptance(Recipe, abc.ABC):
    """A recipe that fits a cheap model to tempered particles.

    Its pilots start at those particles, and `reference` is a fit to them. If many
    proposals are rejected, the recipe tries its next move, which takes smaller steps.
    """

    needs_starts, first_window, is_elliptical = True, _TRIAL, False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        prior, simulator = self.prior, pilots.request.program.likelihood.simulator
        size = simulator.reader(prior.mean).shape[0]
        if prior.white_size is None:
            raise UnsuitedError("The prior gives draws, but no covariance.")
        if size > MAX_OUTPUTS:
            raise UnsuitedError(
                f"It takes up to {MAX_OUTPUTS:,} outputs, and there are {size:,}."
            )
        if tree_size(prior.mean) > MAX_UNKNOWNS:
            raise UnsuitedError(f"It takes up to {MAX_UNKNOWNS:,} unknowns.")
        outputs = jax.ShapeDtypeStruct((size,), prior.dtype)
        with differentiating("JAX cannot differentiate the function of the outputs."):
            jax.eval_shape(jax.grad(simulator.of_outputs(prior.mean)), outputs)
        if self._budget < _MIN_SOLVES:
            raise UnsuitedError("`max_evaluations` leaves too few solves to fit it.")
        self._true = Occasional(EllipseMove(self.options(is_fitted=False)), _TRUE_SHARE)
        self._batches, self._rates = Batches(pilots), list[float]()
        self._moves, self._index = self._fit(), 0

    @abc.abstractmethod
    def _fit(self) -> list[Move]:
        """Fit the cheap model, and give the moves to try."""

    @property
    def sweep(self) -> Sweep:
        move, positions = self._moves[self._index], self.chains.point.position
        return Sweep((self._true, self.guarded(move, self.prior, positions)))

    @property
    def is_final(self) -> bool:
        """Whether so many proposals are accepted that no other recipe need be tried.

        No ellipse on the true posterior then moves as far for one solve.
        """
        return max(self._rates, default=0) > _GOOD

    def refit(self, window: Window) -> int:
        self._rates.append(float(np.mean(np.diff(window.logdensity) != 0)))
        if (best := max(self._rates)) <= _GOOD and len(self._rates) < len(self._moves):
            self._index += 1
            return _TRIAL
        if best < _PAYS:
            raise UnsuitedError(f"Only {best:.0%} of its proposals were accepted.")
        self._index = self._rates.index(best)
        note = f"In {self.name}, {best:.0%} of the proposals were accepted."
        self.pilots.notes[self.name] = note
        return 0

    @property
    def _budget(self) -> float:
        return _TEMPERING * self.pilots.budget.evaluations_left

    def _settle(self, tempering: TemperedEmulator) -> tuple[Preconditioner, np.ndarray]:
        """Fit the preconditioner and the reference, and move the pilots to particles.

        Return the preconditioner, and particles from the emulator's posterior.
        """
        batches, mover, chosen = self._batches, tempering.mover, tempering.chosen()
        pooled, target = [chosen.inputs], (tempering.weights, 1.0)
        for index in range(12):
            if index % 4 == 0:
                fit = mover.preconditioner(*target, pooled[-4:])
            pooled.append(mover.move(*target, fit, pooled[-1], 1))
        fit = mover.preconditioner(*target, pooled[2:])
        mean = batches.mean + fit.location @ batches.directions
        functionals = fit.rotation @ batches.functionals
        self.reference = Fit(mean, functionals, fit.scales).as_reference(self.prior)
        places = chosen.inputs @ fit.rotation.T / fit.scales
        rows = spread_out(tempering.rng, places, self.pilots.num_chains)
        floor = math.inf
        # The user's starts are kept, unless their log-likelihood is below that of every
        # particle.
        if self.pilots.request.starts is not None:
            floor = mover.values(chosen.outputs).min()
        self.move_to(batches.positions(chosen.inputs[rows]), floor)
        return fit, mover.move(*target, fit, pooled[-1], 4)


class Emulator(_DelayedAcceptance):
    name = "delayed acceptance with an emulator"

    def _fit(self) -> list[Move]:
        tempering = TemperedEmulator(self.pilots, self._batches, self._budget, False)
        tempering.anneal()
        tempering.refine()
        self.reasons.append(
            "The paths follow the emulator's gradient, so the solver needs none."
        )
        fit, particles = self._settle(tempering)
        path = tempering.mover.path(fit.scales, fit.rotation[:0], fit.scales[:0])
        path = dataclasses.replace(path, fine_share=_FINE)
        subchain = Repeated(path, _length(tempering, fit, particles, path), _SHORT)
        shared = subchain, self.reference, fit.adapt(tempering.weights)
        kept = (0.0, _PERSISTENCE)[: 2 - self._batches.is_whole]
        return [EmulatedMove(*shared, x) for x in np.array(kept, self.prior.dtype)]


class CoarseModel(_DelayedAcceptance):
    name = "delayed acceptance with the coarse model"

    def _fit(self) -> list[Move]:
        """Temper on the coarse model, and then correct it by a few true solves."""
        batches = self._batches
        tempering = TemperedEmulator(self.pilots, batches, math.inf, is_coarse=True)
        tempering.anneal()
        tempering.learn(1.0, 2)
        errors: list[Solves] = []
        for _ in range(min(_CORRECTIONS, int(self._budget // tempering.size))):
            fine = batches.solve(tempering.particles, is_coarse=False)
            rough = batches.solve(fine.inputs, is_coarse=True, is_new=False).outputs
            is_used = np.isfinite(fine.outputs - rough).all(axis=1)
            if is_used.sum() < tempering.size // 4:
                raise UnsuitedError("Most solves failed where it put the posterior.")
            errors.append(Solves(fine.inputs[is_used], (fine.outputs - rough)[is_used]))
            pooled = Solves(*map(np.vstack, zip(*errors[-2:], strict=True)))
            tempering.correction = tempering.fit(pooled, 0)
            tempering.restart(tempering.corrected(Solves(fine.inputs, rough)))
            tempering.learn(1.0, 2)
        fit, _ = self._settle(tempering)
        # Each ellipse around a good fit forgets half of the state. A worse fit, which
        # shows in a smaller step size, has larger errors and gets more ellipses.
        count = int(np.clip(4 / tempering.mover.step_size**2, 8, 32))
        ellipse = EllipseMove(check_options(1, "uniform"), self.reference, _TRUE_SHARE)
        subchain, weights = Repeated(ellipse, count), fit.adapt(tempering.correction)
        return [CoarseMove(subchain, self.reference, weights)]


def _length(
    tempering: TemperedEmulator,
    fit: Preconditioner,
    particles: np.ndarray,
    path: HamiltonianMove,
) -> int:
    """Return the number of paths in a subchain.

    It is `_SPARE` times the number after which nearly every coordinate, and its
    distance from the mean, has forgotten its start.
    """

    def features(points: np.ndarray) -> np.ndarray:
        return np.hstack([points, np.abs(points - particles.mean(axis=0))])

    ends, first, count = particles, features(particles), 0
    while (count := count + 1) * _SPARE * path.num_leapfrogs < _MAX_GRADIENTS:
        ends = tempering.mover.move(tempering.weights, 1.0, fit, ends, 1)
        jumps = np.mean((features(ends) - first) ** 2, axis=0) / first.var(axis=0)
        if np.quantile(jumps, 0.05) > 2 * (1 - _FORGOTTEN):
            break
    return _SPARE * count
