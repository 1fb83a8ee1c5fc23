"""The warm-up's solves, in batches that use every worker and are saved as they come."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._fitting.subspace import color, leading_subspace, numpy_rng, white_size
from mess_jax._methods.delayed_acceptance.fit import Solves
from mess_jax._storage.journal import Stage
from mess_jax._warmup.pilots import Pilots
from mess_jax.likelihoods.workers import nesting_level

# The most directions of the prior that serve as an emulator's inputs.
_MAX_RANK = 256


class Batches:
    """Runs a solver at batches of particles.

    A particle holds the standard normal coordinates of a position along the prior's
    leading directions. In any other directions, the position is a draw from the prior,
    whose seed depends on the number of the batch. `is_whole` says that there are no
    other directions.
    """

    def __init__(self, pilots: Pilots) -> None:
        self._pilots, self._prior = pilots, pilots.request.prior
        self._simulator = pilots.request.program.likelihood.simulator
        self._reader = self._simulator.reader(self._prior.mean)
        self.mean = np.asarray(flatten(self._prior.mean), float)
        # Solves in a checkpoint depend on this key, so it must be the same in every
        # release.
        key = jax.random.fold_in(jax.random.split(pilots.request.rng_key, 3)[2], 2)
        rng = numpy_rng(key)
        subspace = leading_subspace(rng, self._prior, _MAX_RANK)
        directions = color(self._prior, subspace.whitened)
        sizes = np.linalg.norm(directions, axis=1)
        order = np.argsort(-sizes, kind="stable")
        self.functionals = subspace.functionals[order]
        self.directions = directions[order]
        self.is_whole = len(self.mean) <= _MAX_RANK
        # The outputs' slope along one of a field's leading directions is expected to be
        # proportional to the prior's standard deviation in that direction.
        shares = sizes[order] / sizes.max()
        self.relevance = np.ones_like(sizes) if self.is_whole else shares
        self._seed, self.number = int(rng.integers(2**31)), 0

    def positions(self, particles: np.ndarray) -> np.ndarray:
        """Return the flat positions that the particles have in the present batch."""
        rest = np.zeros((1, len(self.mean)))
        if not self.is_whole:
            rng = np.random.default_rng([self._seed, self.number])
            shape = len(particles), white_size(self._prior)
            rest = color(self._prior, rng.standard_normal(shape, np.float32))
        shifts = (particles - rest @ self.functionals.T) @ self.directions
        return (self.mean + rest + shifts).astype(self._prior.dtype)

    def solve(
        self, particles: np.ndarray, is_coarse: bool, is_new: bool = True
    ) -> Solves:
        """Run a solver at each particle.

        If the batch is not new, each particle keeps the position that it had in the
        last batch.
        """
        self.number += is_new
        solver = self._simulator.coarse if is_coarse else self._simulator.solver
        pilots, split = self._pilots, self._pilots.request.recorder.split

        def compute(stored: Stage | None) -> Iterator[Stage]:
            held: Any = stored.arrays if stored else {"inputs": particles, "rows": []}
            inputs, count = held["inputs"], len(held["rows"])
            rows = np.zeros((len(inputs), *self._reader.shape))
            rows[:count] = np.reshape(held["rows"], rows[:count].shape)

            def stage() -> Stage:
                spent = count * (not is_coarse)
                pilots.progress.update(count)
                return pilots.stage({"inputs": inputs, "rows": rows[:count]}, spent)

            pilots.progress.begin(f"a batch of {label}")
            pilots.progress.count(count, len(inputs), "solve")
            yield stage()
            points = map(split, self.positions(inputs)[count:])
            with solver.submit(points, self._reader.read, nesting_level()) as results:
                for result in results:
                    rows[count], count = result(), count + 1
                    yield stage()

        label = f"{'coarse ' * is_coarse}solves"
        snapshot, arrays, _ = pilots.recorded(label, compute)
        pilots.budget.work += snapshot.evaluations * pilots.budget.evaluation_work
        return Solves(arrays["inputs"], arrays["rows"])
