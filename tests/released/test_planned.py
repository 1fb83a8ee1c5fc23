"""What commit b396d53 stored of planned runs opens whole, and goes on sampling."""

import pickle
import shutil

import chex
import jax
import numpy as np
import pytest

import mess_jax
from mess_jax._cli.main import main
from tests import harness
from tests.released import planned
from tests.released.planned import CASES, HERE, STOPPED, STORED
from tests.released.whole import require_same_posterior


@pytest.mark.long
@harness.short
@harness.expects("The plan is too old")
@pytest.mark.parametrize(
    ("name", "dtype"), [(k, CASES[k][0]) for k in CASES], indirect=["dtype"]
)
def test_each_kind_of_move_opens_and_goes_on(name, dtype, tmp_path):
    stored = pickle.loads((HERE / name / "objects.pickle").read_bytes())
    model, plan, result = CASES[name][1](), stored["plan"], stored["result"]
    if stored["prior"] is not None:
        model[1]["prior"] = stored["prior"]
    assert type(plan) is type(result.plan) is mess_jax.Plan
    assert (plan.thin, plan.num_warmup) == (1, 1)
    assert str(plan).partition("Why:")[2] == stored["printed"].partition("Why:")[2]
    assert len(result.summary().names) > 1

    for kind, given in {"auto": "auto", "given": plan}.items():
        options = {"plan": given, "max_evaluations": None}
        options["checkpoint"] = shutil.copytree(HERE / name / kind, tmp_path / kind)

        def go_on(count, options=options):
            return planned.run(name, model, num_samples=count, **options).samples

        require_same_posterior(HERE / name, go_on, stored[f"extended {kind}"])

    assert np.isfinite(planned.run(name, model, plan=plan).logdensity).all()
    algorithm = mess_jax.mess(model[0], plan=plan, **model[1])
    state, _ = algorithm.step(jax.random.key(3), stored["state"])
    chex.assert_trees_all_equal_structs(state, stored["state"])
    assert np.isfinite(state.logdensity)


@harness.short
@harness.expects("An earlier release", "The pilot chains had not mixed")
@pytest.mark.parametrize("name", STOPPED)
def test_a_run_stopped_during_planning_goes_on_with_its_solves(name, float32, tmp_path):
    directory = shutil.copytree(HERE / name / "auto", tmp_path / "run")
    function = planned.Failing(STOPPED[name][1])
    result = planned.run_stopped(name, function, directory)
    assert result.logdensity.shape == (2, STORED)
    assert result.num_evaluations - function.calls > 0.8 * STOPPED[name][2]


@pytest.mark.long
@harness.short
def test_an_output_file_is_laid_out_as_a_new_one_is(tmp_path):
    flags = "solute-transport -d 7 --chains 2 --steps 4 --thin 1 --warmup 0 --output"
    assert main([*flags.split(), str(tmp_path / "new")]) == 0
    with np.load(HERE / "output.npz") as old, np.load(tmp_path / "new") as new:
        for name, array in old.items():
            assert (new[name].shape, new[name].dtype) == (array.shape, array.dtype)
