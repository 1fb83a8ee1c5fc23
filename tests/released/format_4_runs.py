"""Runs that pin what release 0.4.0 stored, in checkpoint format 4.

Their folders in `format_4/` were written by running this module as a script with that
release. They are never regenerated.
"""

import contextlib
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import mess_jax
from mess_jax import likelihoods, priors
from tests.released import format_3_runs, planned
from tests.released.format_3_runs import PLANE, broad, moments, site_terms, two_modes
from tests.released.planned import READINGS, Failing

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


def sites_and_level(x):
    return site_terms(x["field"] + x["level"])


def _pointwise():
    return likelihoods.pointwise(site_terms), {"prior": format_3_runs.field()}


def _torus():
    field = priors.stationary(lambda r: np.exp(-r / 2), 6)
    prior = {"field": field, "level": priors.diagonal(0.0, 1.0)}
    return likelihoods.pointwise(sites_and_level), {"prior": prior}


def _simulator(**options):
    likelihood = likelihoods.simulator(planned.solver, planned.judge, **options)
    return likelihood, PLANE | {"max_evaluations": 8000}


def _groups():
    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), effects)
    return of_effects, {"prior": prior}


def with_a_hub():
    """A ring of sites that all touch one more, so that its row is dense."""
    links = np.roll(np.eye(150), 1, axis=1)
    links[70] = 0.01
    return 3 * np.eye(150) - links - links.T


def first_six(x):
    return terms(x[:6], None).sum()


def _dense_row():
    precision = scipy.sparse.csr_array(with_a_hub())
    return first_six, {"prior": priors.from_precision(0.0, precision)}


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
    "dense_row": ("float64", "Hamiltonian", _dense_row),
    "centred": ("float32", "partly centred", _groups),
    "around_laplace": ("float32", "around a fit of rank 2", lambda: (broad, PLANE)),
    "around_ep": ("float64", "around a fit of rank 6", _pointwise),
    "around_moments": (
        "float32",
        "Chose a moment fit",
        lambda: (likelihoods.host(broad), PLANE | {"evidence": True}),
    ),
    "many_chains": (
        "float64",
        "around the prior",
        lambda: (broad, PLANE | {"num_chains": 64, "expectations": moments}),
    ),
    "mixture": ("float64", "a mixture of", lambda: (two_modes, PLANE)),
    "flow": ("float32", "a flow", lambda: (two_modes, PLANE | {"reference": "flow"})),
    "mixture_of_normals": ("float64", "coordinates, an independence", _groups),
    "torus": ("float32", "on the field's torus", _torus),
    "pseudo_observations": (
        "float64",
        "come from EP",
        lambda: (
            likelihoods.pointwise(planned.latent_terms),
            {"prior": planned.hierarchy()},
        ),
    ),
    "glm": (
        "float32",
        "whitened by 6",
        lambda: (likelihoods.glm(np.eye(6), terms), {"prior": format_3_runs.field()}),
    ),
    "emulator": ("float64", "on an emulator", _simulator),
    "coarse": (
        "float32",
        "coarse model",
        lambda: _simulator(coarse_fn=planned.coarse_solver),
    ),
}
# The recipe to which that release's planner was held, where it was not left to choose.
_RECIPES = {
    "around_laplace": "ApproximationEllipses",
    "around_ep": "ApproximationEllipses",
    "around_moments": "MomentEllipses",
    "mixture": "TemperedMixture",
    "mixture_of_normals": "TemperedMixture",
    "torus": "SiteMoves",
    "glm": "SmoothTerms",
    "options_beside_paths": "Paths",
    "dense_row": "Paths",
}

# Calls that a later release would run in another way, but for their checkpoints.
# For each, a function that gives the likelihood and the keywords of `sample`.
CALLS = {
    "no_plan": lambda: (broad, PLANE),
    "no_plan_with_a_reference": lambda: (broad, PLANE | {"reference": "laplace"}),
    "pointwise_by_hand": lambda: (
        likelihoods.pointwise(site_terms),
        {"prior": format_3_runs.field(), "num_proposals": 3},
    ),
    "epsilon_without_sinkhorn": lambda: (broad, PLANE | {"epsilon": 0.2}),
    "options_beside_paths": lambda: (
        broad,
        PLANE | {"plan": "auto", "num_proposals": 32},
    ),
}


def call(name, **options):
    likelihood, keywords = CALLS[name]()
    defaults = {"num_chains": 2, "num_samples": planned.STORED, "progress": False}
    key = jax.random.key(7)
    return mess_jax.sample(key, likelihood, **keywords | defaults | options)


def with_a_step(x):
    """Its gradient says nothing of the step, so paths grow long."""
    gaps = np.array([x[0] - 1, np.floor(4 * x[1]) / 4 - 0.5]) / 0.05
    return -gaps @ gaps / 2, np.array([-gaps[0] / 0.05, 0])


def _with_gradient(function):
    return likelihoods.host(function, jac=True)


# Runs that stopped during planning: the likelihood of a `Failing`, its function and its
# fatal call, and further keywords of `sample`.
STOPPED = {
    "stopped_host": (*format_3_runs.STOPPED["stopped_host"], {}),
    "stopped_simulator": (*planned.STOPPED["stopped_simulator"], {"num_proposals": 2}),
    "stopped_adjoint": (_with_gradient, with_a_step, 12_000, {}),
}


def run_stopped(name, function, directory):
    model = STOPPED[name][0](function), PLANE | STOPPED[name][3]
    return format_3_runs.run(model, max_evaluations=40_000, checkpoint=directory)


# The flags of the command line that wrote `output.npz` and the folder `command`.
FLAGS = ["--dimension", "7", "--chains", "2", "--max-evaluations", "20000"]


def record_command(folder, flags):
    from mess_jax._cli.main import main

    folder.mkdir()
    files = ["--checkpoint", folder / "run", "--output", folder / "output.npz"]
    main([*flags, "--draws", "4", *map(str, files)])


def record(name):
    from mess_jax._planning import table as recipes

    folder = HERE / name
    if name in _RECIPES:
        recipes.in_order = lambda _: [getattr(recipes, _RECIPES[name])]
    if name in CASES:
        dtype, _, make = CASES[name]
        jax.config.update("jax_enable_x64", dtype == "float64")
        format_3_runs.store(make(), folder)
        return
    if name in STOPPED:
        with contextlib.suppress(OSError):
            run_stopped(name, Failing(*STOPPED[name][1:3]), folder / "run")
    elif name in CALLS:
        result = call(name, checkpoint=folder / "run")
        stored = {"result": result, "summary": result.summary()}
        (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    else:
        record_command(folder, FLAGS)
    (folder / "run/lock").unlink()


if __name__ == "__main__":
    from tests.released import format_4_runs  # so that pickles name a module

    format_4_runs.record(sys.argv[1])
