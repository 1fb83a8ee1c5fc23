"""The BlackJAX interface of multiproposal elliptical slice sampling."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import LogDensityFn, PyTree, describe, flatten, typed_key
from mess_jax._base.compiling import blackjax
from mess_jax._base.precision import users_precision
from mess_jax._base.stale import refresh_data
from mess_jax._kernel import step as plain
from mess_jax._kernel.options import Transition, check_options, given
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._kernel.step import MESSState
from mess_jax._moves import carried
from mess_jax._moves.base import Carried, Chain, Model, Step
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.plan import Plan, why_unused
from mess_jax._moves.reference import Reference, make_source
from mess_jax.likelihoods.base import Likelihood, Posterior, as_likelihood, unpack
from mess_jax.priors.arguments import (
    check_position,
    is_state,
    lined_up,
    place,
    resolve_prior,
)
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import with_padding

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_Arguments = ParamSpec("_Arguments")


class SweepState(NamedTuple):
    """A chain's state under a plan whose moves keep more than the position."""

    position: PyTree
    logdensity: jax.Array
    carried: Carried


def init(position: PyTree, logdensity_fn: LogDensityFn) -> MESSState:
    """Return the state of a chain that starts at `position`."""
    return plain.init(check_position(position), as_likelihood(logdensity_fn), None)


def build_kernel(
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    reference: Reference | None = None,
    plan: Plan | None = None,
    **options: Any,
) -> Callable[..., tuple[MESSState, MESSInfo]]:
    """Build ``kernel(rng_key, state, logdensity_fn) -> (state, info)``.

    The keyword arguments are those of `mess`. The kernel has the prior built in, so
    `logdensity_fn` is the log-likelihood alone.
    """
    return _Kernel(resolve_prior(mean, cov, prior), reference, plan, given(**options))


class _Kernel:
    """A BlackJAX kernel that takes one elliptical step, or one sweep of a plan."""

    def __init__(
        self,
        prior: Prior,
        reference: Reference | None,
        plan: Any,
        options: dict[str, Any],
    ) -> None:
        if not isinstance(plan, Plan | None):
            raise TypeError(
                f"Expected `plan` to be what `make_plan` returned, got {plan!r}. Only "
                "`sample` can plan by itself."
            )
        if plan is None or reference is not None:
            # This raises at once if the reference does not suit the prior.
            make_source(prior, reference)
        self.prior = with_padding(prior, plan and plan.padding)
        self._plan = plan and plan.overridden(options, reference)
        self._ellipse = EllipseMove(check_options(**options), reference)
        if unused := why_unused(plan, options, reference):
            raise unused.error()

    def bind(self, position: PyTree, likelihood: Likelihood) -> tuple[Model, Step]:
        model = Model(likelihood, self._prior_like(position))
        # Work that depends only on a concrete prior is done now, not in every step.
        with jax.ensure_compile_time_eval():
            return model, (self._plan or self._ellipse).bind(model)

    def _prior_like(self, position: PyTree) -> Prior:
        """Return the prior in the layout and dtype of `position`."""
        like = jax.tree.map(
            lambda x: np.zeros(np.shape(x), jnp.result_type(x)), position
        )
        with jax.ensure_compile_time_eval():
            return self.prior.like(like)

    def __call__(
        self, rng_key: jax.Array, state: Any, logdensity_fn: LogDensityFn
    ) -> tuple[Any, MESSInfo]:
        _check_state(state)
        rng_key = typed_key(rng_key)
        refresh_data(self, logdensity_fn)
        likelihood = as_likelihood(logdensity_fn)
        if likelihood.glm and lined_up(likelihood, self.prior).glm != likelihood.glm:
            raise ValueError(
                "Expected the design's columns in the order of the prior's labels, "
                "since `mess.init` knows no prior by which to line them up. Reorder "
                "them, or call `mess(loglikelihood_fn, ...)`."
            )
        with users_precision():
            has_fit = self._plan or self._ellipse.reference
            if has_fit or isinstance(state, SweepState):
                return self._move(rng_key, state, likelihood)
            prior, options = self._prior_like(state.position), self._ellipse.options
            return plain.step(rng_key, state, likelihood, prior, options)

    def _move(
        self, rng_key: jax.Array, state: MESSState | SweepState, likelihood: Likelihood
    ) -> tuple[MESSState | SweepState, MESSInfo]:
        """Take a sweep of a plan, or a step around a reference."""
        model, step = self.bind(state.position, likelihood)
        point = model.locate(flatten(state.position))
        rounded = jnp.asarray(state.logdensity)
        value = model.likelihood.recall(model.seen(point), rounded)
        held = state.carried if isinstance(state, SweepState) else {}
        start_key, other_key = jax.random.split(rng_key)
        fresh = carried.renewed(model, step, point, held, start_key)
        rng_key = other_key if fresh else rng_key
        chain, report = step.by_key(model, Chain(point, value, fresh), rng_key)
        moved = model.unravel(chain.point.position), chain.value.rounded
        if isinstance(state, SweepState):
            held = carried.to_store(model, chain.point, chain.carried, held)
            return SweepState(*moved, held), report.info
        return MESSState(*moved), report.info


class _Sampler(Protocol[_Arguments]):
    """A function that has `init` and `build_kernel`, as BlackJAX's samplers do."""

    init: Callable[[PyTree, LogDensityFn], MESSState]
    build_kernel: Callable[..., Callable[..., tuple[MESSState, MESSInfo]]]

    def __call__(
        self, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> "SamplingAlgorithm": ...


def _with_parts(function: Callable[_Arguments, Any]) -> _Sampler[_Arguments]:
    vars(function).update(init=init, build_kernel=build_kernel)
    return cast(_Sampler[_Arguments], function)


@_with_parts
def mess(
    loglikelihood_fn: LogDensityFn | Posterior,
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    num_proposals: int | None = None,
    transition: Transition | None = None,
    solver: str | None = None,
    epsilon: float | None = None,
    max_rounds: int | None = None,
    reference: Reference | None = None,
    plan: Plan | None = None,
    **unknown: object,
) -> "SamplingAlgorithm":
    """Multiproposal elliptical slice sampling of a posterior with a Gaussian prior.

    Parameters
    ----------
    loglikelihood_fn
        Maps a position to its log-likelihood, a scalar. Leave the prior out.
    mean
        The prior's mean: a scalar, a flat vector or a pytree like the position.
    cov
        The prior's variances, or its covariance matrix, which may be singular.
    prior
        In place of `mean` and `cov`: one of `mess_jax.priors`, or a pytree of them.
    num_proposals
        M, the number of angles tried in each round. The default is 4, and 1 gives
        plain elliptical slice sampling.
    transition
        How to choose among the valid proposals. "uniform" chooses at random. The other
        choices move as far as possible in some distance: "angular" (the default),
        "euclidean", or a function ``distance_fn(a, b)``, whose arguments each have an
        `angle` and a `position`.
    solver
        How to solve the linear program that any transition but "uniform" needs.
        "sinkhorn" and "exact" both take M up to 1000. The default, "auto", uses a
        closed form for the built-in distances. For any other distance it takes the
        faster solver: "exact" on a CPU with M up to 64, and otherwise "sinkhorn".
    epsilon
        Sinkhorn's regularisation, relative to the largest distance. The default is
        0.05. With a custom distance, any other value makes "auto" take Sinkhorn's
        solver. The argument is refused wherever that solver is not used.
    max_rounds
        After this many rounds a step gives up and keeps its state. The default is 100.
    reference
        A fit from `fit_reference`, from which to draw the ellipses.
    plan
        What `make_plan` returned. A step is then one of its sweeps. The options above
        replace those of a plan of ellipses. A plan of Hamiltonian paths or of delayed
        acceptance has no use for them, and refuses them.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        The functions ``init(position, rng_key=None)`` and ``step(rng_key, state)``. As
        with BlackJAX's own kernels, `init` draws nothing, and needs no key.

    Examples
    --------
    >>> algorithm = mess_jax.mess(jnp.sum, cov=np.ones(2))
    >>> state, info = algorithm.step(key, algorithm.init(jnp.zeros(2)))
    """
    likelihood, prior = unpack(loglikelihood_fn, cov, prior)
    options = given(
        num_proposals=num_proposals,
        transition=transition,
        solver=solver,
        epsilon=epsilon,
        max_rounds=max_rounds,
        **unknown,
    )
    kernel = _Kernel(resolve_prior(mean, cov, prior), reference, plan, options)
    likelihood = lined_up(likelihood, kernel.prior)

    def init_fn(
        position: PyTree, rng_key: jax.Array | None = None
    ) -> MESSState | SweepState:
        # Report a mismatch with the prior before the likelihood fails on it.
        _, position = place(kernel.prior, position)
        if plan is None:
            return plain.init(position, likelihood, kernel.prior)
        refresh_data(kernel, likelihood)
        model, step = kernel.bind(position, likelihood)
        state = plain.init(position, likelihood, kernel.prior)
        held = carried.placeholders(model, step, model.locate(flatten(position)))
        return SweepState(*state, held) if held else state

    @jax.jit
    def step_fn(rng_key: jax.Array, state: MESSState) -> tuple[MESSState, MESSInfo]:
        return kernel(rng_key, state, likelihood)

    return blackjax("base").SamplingAlgorithm(init_fn, step_fn)


def _check_state(state: Any) -> None:
    if not is_state(state):
        raise TypeError(
            f"Expected a state, got {type(state).__name__}. Make one from a position "
            "with `init`, and call `step(rng_key, state)` in that order."
        )
    if jnp.ndim(state.logdensity) != 0:
        raise ValueError(
            "Expected the state of one chain, got a log-likelihood of "
            f"{describe(state.logdensity)}. Use `jax.vmap` for several chains."
        )
