"""Runs that pin what release 0.5.0 stored, in checkpoint format 5.

Their folders in `format_5/` were written by running this module as a script with that
release. They are never regenerated.
"""

import contextlib
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.stats import norm

import mess_jax
from mess_jax import likelihoods, priors
from tests.released import format_3_runs, format_4_runs, planned
from tests.released.format_3_runs import PLANE, broad
from tests.released.planned import READINGS, Failing

HERE = Path(__file__).parent / "format_5"
POOL = ThreadPoolExecutor(4)
MANY_READINGS = np.tile(READINGS, 10)

# These models of `format_4_runs` have every kind of move among them. Each has the
# recipe to which the planner was held, if it was not left to choose.
CASES = {
    "sparse": None,
    "adjoint": None,
    "dense_row": "Paths",
    "centred": None,
    "around_ep": "ApproximationEllipses",
    "around_moments": "MomentEllipses",
    "many_chains": None,
    "mixture": "TemperedMixture",
    "flow": None,
    "torus": "SiteMoves",
    "pseudo_observations": None,
    "emulator": None,
    "coarse": None,
}


def walk(sd):
    return {"trend": priors.random_walk(6, sd)}


def normal_family(predictor, hyper):
    return dist.Normal(predictor, 0.5)


def _additive():
    design = {"trend": pd.DataFrame(np.eye(6), columns=list("abcdef"))}
    likelihood = likelihoods.glm(design, normal_family, observed=READINGS)
    return likelihood, {"prior": priors.hierarchical(dist.LogNormal(0.0, 1.0), walk)}


def far_below_zero(x):
    return broad(x) - 1e8


def matern(distances, log_length, xp=jnp):
    return (1 + (r := distances / xp.exp(log_length))) * xp.exp(-r)


def smooth_field(log_length):
    return priors.stationary(lambda r: matern(r, log_length), 6)


def _grown_torus():
    prior = priors.hierarchical(priors.diagonal(2.5, 0.04), smooth_field)
    return likelihoods.pointwise(planned.latent_terms), {"prior": prior}


def with_outliers(predictor, hyper=None):
    sharp, wide = (norm.logpdf(MANY_READINGS, predictor, sd) for sd in (0.05, 5.0))
    return jnp.logaddexp(sharp, wide)


def _groups():
    prior = priors.diagonal(np.zeros(60), 1.0)
    return likelihoods.glm(np.eye(60), with_outliers), {"prior": prior}


def _on_a_pool():
    until_the_target = {"num_chains": None, "num_samples": None}
    return likelihoods.host(broad, POOL), PLANE | until_the_target


# Calls in float32 that store what no earlier release did. For each, a function that
# gives the likelihood and the keywords of `sample`.
CALLS = {
    "plain": lambda: (broad, PLANE | {"plan": None}),
    "ellipses": lambda: (broad, PLANE | {"plan": "ellipses", "num_proposals": 3}),
    "pool": _on_a_pool,
    "widened": lambda: (far_below_zero, PLANE),
    "grown_torus": _grown_torus,
    "additive": _additive,
    "groups": _groups,
}


def call(name, **options):
    likelihood, keywords = CALLS[name]()
    defaults = {"num_chains": 2, "num_samples": planned.STORED, "progress": False}
    key = jax.random.key(7)
    return mess_jax.sample(key, likelihood, **defaults | keywords | options)


# The call at which the solver failed, while the run was being planned on a pool.
FATAL_CALL = 700


def run_stopped(function, directory):
    model = likelihoods.host(function, POOL), {"cov": np.ones(3)}
    return format_3_runs.run(model, checkpoint=directory)


# The flags of the command line that wrote `output.npz` and the folder `command`.
FLAGS = [*format_4_runs.FLAGS, "--plan", "auto"]


def record(name):
    from mess_jax._planning import table as recipes

    folder = HERE / name
    if name in CASES:
        dtype, _, make = format_4_runs.CASES[name]
        jax.config.update("jax_enable_x64", dtype == "float64")
        if CASES[name]:
            recipes.in_order = lambda _: [getattr(recipes, CASES[name])]
        format_3_runs.store(make(), folder)
        return
    if name in CALLS:
        result = call(name, checkpoint=folder / "run")
        stored = {"result": result, "summary": result.summary()}
        stored["prior"] = CALLS[name]()[1].get("prior")
        (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    elif name == "stopped":
        with contextlib.suppress(OSError):
            run_stopped(Failing(planned.narrow, FATAL_CALL), folder / "run")
    else:
        format_4_runs.record_command(folder, FLAGS)
    (folder / "run/lock").unlink()


if __name__ == "__main__":
    from tests.released import format_5_runs  # so that pickles name a module

    format_5_runs.record(sys.argv[1])
