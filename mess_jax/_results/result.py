"""What `sample` returns."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import LogDensityFn, PyTree, describe
from mess_jax._base.migrations import Stored
from mess_jax._moves.base import Method
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference
from mess_jax._results import advice, export
from mess_jax._results.estimates import Evidence, Expectations
from mess_jax._results.labelled import labelled, labels_of_draws
from mess_jax._results.predictive import lined_up_with
from mess_jax._results.summary import Summary, summarize
from mess_jax._running.record import Draws
from mess_jax._running.request import Request, Standard, usual_ess
from mess_jax.likelihoods.base import Posterior, as_likelihood
from mess_jax.likelihoods.ledger import PoolUsage


class Result(Stored):
    """The draws of a run. All arrays are NumPy's, with first axes (chain, draw).

    Attributes
    ----------
    samples
        A pytree like the position, or like what `transform` returns.
    logdensity
        The log-likelihood of each draw. Each NumPyro prior that is not Gaussian adds a
        term to it: the log ratio of that prior to the Gaussian in its place.
    info
        The `MESSInfo` of the step that made each draw.
    reference
        The fit from which ellipses were drawn, or None.
    plan
        The `Plan` that was followed, or None under the plain kernel.
    num_evaluations
        How often the likelihood was evaluated, with planning and checks. For a
        simulator, this counts the calls of its `python_fn`.
    pool
        With an executor, how this call used it: its `num_workers`, the `num_solves`,
        their `num_rounds` in series, and the `busy_share` of the workers' time.
    evidence
        Under ``evidence=True``, the `log_z` of the model and its `standard_error`.
    expectations
        Under ``expectations=fn``, the `mean` and `sd` of ``fn(position)``, and the
        `standard_error` of that mean.

    Examples
    --------
    >>> result = mess_jax.sample(key, jnp.sum, cov=np.ones(2))
    >>> result.logdensity.shape
    (4, 1000)
    """

    # These defaults serve older pickles, which lack the attributes.
    plan: Plan | None = None
    num_evaluations: int | None = None
    evidence: Evidence | None = None
    expectations: Expectations | None = None
    pool: PoolUsage | None = None
    _least_ess: float | None = None  # as in `Request`
    _diverging: np.ndarray | None = None  # as in `Draws`
    _is_interrupted = False  # whether Ctrl-C ended the run
    _is_widened = False  # whether the run was in float64, and its draws were rounded
    # Whether `logdensity` also has terms for priors that are not Gaussian.
    _has_other_terms = False
    _num_superchains = 0  # as in `Request`
    _method: tuple[str, ...] = ()  # the fields of a `Method`
    _terms: Any = export.UNPICKLED  # the source of the `log_likelihood` group

    def __init__(
        self,
        draws: Draws,
        reference: Reference | None,
        warned: Iterable[str],
        plan: Plan | None = None,
        num_evaluations: int | None = None,
        terms: Any = None,
        num_superchains: int = 0,
        method: Method | None = None,
    ) -> None:
        self._method = tuple(method or ())
        self.reference, self.plan = reference, plan
        self.num_evaluations, self._terms = num_evaluations, terms
        self.samples, self.logdensity, self.info, self._diverging = draws
        self._warned, self._num_superchains = set(warned), num_superchains

    def __repr__(self) -> str:
        return f"Result(samples of {describe(self.samples)})"

    def summary(self) -> Summary:
        """Tabulate the mean, sd, quantiles, ESS and R-hat of every scalar.

        Above the table, a sentence says which sampler made the draws. `sample` checks
        only the worst scalars closely, so this method may warn where `sample` did not.
        If the run had superchains, R-hat is the nested R-hat.
        """
        num_chains, num_draws = self.logdensity.shape
        if num_draws == 0:
            raise ValueError(
                "There is nothing to summarise: the run was interrupted before its "
                "first kept draw. Run it again, or resume its checkpoint."
            )
        table, found = summarize(self.samples, self._num_superchains)
        least = self._least_ess or usual_ess(num_chains, self._num_superchains)
        is_planned = self.plan is not None
        standard = Standard(num_chains, is_planned, self._num_superchains, least)
        messages = advice.about_mixing(table.names, found, standard)
        for kind in sorted(messages.keys() - self._warned):
            advice.warn(messages[kind])
        table.caption = caption_of(self)
        return table

    def to_arviz(
        self,
        log_likelihood: bool | LogDensityFn | Posterior = False,
        posterior_predictive: bool | LogDensityFn = False,
    ) -> Any:
        """Return the groups `posterior` and `sample_stats`, for the installed ArviZ.

        The statistics include `diverging`, which marks the draws whose own Hamiltonian
        path diverged. When unobserved terms of the log-likelihood are left out, the
        others keep their original indices.

        A name that ArviZ cannot hold changes as little as possible: "chain" and "draw"
        gain an underscore, and from ArviZ 1 on a slash becomes a dot.

        Parameters
        ----------
        log_likelihood
            True adds the group `log_likelihood`, for `arviz.loo`. It holds the terms
            of each observed site of a NumPyro model, or those of `pointwise` or `glm`.
            A pickled result holds no functions, so after unpickling, pass the model or
            the likelihood itself.
        posterior_predictive
            True adds draws of the response of a `glm` that has `observed` data. Those
            at the observed rows are the group `posterior_predictive`, for
            `arviz.loo_pit` and the predictive plots, and those at the missing rows are
            the group `predictions`. After unpickling, pass the likelihood itself.

        With either argument, such a `glm` also gives the group `observed_data`, and the
        index of its response labels the rows.
        """
        draws = Draws(self.samples, self.logdensity, self.info, self._diverging)
        source = self._terms
        for given in (posterior_predictive, log_likelihood):
            if isinstance(given, Posterior):
                source = given
            elif callable(given):
                likelihood = as_likelihood(given)
                glm = likelihood.glm and lined_up_with(self.samples, likelihood.glm)
                source = likelihood.pointwise or glm
        groups: export.Groups = {}
        if log_likelihood:
            flags = self._is_widened, self._has_other_terms
            groups["log_likelihood"] = export.log_likelihoods(draws, source, *flags)
        if posterior_predictive:
            groups |= export.predictions(draws, source)
        return export.to_arviz(
            draws, groups, export.response_of(source) if groups else None
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_terms"}


def narrowed(result: Result, own: Request) -> Result:
    """Give the result of a run in float64 the dtypes of the user's own request."""

    def like(arrays: PyTree, shapes: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x, y: labelled(x.astype(y.dtype), labels_of_draws(x)), arrays, shapes
        )

    chain, dtype = own.program.chain_like, own.prior.dtype
    result.samples = like(result.samples, own.recorder.like)
    result.logdensity = like(result.logdensity, chain.value.rounded)
    result.info = result.info._replace(theta=result.info.theta.astype(dtype))
    result._is_widened = True
    return result


def was_interrupted(result: Result) -> bool:
    """Whether Ctrl-C ended the run, and not its schedule or a limit."""
    return result._is_interrupted


def caption_of(result: Result) -> str:
    """Say in a sentence which sampler made the draws, and what a step took."""
    # A result that an earlier release pickled has no method. Its plan gives one, and if
    # it has no plan, it ran the plain kernel.
    method = Method("elliptical slice sampling")
    if result._method:
        method = Method(*result._method)
    elif result.plan is not None:
        method = result.plan.sweep.method
    num_chains, num_draws = result.logdensity.shape
    rounds = float(result.info.num_rounds.mean())
    # On a pool, the cost that matters is that of the whole call.
    cost = result.pool or f"It took {method.cost(rounds)}."
    digits = " It ran in float64, since float32 was too coarse." * result._is_widened
    return (
        f"{num_chains:,} x {num_draws:,} draws were made by {method.name}"
        f"{method.details}. {cost}{digits}"
    )
