"""The paper's claim of dimension-free mixing, on a real PDE."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import mess_jax
from benchmarks import measure
from benchmarks.report import Report


def run(report: Report) -> None:
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for side in (8,) if report.is_quick else (8, 16, 32):
            problem = mess_jax.problems.DarcyFlow.simulate(
                dimension=side, noise_sd=0.01
            )
            result = mess_jax.sample(
                jax.random.key(side),
                mess_jax.likelihoods.host(problem.python_loglikelihood, pool),
                prior=problem.prior,
                num_warmup=report.size(200, 0),
                num_samples=report.size(2000, 5),
                num_proposals=2,
                progress=False,
            )
            blocks = result.samples.reshape(4, -1, 4, side // 4, 4, side // 4)
            averages = blocks.mean(axis=(3, 5)).reshape(4, -1, 16)
            rows.append(
                [
                    f"{side} x {side}",
                    f"{result.info.num_rounds.mean():.2f}",
                    f"{np.abs(result.info.theta).mean():.3f}",
                    f"{np.mean(np.diff(result.samples, axis=1) ** 2):.4f}",
                    f"{measure.ess(averages).mean():.0f}",
                ]
            )
    report.table("darcy", ["Grid", "Rounds", "Mean angle", "MSJD", "ESS"], rows)
