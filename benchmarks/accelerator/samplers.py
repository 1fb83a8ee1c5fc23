"""Three posteriors, and timed runs of our kernel and of BlackJAX's on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import effective_sample_size

import mess_jax
from benchmarks import data, measure, models, peers
from mess_jax import priors, problems

_THIN = 8


class Posterior(NamedTuple):
    """BlackJAX's unknowns have the prior N(0, `cov`), and `color` gives ours."""

    loglikelihood: Callable
    prior: Any
    keep: Callable  # about ten entries, whose mixing is measured
    cov: jax.Array
    color: Callable = lambda x: x


def solute_transport() -> Posterior:
    problem = problems.SoluteTransport()
    entries, cov = data.solute_components(problem), peers.covariance(problem)
    return Posterior(problem.loglikelihood, problem.prior, lambda x: x[entries], cov)


def classification(size: int) -> Posterior:
    problem = problems.GPClassification.simulate(dimension=size)
    cov = problem.cov + 0.01 * np.eye(size)  # for BlackJAX's Cholesky factor in float32
    prior = priors.dense(0.0, cov)
    return Posterior(
        problem.loglikelihood, prior, models.some_entries, jnp.asarray(cov)
    )


def field(side: int) -> Posterior:
    """BlackJAX takes no such covariance, so it samples the field's standard normals."""
    cox = models.cox_on_a_grid(126, side)
    return Posterior(
        lambda x: cox.loglikelihood(x),  # as a plain function, which is not planned
        cox.prior,
        models.some_entries,
        jnp.ones(cox.white_size),
        cox.color,
    )


class Run(NamedTuple):
    seconds: float
    draws: np.ndarray  # (chain, draw, entry), of every eighth step
    rounds: float  # that a step of one chain takes

    @property
    def num_steps(self) -> int:
        return _THIN * self.draws.shape[1]

    @property
    def steps_a_second(self) -> float:
        return len(self.draws) * self.num_steps / self.seconds

    @property
    def ess(self) -> float:
        """The median over the entries, of the draws after the first quarter."""
        settled = self.draws[:, self.draws.shape[1] // 4 :]
        return float(np.median(effective_sample_size(settled)))


# Takes a number of draws for each chain.
Sampler = Callable[[int], Run]


def for_seconds(sampler: Sampler, seconds: float) -> Run:
    """A run of about that length, after short ones that compile and find the pace."""
    found = [sampler(16), sampler(16)][1]
    while found.seconds < seconds / 2:
        growth = min(seconds / found.seconds, 8)
        found = sampler(16 * round(growth * found.draws.shape[1] / 16))
    return found


def ours(posterior: Posterior, num_chains: int, num_proposals: int) -> Sampler:
    """Whole calls of `sample`, with their starts and their checks."""

    def sampler(num_draws: int) -> Run:
        result, seconds = measure.timed(
            lambda: mess_jax.sample(
                jax.random.key(0),
                posterior.loglikelihood,
                prior=posterior.prior,
                num_chains=num_chains,
                num_proposals=num_proposals,
                num_warmup=0,
                num_samples=num_draws,
                thin=_THIN,
                transform=posterior.keep,
                progress=False,
            )
        )
        return Run(seconds, result.samples, result.info.num_rounds.mean())

    return sampler


def elliptical_slice(posterior: Posterior, num_chains: int) -> Sampler:
    """Under `vmap` and `scan`, with the device's default precision."""
    _, _, keep, cov, color = posterior
    mean = jnp.zeros(len(cov))
    algorithm = blackjax.elliptical_slice(
        lambda x: posterior.loglikelihood(color(x)), mean=mean, cov=cov
    )

    def step(states: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        keys = jax.random.split(key, num_chains)
        states, info = jax.vmap(algorithm.step)(keys, states)
        return states, info.subiter

    def draw(states: Any, key: jax.Array) -> tuple[Any, Any]:
        states, rounds = jax.lax.scan(step, states, jax.random.split(key, _THIN))
        kept = jax.vmap(lambda x: keep(color(x)))(states.position)
        return states, (kept, rounds.mean())

    @jax.jit
    def sixteen_draws(states: Any, index: int) -> tuple[Any, Any]:
        key = jax.random.fold_in(jax.random.key(0), index)
        return jax.lax.scan(draw, states, jax.random.split(key, 16))

    white = jax.random.normal(jax.random.key(1), (num_chains, len(cov)))
    starts = white * cov**0.5 if cov.ndim == 1 else white @ jnp.linalg.cholesky(cov).T
    first = jax.jit(jax.vmap(algorithm.init))(starts)

    def run(num_draws: int) -> list:
        states, parts = first, []
        for index in range(num_draws // 16):
            states, part = sixteen_draws(states, index)
            parts.append(part)
        return jax.device_get(parts)

    def sampler(num_draws: int) -> Run:
        parts, seconds = measure.timed(lambda: run(num_draws))
        draws, rounds = map(np.concatenate, zip(*parts, strict=True))
        return Run(seconds, draws.swapaxes(0, 1), rounds.mean())

    return sampler
