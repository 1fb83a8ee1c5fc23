"""What release 0.5.0 stored opens whole, and goes on sampling."""

import chex
import numpy as np
import pytest

from mess_jax._base.trees import take
from tests import harness
from tests.harness import LIMIT
from tests.released import format_4_runs, format_5_runs, planned, posteriors
from tests.released.format_5_runs import CASES, FATAL_CALL, FLAGS, HERE
from tests.released.planned import STORED, Failing
from tests.released.whole import copy_of, require_same_output, require_whole, stored_in

pytestmark = [pytest.mark.long, harness.short]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, format_4_runs.CASES[name][0]) for name in CASES],
    indirect=["dtype"],
)
def test_each_kind_of_planned_run_opens_and_goes_on(name, dtype, tmp_path):
    _, words, make = format_4_runs.CASES[name]
    assert words in " ".join(str(stored_in(HERE / name)["result"].plan).split())
    require_whole(HERE / name, make(), tmp_path)


@pytest.mark.parametrize(
    ("name", "has_its_feature"),
    [
        ("plain", lambda x: x.plan is None),
        ("ellipses", lambda x: "M = 3" in x.summary().caption),
        ("pool", lambda x: x.pool.num_workers == len(x.samples) == 4),
        ("widened", lambda x: "float64" in x.summary().caption),
        ("grown_torus", lambda x: x.plan.padding is not None),
        ("additive", lambda x: "latent.trend[f]" in x.summary().names),
        ("groups", lambda x: "each group's effect" in " ".join(str(x.plan).split())),
    ],
)
def test_the_same_call_reopens_a_run_and_extends_it(
    name, has_its_feature, float32, tmp_path
):
    stored = stored_in(HERE / name)
    result = stored["result"]
    assert has_its_feature(result)
    np.testing.assert_allclose(result.summary()["mean"], stored["summary"]["mean"])

    options = {"checkpoint": copy_of(HERE / name, tmp_path)}
    if stored["prior"] is not None:
        options["prior"] = stored["prior"]
    reopened = format_5_runs.call(name, **options)
    chex.assert_trees_all_equal(reopened.samples, result.samples)

    count = result.logdensity.shape[1]
    longer = format_5_runs.call(name, num_samples=count + 1000, **options).samples
    chex.assert_trees_all_equal(take(longer, np.s_[:, :count]), result.samples)
    assert posteriors.score(HERE / name, longer) < LIMIT


@harness.expects("The pilot chains", "The run has taken")
def test_a_run_stopped_while_planning_on_a_pool_keeps_its_solves(float32, tmp_path):
    function = Failing(planned.narrow)
    result = format_5_runs.run_stopped(function, copy_of(HERE / "stopped", tmp_path))
    assert result.logdensity.shape == (2, STORED)
    # A few solves were under way at the failure, and a resumed run repeats a few more.
    assert result.num_evaluations - function.calls > 0.9 * FATAL_CALL


@harness.expects("The pilot chains had not mixed", ".* paths diverged")
def test_the_command_line_resumes_with_the_draws_of_its_output(tmp_path):
    require_same_output(HERE / "command", FLAGS, tmp_path)
