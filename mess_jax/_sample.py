"""`sample`, which plans and runs the chains, and `make_plan`, which only plans."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax

from mess_jax._attempts import attempt
from mess_jax._base.arrays import LogDensityFn, PyTree
from mess_jax._checks import Default, check_request
from mess_jax._kernel.options import reject_unknown
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference
from mess_jax._planning.planner import plan_run
from mess_jax._results import advice
from mess_jax._results.result import Result, narrowed
from mess_jax._run import Run
from mess_jax._running.numerics import Numerics
from mess_jax._running.record import Schedule, allocate_draws
from mess_jax._running.request import PLANNERS, Request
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
    num_samples: int | None = None,
    target_ess: float | None = None,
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
        As for `mess`. The options are `num_proposals`, `transition`, `solver`,
        `epsilon` and `max_rounds`.
    plan
        How to choose the sampler. If it is not given, it is "auto", unless the call
        sets the sampler by hand with one of the kernel's options or a `reference`. It
        is then None, except under a hierarchical prior or ``evidence=True``, which
        always need a plan.

        - "auto" chooses the moves, the thinning and the warm-up from pilot runs, so
          that the draws converge. It takes Hamiltonian paths where the likelihood has
          a gradient and the paths are worth their cost. If the call sets one of the
          kernel's options or a `reference`, it chooses among the kinds of ellipses
          that can use them.
        - "ellipses" does the same with the paper's step alone, and never
          differentiates the likelihood.
        - None runs the plain kernel, with 500 steps of warm-up and no thinning.
        - A `Plan` is followed as it is, except that any `thin`, `num_warmup`,
          `reference` or options in the call replace its own. Arguments that the plan
          has no use for are refused.
    max_evaluations
        A cap on the evaluations of the likelihood, planning included.
    num_samples
        The draws kept for each chain, after thinning; 1,000 by default. Under
        `target_ess` it is the most that a chain keeps, and by default grows with that.
    target_ess
        End the run once R-hat passes, and every scalar that is kept has this effective
        sample size, in its bulk and in its tails. It is 400 by default for a planned
        run on an executor, unless `num_chains` or `num_samples` is given.
    num_chains
        The number of independent chains, at most 65,536. By default it is 4, or as many
        as `initial_positions` has, or for a planned run on an executor as many as keep
        its workers busy.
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
        A fit to the posterior from which to draw the ellipses: what `fit_reference`
        returned, or the name of one of its methods. Under the plain kernel, the starts
        are drawn from the fit too.
    evidence
        Whether to estimate the marginal likelihood after the run, which must be
        planned. The likelihood counts exactly as it is written, constants and all.
    expectations
        A JAX function of the position, whose mean and standard deviation are taken over
        every step after the warm-up, kept or not.
    checkpoint
        A directory in which the run is saved as it goes. The same call resumes it, and
        a larger `num_samples` or `target_ess` extends it.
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
        # Making the schedule raises at once if the run would be too long.
        Schedule(*shape, request.num_warmup or 0, request.thin or 1)
        like = request.program.chain_like, request.recorder.like
        draws = allocate_draws(*like, *shape)
        directory = None if checkpoint is None else Directory(checkpoint, request)
        with directory.opened() if directory else contextlib.nullcontext():
            result = Run(request, draws, directory, progress).complete()
        return narrowed(result, own) if request.numerics.is_widened else result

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
    """Make a plan for long runs of `sample` or `mess`.

    Unless `max_evaluations` is set, it plans for a longer run than ``plan="auto"``
    does, and so spends more on trying other methods.

    Parameters
    ----------
    rng_key, loglikelihood_fn, mean, cov, prior, reference, progress, **options
        As for `sample`.
    num_chains, num_warmup, thin, initial_position, initial_positions
        As for `sample`.
    moves
        "auto" or "ellipses", as for the argument `plan` of `sample`.
    max_evaluations
        A cap on the evaluations of the likelihood in the whole job, sampling included.
        Planning takes at most 40% of them.

    Returns
    -------
    Plan
        The plan, to be passed as the argument `plan` of `sample` or `mess`.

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
