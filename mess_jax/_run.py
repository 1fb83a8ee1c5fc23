"""Take one checked request from its plan to its result."""

import contextlib
import dataclasses
import functools

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.callbacks import original_errors
from mess_jax._base.trees import take
from mess_jax._fit_reference import fit_reference
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._kernel.options import DEFAULT_NUM_PROPOSALS
from mess_jax._moves.plan import Plan, plain_plan, why_unused
from mess_jax._moves.reference import make_source
from mess_jax._moves.sources import Source
from mess_jax._planning.evidence import estimate_evidence
from mess_jax._planning.other_data import check_plan
from mess_jax._planning.planner import plan_run
from mess_jax._results import advice
from mess_jax._results.estimates import summarize_sums
from mess_jax._results.report import Ending, report
from mess_jax._results.result import Result
from mess_jax._results.stopping import Stopping
from mess_jax._running.averages import Averaging, empty_sums, read_sums, split_sums
from mess_jax._running.groups import Job, chain_keys, new_key
from mess_jax._running.pooled import runner_for
from mess_jax._running.progress import Progress
from mess_jax._running.record import Draws, Schedule, Snapshot
from mess_jax._running.recording import Watching
from mess_jax._running.request import Request
from mess_jax._running.starts import equip, keyed_draws, start_chains
from mess_jax._storage.checkpoint import Checkpoint
from mess_jax._storage.directory import Directory
from mess_jax._storage.journal import Journal
from mess_jax.likelihoods.ledger import present_task


class Run:
    """One attempt at a call of `sample`, which fills `draws` as its chains advance."""

    def __init__(
        self,
        request: Request,
        draws: Draws,
        directory: Directory | None,
        is_shown: bool,
    ) -> None:
        self._request, self._draws, self._is_shown = request, draws, is_shown
        self._directory, self._store = directory, directory and Checkpoint(directory)
        size, count = tree_size(request.prior.mean), draws.logdensity.size
        self._watching = Watching(request.recorder, size, count)

    @functools.cached_property
    def _keys(self) -> tuple[jax.Array, jax.Array]:
        """Return a key for the starts, and one for a fit."""
        start_key, fit_key = jax.random.split(self._request.rng_key)
        return start_key, fit_key

    def complete(self) -> Result:
        """Load or make the plan, run the chains, and return the checked result."""
        request, store = self._request, self._store
        stored = store.load(self._draws) if store else None
        if store and stored and request.plan is not None:
            (plan, num_warmup), snapshot = store.load_plan(), stored
        elif isinstance(request.plan, str):
            journal = Journal(self._directory)
            plan, snapshot, num_warmup = plan_run(request, journal, self._is_shown)
        else:
            plan = self._given_plan()
            plan, snapshot = (plan, stored) if stored else self._start(plan)
            num_warmup = plan.num_warmup
        self._heed_options(plan)
        step, program = plan.bind(request.model), request.program
        chains, sums = split_sums(snapshot.chains)
        if not chains.carried:
            carry_key = new_key(numpy_rng(request.rng_key, 2), request.rng_key)
            chains = equip(program, request.prior, step, chains, carry_key)
        if (function := request.expectations) is not None:
            step = Averaging(step, function)
            sums = sums or empty_sums(function, request.num_chains, num_warmup)
        chains = chains._replace(carried=chains.carried | sums)
        snapshot = snapshot._replace(chains=chains)
        recorder = self._watching if request.recorder.front else request.recorder
        bound = plan.sweep.max_evaluations
        job = Job(program, request.prior, step, recorder, bound)
        schedule = Schedule(
            request.num_chains, request.num_samples, num_warmup, plan.thin
        )
        # Warn now, and not after a run that may take minutes.
        advice.warn(*plan.warnings)
        stopping = Stopping(request, self._draws)
        ending = self._advance(job, plan, schedule, snapshot, stopping)
        snapshot, is_interrupted = ending.snapshot, ending.is_interrupted
        if stopping.is_met:
            schedule = dataclasses.replace(schedule, num_samples=stopping.next_check)
        result, is_doubtful = report(request, plan, schedule, self._draws, ending)
        if function is not None:
            totals, count = read_sums(snapshot.chains), request.num_superchains
            result.expectations = summarize_sums(totals, function.like, count)
        if request.evidence and not is_interrupted:
            snapshot = snapshot._replace(chains=split_sums(snapshot.chains)[0])
            self._add_evidence(result, plan, snapshot, is_doubtful)
        if program.likelihood.has_pool:
            result.pool = present_task().usage
        return result

    def _heed_options(self, plan: Plan) -> None:
        """Warn if an earlier release planned this run without regard to its options."""
        request = self._request
        is_unheeded = request.plan == "auto" and request.allows_other_moves
        if is_unheeded and (unused := why_unused(plan, request.options, None)):
            advice.warn(advice.about_old_options(unused.cause))

    def _add_evidence(
        self, result: Result, plan: Plan, snapshot: Snapshot, is_doubtful: bool
    ) -> None:
        if self._directory:
            self._directory.flush()
        try:
            with original_errors():
                result.evidence, count, messages = estimate_evidence(
                    self._request, plan, snapshot, self._directory, self._is_shown
                )
        except KeyboardInterrupt:
            advice.warn("The evidence was interrupted: the result has the draws alone.")
            return
        result.num_evaluations = (result.num_evaluations or 0) + count
        if is_doubtful:
            messages.append(
                "The evidence leaves out any part of the posterior that the chains "
                "missed, so it may be too low. Heed the warning about their mixing."
            )
        advice.warn(*messages)

    def _given_plan(self) -> Plan:
        """Return the user's plan, or else the plain kernel as a plan.

        Any options, reference, thinning and warm-up that the user set replace the
        plan's own. A reference that is given as the name of a method is fitted here.
        """
        request, plan = self._request, self._request.plan
        reference = request.reference
        if self._store and plan is None:
            reference = self._store.load_reference() or reference
        if not isinstance(plan, Plan):
            plan = plain_plan(request.prior.mean)
        if isinstance(reference, str):
            starts = request.starts
            start = None if starts is None else request.model.unravel(starts[0])
            # Only the moment fit runs chains, and so has a use for M.
            size = (
                request.options.get("num_proposals") if reference == "moments" else None
            )
            reference = fit_reference(
                self._keys[1],
                request.program.likelihood,
                prior=request.prior,
                method=reference,
                initial_position=start,
                num_proposals=size or DEFAULT_NUM_PROPOSALS,
                progress=self._is_shown,
            )
        lengths = request.thin, request.num_warmup
        return plan.overridden(request.options, reference, *lengths)

    def _start(self, plan: Plan) -> tuple[Plan, Snapshot]:
        """Start the chains for a given plan, which may have been made for other data.

        Return the plan, with any warning about that, and the chains' first state.
        """
        request, snapshot, count = self._request, None, 0
        if request.plan is not None and request.reference is None:
            plan, snapshot, count = check_plan(request, plan, self._is_shown)
        snapshot = snapshot or self._usual_start(plan)
        snapshot = snapshot._replace(chains=snapshot.chains._replace(carried={}))
        return plan, snapshot._replace(evaluations=snapshot.evaluations + count)

    def _usual_start(self, plan: Plan) -> Snapshot:
        """Start the chains at the user's starts, the plan's, or else random draws."""
        request = self._request
        # Under a plan, random starts come from the prior and not from the fit, so that
        # they can reach a mode that the fit has missed.
        source = Source(request.prior)
        if request.plan is None:
            source = make_source(request.prior, plan.reference).like(request.prior.mean)
        starts = request.starts
        count = request.num_superchains or request.num_chains
        if starts is None and plan.starts is not None:
            starts = np.asarray(plan.starts, request.prior.dtype)[:count]
        program, most = request.program, request.allowance
        draw = keyed_draws(program, source, self._keys[0])
        snapshot = start_chains(program, request.prior, draw, count, starts, most)
        members = np.arange(request.num_chains) % count
        snapshot = snapshot._replace(chains=take(snapshot.chains, members))
        advice.warn(*advice.about_repeats(request, snapshot, 1))
        return snapshot

    def _advance(
        self,
        job: Job,
        plan: Plan,
        schedule: Schedule,
        snapshot: Snapshot,
        stopping: Stopping,
    ) -> Ending:
        """Run the chains until the schedule ends or the target is met.

        They stop earlier at Ctrl-C, or if the evaluations run out.
        """
        store, draws, watched = self._store, self._draws, self._watching.positions
        stopping.update(schedule.draws_before(snapshot.step))
        if stopping.is_met or snapshot.step >= schedule.num_steps:
            # Write nothing, since the directory may be read-only.
            return Ending(snapshot, False, bool(store), 0, watched)
        if store:
            store.begin(plan, schedule, snapshot)
            store.save(schedule, snapshot, draws)
        present_task().ledger.forget_all()
        rng_key, count = self._request.rng_key, schedule.num_chains
        keys = chain_keys(numpy_rng(rng_key, 1), rng_key, count)
        runner = runner_for(job)(job, keys, schedule, draws, snapshot.chains)
        runner.pause = schedule.steps_for(stopping.next_check)
        chunks = runner.chunks(snapshot, self._request.allowance)
        # Check that float32 is precise enough after the warm-up, and before any draw is
        # saved.
        has_draws = schedule.draws_before(snapshot.step)
        is_unchecked = self._request.can_widen and not has_draws
        method, is_interrupted = plan.sweep.method, False
        label = method.name[0].upper() + method.name[1:]
        expected = schedule.steps_for(stopping.forecast)
        progress = Progress(snapshot.step, expected, self._is_shown, label)
        with contextlib.closing(progress), contextlib.closing(chunks):
            try:
                runner.groups.compile()
                progress.restart_clock()
                for snapshot in chunks:
                    if is_unchecked and schedule.draws_before(snapshot.step):
                        chains = snapshot.on_host().chains
                        found = chains, chains.value.rounded, snapshot.evaluations
                        self._request.require_enough_digits(*found)
                        is_unchecked = False
                    if store:
                        store.save(schedule, snapshot, draws)
                    if (totals := snapshot.totals).steps:
                        progress.remark(method.cost(totals.rounds / totals.steps))
                    stopping.update(schedule.draws_before(snapshot.step))
                    runner.pause = schedule.steps_for(stopping.next_check)
                    progress.update(
                        snapshot.step, schedule.steps_for(stopping.forecast)
                    )
                    if stopping.is_met:
                        break
            except KeyboardInterrupt:
                is_interrupted = True
        unused = runner.unused_evaluations
        return Ending(snapshot.on_host(), is_interrupted, bool(store), unused, watched)
