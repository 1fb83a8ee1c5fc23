"""Runs on solute transport, and the paper's two measures of mixing."""

from typing import Any, NamedTuple

import jax
import numpy as np

import mess_jax
from benchmarks import data, measure

NUM_CHAINS = 4
PAPER_STEPS = 300_000


def draws(problem: Any, steps: int, seed: int = 0, **options: Any) -> np.ndarray:
    """The paper's eight entries, over `steps` steps shared among the chains."""
    components = data.solute_components(problem)
    return mess_jax.sample(
        jax.random.key(seed),
        problem.loglikelihood,
        prior=problem.prior,
        num_chains=NUM_CHAINS,
        num_samples=steps // NUM_CHAINS,
        num_warmup=min(steps // (5 * NUM_CHAINS), 2500),
        transform=lambda position: position[components],
        progress=False,
        **options,
    ).samples


class Estimate(NamedTuple):
    value: float
    error: float  # standard, from the spread between chains

    @classmethod
    def of(cls, value: float, by_chain: Any) -> "Estimate":
        return cls(value, np.std(by_chain, ddof=1) / np.sqrt(len(by_chain)))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec}}"


def ess(draws: np.ndarray) -> Estimate:
    """The mean over the entries, scaled to the paper's number of steps."""

    def scaled(part: np.ndarray) -> float:
        return measure.ess(part).mean() * PAPER_STEPS / part[..., 0].size

    return Estimate.of(scaled(draws), [scaled(chain[None]) for chain in draws])


def msjd(draws: np.ndarray) -> Estimate:
    """In millionths."""
    by_chain = 1e6 * np.mean(np.diff(draws, axis=1) ** 2, axis=(1, 2))
    return Estimate.of(by_chain.mean(), by_chain)
