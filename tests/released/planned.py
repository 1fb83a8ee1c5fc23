"""Planned runs that pin what commit b396d53 stored, one for each kind of move.

The files in `planned/` were written by running this module as a script with that
commit's package. They are never regenerated.
"""

import contextlib
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse

import mess_jax
from mess_jax import likelihoods, priors

HERE = Path(__file__).parent / "planned"
STORED, EXTENDED = 4, 6  # draws of a chain
READINGS = np.array([0.3, 1.9, 2.2, 0.4, -0.8, -2.1])
GAPS = np.abs(np.subtract.outer(np.arange(6.0), np.arange(6)))
WAVE = np.sin(np.arange(520) / 5)
NOISE = np.where(np.arange(520) % 40, 0.7, 1e-3)


def narrow(x):
    return -0.5 * (((x - 1) / 0.02) ** 2).sum()


def flat(x):
    return -jnp.round(x[0] ** 2)


def terms_with_a_level(x):
    return -2 * jnp.abs(x["field"] + 0.01 * x["level"] - WAVE)


def precise_terms(x):
    return -0.5 * ((x - WAVE) / NOISE) ** 2


def latent_terms(x):
    return -2 * (x["latent"] - READINGS) ** 2


def latent_total(x):
    return latent_terms(x).sum()


def kernel(hyper):
    return priors.dense(0.0, jnp.exp(2 * hyper - GAPS / 2))


def solver(x):
    return np.array([x[0] + 0.3 * x[1] ** 2, x[1] - 0.2 * x[0]])


def coarse_solver(x):
    return 1.1 * solver(x) + 0.3


def judge(outputs):
    return -0.5 * jnp.sum(((outputs - 0.5) / 0.1) ** 2)


def regression():
    level = numpyro.sample("level", dist.StudentT(3, 0, 1))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    mean = numpyro.deterministic("mean", level + slope * np.arange(6))
    numpyro.sample("y", dist.Normal(mean, noise), obs=20 + READINGS)


def groups():
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(2))
    white = numpyro.sample("white", dist.Normal().expand([6]))
    numpyro.sample("y", dist.Normal(mu + tau * white, 0.5), obs=READINGS)


def autoregression():
    band = scipy.sparse.diags_array(
        [-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(520,) * 2
    )
    return priors.from_precision(0.0, band)


def hierarchy():
    return priors.hierarchical(priors.diagonal(0.0, 1.0), kernel)


# For each case, its dtype and a function that gives the likelihood and its keywords.
CASES = {
    "prior": ("float32", lambda: (flat, {"cov": np.ones(2)})),
    "fit": ("float32", lambda: (narrow, {"cov": np.ones(3)})),
    "sites": (
        "float32",
        lambda: (
            likelihoods.pointwise(terms_with_a_level),
            {"prior": {"field": autoregression(), "level": priors.diagonal(0.0, 1.0)}},
        ),
    ),
    "torus": (
        "float64",
        lambda: (
            likelihoods.pointwise(precise_terms),
            {"prior": priors.stationary(lambda r: np.exp(-r / 3), 520)},
        ),
    ),
    "hierarchical": (
        "float32",
        lambda: (likelihoods.pointwise(latent_terms), {"prior": hierarchy()}),
    ),
    "hierarchical_laplace": ("float64", lambda: (latent_total, {"prior": hierarchy()})),
    "emulator": (
        "float32",
        lambda: (likelihoods.simulator(solver, judge), {"cov": np.ones(2)}),
    ),
    "coarse": (
        "float64",
        lambda: (
            likelihoods.simulator(solver, judge, coarse_fn=coarse_solver),
            {"cov": np.ones(2)},
        ),
    ),
    "numpyro": ("float64", lambda: (mess_jax.from_numpyro(regression), {})),
    "numpyro_groups": ("float32", lambda: (mess_jax.from_numpyro(groups), {})),
}
CAPS = {"sites": 45_000, "emulator": 8000, "coarse": 8000}


def run(name, model, **options):
    defaults = {
        "plan": "auto",
        "max_evaluations": CAPS.get(name),
        "num_chains": 2,
        "num_warmup": 1,
        "thin": 1,
        "num_samples": STORED,
        "progress": False,
    }
    key = jax.random.key(7)
    return mess_jax.sample(key, model[0], **model[1] | defaults | options)


def first_state(model, plan):
    algorithm = mess_jax.mess(model[0], plan=plan, **model[1])
    prior = getattr(model[0], "prior", None) or model[1].get("prior")
    position = np.full(len(model[1]["cov"]), 0.9) if prior is None else None
    if isinstance(prior, dict):
        position = {name: block.mean for name, block in prior.items()}
    elif prior is not None:
        position = prior.sample(jax.random.key(1))
    return algorithm, algorithm.init(position, jax.random.key(2))


class Failing:
    """A solver that counts its calls, and fails at one of them."""

    def __init__(self, function, fatal=None):
        self.function, self.fatal, self.calls = function, fatal, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fatal:
            raise OSError("the solver is down")
        return self.function(x)


# Runs that stopped during planning: the likelihood of a `Failing`, and its fatal call.
STOPPED = {
    "stopped_host": (likelihoods.host, narrow, 2000),
    "stopped_simulator": (lambda f: likelihoods.simulator(f, judge), solver, 500),
}


def run_stopped(name, function, directory):
    model = STOPPED[name][0](function), {"cov": np.ones(2)}
    return run(name, model, max_evaluations=8000, checkpoint=directory)


def record(name):
    if name in STOPPED:
        with contextlib.suppress(OSError):
            run_stopped(name, Failing(*STOPPED[name][1:]), HERE / name / "auto")
        return
    dtype, make = CASES[name]
    jax.config.update("jax_enable_x64", dtype == "float64")
    model, folder = make(), HERE / name
    result = run(name, model, checkpoint=folder / "auto")
    run(name, model, plan=result.plan, checkpoint=folder / "given")
    algorithm, state = first_state(model, result.plan)
    stored = {
        "result": result,
        "plan": result.plan,
        "printed": str(result.plan),
        "state": state,
        "prior": model[1].get("prior"),
        "next position": algorithm.step(jax.random.key(3), state)[0].position,
    }
    for kind, plan in {"auto": "auto", "given": result.plan}.items():
        with tempfile.TemporaryDirectory() as scratch:
            copy = shutil.copytree(folder / kind, Path(scratch) / "run")
            longer = run(name, model, plan=plan, num_samples=EXTENDED, checkpoint=copy)
        stored[f"extended {kind}"] = longer.samples
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    print(name, result.plan)


if __name__ == "__main__":
    from tests.released import planned  # so that pickles name an importable module

    planned.record(sys.argv[1])
