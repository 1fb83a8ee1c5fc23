"""Planned runs that pin what release 0.4.0 stored, in checkpoint format 4.

Their folders in `format_4/` were written by running this module as a script with that
release. They are never regenerated.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax import likelihoods, priors
from tests.released import format_3_runs
from tests.released.planned import READINGS

HERE = Path(__file__).parent / "format_4"
PLACES = np.arange(6.0)
MESH = priors.triangulate(PLACES, 0.5)
PATH = np.eye(6, k=1)


def terms(predictor, hyper):
    return -2 * (predictor - READINGS) ** 2


def fields(hyper):
    return {
        "areas": priors.car(PATH, 0.5, jnp.exp(hyper)),
        "points": priors.matern(MESH, 4.0, 1.0),
        "times": priors.autoregressive(2, 0.5, priors.icar(PATH[:3, :3], 1.0)),
    }


def _sparse():
    design = {
        "areas": np.eye(6),
        "points": MESH.interpolate(PLACES),
        "times": np.eye(6),
    }
    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), fields)
    return likelihoods.glm(design, terms), {"prior": prior}


def with_adjoint(x):
    errors = (READINGS - np.cumsum(x)) / 0.05
    return -errors @ errors / 2, np.cumsum(errors[::-1])[::-1] / 0.05


def few_readings(x):
    errors = x["field"].reshape(12, -1).mean(axis=1) - np.tile(READINGS, 2) / 5
    return -jnp.sum((errors / jnp.exp(x["noise"])) ** 2) / 2 - 12 * x["noise"]


def effects(log_sd):
    return priors.diagonal(np.zeros(6), jnp.exp(2 * log_sd))


def of_effects(x):
    return terms(x["latent"], None).sum()


NOISY = {"field": (np.zeros(300), 1.0), "noise": (-5.0, 0.1)}
# For each case: its dtype, words of its printed plan, and a function that gives the
# likelihood and the keywords of `sample`.
CASES = {
    "sparse": ("float64", "whitened sparsely", _sparse),
    "adjoint": (
        "float32",
        "Laplace fit of rank 6",
        lambda: (likelihoods.host(with_adjoint, jac=True), {"cov": np.ones(6)}),
    ),
    "readings": (
        "float64",
        "Laplace fit of rank 12",
        lambda: (
            few_readings,
            {"prior": {k: priors.diagonal(*x) for k, x in NOISY.items()}},
        ),
    ),
    "centred": (
        "float32",
        "partly centred",
        lambda: (
            of_effects,
            {"prior": priors.hierarchical(priors.diagonal(0.0, 1.0), effects)},
        ),
    ),
}

if __name__ == "__main__":
    from tests.released import format_4_runs  # so that pickles name a module

    dtype, _, make = format_4_runs.CASES[sys.argv[1]]
    jax.config.update("jax_enable_x64", dtype == "float64")
    format_3_runs.store(make(), HERE / sys.argv[1])
