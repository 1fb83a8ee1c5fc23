"""What release 0.3.0 stored opens whole, and goes on sampling.

The files in `format_3/` were written by running this module as a script with that
release. They are never regenerated.
"""

import pickle
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax

HERE = Path(__file__).parent / "format_3"


def curved(x):
    return -8 * (x[1] - x[0] ** 2) ** 2


def run(plan, **options):
    options = {
        "num_samples": 6,
        "expectations": jnp.square,
        "progress": False,
    } | options
    return mess_jax.sample(
        jax.random.key(0), curved, cov=np.ones(2), plan=plan, **options
    )


@pytest.mark.parametrize("name", ["flow", "paths"])
def test_a_run_with_averages_opens_and_goes_on(name, tmp_path):
    stored = pickle.loads((HERE / name / "result.pickle").read_bytes())
    assert stored.evidence.log_z == pytest.approx(-1.69, abs=0.2)
    directory = shutil.copytree(HERE / name / "run", tmp_path / "run")
    resumed = run(stored.plan, checkpoint=directory)
    chex.assert_trees_all_close(
        (resumed.samples, resumed.expectations),
        (stored.samples, stored.expectations),
        atol=1e-6,
    )


if __name__ == "__main__":
    from mess_jax._planning import strategies

    jax.config.update("jax_enable_x64", True)
    for name, only in {
        "flow": strategies.mixtures.FLOW,
        "paths": strategies.gradients.GRADIENTS,
    }.items():
        strategies.STRATEGIES = (only,)
        plan = run("auto", thin=1, num_warmup=2).plan
        run(plan, num_samples=4, checkpoint=HERE / name / "run")
        (HERE / name / "run/lock").unlink()
        result = run(plan, evidence=True)
        (HERE / name / "result.pickle").write_bytes(pickle.dumps(result))
