"""The statistical checks that every sampler in this suite is held to.

Tolerances are multiples of the Monte Carlo standard error. An exact sampler exceeds
`LIMIT` with probability 7e-6 for each statistic.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.diagnostics import effective_sample_size
from blackjax.util import run_inference_algorithm

import mess_jax
from mess_jax._base.trees import layout
from mess_jax._kernel.options import check_options
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.sweep import Sweep

LIMIT = 4.5


def expects(*beginnings):
    """Marks a test whose runs may give the warnings that begin so, and no others."""
    pattern = "|".join(beginnings)
    return pytest.mark.filterwarnings(f"ignore:({pattern}):mess_jax.SamplingWarning")


# For a run that is too short to converge.
short = expects(
    "The chains disagree", "The effective sample", r"With \d+ draws", "Steps took"
)

MEAN = np.array([1.0, -0.5, 0.7])
COV = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, -0.4], [0.0, -0.4, 0.5]])


def ridges(x, xp=jnp):
    """At most 0. Parallel ridges cut a slice into pieces; the prior weighs them."""
    return 1.5 * (xp.cos(3 * x[0] + x[1]) - 1) - 0.4 * (x[2] - 0.5 * x[0] + 1) ** 2


_MIXING = np.array([[1.0, 2, 0], [0, 1, -1], [1, 0, 1]])
LINEAR_RIDGES = mess_jax.likelihoods.linear(
    lambda x: _MIXING @ x + 5, lambda y: ridges(np.linalg.inv(_MIXING) @ (y - 5))
)


class Target:
    """A Gaussian prior and a log-likelihood of at most 0, sampled by rejection."""

    def __init__(self, mean, cov, loglikelihood):
        self.mean, self.cov, self.loglikelihood = mean, cov, loglikelihood
        self.draws = functools.cache(self._draws)

    def _draws(self, size, seed):
        rng = np.random.default_rng(seed)
        draws = rng.multivariate_normal(self.mean, self.cov, 8 * size)
        draws = draws[np.log(rng.random(len(draws))) < self.loglikelihood(draws)]
        assert len(draws) >= size
        return draws[:size]

    def _statistics(self, draws):
        centred, values = draws - self.mean, self.loglikelihood(draws)
        radii = np.einsum("ni,ij,nj->n", centred, np.linalg.inv(self.cov), centred)
        pairs = zip(*np.tril_indices(len(self.mean)), strict=True)
        return np.column_stack(
            [
                centred,
                *(centred[:, i] * centred[:, j] for i, j in pairs),
                values,
                radii,
                *(values < level for level in (-3, -2, -1, -0.5)),
                *(radii < level for level in (1, 3, 8)),
                *(centred[:, 0] < level for level in (-2, -1, 0, 1)),
            ]
        )

    def distance(self, draws):
        """The largest z-score of independent draws against the posterior."""
        ours = self._statistics(np.asarray(draws, float))
        exact = self._statistics(self.draws(400_000, 1))
        error = exact.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(exact))
        return np.max(np.abs(ours.mean(axis=0) - exact.mean(axis=0)) / error)


RIDGES = Target(MEAN, COV, lambda draws: ridges(draws.T, np))
exact_draws, distance_from_exact = RIDGES.draws, RIDGES.distance


def invariance_score(
    algorithm, num_chains=20_000, num_steps=5, batch_size=None, target=RIDGES
):
    """Start chains at exact draws, step, and score where they end."""
    starts = target.draws(num_chains, 0).astype(jnp.result_type(float))
    keys = jax.random.split(jax.random.key(0), num_chains)

    def end(chain):
        return run(algorithm, chain[1], num_steps, chain[0])[0][-1]

    ends = np.asarray(jax.lax.map(end, (keys, starts), batch_size=batch_size))
    assert np.mean(np.all(ends != starts, axis=1)) > 0.9, "the chains did not move"
    return target.distance(ends)


def planned_scorer(make_algorithm, make_plan, target, num_chains=3000, num_steps=3):
    """`invariance_score` as a function of what `make_plan` takes, compiled once."""
    starts = target.draws(num_chains, 0).astype(jnp.result_type(float))
    keys = jax.random.split(jax.random.key(0), num_chains)

    @jax.jit
    def ends(plan):
        algorithm = make_algorithm(plan)
        return jax.lax.map(
            lambda x: run(algorithm, x[1], num_steps, x[0])[0][-1], (keys, starts)
        )

    def score(argument):
        found = np.asarray(ends(make_plan(argument)))
        assert np.mean(np.all(found != starts, axis=1)) > 0.6, "the chains did not move"
        return target.distance(found)

    return score


def driver_score(likelihood, **options):
    """The same for `sample`, whose draws are thinned until they are independent."""
    result = mess_jax.sample(
        jax.random.key(0),
        likelihood,
        mean=MEAN,
        cov=COV,
        num_samples=2500,
        thin=40,
        num_proposals=4,
        progress=False,
        **options,
    )
    return distance_from_exact(result.samples.reshape(-1, 3))


def in_turn(name, values, dtypes=("float32", "float64")):
    """Parametrise so that the dtypes take turns, where each with both is too slow."""
    pairs = list(zip(values, itertools.cycle(dtypes)))
    return pytest.mark.parametrize((name, "dtype"), pairs, indirect=["dtype"])


def ellipse(num_proposals):
    return EllipseMove(check_options(num_proposals))


def plan_of(*moves, position=MEAN):
    return mess_jax.Plan(Sweep(moves), 1, 500, layout(position))


def run(algorithm, position, num_steps, key=None):
    """The positions and infos of one chain."""
    _, history = run_inference_algorithm(
        jax.random.key(0) if key is None else key,
        algorithm,
        num_steps,
        initial_position=position,
        transform=lambda state, info: (state.position, info),
    )
    return history


_ess = jax.jit(effective_sample_size)


def mean_score(draws, expected, reference_error=0.0):
    """The largest z-score of the means of (chain, draw, k) correlated draws."""
    draws = np.asarray(draws, float)
    sizes = np.minimum(_ess(draws), draws.shape[0] * draws.shape[1])
    assert np.min(sizes) > 100, "too few effective samples to judge"
    error = np.sqrt(draws.var(axis=(0, 1)) / sizes + np.square(reference_error))
    return np.max(np.abs(draws.mean(axis=(0, 1)) - expected) / error)


def moment_score(draws, mean, sd, mean_error=0.0, sd_error=0.0):
    """The same for means and variances."""
    mean, sd = np.asarray(mean), np.asarray(sd)
    return max(
        mean_score(draws, mean, mean_error),
        mean_score((np.asarray(draws) - mean) ** 2, sd**2, 2 * sd * sd_error),
    )


def gaussian_posterior(mean, cov, operator, data, noise_variance):
    """The mean and sd of x, given data = operator @ x + noise."""
    marginal = operator @ cov @ operator.T + noise_variance * np.eye(len(data))
    gain = np.linalg.solve(marginal, operator @ cov).T
    variances = np.diag(cov - gain @ operator @ cov)
    return mean + gain @ (data - operator @ mean), np.sqrt(variances)


def plane_score(draws, loglikelihood):
    """`moment_score` by quadrature, for two unknowns with a standard normal prior."""
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 800)] * 2)).reshape(2, -1)
    weights = np.nan_to_num(np.exp(loglikelihood(grid) - np.sum(grid**2, 0) / 2))
    mean = np.average(grid, 1, weights)
    return moment_score(
        draws, mean, np.average((grid.T - mean) ** 2, 0, weights) ** 0.5
    )
