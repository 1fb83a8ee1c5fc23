"""Find a simulator's posterior by tempered SMC, and learn its outputs there.

A solve is one run of the simulator's solver. Each round fits an emulator to the solves
so far, moves the particles on the emulator's posterior, and runs the solver at them.
"""

import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._fitting.tempering import SHARE, Tempering, resample
from mess_jax._methods.delayed_acceptance.fit import Solves, fit_emulator
from mess_jax._methods.delayed_acceptance.network import Weights
from mess_jax._methods.delayed_acceptance.particles import ParticleMover
from mess_jax._methods.delayed_acceptance.solving import Batches
from mess_jax._warmup.pilots import Pilots

# The most particles in a batch.
_MAX_PARTICLES = 256
# Batches are made small enough for the budget to allow at least this many.
_MIN_BATCHES = 24
# The most solves from which an emulator learns, and the most numbers in their inputs
# and outputs.
_MAX_SOLVES, _MAX_NUMBERS = 24_000, 2**26
# The number of past batches that are kept while beta grows.
_RECENT = 6
# If the emulator's error is above this, beta stays the same for one round.
_LOST = 4.0
# If the emulator's error is below this, it needs no more solves.
_GOOD = 0.25
# The inverse temperature at which the last solves are made.
_WIDER = 0.5
# An old batch is dropped if its median log-likelihood is this many standard deviations
# below that of the latest batch.
_OUTLIER = 20
# The training steps for each solve, in the last training of the emulator.
_LAST_STEPS = 2
# The least and the most steps in any training.
_MIN_STEPS, _MAX_STEPS = 1000, 40_000


class TemperedEmulator(Tempering):
    """Tempered particles that move on an emulator, which is trained along the way.

    `weights` are those of the latest emulator. `error` is a robust standard deviation
    of its error in the tempered log-likelihood. `size` is the number of particles in a
    batch, and `budget` bounds the number of solves.
    """

    def __init__(
        self, pilots: Pilots, batches: Batches, budget: float, is_coarse: bool
    ) -> None:
        self._pilots, self._batches = pilots, batches
        simulator = pilots.request.program.likelihood.simulator
        prior = pilots.request.prior
        self.rng = numpy_rng(pilots.new_key())
        of_outputs = simulator.of_outputs(prior.mean)
        self.mover = ParticleMover(self.rng, of_outputs, prior.dtype)
        self._rank = len(batches.functionals)
        most = _MAX_NUMBERS // (simulator.reader(prior.mean).shape[0] + self._rank)
        self._left = min(budget, _MAX_SOLVES, most)
        size = min(self._left // _MIN_BATCHES, _MAX_PARTICLES, 64 + 16 * self._rank)
        workers = pilots.request.num_workers
        self.size = int(size - size % workers if size > workers else size)
        self._history: list[Solves] = []
        self._is_coarse, self.error, self._has_waited = is_coarse, np.inf, True
        self.weights: Weights = ()
        self.correction: Weights = ()  # an emulator of a coarse solver's error
        self._take(self._solve(self.rng.standard_normal((self.size, self._rank))))

    def next_beta(self) -> float:
        """Return the next inverse temperature.

        It stays the same for one round if the emulator's error is large. Otherwise it
        grows by at least a fixed factor.
        """
        self._has_waited = self.error > _LOST and not self._has_waited
        if self._has_waited:
            return self.beta
        growth = 1 + np.sqrt(min(self._rank, 64)) / 8
        return min(max(super().next_beta(), growth * self.beta), 1.0)

    def advance(self, beta: float) -> None:
        if self._left < 2 * self.size:
            raise UnsuitedError("Its solves ran out on the way from the prior.")
        del self._history[:-_RECENT]
        self.learn(beta, 1)

    def expect(self, num_temperatures: float) -> None:
        if not self._is_coarse:
            self._pilots.expect_after_a_fit(self.size * (num_temperatures + _RECENT))

    def refine(self) -> None:
        """Add ever more solves, until the emulator is good, or stops improving.

        They are spread more widely than the posterior. Particles avoid any tail in
        which the emulator's likelihood is too low, and so would never correct it. A
        chain that enters such a tail has nearly all its proposals rejected.
        """
        del self._history[: -_RECENT // 2]
        errors, count = [np.inf] * 3, 1
        while (most := int(self._left // self.size) - 1) > 0:
            self.learn(_WIDER, min(count, most))
            errors.append(self.error)
            has_stalled = min(errors[-3:]) > 0.9 * min(errors[:-3])
            if self.error < _GOOD or (count > 4 and has_stalled):
                break
            self._forget_outliers()
            count = max(len(self._history) // (4 if self.error > _LOST else 2), 1)
        self.learn(1.0, 1)
        self._train(_LAST_STEPS)

    def _forget_outliers(self) -> None:
        """Drop the old batches whose log-likelihoods are far below the posterior's.

        They would cost the emulator accuracy. Nearer batches are kept, since they mark
        the posterior's edge.
        """
        values = self.values[np.isfinite(self.values)]
        floor = np.median(values) - _OUTLIER * _spread(values)
        old, recent = self._history[:-_RECENT], self._history[-_RECENT:]
        kept = [x for x in old if np.median(self.mover.values(x.outputs)) > floor]
        self._history = kept + recent

    def learn(self, beta: float, count: int) -> None:
        """Train the emulator, and solve at `count` batches drawn from its posterior.

        That posterior is tempered to `beta`. The new solves give the new `error`.
        """
        self._log_weights += (beta - self.beta) * _finite(self.values)
        self.beta = beta
        self._train()
        mover, errors = self.mover, []
        particles = self.chosen()[0]
        for _ in range(2):
            preconditioner = mover.preconditioner(self.weights, beta, [particles])
            particles = mover.move(self.weights, beta, preconditioner, particles, 3)
        for index in range(count):
            if index:
                particles = self.chosen(0.7).inputs
                particles = mover.move(self.weights, beta, preconditioner, particles, 4)
            self._take(self._solve(particles))
            errors.append(self._log_weights)
        self.error = _spread(np.concatenate(errors))

    @property
    def particles(self) -> np.ndarray:
        return self._history[-1].inputs

    def chosen(self, share: float = SHARE) -> Solves:
        """Return the latest batch, resampled towards the true posterior."""
        rows = resample(self.rng, self._log_weights, share)
        return Solves(*(part[rows] for part in self._history[-1]))

    def restart(self, solves: Solves) -> None:
        """Forget all solves but these, as when the solver has changed."""
        self._history.clear()
        self._take(solves)

    def _solve(self, particles: np.ndarray) -> Solves:
        return self.corrected(self._batches.solve(particles, self._is_coarse))

    def corrected(self, solves: Solves) -> Solves:
        """Return the solves with any correction of the coarse solver's error added."""
        if not self.correction:
            return solves
        shift = self.mover.outputs(self.correction, solves.inputs)
        return solves._replace(outputs=solves.outputs + shift)

    def _take(self, solves: Solves) -> None:
        """Add a batch to the history, and weight it by the emulator's errors there."""
        self._left -= len(solves.inputs)
        self._history.append(solves)
        self.values = self.mover.values(solves.outputs)
        if np.isfinite(self.values).sum() < max(self.size // 16, 4):
            raise UnsuitedError("Nearly all solves of a batch failed.")
        errors = np.zeros(len(self.values))
        if self.weights:
            emulated = self.mover.outputs(self.weights, solves.inputs)
            errors = _finite(self.values) - _finite(self.mover.values(emulated))
            errors *= self.beta
        self._log_weights = np.where(np.isfinite(self.values), errors, -np.inf)

    def _train(self, steps_a_solve: int = 1) -> None:
        inputs, outputs = map(np.vstack, zip(*self._history, strict=True))
        is_used = np.isfinite(outputs).all(axis=1)
        steps = int(np.clip(steps_a_solve * is_used.sum(), _MIN_STEPS, _MAX_STEPS))
        self.weights = self.fit(Solves(inputs[is_used], outputs[is_used]), steps)

    def fit(self, solves: Solves, num_steps: int) -> Weights:
        """Fit an emulator to these solves, as a stage that a checkpoint stores."""
        importance = self.mover.importance(self.chosen().outputs)
        rng = np.random.default_rng(self.rng.integers(2**31))

        def compute(_: object) -> dict[str, np.ndarray]:
            relevance = self._batches.relevance
            weights = fit_emulator(rng, solves, importance, relevance, num_steps)
            return {str(i): each for i, each in enumerate(weights)}

        arrays = self._pilots.fitted("an emulator", compute)
        return tuple(arrays[str(index)] for index in range(len(arrays)))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, neginf=0)


def _spread(errors: np.ndarray) -> float:
    """Estimate a standard deviation from the quartiles, so that no outlier moves it."""
    low, high = np.quantile(errors[np.isfinite(errors)], [0.25, 0.75])
    return float(high - low) / 1.35
