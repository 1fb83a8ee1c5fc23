"""What release 0.4.0 stored opens whole, and goes on sampling."""

import contextlib
import json

import numpy as np
import pytest

import mess_jax
from tests import harness
from tests.harness import LIMIT
from tests.released import format_4_runs, posteriors
from tests.released.format_4_runs import CASES, FLAGS, HERE, STOPPED
from tests.released.planned import STORED, Failing
from tests.released.whole import copy_of, require_same_output, require_whole, stored_in

pytestmark = [pytest.mark.long, harness.short]


@pytest.mark.parametrize(
    ("name", "dtype"), [(k, CASES[k][0]) for k in CASES], indirect=["dtype"]
)
def test_each_kind_of_planned_run_opens_and_goes_on(name, dtype, tmp_path):
    _, words, make = CASES[name]
    assert words in " ".join(str(stored_in(HERE / name)["result"].plan).split())
    require_whole(HERE / name, make(), tmp_path)


@pytest.mark.parametrize(
    ("name", "score", "unused"),
    [
        ("no_plan", posteriors.broad, None),
        ("no_plan_with_a_reference", posteriors.broad, None),
        ("pointwise_by_hand", posteriors.sites, None),
        ("epsilon_without_sinkhorn", posteriors.broad, "epsilon"),
        ("options_beside_paths", posteriors.broad, "num_proposals"),
    ],
)
def test_the_same_call_resumes_a_run_as_it_began(
    name, score, unused, float32, tmp_path
):
    stored = stored_in(HERE / name)
    result, table = stored["result"], stored["result"].summary()
    np.testing.assert_allclose(table["mean"], stored["summary"]["mean"])
    assert "draws were made by" in table.caption
    assert "r_hat" in str(stored["summary"])

    warns = pytest.warns(mess_jax.SamplingWarning, match=f"`{unused}` has no effect")
    with warns if unused else contextlib.nullcontext():
        resumed = format_4_runs.call(
            name, checkpoint=copy_of(HERE / name, tmp_path), num_samples=3000
        )
    assert str(resumed.plan) == str(result.plan)
    np.testing.assert_array_equal(resumed.samples[:, :STORED], result.samples)
    assert score(resumed.samples) < LIMIT


@harness.expects(
    "The checkpoint's run goes on", "The pilot chains", "The run has taken"
)
@pytest.mark.parametrize("name", STOPPED)
def test_a_run_stopped_while_planning_keeps_its_solves(name, float32, tmp_path):
    directory = copy_of(HERE / name, tmp_path)
    stages = map(np.load, directory.glob("stage-*.npz"))
    saved = sum(json.loads(x["header"].item())["evaluations"] for x in stages)
    function = Failing(STOPPED[name][1])
    result = format_4_runs.run_stopped(name, function, directory)
    assert result.logdensity.shape == (2, STORED)
    assert saved > STOPPED[name][2] / 2
    # A resumed run repeats a few solves, to check that the function is the same.
    assert result.num_evaluations - function.calls > saved - 10


@harness.expects("The pilot chains had not mixed", ".* paths diverged")
def test_the_command_line_resumes_with_the_draws_of_its_output(tmp_path):
    require_same_output(HERE / "command", FLAGS, tmp_path)
