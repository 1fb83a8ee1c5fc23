"""Eight schools with a Gaussian prior, and Stan's moments for it."""

import json

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax import priors
from tests.harness import moment_score

PRIOR = {
    "mu": priors.diagonal(0.0, 25.0),
    "z": priors.diagonal(0.0, 1.0),
    "eta": priors.diagonal(0.0, np.ones(8)),
}


def parameters(position):
    tau = 5 * jnp.tan(jnp.pi * jax.scipy.stats.norm.cdf(position["z"]) / 2)
    theta = position["mu"] + tau * position["eta"]
    return jnp.concatenate([theta, jnp.stack([position["mu"], tau])])


def loglikelihood(data_dir):
    data = json.loads((data_dir / "eight_schools/data.json").read_text())
    y, sigma = np.array(data["y"]), np.array(data["sigma"])
    return lambda position: (
        -0.5 * jnp.sum(((parameters(position)[:8] - y) / sigma) ** 2)
    )


def score(draws, data_dir):
    reference = json.loads((data_dir / "eight_schools/reference.json").read_text())
    columns = [
        np.array([row[name] for row in reference["parameters"].values()])
        for name in ("mean", "sd", "mcse_mean", "mcse_sd")
    ]
    return moment_score(draws, *columns)
