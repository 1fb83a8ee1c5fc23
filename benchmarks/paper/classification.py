"""Rounds and likelihood evaluations against M, for GP classification of digits."""

import jax
import numpy as np
from matplotlib.figure import Figure

import mess_jax
from benchmarks import data
from benchmarks.report import Report


def run(report: Report) -> None:
    problem = data.problem("USPS classification")
    sizes = np.array([4] if report.is_quick else [1, 2, 4, 8, 16, 32, 64])
    rounds = np.array(
        [
            mess_jax.sample(
                jax.random.key(0),
                problem.loglikelihood,
                prior=problem.prior,
                num_proposals=size,
                num_warmup=report.size(4000, 0),
                num_samples=report.size(3000, 5),
                num_chains=2,
                progress=False,
            ).info.num_rounds.mean()
            for size in sizes
        ]
    )
    report.table(
        "classification",
        ["M", *map(str, sizes)],
        [
            ["Rounds", *(f"{x:.2f}" for x in rounds)],
            ["Evaluations", *(f"{x:.1f}" for x in sizes * rounds)],
        ],
    )
    figure = Figure(figsize=(8, 3), layout="constrained")
    series = {
        "rounds per step": rounds,
        "likelihood evaluations per step": sizes * rounds,
    }
    for axes, (label, values) in zip(
        figure.subplots(1, 2), series.items(), strict=True
    ):
        axes.plot(sizes, values, "o-", label="USPS threes against fives")
        axes.set(xlabel="proposals a round, M", ylabel=label, ylim=(0, None))
        axes.legend()
    report.figure("classification", figure)
