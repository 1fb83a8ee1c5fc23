"""Chains that start from the prior, try out sweeps, and serve as the warm-up."""

import contextlib
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._base.tracing import remembered
from mess_jax._base.trees import stack, take
from mess_jax._base.work import ROUND_WORK, count_work
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._fitting.weights import LogWeights, Weights
from mess_jax._moves.base import Chain, Move
from mess_jax._moves.sources import Source
from mess_jax._planning.budget import Budget
from mess_jax._planning.windows import MAX_DRAWS, Window
from mess_jax._results import advice
from mess_jax._running.chains import Job, Runner, numpy_keys
from mess_jax._running.progress import Progress
from mess_jax._running.record import Schedule, Snapshot, allocate_draws
from mess_jax._running.recording import RowRecorder
from mess_jax._running.request import Request
from mess_jax._running.starts import equip, keyed_draws, start_chains, with_room
from mess_jax._storage.journal import Journal, Stage

_CHUNK_WORK = 1e9
_WATCHED = 1024  # entries of the position
_work_of = remembered(count_work)


class Phase(NamedTuple):
    """A window that a warm-up asks for."""

    sweep: Move
    num_steps: int
    # Of flat positions, and of what `Step.observe` gives, along their last axes.
    summarize: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda x, _: x[..., :0]
    chains: Chain | None = None  # to go on from, if not the trial's own
    max_draws: int = MAX_DRAWS
    is_judged: bool = True  # or else the next phase follows at once
    is_continued: bool = False  # whether the chains already carry what the sweep needs
    tuning: dict[str, Any] | None = None  # to be carried in place of the defaults


class Pilots:
    """`chains` are those from which a new candidate sets out.

    The `searches` run while the first sweep is being compiled, and move some of its
    pilots to the peaks that they find.
    """

    def __init__(
        self,
        request: Request,
        budget: Budget,
        journal: Journal,
        progress: Progress,
        chains: Chain | None = None,
    ) -> None:
        self.request, self.budget = request, budget
        self._journal, self.progress = journal, progress
        self.rng = numpy_rng(request.rng_key)
        self.notes: dict[str, str] = {}  # for the plan's reasons, by their topic
        self.searches: list[Callable[[Pilots], list[np.ndarray]]] = []
        self.peaks: list[np.ndarray] = []  # in standard normals
        self._bind = functools.lru_cache(4)(lambda move: move.bind(request.model))
        self._watched = _choose_entries(request.prior.mean)
        self.chains = chains or self.recorded("starts", self._start).snapshot.chains
        self.num_chains = len(self.chains.point.position)

    @property
    def num_spare(self) -> int:
        """How many may be moved to a peak: half, but none at a start of the user's."""
        given = 0 if self.request.starts is None else len(self.request.starts)
        return min(self.num_chains // 2, self.num_chains - given)

    def new_key(self) -> jax.Array:
        data, kind = numpy_keys(self.rng, self.request.rng_key, 1)
        return jax.random.wrap_key_data(data[0], impl=kind)

    def equipped(self, sweep: Move, chains: Chain) -> Chain:
        """The chains, with a fresh draw of what the sweep carries."""
        program, prior = self.request.program, self.request.prior
        return equip(
            program, prior, self._bind(sweep), chains, self.new_key(), self.rng
        )

    def run(self, phase: Phase, evaluation_work: float) -> Window:
        """Take about that many steps, or as many as the budget permits."""
        request, budget, step = self.request, self.budget, self._bind(phase.sweep)
        thin = 1 << ((phase.num_steps - 1) // phase.max_draws).bit_length()
        schedule = Schedule(self.num_chains, -(-phase.num_steps // thin), 0, thin)
        size = self.chains.point.position.shape[1]

        def keep(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            summaries = phase.summarize(rows[..., :size], rows[..., size:])
            return rows[..., self._watched], summaries

        first = Snapshot(0, phase.chains or self.chains)
        if not phase.is_continued:
            room = with_room(request.program, request.prior, step, first.chains)
            first = Snapshot(0, room)

        def meanwhile(*rows_and_keys: Any) -> None:
            nonlocal first
            if not phase.is_continued:
                chains = self._at_peaks(first.chains._replace(carried={}))
                first = Snapshot(0, self.equipped(phase.sweep, chains))
                request.recorder.compile(*rows_and_keys)  # for the run, if this wins

        recorder = RowRecorder(keep, request.program.row_like(step, first.chains))
        shape = self.num_chains, schedule.num_samples
        draws = allocate_draws(request.program.chain_like, recorder.like, *shape)
        job = Job(
            request.program,
            request.prior,
            step,
            recorder,
            phase.sweep.max_evaluations,
            uses_numpy=True,
        )
        keys = numpy_keys(self.rng, request.rng_key, self.num_chains)
        runner = Runner(job, keys, schedule, draws, first.chains)
        runner.compile(meanwhile)
        if phase.tuning:
            first = Snapshot(0, _tuned(first.chains, phase.tuning))
        watched, summaries = draws.samples
        arrays = {
            "draws": watched,
            "logdensity": draws.logdensity,
            "summaries": summaries,
        }

        # A Python function may take any time, so its first chunk is one step.
        most = phase.sweep.max_evaluations(8) * evaluation_work * self.num_chains
        length = 1 if request.program.calls_python else int(1 + _CHUNK_WORK / most)

        def stage_at(snapshot: Snapshot) -> Stage:
            count = schedule.draws_before(snapshot.step)
            return Stage(snapshot, {k: x[:, :count] for k, x in arrays.items()}, {})

        def compute(stored: Stage | None) -> Iterator[Stage]:
            for name, array in stored.arrays.items() if stored else ():
                arrays[name][:, : array.shape[1]] = array
            yield (stored := stored or stage_at(first))
            chunks = runner.chunks(stored.snapshot, budget.evaluations_left, length)
            with contextlib.closing(chunks):
                for snapshot in chunks:
                    yield stage_at(snapshot)
                    self.progress.update(budget.num_steps + snapshot.step)

        self.progress.extend(budget.num_steps + schedule.num_steps)
        last, made, _ = self.recorded(
            f"{phase.num_steps} steps of {phase.sweep}", compute
        )
        steps = max(last.totals.steps, 1)
        evaluations = max(last.evaluations / steps, 1)
        work = evaluation_work * evaluations
        if not request.program.likelihood.simulator:  # of which only the solves count
            draw, advance = (_work_of(each.jaxpr) for each in runner.trace())
            work += ROUND_WORK * last.totals.rounds / steps
            work += max(
                (draw / runner.block_size + advance) / runner.width - evaluation_work, 0
            )
        budget.num_steps += last.step
        budget.work += work * steps
        budget.is_exhausted |= last.step < schedule.num_steps
        divergent = last.totals.divergent / steps
        return Window(
            **made,
            thin=thin,
            evaluations=evaluations,
            work=work,
            divergent=divergent,
            chains=last.on_host().chains,
        )

    def recorded(
        self, label: str, compute: Callable[[Stage | None], Iterator[Stage]]
    ) -> Stage:
        """The last stage that `compute` yields, or that a checkpoint has of it."""
        stage = self._journal.replay(label, compute)
        self.budget.evaluations += stage.snapshot.evaluations
        return stage

    def stage(self, arrays: dict[str, Any], evaluations: int, **facts: Any) -> Stage:
        """For work that leaves the chains where they are."""
        return Stage(Snapshot(0, self.chains, evaluations=evaluations), arrays, facts)

    def fitted(
        self, label: str, fit: Callable[[Counter], dict[str, Any]]
    ) -> dict[str, Any]:
        """The arrays of a fit that may make half of the evaluations that are left."""

        def compute(_: Stage | None) -> Iterator[Stage]:
            counter = Counter(
                self.budget.evaluations_left / 2,
                lambda spent: self.progress.note(f"{label}, {spent:,} evaluations"),
            )
            self.progress.note(label)
            try:
                stage = self.stage(fit(counter), counter.spent)
            except UnsuitedError as error:
                stage = self.stage({}, counter.spent, failure=error.reason)
            except np.linalg.LinAlgError:
                stage = self.stage({}, counter.spent, failure="A factorisation failed.")
            yield stage

        _, arrays, facts = self.recorded(label, compute)
        if facts:
            raise UnsuitedError(facts["failure"])
        return arrays

    def counted(self, weights: Weights, allowance: float) -> LogWeights:
        """The weights, charged to the budget, until they have taken `allowance`.

        A checkpoint keeps those of a Python function. Others are quickly made again.
        """
        budget, counter = self.budget, Counter(allowance)

        def log_weights(rows: np.ndarray) -> np.ndarray:
            def compute(stored: Stage | None) -> Iterator[Stage]:
                logs = stored.arrays["logs"] if stored else np.zeros(0)
                yield self.stage({"logs": logs}, weights.cost(len(logs)))
                while (done := len(logs)) < len(rows):
                    batch = rows[done : done + weights.batch_size]
                    logs = np.append(logs, weights(batch))
                    yield self.stage({"logs": logs}, weights.cost(len(logs)))

            counter.spend(count := weights.cost(len(rows)))
            budget.work += count * budget.particle_work
            self.progress.note(f"particles, {budget.evaluations:,} evaluations")
            if not self.request.program.calls_python:
                budget.evaluations += count
                return weights(rows)
            label = f"particles {zlib.crc32(rows.astype(np.float32).tobytes())}"
            return self.recorded(label, compute).arrays["logs"]

        return log_weights

    def _at_peaks(self, chains: Chain) -> Chain:
        """The spare ones go there. If a peak has a mode of its own, they will stay."""
        searches, self.searches = self.searches, []
        self.peaks += (peaks := [x for search in searches for x in search(self)])
        if len(peaks) < 2 or not (count := self.num_spare):
            return chains
        request = self.request
        program, prior = request.program, request.prior
        self.notes["peaks"] = f"{count} pilots started at {len(peaks)} peaks."

        def compute(_: Stage | None) -> Iterator[Stage]:
            places = (program.from_white(prior, x.astype(prior.dtype)) for x in peaks)
            found = [
                program.evaluate(prior, x) for x in itertools.islice(places, count)
            ]
            own = (take(chains, i) for i in range(self.num_chains - count))
            moved = stack([*own, *(found[i % len(found)] for i in range(count))])
            yield Stage(Snapshot(0, moved, evaluations=len(found)), {}, {})

        return self.recorded("peaks", compute).snapshot.chains

    def _start(self, _: Stage | None) -> Iterator[Stage]:
        request, count = self.request, self.budget.num_pilots
        program, prior = request.program, request.prior
        if self._journal.earlier is not None:
            yield Stage(Snapshot(0, self._journal.earlier.chains), {}, {})
            return
        rng = np.random.default_rng(self.rng.bit_generator.seed_seq.spawn(1)[0])  # type: ignore[attr-defined]

        def draw(numbers: np.ndarray) -> np.ndarray:
            if prior.num_normals is None:
                key = jax.random.fold_in(request.rng_key, 2**31)
                return keyed_draws(program, Source(prior), key)(numbers)
            white = rng.standard_normal((len(numbers), prior.num_normals))
            return program.for_rows(
                program.from_white, (prior,), white.astype(prior.dtype)
            )

        most = self.budget.evaluations_left / 2
        snapshot = start_chains(program, prior, draw, count, request.starts, most)
        advice.warn(*advice.about_repeats(request, snapshot, 1))
        yield Stage(snapshot, {}, {})


def _tuned(chains: Chain, tuning: dict[str, Any]) -> Chain:
    carried = {
        name: np.broadcast_to(tuning.get(name, array), array.shape).astype(array.dtype)
        for name, array in chains.carried.items()
    }
    return chains._replace(carried=carried)


def _choose_entries(position: Any) -> np.ndarray:
    """An equal share of each array, so that no intercept is lost beside a field."""
    sizes = [leaf.size for leaf in jax.tree.leaves(position)]
    share, rng = max(_WATCHED // len(sizes), 1), np.random.default_rng(0)
    # At random, since an even spacing could fall in step with a grid's rows.
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return np.sort(np.hstack([rng.permutation(part)[:share] for part in parts]))
