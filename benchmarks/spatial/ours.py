"""Our whole call on a spatial model, from the data to the draws."""

import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy import stats

import mess_jax
from benchmarks import measure
from benchmarks.spatial import models
from mess_jax._base.arrays import flatten
from mess_jax._results import estimators
from mess_jax._sparse.factors import CholeskyFactor
from mess_jax.likelihoods.predictor import Design

NUM_SITES, GOAL = 200, 400


class Outcome(NamedTuple):
    seconds: float
    cpu_seconds: float
    ess: float  # the lowest, in the bulk or a tail
    num_warnings: int = 0
    num_sweeps: int = 0  # after the warm-up
    num_factors: int = 0
    factor_entries: int = 0
    scores: tuple[float, ...] = ()


def least_ess(draws: np.ndarray) -> float:
    found = estimators.convergence(np.asarray(draws, float))
    return float(np.nanmin([found.bulk, found.tail]))


def run(name: str | int, seed: int, **options: Any) -> Outcome:
    """Sample to an ESS of 400, with any further options of `sample`.

    A number in place of a name is the side of a square of simulated counts.
    """
    sizes, factorise = [], CholeskyFactor.__init__

    def counted(self: CholeskyFactor, *arguments: Any) -> None:
        factorise(self, *arguments)
        sizes.append(self.num_bytes // 12)

    began = time.perf_counter(), time.process_time()
    model = (
        models.MODELS[name]()
        if isinstance(name, str)
        else models.counts_on_a_square(name)
    )
    rows = np.linspace(0, len(model.design["beta"]) - 1, NUM_SITES).astype(int)
    sites = Design(
        {
            k: scipy.sparse.csr_array(x.reshape(x.shape[0], -1))[rows]
            for k, x in model.design.items()
        }
    )
    held_out = Design(model.extra[0]) if name == "Satellite" else None

    def keep(x: Any) -> jax.Array:
        return jnp.hstack(
            [x["hyper"], x["latent"]["beta"], sites(flatten(x["latent"]))]
        )

    with (
        measure.sampling_warnings() as caught,
        mock.patch.object(CholeskyFactor, "__init__", counted),
    ):
        result = mess_jax.sample(
            jax.random.key(seed),
            mess_jax.likelihoods.glm(model.design, model.terms),
            prior=model.prior,
            target_ess=GOAL,
            transform=keep,
            expectations=held_out and (lambda x: held_out(flatten(x["latent"]))),
            **{"progress": False} | options,
        )
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    print(name, result.samples.mean((0, 1))[:8].round(2), *(x.message for x in caught))
    return Outcome(
        *seconds,
        least_ess(result.samples),
        len(caught),
        result.logdensity.size * result.plan.thin,
        len(sizes),
        max(sizes),
        _scores(result, model.extra[1]) if held_out else (),
    )


def _scores(result: Any, truth: np.ndarray) -> tuple[float, ...]:
    """The root mean squared error, the ranked probability score and the coverage."""
    mean, sd, _ = result.expectations
    sd = np.sqrt(sd**2 + np.exp(2 * result.samples[..., 4]).mean())
    z = (truth - mean) / sd
    ranked = sd * (
        z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    )
    return np.mean((truth - mean) ** 2) ** 0.5, ranked.mean(), np.mean(abs(z) < 1.96)
