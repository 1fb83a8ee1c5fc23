"""How each of BlackJAX's samplers is set up for a posterior."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.laplace_marginal import laplace_marginal_factory

from benchmarks import models, peers
from benchmarks.headline.cases import Case

NUM_CHAINS = 4
_NUTS_WARMUP, _MGRAD_WARMUP, _LAPLACE_WARMUP = 200, 2000, 100
# Of one, two and three leapfrog steps, three gave the most ESS a second on Counts.
_LAPLACE_LEAPFROGS = 3
# The search for the field's mode. With BlackJAX's default tolerance it stops where the
# gradient's norm is still above 1.
_MODE_SEARCH = {"maxiter": 200, "ftol": 1e-9}


class Setup(NamedTuple):
    algorithm: SamplingAlgorithm
    states: list[Any]  # one for each chain
    keep: Callable[[Any], jax.Array]  # maps a position to the entries that are judged
    chunk: int  # the steps of one call
    dropped: float = 0.0  # the share of the draws that is burn-in


def _whitened_density(posterior: models.Posterior) -> Callable:
    def logdensity(white: jax.Array) -> jax.Array:
        return posterior.loglikelihood(posterior.color(white)) - jnp.sum(white**2) / 2

    return logdensity


def _near_the_mean(posterior: models.Posterior) -> np.ndarray:
    return 0.1 * np.random.default_rng(1).standard_normal(posterior.white_size)


def _nuts(adaptation: Callable, case: Case) -> Setup:
    """NUTS samples the whitened posterior. The chains share the adaptation of one."""
    posterior = case.posterior
    logdensity = _whitened_density(posterior)
    (state, parameters), _ = adaptation(blackjax.nuts, logdensity).run(
        jax.random.key(0), _near_the_mean(posterior), _NUTS_WARMUP
    )
    return Setup(
        blackjax.nuts(logdensity, **parameters),
        [state] * NUM_CHAINS,
        lambda x: case.keep(posterior.color(x)),
        chunk=100 if posterior.white_size < 100 else 5,
    )


def _elliptical_slice(case: Case) -> Setup:
    """If the prior has no matrix, the sampler runs on the whitened posterior."""
    posterior, size = case.posterior, case.posterior.white_size
    color = posterior.color if case.cov is None else lambda x: x
    algorithm = blackjax.elliptical_slice(
        lambda x: posterior.loglikelihood(color(x)),
        mean=0.0,
        cov=jnp.ones(size) if case.cov is None else case.cov,
    )
    whites = np.random.default_rng(1).standard_normal((NUM_CHAINS, size))
    starts = whites if case.cov is None else map(jax.jit(posterior.color), whites)
    states = list(map(jax.jit(algorithm.init), starts))
    chunk = 20 if case.cov is None else 500
    return Setup(algorithm, states, lambda x: case.keep(color(x)), chunk, dropped=0.1)


def _mgrad(case: Case) -> Setup:
    posterior = case.posterior
    start = jax.jit(posterior.color)(_near_the_mean(posterior))
    algorithm, state = peers.mgrad(
        posterior.loglikelihood, case.cov, start, _MGRAD_WARMUP
    )
    return Setup(algorithm, [state] * NUM_CHAINS, case.keep, chunk=500)


class _Completed(NamedTuple):
    """The state of `laplace_hmc`, and a whitened position that includes the field."""

    inner: Any
    position: jax.Array


def _laplace_hmc(case: Case) -> Setup:
    """HMC moves the hyperparameters, and the field is drawn from Laplace's fit to it.

    The field is whitened, so that L-BFGS finds its mode in few iterations.
    """
    posterior, start = case.posterior, _near_the_mean(case.posterior)
    hyper, field = np.split(start, [2])

    def joint(field: jax.Array, hyper: jax.Array) -> jax.Array:
        prior = -(jnp.sum(hyper**2) + jnp.sum(field**2)) / 2
        return posterior.loglikelihood(posterior.color_parts(hyper, field)) + prior

    laplace = laplace_marginal_factory(joint, field, **_MODE_SEARCH)
    adaptation = blackjax.window_adaptation(
        blackjax.laplace_hmc, laplace, num_integration_steps=_LAPLACE_LEAPFROGS
    )
    (state, parameters), _ = adaptation.run(jax.random.key(0), hyper, _LAPLACE_WARMUP)
    hmc = blackjax.laplace_hmc(joint, field, **_MODE_SEARCH, **parameters)

    def step(key: jax.Array, state: _Completed) -> tuple[_Completed, Any]:
        step_key, field_key = jax.random.split(key)
        inner, info = hmc.step(step_key, state.inner)
        field = laplace.sample_theta(field_key, inner.position, inner.theta_star)
        return _Completed(inner, jnp.append(inner.position, field)), info

    return Setup(
        hmc._replace(step=step),
        [_Completed(state, start)] * NUM_CHAINS,
        lambda x: case.keep(posterior.color(x)),
        chunk=5,
    )


class Peer(NamedTuple):
    set_up: Callable[[Case], Setup]
    patience: float  # the seconds for which it samples, unless it meets the goal
    applies: Callable[[Case], bool] = lambda _: True


PEERS = {
    "NUTS": Peer(functools.partial(_nuts, blackjax.window_adaptation), 30),
    "Low-rank NUTS": Peer(
        functools.partial(_nuts, blackjax.window_adaptation_low_rank), 30
    ),
    "elliptical_slice": Peer(_elliptical_slice, 8),
    "mgrad_gaussian": Peer(_mgrad, 8, lambda case: case.cov is not None),
    "laplace_hmc": Peer(
        _laplace_hmc, 30, lambda case: case.posterior.color_parts is not None
    ),
}
