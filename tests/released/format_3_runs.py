"""Planned runs that pin what commit 10a078e stored, in checkpoint format 3.

Their folders in `format_3/` were written by running this module as a script with that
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

import mess_jax
from mess_jax import likelihoods, priors
from tests.released import planned
from tests.released.planned import EXTENDED, Failing

HERE = Path(__file__).parent / "format_3"


def two_modes(x, xp=jnp):
    """Their weights are 0.3 and 0.7."""
    up, down = (-0.5 * xp.sum(((x - centre) / 0.1) ** 2) for centre in (1, -1))
    return xp.logaddexp(np.log(0.3) + up, np.log(0.7) + down)


def two_modes_on_host(x):
    return two_modes(np.asarray(x, float), np)


def broad(x):
    return -2 * ((x - 1) ** 2).sum()


def site_terms(x):
    return -2 * (x - planned.READINGS) ** 2


def moments(x):
    return {"x": x, "is_high": x[0] > 1}


def field():
    return priors.dense(0.0, np.exp(-planned.GAPS / 2))


PLANE = {"cov": np.ones(2)}
# For each case: its dtype, the strategy to which that release's planner was held, and a
# function that gives the likelihood and the keywords of `sample`.
CASES = {
    "mixture": ("float32", "a tempered mixture", lambda: (two_modes, PLANE)),
    "sites": (
        "float64",
        "site moves",
        lambda: (likelihoods.pointwise(site_terms), {"prior": field()}),
    ),
    "pseudo_observations": (
        "float32",
        "pseudo-observations",
        lambda: (
            likelihoods.pointwise(planned.latent_terms),
            {"prior": planned.hierarchy()},
        ),
    ),
    "simulator": (
        "float32",
        None,
        lambda: (
            likelihoods.simulator(planned.solver, planned.judge),
            PLANE | {"max_evaluations": 8000},
        ),
    ),
    "evidence": (
        "float64",
        None,
        lambda: (
            likelihoods.host(broad),
            PLANE | {"evidence": True, "expectations": moments},
        ),
    ),
    "many_chains": (
        "float32",
        None,
        lambda: (broad, PLANE | {"num_chains": 64, "expectations": moments}),
    ),
}
# Runs that stopped during planning: the likelihood of a `Failing`, and its fatal call.
STOPPED = {
    "stopped_host": (likelihoods.host, two_modes_on_host, 3000),
    "stopped_simulator": planned.STOPPED["stopped_simulator"],
}


def run(model, **options):
    return planned.run(None, (model[0], {}), **model[1] | options)


def run_stopped(name, function, directory):
    model = STOPPED[name][0](function), PLANE
    return run(model, max_evaluations=40_000, checkpoint=directory)


def kernel(model, plan):
    keywords = {k: x for k, x in model[1].items() if k in ("cov", "prior")}
    return mess_jax.mess(model[0], plan=plan, **keywords)


def record(name):
    folder = HERE / name
    if name in STOPPED:
        with contextlib.suppress(OSError):
            run_stopped(name, Failing(*STOPPED[name][1:]), folder / "run")
        (folder / "run/lock").unlink()
        return
    from mess_jax._planning import strategies

    dtype, only, make = CASES[name]
    jax.config.update("jax_enable_x64", dtype == "float64")
    if only:
        strategies.STRATEGIES = [x for x in strategies.STRATEGIES if x.name == only]
    store(make(), folder)


def store(model, folder):
    result = run(model, checkpoint=folder / "run")
    (folder / "run/lock").unlink()
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder / "run", Path(scratch) / "run")
        extended = run(model, num_samples=EXTENDED, checkpoint=copy)
    algorithm = kernel(model, result.plan)
    state = algorithm.init(jax.tree.map(lambda x: x[0, -1], result.samples))
    stored = {
        "result": result,
        "extended": extended,
        "printed": str(result.plan),
        "state": algorithm.step(jax.random.key(2), state)[0],
        "prior": model[1].get("prior"),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    print(folder.name, result.plan, result.evidence)


if __name__ == "__main__":
    from tests.released import format_3_runs  # so that pickles name a module

    format_3_runs.record(sys.argv[1])
