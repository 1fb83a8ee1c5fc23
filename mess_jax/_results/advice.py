"""Warnings, in plain words, about a run whose draws should not be trusted."""

import inspect
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.special

from mess_jax._base.arrays import precision_remedy, tree_size
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.trees import take
from mess_jax._moves.plan import Plan
from mess_jax._results.estimators import Convergence
from mess_jax._running.numerics import FEW_NONFINITE
from mess_jax._running.record import Snapshot, Totals
from mess_jax._running.request import Request, Standard
from mess_jax.likelihoods.ledger import afresh
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks

_MAX_R_HAT = 1.01
# The least effective sample size that any plan aims at.
_LEAST_PLANNED = 800
# The probability that chains which have mixed differ by more than is allowed.
_FALSE_ALARMS = 1e-4
# A slice counts as narrow if a step's failed rounds exceed this, on average. Each round
# is weighted by log2(1 + M), for how much it shrinks the bracket.
_NARROW = 4
# The largest spacing of floats that is accepted at a typical log-likelihood.
_MAX_ROUNDING = 0.1
# The largest difference accepted between two log-likelihoods of the same position.
_MAX_DISCREPANCY = 0.01
_USE_PLAN = ' Or let plan="auto" choose the moves and the length of the run.'
# The share of Hamiltonian paths that may diverge without a warning. A long path
# diverges now and then in the tail of any posterior.
FEW_DIVERGENT = 0.01
# An effective sample counts as expensive if it takes more steps than this.
_EXPENSIVE = 100


class SamplingWarning(UserWarning):
    """The draws are incomplete or doubtful. The message says what to do.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=mess_jax.SamplingWarning):
    ...     result = mess_jax.sample(key, jnp.sum, cov=np.ones(2))
    """


def warn(*messages: str) -> None:
    """Issue warnings that point at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mess_jax"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=level)


def about_old_options(cause: str) -> str:
    """Return the warning for an earlier release's run that ignored an option."""
    return f"The checkpoint's run goes on as it began. {cause}"


def about_steps(totals: Totals, request: Request, plan: Plan) -> Iterator[str]:
    """Yield warnings about failed slices, divergent paths and non-finite values."""
    is_gaussian = request.prior.is_gaussian
    in_float64 = precision_remedy(request.prior.dtype)
    if totals.rejected:
        remedy = "raise `max_rounds` or `num_proposals`"
        remedy = remedy if plan.sweep.is_elliptical else "look for a point mass in it"
        yield (
            f"{totals.rejected:,} of {totals.steps:,} steps found no valid point "
            "within `max_rounds`, and stayed put. Check that the "
            "likelihood always gives the same value at a position: if not, the draws "
            f"are wrong. If it does, {remedy}{in_float64}."
        )
    if totals.divergent > FEW_DIVERGENT * totals.steps:
        nan = "mend the likelihood there"
        nan = nan if is_gaussian else "add a jitter to the covariance"
        yield (
            f"{totals.divergent:,} of {totals.steps:,} Hamiltonian paths diverged, and "
            "were rejected: their energy rose steeply, or was NaN. So the chains may "
            'seldom enter some part of the posterior. Compare with plan="ellipses", '
            "whose steps cannot diverge. If the curvature is high there, as in the "
            "neck of a funnel, reparameterise the model. If the log-likelihood or its "
            f"gradient is NaN, {nan}{in_float64}."
        )
    if not is_gaussian and totals.nonfinite > FEW_NONFINITE * totals.steps:
        yield (
            f"At {totals.nonfinite:,} proposals in {totals.steps:,} sweeps, the "
            "covariance would not factorise or the log-likelihood was NaN. They were "
            "treated as impossible, which cuts off part of the posterior. Add a "
            f"jitter, or narrow the hyperprior{in_float64}."
        )
    elif is_gaussian and totals.nonfinite and request.program.likelihood.simulator:
        yield (
            f"{totals.nonfinite:,} solves failed after the warm-up: their outputs or "
            "their log-likelihood were NaN. Those positions were treated as "
            "impossible. If they are not, the draws are biased: make the solver more "
            "robust, or narrow the prior."
        )
    elif is_gaussian and totals.nonfinite:
        yield (
            f"The log-likelihood was masked, NaN or +inf at {totals.nonfinite:,} "
            "proposals, which were treated as impossible. If they are, return -inf "
            f"there. If not, the draws are biased: fix the overflow{in_float64}."
        )


def about_rounding(snapshot: Snapshot) -> Iterator[str]:
    """Yield a warning if the log-likelihood is so large that rounding distorts it."""
    rounded, remainder, _ = snapshot.chains.value
    typical = np.median(np.abs(rounded))
    if remainder is None and np.spacing(typical) > _MAX_ROUNDING:
        yield (
            f"The log-likelihood is about {typical:.1e} in size, which {rounded.dtype} "
            f"rounds to steps of {np.spacing(typical):.2g}, which distorts the draws. "
            f"Leave its constants out{precision_remedy(rounded.dtype)}."
        )


def about_prior(request: Request, snapshot: Snapshot) -> list[str]:
    """Return the warnings of the prior's blocks, if any block is a Markov field.

    The blocks are judged at the median of the chains' last hyperparameters.
    """
    prior, glm = request.prior, request.program.likelihood.glm
    if not any(block.is_markov for block in latent_blocks(prior)):
        return []
    rows = snapshot.chains.point.position[:, : tree_size(hyperprior_of(prior).mean)]
    blocks = jit_for_a_few_calls(lambda x: prior.at(x).blocks())(
        np.median(rows, axis=0)
    )
    flags: Sequence[np.ndarray | None] = [None] * len(blocks)
    if glm:
        is_read = abs(glm.design.matrix).sum(axis=0) > 0
        flags = np.split(is_read, np.cumsum([tree_size(x.mean) for x in blocks])[:-1])
    pairs = zip(blocks, flags, strict=True)
    return [message for block, is_read in pairs for message in block.warnings(is_read)]


def about_repeats(request: Request, snapshot: Snapshot, count: int) -> Iterator[str]:
    """Yield a warning if a Python likelihood is not deterministic.

    It is evaluated again at the positions of the first `count` chains.
    """
    if not request.program.calls_python:
        return
    points, values, _ = take(snapshot.chains, slice(count))
    program = request.program
    with afresh():
        again = program.for_rows(program.value_at, (request.prior,), points)
    first, second = values.exact(), again.exact()
    allowed = _MAX_DISCREPANCY + 1e-9 * np.abs(first)
    for index in np.flatnonzero(~(np.abs(first - second) <= allowed))[:1]:
        yield (
            f"The likelihood is not deterministic: it gave {first[index]:.10g} and "
            f"{second[index]:.10g} at one position, so the draws are wrong. Fix its "
            "random seed, and keep no state between calls. On an executor, give each "
            "call its own files and buffers."
        )


def about_mixing(
    names: Sequence[str], found: Convergence, standard: Standard
) -> dict[str, str]:
    """Return any warnings about R-hat and ESS, under the keys "r_hat" and "ess".

    A diagnostic that is NaN, as for a constant, gives no warning.
    """
    num_chains, is_planned, num_superchains, least = standard
    messages, hint = {}, "" if is_planned else _USE_PLAN
    ess, r_hat, is_nested = found.least, found.r_hat, num_superchains > 0
    limits = np.full(len(ess), _MAX_R_HAT)
    remedy = "`num_samples` or `thin`"
    if is_nested:
        # The means of a few superchains differ by chance too. Where they differ by no
        # more than that, the chains are judged as independent ones.
        apart, by_chance = found.if_independent, _by_chance(num_superchains)
        limits = np.sqrt(_MAX_R_HAT**2 + by_chance * num_superchains / apart)
        ess = np.where(apart > by_chance * ess, ess, apart)
        remedy = f"`num_warmup`, {remedy}"
    # A planned run may be so short that chance alone gives an R-hat above 1.01.
    elif is_planned:
        halves = 2 * num_chains
        excess = _by_chance(halves) * halves / np.fmax(ess, max(least, _LEAST_PLANNED))
        limits = np.maximum(limits, np.sqrt(1 + excess))
    if np.any(r_hat > limits):
        worst = int(np.nanargmax(r_hat - limits))
        messages["r_hat"] = (
            f"The chains disagree: {'nested ' * is_nested}R-hat is "
            f"{r_hat[worst]:.3f} for {names[worst]}, above {limits[worst]:.4g}. Raise "
            "`num_warmup` and `num_samples` or `thin`. If it stays high, the posterior "
            f"may have several modes.{hint}"
        )
    if np.any(ess < least):
        worst = int(np.nanargmin(ess))
        messages["ess"] = (
            f"The effective sample size is only about {ess[worst]:.0f} for "
            f"{names[worst]}, below {least:,.0f} for these chains, so estimates are "
            f"noisy. Raise {remedy}.{hint}"
        )
    return messages


def _by_chance(count: int) -> float:
    """Return the factor by which chance may inflate the variance of `count` means.

    It is an upper quantile of their sample variance, divided by its expectation.
    """
    return scipy.special.chdtri(count - 1, _FALSE_ALARMS) / (count - 1)


def about_reference(ess: float, totals: Totals, request: Request) -> Iterator[str]:
    """Suggest a reference if slices are narrow and effective samples costly."""
    rounds = totals.rounds / max(totals.steps, 1)
    narrowness = (rounds - 1) * math.log2(1 + request.options["num_proposals"])
    if narrowness > _NARROW and totals.steps > _EXPENSIVE * ess:
        yield (
            f"Steps took {rounds:.1f} rounds, and an effective sample about "
            f"{totals.steps / max(ess, 1):,.0f} steps, so the posterior looks "
            'much narrower than the prior. With plan="ellipses", the ellipses can be '
            "drawn from a fit to the posterior, which may be far faster."
        )
