"""The whole job in one call."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._attempts import attempt
from mess_jax._base.arrays import LogDensityFn, PyTree, tree_size
from mess_jax._base.callbacks import original_errors
from mess_jax._base.trees import take
from mess_jax._checks import Default, check_request
from mess_jax._fit_reference import fit_reference
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._kernel.options import DEFAULT_NUM_PROPOSALS, reject_unknown
from mess_jax._moves.plan import Plan, plain_plan, why_unused
from mess_jax._moves.reference import Reference, make_source
from mess_jax._moves.sources import Source
from mess_jax._planning.evidence import estimate_evidence
from mess_jax._planning.other_data import check_plan
from mess_jax._planning.planner import plan_run
from mess_jax._results import advice, export, screening
from mess_jax._results.estimates import summarize_sums
from mess_jax._results.result import Result, narrowed
from mess_jax._running.averages import Averaging, empty_sums, read_sums, split_sums
from mess_jax._running.chains import Job, Runner, chain_keys
from mess_jax._running.numerics import Numerics, OutgrownError, is_too_coarse
from mess_jax._running.progress import Progress
from mess_jax._running.record import Draws, Schedule, Snapshot, allocate_draws
from mess_jax._running.recording import Watching
from mess_jax._running.request import PLANNERS, Request
from mess_jax._running.starts import equip, keyed_draws, start_chains
from mess_jax._storage.checkpoint import Checkpoint
from mess_jax._storage.directory import Directory, how_begun
from mess_jax._storage.journal import Journal
from mess_jax.likelihoods.base import Posterior


def sample(
    rng_key: jax.Array,
    loglikelihood_fn: LogDensityFn | Posterior,
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    plan: Plan | str | Default | None = Default.NOT_GIVEN,
    max_evaluations: int | None = None,
    num_samples: int = 1000,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    initial_position: PyTree = None,
    initial_positions: PyTree = None,
    transform: Callable[[PyTree], PyTree] | None = None,
    reference: Reference | str | None = None,
    evidence: bool = False,
    expectations: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Draw from a posterior with a Gaussian prior, on all cores or devices.

    The same key gives the same draws. Ctrl-C returns those made so far. A
    `SamplingWarning` says when they should not be trusted, and what to do.

    Parameters
    ----------
    rng_key
        A JAX key.
    loglikelihood_fn, mean, cov, prior, **options
        As for `mess`: `num_proposals`, `transition`, `solver`, `epsilon`, `max_rounds`.
    plan
        How to choose the sampler. If it is not given, it is "auto", unless the call
        sets the sampler by hand with one of the kernel's options or a `reference`. It
        is then None, except under a hierarchical prior or ``evidence=True``, which
        always need a plan.

        - "auto" chooses the moves, the thinning and the warm-up from pilot runs, so
          that the draws converge. It takes Hamiltonian paths where the likelihood has
          a gradient and they pay. Beside one of the kernel's options or a `reference`,
          it chooses among the kinds of ellipses that can use them.
        - "ellipses" does the same with the paper's step alone, and never
          differentiates the likelihood.
        - None runs the plain kernel, with 500 steps of warm-up and no thinning.
        - A `Plan` is followed, with any `thin`, `num_warmup`, `reference` or options
          in place of its own. Those that it has no use for are refused.
    max_evaluations
        A cap on the evaluations of the likelihood, planning included.
    num_samples
        The draws kept for each chain, after thinning.
    num_chains
        The number of independent chains: 4, or as many as `initial_positions` has. At
        most 65,536.
    num_warmup
        The steps dropped at the start of each chain; 500 under the plain kernel.
    thin
        The steps taken for each draw kept; 1 under the plain kernel.
    initial_position
        One start for all chains. By default each starts at its own random draw, laid
        out like the prior's mean.
    initial_positions
        A start for each chain, along the first axis of every array.
    transform
        A JAX function; ``transform(position)`` is kept in place of the position.
    reference
        A fit to the posterior from which to draw the ellipses, and under the plain
        kernel the starts: what `fit_reference` returned, or the name of one of its
        methods.
    evidence
        Whether to estimate the marginal likelihood after the run, which must be
        planned. The likelihood counts exactly as it is written, constants and all.
    expectations
        A JAX function of the position, whose mean and standard deviation are taken over
        every step after the warm-up, kept or not.
    checkpoint
        A directory in which the run is saved as it goes. The same call resumes it, and
        a larger `num_samples` extends it.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    Result
        The draws, with axes (chain, draw), and whatever else was asked for.

    Examples
    --------
    >>> result = mess_jax.sample(key, jnp.sum, cov=np.ones(2))
    >>> result.samples.shape
    (4, 1000, 2)
    """
    reject_unknown(options, sample.__kwdefaults__ or ())
    arguments: dict[str, Any] = locals() | {"begun": (begun := how_begun(checkpoint))}

    def run(request: Request, own: Request) -> Result:
        shape = request.num_chains, request.num_samples
        Schedule(*shape, request.num_warmup or 0, request.thin or 1)  # may be too long
        like = request.program.chain_like, request.recorder.like
        draws = allocate_draws(*like, *shape)
        directory = None if checkpoint is None else Directory(checkpoint, request)
        with directory.opened() if directory else contextlib.nullcontext():
            result = _Run(request, draws, directory, progress).complete()
        return result if request is own else narrowed(result, own)

    return attempt(
        lambda numerics: check_request(**arguments, numerics=numerics),
        run,
        begun.numerics if begun else Numerics(),
    )


def make_plan(
    rng_key: jax.Array,
    loglikelihood_fn: LogDensityFn | Posterior,
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    moves: str = "auto",
    max_evaluations: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    initial_position: PyTree = None,
    initial_positions: PyTree = None,
    reference: Reference | str | None = None,
    progress: bool = True,
    **options: Any,
) -> Plan:
    """A plan for long runs of `sample` or `mess`.

    It tries more than ``plan="auto"`` does.

    Parameters
    ----------
    rng_key, loglikelihood_fn, mean, cov, prior, reference, progress, **options
        As for `sample`.
    num_chains, num_warmup, thin, initial_position, initial_positions
        As for `sample`.
    moves
        "auto" or "ellipses", as for the argument `plan` of `sample`.
    max_evaluations
        That of the whole job, of which planning takes at most 40%.

    Returns
    -------
    Plan
        For the argument `plan` of either.

    Examples
    --------
    >>> plan = mess_jax.make_plan(key, jnp.sum, cov=np.ones(2))
    >>> algorithm = mess_jax.mess(jnp.sum, cov=np.ones(2), plan=plan)
    """
    reject_unknown(options, make_plan.__kwdefaults__ or ())
    if not isinstance(moves, str) or moves not in PLANNERS:
        raise ValueError(
            f'Expected `moves` to be "auto" or "ellipses", got {moves!r}. With '
            '"ellipses", the plan is made of the paper\'s step alone.'
        )
    arguments: dict[str, Any] = locals() | {"plan": moves}
    plan = attempt(
        lambda numerics: check_request(**arguments, numerics=numerics),
        lambda request, _: plan_run(
            request, Journal(None), progress, is_for_reuse=True
        )[0],
        Numerics(),
    )
    advice.warn(*plan.warnings)
    return plan


class _Run:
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
        """For the starts and for a fit. The chains have the part between them."""
        start_key, _, fit_key = jax.random.split(self._request.rng_key, 3)
        return start_key, fit_key

    def complete(self) -> Result:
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
            carry_key = jax.random.fold_in(self._keys[0], 2**31)
            chains = equip(program, request.prior, step, chains, carry_key)
        if (function := request.expectations) is not None:
            step = Averaging(step, function)
            sums = sums or empty_sums(function, request.num_chains, num_warmup)
        chains = chains._replace(carried=chains.carried | sums)
        snapshot = snapshot._replace(chains=chains)
        recorder = self._watching if request.recorder.front else request.recorder
        bound = plan.sweep.max_evaluations
        job = Job(program, request.prior, step, recorder, bound, plan.uses_numpy)
        schedule = Schedule(
            request.num_chains, request.num_samples, num_warmup, plan.thin
        )
        advice.warn(*plan.warnings)  # now, and not after a run that may take minutes
        snapshot, is_interrupted = self._advance(job, plan, schedule, snapshot)
        result, is_doubtful = self._report(plan, schedule, snapshot, is_interrupted)
        if function is not None:
            totals, count = read_sums(snapshot.chains), request.num_superchains
            result.expectations = summarize_sums(totals, function.like, count)
        if request.evidence and not is_interrupted:
            snapshot = snapshot._replace(chains=split_sums(snapshot.chains)[0])
            self._add_evidence(result, plan, snapshot, is_doubtful)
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
        result.num_evaluations = snapshot.evaluations + self._request.overhead + count
        if is_doubtful:
            messages.append(
                "The evidence leaves out any part of the posterior that the chains "
                "missed, so it may be too low. Heed the warning about their mixing."
            )
        advice.warn(*messages)

    def _given_plan(self) -> Plan:
        """The user's plan, or else the plain kernel's, with the other arguments."""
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
        request, snapshot, count = self._request, None, 0
        if request.plan is not None and request.reference is None:
            plan, snapshot, count = check_plan(request, plan, self._is_shown)
        snapshot = snapshot or self._usual_start(plan)
        snapshot = snapshot._replace(chains=snapshot.chains._replace(carried={}))
        return plan, snapshot._replace(evaluations=snapshot.evaluations + count)

    def _usual_start(self, plan: Plan) -> Snapshot:
        request = self._request
        # Under a plan, a fit that hides a mode must not hide it from the starts too.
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
        self, job: Job, plan: Plan, schedule: Schedule, snapshot: Snapshot
    ) -> tuple[Snapshot, bool]:
        """Run until the schedule ends, the evaluations do, or Ctrl-C is pressed."""
        if snapshot.step >= schedule.num_steps:
            return snapshot, False  # nothing is written: the directory may be read-only
        store, draws = self._store, self._draws
        if store:
            store.begin(plan, schedule, snapshot)
            store.save(schedule, snapshot, draws)
        rng_key, count = self._request.rng_key, schedule.num_chains
        keys = chain_keys(numpy_rng(rng_key, 1), rng_key, count)
        runner = Runner(job, keys, schedule, draws, snapshot.chains)
        chunks = runner.chunks(snapshot, self._request.allowance)
        # Float32 is judged once the chains are warm, and before any draw is saved.
        has_draws = schedule.draws_before(snapshot.step)
        is_unchecked = self._request.can_widen and not has_draws
        method = plan.sweep.method
        label = method.name[0].upper() + method.name[1:]
        progress = Progress(snapshot.step, schedule.num_steps, self._is_shown, label)
        with contextlib.closing(progress), contextlib.closing(chunks):
            try:
                runner.compile()
                progress.restart_clock()
                for snapshot in chunks:
                    if is_unchecked and schedule.draws_before(snapshot.step):
                        self._require_enough_digits(snapshot.on_host())
                        is_unchecked = False
                    if store:
                        store.save(schedule, snapshot, draws)
                    if (totals := snapshot.totals).steps:
                        progress.remark(method.cost(totals.rounds / totals.steps))
                    progress.update(snapshot.step)
            except KeyboardInterrupt:
                return snapshot.on_host(), True
        return snapshot.on_host(), False

    def _require_enough_digits(self, snapshot: Snapshot) -> None:
        request, chains = self._request, snapshot.chains
        found = chains, chains.value.rounded, request.evidence
        if is_too_coarse(request.program, request.prior, *found):
            raise OutgrownError(snapshot.evaluations)

    def _report(
        self, plan: Plan, schedule: Schedule, snapshot: Snapshot, is_interrupted: bool
    ) -> tuple[Result, bool]:
        """The result, and whether the chains may have missed part of the posterior."""
        request, is_planned = self._request, self._request.plan is not None
        num_draws = min(schedule.draws_before(snapshot.step), schedule.num_samples)
        draws = self._draws.between(0, num_draws)
        messages = list(advice.about_steps(snapshot.totals, request, plan))
        messages += advice.about_rounding(snapshot)
        made = f"the result has {num_draws:,} of {schedule.num_samples:,} draws a chain"
        mixing = screening.Mixing({})
        front = request.recorder.front
        if is_interrupted:
            remedy = "A `checkpoint` allows resuming."
            remedy = "Call again to resume." if self._store else remedy
            messages.append(f"Sampling was interrupted: {made}. {remedy}")
        else:
            if num_draws < schedule.num_samples:
                messages.append(
                    f"Sampling stopped at `max_evaluations`: {made}. Raise it for more."
                )
            # Calls that disturb one another show only after they have run side by side.
            messages += advice.about_repeats(request, snapshot, request.num_chains)
            mixing = screening.screen(draws, is_planned, request.num_superchains)
            messages += screening.about_resolution(request, draws, snapshot)
            messages += advice.about_prior(request, snapshot)
            if front is not None:
                rows: Any = [*self._watching.positions, snapshot.chains.point.position]
                seen = request.recorder.split(np.vstack(rows))
                messages += front.warnings(seen, bool(plan.warnings or mixing.messages))
            if not is_planned and plan.reference is None and request.prior.white_size:
                messages += advice.about_reference(mixing.ess, snapshot.totals, request)
        advice.warn(*messages, *mixing.messages.values())
        followed = plan if is_planned else None
        likelihood = request.program.likelihood
        terms = front or likelihood.pointwise or likelihood.glm
        if terms and not request.recorder.is_whole:
            terms = export.TRANSFORMED
        count = snapshot.evaluations + request.overhead
        rest = followed, count, terms, request.num_superchains, plan.sweep.method
        result = Result(draws, plan.reference, mixing.messages, *rest)
        return result, bool(plan.warnings) or "r_hat" in mixing.messages
