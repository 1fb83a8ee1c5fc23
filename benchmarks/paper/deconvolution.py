"""MESS, Gibbs and HMC on the two modes of blind deconvolution."""

import functools
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from matplotlib.figure import Figure

import mess_jax
from benchmarks import measure, peers
from benchmarks.report import Report

KEY = jax.random.key(0)


def run(report: Report) -> None:
    problem = mess_jax.problems.BlindDeconvolution.simulate()
    start, steps = problem.prior.sample(KEY), report.size(50_000, 40)
    mess = mess_jax.mess(problem.loglikelihood, prior=problem.prior, num_proposals=20)
    algorithms = {
        "MESS": mess,
        "Gibbs": _gibbs(problem),
        "HMC": _hmc(problem, start, report),
    }
    blurs, rows = {}, []
    for name, algorithm in algorithms.items():
        state = algorithm.init(start)
        scan = peers.scanned(algorithm, steps).lower(KEY, state).compile()
        (_, draws), seconds = measure.timed(functools.partial(scan, KEY, state))
        blurs[name] = np.asarray(draws)
        sides = blurs[name] @ problem.truth > 0
        switches = np.sum(sides[1:] != sides[:-1])
        share = f"{sides.mean():.3f}"
        if switches >= 10:
            ess = measure.ess(1.0 * sides[None, :, None])[0]
            share += f" ± {sides.std() / np.sqrt(ess):.3f}"
        rows.append([name, share, f"{switches:,}", f"{seconds:.1f}"])
    report.table("deconvolution", ["Sampler", "Share", "Switches", "Seconds"], rows)
    report.figure("deconvolution", _figure(blurs, problem.truth))


class _State(NamedTuple):
    position: jax.Array


def _gibbs(problem: Any) -> SamplingAlgorithm:
    """The signal given the blur, then the blur given the signal."""
    signal_prior = mess_jax.priors.dense(problem.signal_mean, problem.signal_cov)
    noise = mess_jax.priors.dense(0.0, problem.noise_cov)

    def given(
        key: jax.Array, prior: Any, cov: np.ndarray, matrix: jax.Array
    ) -> jax.Array:
        """Move a prior draw by the gain times its own simulated residual."""
        prior_key, noise_key = jax.random.split(key)
        draw = prior.sample(prior_key)
        residual = problem.observations - matrix @ draw - noise.sample(noise_key)
        marginal = matrix @ cov @ matrix.T + problem.noise_cov
        return draw + cov @ matrix.T @ jnp.linalg.solve(marginal, residual)

    def step(key: jax.Array, state: _State) -> tuple[_State, None]:
        first, second = jax.random.split(key)
        blurring = problem.convolution(state.position)
        signal = given(first, signal_prior, problem.signal_cov, blurring)
        design = jax.jacfwd(lambda w: problem.convolution(w) @ signal)(state.position)
        return _State(given(second, problem.prior, problem.blur_cov, design)), None

    return SamplingAlgorithm(_State, step)


def _hmc(problem: Any, start: jax.Array, report: Report) -> SamplingAlgorithm:
    """40 leapfrog steps, with the step size and a dense mass matrix adapted."""
    precision = np.linalg.inv(problem.blur_cov)

    def logdensity(blur: jax.Array) -> jax.Array:
        return problem.loglikelihood(blur) - blur @ precision @ blur / 2

    adaptation = blackjax.window_adaptation(
        blackjax.hmc,
        logdensity,
        is_mass_matrix_diagonal=False,
        num_integration_steps=40,
    )
    (_, parameters), _ = adaptation.run(KEY, start, report.size(1000, 20))
    return blackjax.hmc(logdensity, **parameters)


def _figure(blurs: dict[str, np.ndarray], truth: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    tops, bottoms = figure.subplots(2, 3, sharey="row")
    sites = np.arange(7, 17)
    for top, bottom, (name, draws) in zip(tops, bottoms, blurs.items(), strict=True):
        lines = top.plot(sites, draws[:: max(len(draws) // 150, 1)].T, "C0", alpha=0.12)
        (true,) = top.plot(sites, truth, "k")
        top.set(title=name, xlabel="site")
        thousands = np.arange(len(draws)) / 1000
        bottom.plot(thousands[::25], draws[::25, 7], ".", markersize=1.5)
        bottom.set(xlabel="step, in thousands")
    tops[0].set(ylabel="blur")
    bottoms[0].set(ylabel="blur at site 14")
    legend = figure.legend(
        [lines[0], true],
        ["posterior draws", "true blur"],
        loc="outside lower center",
        ncols=2,
    )
    legend.legend_handles[0].set_alpha(1)
    return figure
