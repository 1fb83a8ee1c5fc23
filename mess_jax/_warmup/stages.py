"""Charge each stage of planning to the budget, and keep it in any checkpoint."""

import functools
import math
import time
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from mess_jax._base.errors import FAILURES, UnsuitedError, reason
from mess_jax._fitting.result import Counter
from mess_jax._fitting.weights import LogWeights, Weights
from mess_jax._moves.base import Chain
from mess_jax._results import advice
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.journal import Journal, Stage
from mess_jax._warmup.budget import Budget
from mess_jax.likelihoods.ledger import present_task

_DIVERGED = (
    "The run has taken another course than the stored one, so some stored evaluations "
    "are made again. Its draws are still right. To keep them all, resume with the same "
    "versions on the same kind of machine."
)

# Between two saves of particles, each worker takes this many batches.
_BATCHES_AT_ONCE = 2
# A stage shows the pace of evaluations if it has at least this many for each worker.
_ROUNDS_TO_TIME = 2

Arrays = dict[str, np.ndarray]


class Stages:
    """Runs the stages of planning, charges them to the budget, and stores them.

    A stage is a window of the pilot chains, a fit, or a batch of particles. A resumed
    run reads stages from its journal in place of computing them. Each stage is stored
    together with `chains`.
    """

    chains: Chain

    def __init__(
        self, request: Request, budget: Budget, journal: Journal, progress: Progress
    ) -> None:
        self.request, self.budget = request, budget
        self._journal, self.progress = journal, progress
        # Sentences for the plan's list of reasons, each under the name of its topic.
        self.notes: dict[str, str] = {}
        self._pace = 0.0  # the seconds for each evaluation, in a recent stage

    def expect(self, evaluations: float, is_least: bool) -> None:
        """Show the time that this many more evaluations will take the whole job."""
        if self._pace:
            left = self.request.allowance - self.budget.evaluations
            self.progress.expect(self._pace * min(evaluations, left), is_least)

    def recorded(
        self, label: str, compute: Callable[[Stage | None], Iterator[Stage]]
    ) -> Stage:
        """Return the next stage from the checkpoint, or else have `compute` finish it.

        `compute` gets any stored part of the stage, and yields the stage as it
        progresses. The stage's evaluations are charged to the budget either way.
        """
        began = time.monotonic()
        stage = self._journal.replay(label, compute)
        if stage.snapshot.evaluations >= self.request.num_workers * _ROUNDS_TO_TIME:
            self._pace = (time.monotonic() - began) / stage.snapshot.evaluations
        present_task().ledger.forget_all()
        if self._journal.has_diverged and "journal" not in self.notes:
            advice.warn(self.notes.setdefault("journal", _DIVERGED))
        self.budget.evaluations += stage.snapshot.evaluations
        return stage

    def stage(self, arrays: Arrays, evaluations: int, **facts: object) -> Stage:
        """Make the `Stage` that records some work which did not move the chains."""
        return Stage(Snapshot(0, self.chains, evaluations=evaluations), arrays, facts)

    @property
    def allowance_of_a_stage(self) -> float:
        """The evaluations that a fit, or the search for starts, may make."""
        return self.budget.evaluations_left / 2

    def fitted(self, label: str, fit: Callable[[Counter], Arrays]) -> Arrays:
        """Run `fit` as one stage, and return its arrays.

        Raise `UnsuitedError` if the fit fails, or runs out of its evaluations.
        """

        def compute(_: Stage | None) -> Iterator[Stage]:
            self.progress.begin(label)
            counter = Counter(self.allowance_of_a_stage, self.progress.update)
            try:
                stage = self.stage(fit(counter), counter.spent)
            except FAILURES as error:
                stage = self.stage({}, counter.spent, failure=reason(error))
            yield stage

        snapshot, arrays, facts = self.recorded(label, compute)
        self.budget.work += snapshot.evaluations * self.budget.evaluation_work
        if facts:
            raise UnsuitedError(facts["failure"])
        return arrays

    def counted(
        self, weights: Weights, known: np.ndarray, allowance: float = math.inf
    ) -> LogWeights:
        """Wrap `weights` in a function that charges each evaluation to the budget.

        The function raises `UnsuitedError` rather than exceed `allowance` evaluations.
        A row beyond the `Reach` around the `known` rows gets zero weight. A checkpoint
        keeps the weights only if the likelihood calls Python, since others are quick to
        compute again.
        """
        budget, reach = self.budget, self.request.program.reach_around(known)
        counter = Counter(allowance, self.progress.update)
        at_once = _BATCHES_AT_ONCE * weights.batch_size * self.request.num_workers

        def in_stages(rows: np.ndarray, stored: Stage | None) -> Iterator[Stage]:
            logs = stored.arrays["logs"] if stored else np.zeros(0)
            yield self.stage({"logs": logs}, weights.cost(len(logs)))
            while (done := len(logs)) < len(rows):
                logs = np.append(logs, weights(rows[done : done + at_once]))
                yield self.stage({"logs": logs}, weights.cost(len(logs)))

        @reach.limited
        def charged(rows: np.ndarray) -> np.ndarray:
            counter.spend(count := weights.cost(len(rows)))
            budget.work += count * budget.particle_work
            if not weights.calls_python:
                budget.evaluations += count
                return weights(rows)
            label = f"particles {zlib.crc32(rows.astype(np.float32).tobytes())}"
            stage = self.recorded(label, functools.partial(in_stages, rows))
            return stage.arrays["logs"]

        def log_weights(rows: np.ndarray) -> np.ndarray:
            logs = charged(rows)
            heights = np.fmax(logs - np.sum(rows**2, axis=1) / 2, -np.inf)
            reach.note(rows[heights.argmax()], heights.max())
            return logs

        return log_weights
