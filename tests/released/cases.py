"""Short calls and stored objects that pin what commit 289026d did.

The files beside this one were written by running it as a script with that commit's
package. They are never regenerated.
"""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from mess_jax import likelihoods, priors, problems

HERE = Path(__file__).parent
DTYPES = ("float32", "float64")
MEAN = (1.0, -0.5, 0.7)
COV = ((1.0, 0.6, 0.0), (0.6, 2.0, -0.4), (0.0, -0.4, 0.5))


def bowl(x):
    return -2 * ((x[0] - 0.5 * x[1]) ** 2 + (x[2] + 1) ** 2)


def double(x):
    return 2 * x


def white_noise(key):
    return jax.random.normal(key, (3,))


def quarter_turn(a, b):
    return jnp.sin(a.angle - b.angle) ** 2


def make_priors():
    mean, cov = np.array(MEAN), np.array(COV)
    return {
        "dense": priors.dense(mean, cov),
        "diagonal": priors.diagonal(mean, np.diag(cov)),
        "factor": priors.from_factor(mean, cov[:, :2]),
        "precision": priors.from_precision(mean, cov),
        "stationary": priors.stationary(lambda r: np.exp(-r / 2), 3, mean=0.5),
        "sampler": priors.from_sampler(mean, white_noise),
    }


def run(likelihood=bowl, **options):
    defaults = {"num_chains": 2, "num_warmup": 5, "num_samples": 8, "thin": 2}
    if "prior" not in options:
        defaults |= {"mean": np.array(MEAN), "cov": np.array(COV)}
    return mess_jax.sample(
        jax.random.key(7), likelihood, progress=False, **defaults | options
    )


def run_kernel(**options):
    algorithm = mess_jax.mess(bowl, mean=np.array(MEAN), cov=np.array(COV), **options)
    states = [algorithm.init(jnp.zeros(3))]
    for key in jax.random.split(jax.random.key(7), 8):
        states.append(algorithm.step(key, states[-1])[0])
    return np.stack([state.position for state in states])


def run_blocks():
    prior = make_priors()
    del prior["dense"]
    samples = run(lambda x: sum(map(bowl, x.values())), prior=prior).samples
    return np.dstack(list(samples.values()))


def run_problem():
    problem = problems.GPClassification.simulate(dimension=6)
    return run(problem.loglikelihood, prior=problem.prior).samples


CALLS = {
    "kernel": run_kernel,
    "kernel with a distance": lambda: run_kernel(transition=quarter_turn),
    "sample": lambda: run().samples,
    "blocks": run_blocks,
    "problem": run_problem,
    "host": lambda: run(likelihoods.host(bowl), num_proposals=1).samples,
}
CHECKPOINTED = {
    "linear": functools.partial(
        run, likelihoods.linear(double, bowl), reference="laplace"
    ),
    "host": functools.partial(
        run, likelihoods.host(bowl), transform=double, initial_position=np.ones(3)
    ),
}


def make_problems():
    return {
        "problem": problems.CoxProcess.simulate(dimension=5),
        "darcy": problems.DarcyFlow([[0.5, 0.5]], [0.1], dimension=2),
    }


def make_objects():
    result = run(reference="laplace")
    algorithm = mess_jax.mess(bowl, cov=np.ones(3))
    state, info = algorithm.step(jax.random.key(7), algorithm.init(jnp.zeros(3)))
    return {
        "result": result,
        "summary": result.summary(),
        "reference": result.reference,
        "state": state,
        "info": info,
        "priors": make_priors(),
        "the classes of a large dense prior": jax.tree.map(
            jnp.sum, priors.dense(0.0, np.eye(256))
        ),
        **make_problems(),
        "likelihood": likelihoods.batched(
            likelihoods.linear(double, likelihoods.host(bowl)), 2
        ),
        "errors": [mess_jax.CheckpointError("a"), mess_jax.SamplingWarning("b")],
    }


def observe(objects):
    """What a user would see of the stored objects."""
    return {
        "samples": objects["result"].samples,
        "rounds": objects["result"].info.num_rounds,
        "summary": np.stack(list(objects["summary"].values())),
        "state": np.append(*objects["state"]),
        "info": np.array(objects["info"], float),
        "likelihood": objects["likelihood"](jnp.ones(3)),
    }


def record():
    expected = {}
    for dtype in DTYPES:
        jax.config.update("jax_enable_x64", dtype == "float64")
        expected |= {f"{dtype} {name}": call() for name, call in CALLS.items()}
        for name, call in CHECKPOINTED.items():
            call(checkpoint=HERE / f"format_1_{name}_{dtype}")
            expected[f"{dtype} extended {name}"] = call(num_samples=12).samples
    objects = make_objects()
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    expected |= {f"stored {name}": x for name, x in observe(objects).items()}
    np.savez(HERE / "expected.npz", **expected)


if __name__ == "__main__":
    from tests.released import cases  # so that pickles name an importable module

    cases.record()
