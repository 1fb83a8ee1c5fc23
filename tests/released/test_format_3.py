"""What release 0.3.0 stored opens whole, and goes on sampling.

The folders `flow` and `paths` in `format_3/` were written by running this module as a
script with that release, and the others by `format_3_runs.py`. None is regenerated.
"""

import json
import pickle
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from tests import harness
from tests.harness import LIMIT
from tests.released import format_3_runs, planned
from tests.released.format_3_runs import CASES, STOPPED
from tests.released.planned import STORED
from tests.released.whole import require_whole

pytestmark = [pytest.mark.long, harness.short]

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
    resumed = run(stored.plan, checkpoint=directory, num_samples=20_000)
    np.testing.assert_allclose(resumed.samples[:, :4], stored.samples[:, :4], atol=1e-6)
    assert harness.plane_score(resumed.samples, curved) < LIMIT
    squares = np.mean(resumed.samples**2, axis=(0, 1))
    errors = resumed.expectations.standard_error
    assert np.all(abs(resumed.expectations.mean - squares) < LIMIT * errors)

    # A loop keeps the structure of its state, also from a state of that release.
    algorithm = mess_jax.mess(curved, cov=np.ones(2), plan=stored.plan)
    state = algorithm.init(stored.samples[0, -1])
    if name == "paths":
        assert "25% of the time, an ellipse" in " ".join(str(stored.plan).split())
        state = state._replace(
            carried={"white": state.position, "drawn_for": np.zeros(3, np.uint32)}
        )
    chex.assert_trees_all_equal_structs(
        algorithm.step(jax.random.key(0), state)[0], state
    )


@pytest.mark.parametrize(
    ("name", "dtype"), [(k, CASES[k][0]) for k in CASES], indirect=["dtype"]
)
def test_each_kind_of_run_opens_and_goes_on(name, dtype, tmp_path):
    require_whole(HERE / name, CASES[name][2](), tmp_path)


def test_the_stored_evaluations_of_an_evidence_are_used_again(tmp_path):
    directory = shutil.copytree(HERE / "evidence/run", tmp_path / "run")
    function, options = planned.Failing(format_3_runs.broad), CASES["evidence"][2]()[1]
    model = mess_jax.likelihoods.host(function), options
    result = format_3_runs.run(model, checkpoint=directory)
    assert function.calls < result.num_evaluations / 5


@harness.expects("An earlier release")
@pytest.mark.parametrize("name", STOPPED)
def test_a_run_stopped_while_planning_keeps_its_solves(name, float32, tmp_path):
    directory = shutil.copytree(HERE / name / "run", tmp_path / "run")
    stages = map(np.load, directory.glob("planning-*.npz"))
    saved = sum(json.loads(x["header"].item())["evaluations"] for x in stages)
    function = planned.Failing(STOPPED[name][1])
    result = format_3_runs.run_stopped(name, function, directory)
    assert result.logdensity.shape == (2, STORED)
    assert saved > STOPPED[name][2] / 2
    # A resumed run repeats a few solves, to check that the function is the same.
    assert result.num_evaluations - function.calls > saved - 10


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
