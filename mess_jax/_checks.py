"""Check the arguments of `sample` and `make_plan`."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import (
    LogDensityFn,
    PyTree,
    describe,
    flatten,
    integer,
    real_tree,
    require_callable,
    require_untraced,
    tree_size,
    typed_key,
)
from mess_jax._base.stale import refresh_data
from mess_jax._base.trees import num_bytes, take
from mess_jax._fitting.weights import require_normals
from mess_jax._kernel.options import check_options, given
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.plan import Plan, why_unused
from mess_jax._moves.reference import Reference, require_gaussian
from mess_jax._planning.table import check_method
from mess_jax._results import advice
from mess_jax._running.numerics import Numerics, in_float64
from mess_jax._running.recording import AtEachStep, InUsersTerms, Recorder, Transform
from mess_jax._running.request import (
    MAX_CHAINS,
    MAX_POOLED_CHAINS,
    PLANNERS,
    USUAL_ESS,
    Request,
)
from mess_jax._running.reuse import get_program, get_recorder
from mess_jax._storage.directory import Begun
from mess_jax.likelihoods.base import Posterior, as_likelihood, unpack
from mess_jax.likelihoods.checks import check_likelihood
from mess_jax.likelihoods.ledger import present_task
from mess_jax.priors.arguments import (
    check_position,
    lined_up,
    place,
    resolve_prior,
    typical_positions,
)
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import with_padding
from mess_jax.priors.hyperpriors import WithDistributions

# `max_evaluations` must allow at least this many evaluations for each chain.
_MIN_EVALUATIONS = 25
# Under `max_evaluations`, a pool gets at most one chain for this many evaluations.
_EVALUATIONS_PER_CHAIN = 250
# By default a chain keeps this many draws. Under `target_ess`, the chains have room for
# at least 10 draws for each effective sample, and for 50 if those fit in 512 MiB.
_NUM_SAMPLES, _DRAWS_PER_SAMPLE, _ROOM_BYTES = 1000, (10, 50), 2**29


class Default(enum.Enum):
    """The default of an argument for which None has a meaning of its own."""

    NOT_GIVEN = enum.auto()

    def __repr__(self) -> str:
        return "<not given>"


def check_request(
    rng_key: jax.Array,
    loglikelihood_fn: LogDensityFn | Posterior,
    *,
    mean: PyTree,
    cov: Any,
    prior: PyTree,
    num_chains: int | None,
    initial_position: PyTree,
    initial_positions: PyTree,
    reference: Any,
    plan: Plan | str | Default | None,
    max_evaluations: int | None,
    options: dict[str, Any],
    num_samples: int | None = None,
    target_ess: float | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    transform: Transform | None = None,
    evidence: bool = False,
    expectations: Transform | None = None,
    begun: Begun | None = None,
    numerics: Numerics = Numerics(),  # noqa: B008 (it is a tuple)
    **_: object,
) -> Request:
    """Check the arguments of `sample` or `make_plan`, and collect them in a `Request`.

    Arguments that only say how to run the job, such as `progress`, are ignored. `begun`
    describes the run that the call's checkpoint already holds, if there is one.
    """
    require_untraced(rng_key, mean, cov, prior, initial_position, initial_positions)
    require_untraced(reference, plan, num_samples, target_ess)
    rng_key, target_ess = typed_key(rng_key), _check_target(target_ess)
    num_samples = None if num_samples is None else integer(num_samples, "num_samples")
    num_warmup = None if num_warmup is None else integer(num_warmup, "num_warmup", 0)
    thin = None if thin is None else integer(thin, "thin")
    has_distributions = isinstance(prior, WithDistributions) and cov is None
    if has_distributions and not isinstance(loglikelihood_fn, Posterior):
        from mess_jax._numpyro.hierarchy import NaturalHierarchy  # it needs NumPyro

        natural = lined_up(as_likelihood(loglikelihood_fn), prior)
        loglikelihood_fn, prior = NaturalHierarchy.of(natural, prior), None
    likelihood, prior = unpack(loglikelihood_fn, cov, prior)
    options = given(**options)
    resolved = resolve_prior(mean, cov, prior)
    if transform is not None:
        require_callable(transform, "transform")
    if expectations is not None:
        require_callable(expectations, "expectations")
    if isinstance(front := loglikelihood_fn, Posterior):
        transform = InUsersTerms(front, transform)
        expectations = expectations and AtEachStep(front, expectations)
        if initial_position is not None:
            initial_position = front.unconstrain(initial_position)
        if initial_positions is not None:
            initial_positions = front.unconstrain(initial_positions, has_chains=True)
    if reference is not None:
        require_gaussian(resolved)
    if not isinstance(evidence, bool | np.bool_):
        raise TypeError(f"Expected `evidence` to be True or False, got {evidence!r}.")
    if evidence and isinstance(front, Posterior):
        # This raises now, before any sampling, if the priors are not normalised.
        front.log_constant()
    if not isinstance(reference, Reference | None):
        check_method(reference)
    is_by_hand = bool(options) or reference is not None
    plan = _choose_plan(plan, is_by_hand, resolved, evidence, begun)
    _check_reference(reference, plan)
    # Earlier releases accepted options that had no effect, and planned without regard
    # to them. Their checkpoints resume as they began.
    is_old = begun is not None and begun.is_by_earlier_release
    if unused := why_unused(plan, options, reference):
        if not is_old:
            raise unused.error()
        advice.warn(advice.about_old_options(unused.cause))
    allows_other_moves = plan != "ellipses" and (is_old or not options)
    if plan is None:
        options = vars(check_options(**options))
        num_warmup = 500 if num_warmup is None else num_warmup
        thin = 1 if thin is None else thin
    if isinstance(plan, Plan):
        options = plan.functions | options
    gaussian, starts = _place_starts(resolved, initial_position, initial_positions)
    padding = plan.padding if isinstance(plan, Plan) else numerics.padding
    gaussian = with_padding(gaussian, padding)
    if numerics.is_widened:
        gaussian, starts = in_float64(gaussian), jax.device_get(in_float64(starts))
    likelihood = lined_up(likelihood, gaussian)
    if evidence:
        require_normals(gaussian)
    num_workers = (begun and begun.num_workers) or likelihood.num_workers
    # A checkpoint of an earlier release has no number of workers, and fills no pool.
    is_left_open = num_chains is None and initial_positions is None
    is_left_open &= begun is None or bool(begun.num_workers)
    fills_pool = is_left_open and num_workers > 1 and plan is not None
    if fills_pool and begun:
        num_chains = begun.num_chains
    elif fills_pool:
        num_chains = _chains_for_pool(num_workers, plan, options, max_evaluations)
    if num_chains is None:
        num_chains = 4 if initial_positions is None or starts is None else len(starts)
    if (num_chains := integer(num_chains, "num_chains")) > MAX_CHAINS:
        raise ValueError(
            f"Expected at most {MAX_CHAINS:,} chains, got {num_chains:,}. Lower "
            "`num_chains` and raise `num_samples`, or make several calls."
        )
    if fills_pool and num_samples is None and target_ess is None:
        target_ess = USUAL_ESS
    has_rows = initial_positions is not None
    if starts is not None and has_rows and len(starts) != num_chains:
        raise ValueError(
            f"Expected `initial_positions` for {num_chains} chains, got {len(starts)} "
            "along the first axis. Leave `num_chains` out, or give one for each."
        )
    if max_evaluations is not None:
        least = _MIN_EVALUATIONS * max(num_chains, 4)
        max_evaluations = integer(max_evaluations, "max_evaluations", least)
        if isinstance(reference, str) and not isinstance(plan, str):
            raise ValueError(
                f"Expected no `max_evaluations` beside reference={reference!r}, whose "
                'fit it cannot bound. Pass plan="auto", or a fitted reference.'
            )
    if isinstance(plan, Plan):
        plan.require_layout(gaussian.mean)
    refresh_data(
        likelihood, gaussian, transform, expectations, options, reference, plan
    )
    present_task().ledger.num_workers = likelihood.num_workers
    num_checks = check_likelihood(
        likelihood, typical_positions(gaussian, gaussian.mean)
    )
    program = get_program(likelihood, gaussian, options.get("transition"))
    if max_evaluations is not None:
        integer(max_evaluations, "max_evaluations", least + 2 * num_checks)
    recorder = get_recorder(transform, gaussian.mean)
    if num_samples is None:
        num_samples = _room_for(target_ess, num_chains, num_bytes(recorder.like))
    return Request(
        rng_key,
        program,
        gaussian,
        recorder,
        num_chains,
        num_samples,
        num_warmup,
        thin,
        options,
        starts,
        reference,
        plan,
        max_evaluations,
        num_checks,
        bool(evidence),
        None if expectations is None else _averaged(expectations, gaussian),
        allows_other_moves,
        numerics,
        target_ess,
        num_workers,
        fills_pool,
    )


def _chains_for_pool(
    num_workers: int, plan: object, options: dict[str, Any], cap: int | None
) -> int:
    """Return the number of chains that keeps the workers busy.

    More chains save rounds in proportion, and a larger M only by its logarithm. So each
    worker gets a chain, unless M is already set or `cap` leaves too few evaluations.
    """
    moves = plan.moves if isinstance(plan, Plan) else []
    sizes = [x.options.num_proposals for x in moves if isinstance(x, EllipseMove)]
    size = integer(options.get("num_proposals", max(sizes, default=1)), "num_proposals")
    count = num_workers // max(size, -(-num_workers // MAX_POOLED_CHAINS))
    if cap is not None:
        count = min(count, integer(cap, "max_evaluations") // _EVALUATIONS_PER_CHAIN)
    return max(count, 4)


def _check_target(target_ess: Any) -> float | None:
    if target_ess is None:
        return None
    value = np.asarray(target_ess)
    if value.shape or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(
            f"Expected `target_ess` to be a positive number, got {target_ess!r}. "
            f"{USUAL_ESS} is enough for most summaries."
        )
    return float(value)


def _room_for(target_ess: float | None, num_chains: int, draw_bytes: int) -> int:
    """Return the default `num_samples`, which is the most draws that a chain keeps."""
    least, most = (x * (target_ess or 0) for x in _DRAWS_PER_SAMPLE)
    room = min(max(_ROOM_BYTES / max(draw_bytes, 1), least), most)
    return max(_NUM_SAMPLES, math.ceil(room / num_chains))


def _choose_plan(
    plan: object, is_by_hand: bool, prior: Prior, evidence: bool, begun: Begun | None
) -> Plan | str | None:
    """Check the argument `plan`, or choose it if the user gave none.

    `is_by_hand` says that the user set one of the kernel's options or a reference.
    """
    needs_plan = "a hierarchical prior" if not prior.is_gaussian else None
    needs_plan = "evidence=True" if evidence else needs_plan
    if plan is Default.NOT_GIVEN:
        if begun is not None and begun.plan in (None, "auto") and not needs_plan:
            # Follow the checkpoint, so that the call that began a run also resumes it.
            return begun.plan
        return None if is_by_hand and not needs_plan else "auto"
    if plan is None and needs_plan:
        raise ValueError(
            f"Expected a plan beside {needs_plan}, for which the plain kernel is not "
            'enough, got plan=None. Leave `plan` out, or pass plan="ellipses".'
        )
    if isinstance(plan, Plan | None) or (isinstance(plan, str) and plan in PLANNERS):
        return plan
    raise ValueError(
        'Expected `plan` to be "auto", "ellipses", None or what `make_plan` returned, '
        f"got {plan!r}. For the plan of an earlier run, pass `result.plan`."
    )


def _check_reference(reference: object, plan: Plan | str | None) -> None:
    if plan == "ellipses" and reference == "laplace":
        raise ValueError(
            'Expected no reference="laplace" beside "ellipses", which never '
            "differentiates the likelihood. Leave the reference to the plan, or plan "
            'with "auto", which then draws ellipses from a Laplace fit.'
        )


def _averaged(function: Callable[..., PyTree], prior: Prior) -> Recorder:
    """Return a recorder for the function `expectations`, which must be real-valued."""
    recorder = get_recorder(function, prior.mean)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(recorder.like)]
    if not tree_size(recorder.like) or any(x.kind == "c" for x in dtypes):
        raise ValueError(
            "Expected `expectations` to return real numbers, got "
            f"{describe(recorder.like)} and dtypes {list(map(str, dtypes))}. Return an "
            "array or a pytree of them, with any real and imaginary parts apart."
        )
    return recorder


def _place_starts(
    prior: Prior, one: PyTree, each: PyTree
) -> tuple[Prior, np.ndarray | None]:
    """Return the prior in the layout of the starts, and the starts as flat rows.

    `one` is the argument `initial_position`, and `each` is `initial_positions`.
    """
    if one is not None and each is not None:
        raise ValueError(
            "Expected at most one of `initial_position` and `initial_positions`, got "
            "both. The first is one start for all chains; the second has one for each."
        )
    if one is not None:
        try:
            prior, position = place(prior, one, "initial_position")
        except ValueError as error:
            if not _has_chain_axis(prior, one):
                raise
            raise ValueError(
                f"{error} It looks like a start for each chain: pass those as "
                "`initial_positions`."
            ) from None
        return prior, np.asarray(flatten(position))[None]
    if each is None:
        return prior, None
    rows = check_position(each, "initial_positions")
    if (count := _count_rows(rows)) is None:
        raise ValueError(
            "Expected `initial_positions` to have the chain as the first axis of every "
            f"array, got {describe(rows)}. For one start, use `initial_position`."
        )
    first = each.iloc[0] if hasattr(each, "iloc") and each.ndim == 2 else take(rows, 0)
    place(prior, first, "initial_positions")
    flat = np.hstack([np.asarray(x).reshape(count, -1) for x in jax.tree.leaves(rows)])
    return prior.like(take(rows, 0)), flat


def _count_rows(rows: PyTree) -> int | None:
    """Return the length of the first axis that all leaves share, or else None."""
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(rows)}
    return None if len(counts) > 1 or () in counts else counts.pop()[0]


def _has_chain_axis(prior: Prior, value: PyTree) -> bool:
    rows = real_tree(value, "initial_position")
    count = _count_rows(rows)
    return count is not None and tree_size(rows) == count * tree_size(prior.mean)
