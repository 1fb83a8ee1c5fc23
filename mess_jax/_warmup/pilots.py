"""Chains that start from the prior, try out sweeps, and serve as the warm-up."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._moves.base import GRADIENT, Carried, Chain, Move
from mess_jax._moves.sources import Source
from mess_jax._moves.transports import Transport
from mess_jax._results import advice
from mess_jax._running.groups import Job, chain_keys, new_key
from mess_jax._running.numerics import NUM_COMPARED
from mess_jax._running.pooled import runner_for
from mess_jax._running.progress import Progress
from mess_jax._running.record import Schedule, Snapshot, allocate_draws
from mess_jax._running.recording import RowRecorder
from mess_jax._running.request import Request
from mess_jax._running.starts import equip, keyed_draws, start_chains, with_room
from mess_jax._storage.journal import Journal, Stage
from mess_jax._warmup import decisions
from mess_jax._warmup.budget import Budget
from mess_jax._warmup.modes import Modes
from mess_jax._warmup.stages import Stages
from mess_jax._warmup.windows import ARRAYS, MAX_DRAWS, Window

# The first chunk of a window has as many sweeps as should take about this much work.
_CHUNK_WORK = 1e9
# A window records about this many entries of the position at most.
_WATCHED = 1024
# A window is thinned so that its summaries hold about this many numbers at most.
_MAX_NUMBERS = 2**22
# The limit on a window's draws for each chain is never below this, however large their
# summaries are.
_LEAST_DRAWS = 32

# A function that reduces flat positions, and what `Step.observe` gives, to summaries.
Summarize = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Pilots(Stages):
    """The pilot chains, on which every recipe is fitted and tried.

    `chains` are the states from which a new recipe starts. `watched` lists the entries
    of the flat position that each window records. `horizon` is the effective sample
    size to plan for.

    A resumed run skips the code within a stored stage. So that code takes its random
    numbers from a `stream`, and never from `rng`.
    """

    def __init__(
        self,
        request: Request,
        budget: Budget,
        journal: Journal,
        progress: Progress,
        chains: Chain | None = None,
        horizon: float = decisions.ENOUGH,
    ) -> None:
        super().__init__(request, budget, journal, progress)
        self.rng, self.horizon = numpy_rng(request.rng_key), horizon
        self.watched = _choose_entries(request.prior.mean)
        self.are_from_prior = (
            request.starts is None and journal.earlier is None and chains is None
        )
        self.chains = chains or self.recorded("starts", self._start).snapshot.chains
        self._starts = self.chains
        self.num_chains, self.modes = len(self.chains.point.position), Modes(self)

    @property
    def are_at_prior_draws(self) -> bool:
        """Whether `chains` are still the draws from the prior at which they started."""
        return self.are_from_prior and self.chains is self._starts

    def brief(self, num_steps: int) -> int:
        """Shorten a window of `num_steps` sweeps, if there are many pilot chains."""
        least = min(num_steps, decisions.SHORT_WINDOW // 2)
        return max(round(num_steps * decisions.brevity(self.num_chains)), least)

    def expect_after_a_fit(self, evaluations: float) -> None:
        """Show the least time left, if the present fit takes that many evaluations."""
        steps = self.num_chains * self.brief(2 * decisions.SHORT_WINDOW)
        steps += int(self.request.num_chains * self.request.sweeps_expected(1, 1))
        self.expect(evaluations + steps, is_least=True)

    def stream(self, name: str) -> np.random.Generator:
        """Return a generator that depends only on the user's key and on `name`."""
        return numpy_rng(self.request.rng_key, zlib.crc32(name.encode()))

    @contextlib.contextmanager
    def on_a_detour(self, rng: np.random.Generator) -> Iterator[None]:
        """Interrupt a trial for other work, which takes its random numbers from `rng`.

        The other work is charged to the budget. But its sweeps do not count against
        the least number of sweeps that the interrupted trial is always allowed.
        """
        own, num_steps, self.rng = self.rng, self.budget.num_steps, rng
        try:
            yield
        finally:
            self.rng = own
            self.budget.allow_more_steps(self.budget.num_steps - num_steps)

    def new_key(self) -> jax.Array:
        return new_key(self.rng, self.request.rng_key)

    def normals(self) -> np.ndarray:
        """Return rows of standard normals that the prior maps to the chains' positions.

        A large stationary prior is slow to invert. So the normals from which the chains
        started are tried first, in case the chains have not moved.
        """
        program, prior = self.request.program, self.request.prior
        rows = self._whites(self.stream("starts"), self.num_chains)
        found = program.for_rows(program.from_white, (prior,), rows)
        if not np.array_equal(found, positions := self.chains.point.position):
            rows = program.to_standard(prior, Transport(), positions, self.new_key())
        return np.nan_to_num(np.asarray(rows, float))

    def run(
        self,
        sweep: Move,
        num_steps: int,
        chains: Chain,
        summarize: Summarize = lambda x, _: x[..., :0],
        tuning: Carried | None = None,
        evaluation_work: float | None = None,
        max_draws: int | None = None,
    ) -> Window:
        """Run a window of about `num_steps` sweeps, or as many as the budget allows.

        If the chains carry no variables beside their positions, those that the sweep
        needs are drawn first. `tuning` then replaces some of the carried variables.
        `summarize` takes flat positions and what `Step.observe` gives, and returns what
        the window should keep of them.
        """
        request, budget, size = self.request, self.budget, len(chains.point.position[0])
        program, step = request.program, sweep.bind(request.model)
        evaluation_work = evaluation_work or budget.evaluation_work
        like = with_room(program, request.prior, step, chains)

        def keep(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return rows[..., self.watched], summarize(*np.split(rows, [size], -1))

        recorder = RowRecorder(keep, program.row_like(step, like))
        room = _MAX_NUMBERS // (self.num_chains * recorder.like[1].size + 1)
        max_draws = max_draws or min(max(room, _LEAST_DRAWS), MAX_DRAWS)
        thin = 1 << ((num_steps - 1) // max_draws).bit_length()
        schedule = Schedule(self.num_chains, -(-num_steps // thin), 0, thin)
        shape = self.num_chains, schedule.num_samples
        draws = allocate_draws(program.chain_like, recorder.like, *shape)
        job = Job(program, request.prior, step, recorder, sweep.max_evaluations)
        keys = chain_keys(self.rng, request.rng_key, self.num_chains)
        runner = runner_for(job)(job, keys, schedule, draws, like)
        with runner.groups.compiling() as kept:
            if not chains.carried:
                if like.carried:
                    chains = equip(program, request.prior, step, chains, self.new_key())
                # The run's own recorder is compiled now, in case this sweep wins.
                request.recorder.compile(*kept)
        first = Snapshot(0, _with_carried(chains, tuning or {}))
        arrays = dict(zip(ARRAYS, (*draws.samples, draws.logdensity), strict=True))

        # A Python function may take any time, so its first chunk is one step.
        most = sweep.max_evaluations(8) * evaluation_work * self.num_chains
        length = 1 if program.calls_python else int(1 + _CHUNK_WORK / most)

        def stage_at(snapshot: Snapshot) -> Stage:
            count = schedule.draws_before(snapshot.step)
            return Stage(snapshot, {k: x[:, :count] for k, x in arrays.items()}, {})

        def compute(stored: Stage | None) -> Iterator[Stage]:
            for name, array in stored.arrays.items() if stored else ():
                arrays[name][:, : array.shape[1]] = array
            yield (stored := stored or stage_at(first))
            self.progress.count(stored.snapshot.step, schedule.num_steps)
            chunks = runner.chunks(stored.snapshot, budget.evaluations_left, length)
            with contextlib.closing(chunks):
                for snapshot in chunks:
                    yield stage_at(snapshot)
                    self.progress.update(snapshot.step)

        # The label keeps a resumed run from taking paths for ellipses, or the reverse.
        unit = "paths" if GRADIENT in like.carried else "steps"
        last, made, _ = self.recorded(f"{num_steps} {unit}", compute)
        steps = max(last.totals.steps, 1)
        evaluations = max(last.evaluations / steps, 1)
        rounds = max(last.totals.rounds / steps, 1)
        work = budget.work_of_a_sweep(
            runner.groups, step, evaluation_work, evaluations, rounds
        )
        budget.num_steps += last.step
        budget.work += work * steps
        budget.is_left &= last.step == schedule.num_steps
        failures = last.totals.divergent / steps, last.totals.nonfinite / steps
        rates = thin, evaluations, work, *failures
        fields: Any = *(made[x] for x in ARRAYS), *rates, last.on_host().chains, rounds
        window = Window(*fields)
        is_affordable = budget.evaluations_left > NUM_COMPARED
        if request.can_widen and window.num_steps and is_affordable:
            budget.evaluations += NUM_COMPARED
            values = window.settled.logdensity
            request.require_enough_digits(window.chains, values, budget.evaluations)
        return window

    def _whites(self, rng: np.random.Generator, count: int) -> np.ndarray:
        prior = self.request.prior
        return rng.standard_normal((count, prior.num_normals or 0)).astype(prior.dtype)

    def _start(self, _: Stage | None) -> Iterator[Stage]:
        request, count = self.request, self.budget.num_pilots
        program, prior, rng = request.program, request.prior, self.stream("starts")
        if self._journal.earlier is not None:
            yield Stage(Snapshot(0, self._journal.earlier.chains), {}, {})
            return

        def draw(numbers: np.ndarray) -> np.ndarray:
            if prior.num_normals is None:
                key = jax.random.fold_in(request.rng_key, 2**31)
                return keyed_draws(program, Source(prior), key)(numbers)
            white = self._whites(rng, len(numbers))
            return program.for_rows(program.from_white, (prior,), white)

        most = self.allowance_of_a_stage
        snapshot = start_chains(program, prior, draw, count, request.starts, most)
        advice.warn(*advice.about_repeats(request, snapshot, 1))
        yield Stage(snapshot, {}, {})


def _with_carried(chains: Chain, arrays: Carried) -> Chain:
    """Replace some of the chains' carried variables, keeping shapes and dtypes."""
    arrays = chains.carried | arrays
    carried = {
        name: np.broadcast_to(arrays[name], array.shape).astype(array.dtype)
        for name, array in chains.carried.items()
    }
    return chains._replace(carried=carried)


def _choose_entries(position: PyTree) -> np.ndarray:
    """Choose the entries of the flat position that a window records.

    Each array gets an equal share, so that an intercept is not lost beside a large
    field.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(position)]
    share, rng = max(_WATCHED // len(sizes), 1), np.random.default_rng(0)
    # Choose at random, since an even spacing could fall in step with a grid's rows.
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return np.sort(np.hstack([rng.permutation(part)[:share] for part in parts]))
