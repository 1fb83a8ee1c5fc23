"""Find a simulator's posterior by tempered SMC, and learn its outputs there.

Each round fits an emulator to the solves so far, moves particles on its posterior, and
solves at them.
"""

import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._fitting.tempering import SHARE, Tempering, resample
from mess_jax._methods.delayed_acceptance.fit import Solves, fit_emulator
from mess_jax._methods.delayed_acceptance.particles import ParticleMover
from mess_jax._methods.delayed_acceptance.solving import Batches
from mess_jax._warmup.pilots import Pilots

_MAX_PARTICLES, _MIN_BATCHES = 256, 24
_MAX_SOLVES, _MAX_NUMBERS = 24_000, 2**26  # that an emulator learns from
_RECENT = 6  # batches that are remembered while beta grows
_LOST = 4.0  # the error at which beta waits a round
_GOOD = 0.25  # and at which an emulator is finished
_OUTLIER = 20  # spreads of the log-likelihood below the latest batch
_LAST_STEPS = 2  # of training, for each solve
_MIN_STEPS, _MAX_STEPS = 1000, 40_000  # of training


class TemperedEmulator(Tempering):
    """`error` is the spread of the emulator's error in the log-likelihood."""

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
        workers = simulator.num_workers
        self.size = int(size - size % workers if size > workers else size)
        self._history: list[Solves] = []
        self._is_coarse, self.error, self._has_waited = is_coarse, np.inf, True
        self.weights: tuple = ()
        self.correction: tuple = ()  # an emulator of a coarse solver's error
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

    def refine(self) -> None:
        """Add ever more solves, until the emulator is good, or stops improving."""
        del self._history[: -_RECENT // 2]
        errors, count = [np.inf] * 3, 1
        while self._left >= self.size:
            self.learn(1.0, min(count, int(self._left // self.size)))
            errors.append(self.error)
            has_stalled = min(errors[-3:]) > 0.9 * min(errors[:-3])
            if self.error < _GOOD or (count > 4 and has_stalled):
                break
            self._forget_outliers()
            count = max(len(self._history) // (4 if self.error > _LOST else 2), 1)
        self._train(_LAST_STEPS)

    def _forget_outliers(self) -> None:
        """Batches far below the posterior cost accuracy. Nearer ones mark its edge."""
        values = self.values[np.isfinite(self.values)]
        floor = np.median(values) - _OUTLIER * _spread(values)
        old, recent = self._history[:-_RECENT], self._history[-_RECENT:]
        kept = [x for x in old if np.median(self.mover.values(x.outputs)) > floor]
        self._history = kept + recent

    def learn(self, beta: float, count: int) -> None:
        """Train, and then solve at `count` batches from the emulator's posterior."""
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
        """The latest batch, resampled towards the true posterior."""
        rows = resample(self.rng, self._log_weights, share)
        return Solves(*(part[rows] for part in self._history[-1]))

    def restart(self, solves: Solves) -> None:
        """Forget all solves but these, as when the solver has changed."""
        self._history.clear()
        self._take(solves)

    def _solve(self, particles: np.ndarray) -> Solves:
        return self.corrected(self._batches.solve(particles, self._is_coarse))

    def corrected(self, solves: Solves) -> Solves:
        if not self.correction:
            return solves
        shift = self.mover.outputs(self.correction, solves.inputs)
        return solves._replace(outputs=solves.outputs + shift)

    def _take(self, solves: Solves) -> None:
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

    def fit(self, solves: Solves, num_steps: int) -> tuple:
        """An emulator of these solves, which a checkpoint keeps."""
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
    """A standard deviation that no outlier can move."""
    low, high = np.quantile(errors[np.isfinite(errors)], [0.25, 0.75])
    return float(high - low) / 1.35
