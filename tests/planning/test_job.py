"""A planned job is bounded, repeatable, and survives a kill."""

import logging
import pickle
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import CheckpointError, SamplingWarning, likelihoods
from mess_jax._running import chains
from mess_jax._warmup import budget
from tests import harness
from tests.harness import LIMIT
from tests.job import everything
from tests.planning.job import Counted, job, narrow

pytestmark = [pytest.mark.long, harness.short]

HERE = Path(__file__).parent


def assert_same(first, second):
    chex.assert_trees_all_equal(everything(first), everything(second))
    assert str(first.plan) == str(second.plan)


def test_the_key_fixes_the_plan_and_a_longer_run_begins_with_the_shorter(
    monkeypatch, caplog
):
    short = job(num_samples=50)
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 0.1)  # as on a busy machine
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        longer = job(num_samples=80)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(longer.samples[:, :50], short.samples)
    assert str(short.plan) == str(longer.plan)


def test_a_pickled_plan_is_exact_for_other_data():
    plan = pickle.loads(pickle.dumps(job())).plan
    result = job(lambda x: narrow(x - 0.03), plan=plan, thin=20, num_samples=1000)
    assert harness.moment_score(result.samples, [1.03 / 1.0004] * 3, [0.02] * 3) < LIMIT
    with pytest.raises(ValueError, match=r"shape \(3,\).*got shape \(4,\)"):
        job(plan=plan, cov=np.ones(4))


def test_given_arguments_win():
    fit = mess_jax.fit_reference(jax.random.key(0), narrow, cov=np.ones(3))
    result = job(thin=7, num_warmup=3, num_proposals=5, reference=fit)
    assert (result.plan.thin, result.plan.num_warmup) == (7, 3)
    assert result.info.num_valid.max() == 5
    assert result.reference is fit


def test_a_fit_that_cannot_be_made_is_explained():
    result = job(lambda x: jnp.round(narrow(x) / 100), max_evaluations=10**5)
    assert "Could not use Hamiltonian paths" in " ".join(result.plan.reasons)


@harness.expects(".* found no valid point")
@pytest.mark.parametrize("cap", [100, 1500, 20_000])
@pytest.mark.parametrize("plan", ["auto", None])
def test_max_evaluations_is_never_exceeded(cap, plan):
    counted = Counted()
    options = {} if plan else {"max_rounds": 5, "num_proposals": 2}
    with pytest.warns(SamplingWarning, match="max_evaluations"):
        result = job(
            likelihoods.host(counted),
            plan=plan,
            max_evaluations=cap,
            num_samples=10**4,
            **options,
        )
    assert cap / 2 < result.num_evaluations == counted.calls <= cap


@harness.expects("Sampling stopped")
def test_the_evaluations_of_a_laplace_fit_count_too():
    calls = []

    def function(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return narrow(x)

    result = job(function, max_evaluations=5000, num_samples=10**4, reference="laplace")
    assert 4000 < len(calls) <= result.num_evaluations <= 5000


@harness.expects(".* paths diverged")
def test_a_posterior_that_will_not_mix_ends_with_draws_and_a_warning(monkeypatch, only):
    only("prior ellipses", "Hamiltonian paths")
    monkeypatch.setattr(budget, "_MAX_WORK", 3e9)
    with pytest.warns(SamplingWarning, match="had not mixed.*max_evaluations"):
        result = job(lambda x: -1e10 * (jnp.sum(x**2) - 1) ** 2)
    assert result.samples.shape == (4, 100, 3)


def test_progress_shows_the_planning_and_the_time_left(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    job(progress=True)
    name = "Hamiltonian Monte Carlo"
    lines = capsys.readouterr().err.splitlines()
    assert {re.split("[:,]", line)[0] for line in lines} == {"Planning", name}
    assert re.search(r", \d+\.\d gradients per step]$", lines[-1])
    assert any(line.startswith("Planning, Hamiltonian paths") for line in lines)
    assert all(("<" in line) == bool(re.search(r": \d+/\d+", line)) for line in lines)


def test_a_run_killed_while_planning_keeps_its_evaluations(tmp_path):
    command = [sys.executable, "-m", "tests.planning.job", tmp_path, "2500"]
    assert subprocess.run(command, cwd=HERE.parents[1]).returncode == -signal.SIGKILL
    assert not (tmp_path / "state.npz").exists()
    whole, resumed, options = Counted(), Counted(), {"max_evaluations": 10_000}
    with pytest.raises(CheckpointError, match="log-likelihood"):
        job(likelihoods.host(lambda x: 2 * narrow(x)), checkpoint=tmp_path, **options)
    with pytest.raises(CheckpointError, match="max_evaluations = 10000"):
        job(likelihoods.host(narrow), checkpoint=tmp_path)
    assert_same(
        job(likelihoods.host(resumed), checkpoint=tmp_path, **options),
        job(likelihoods.host(whole), **options),
    )
    assert resumed.calls < whole.calls - 2200
    assert not list(tmp_path.glob("stage-*"))


@harness.in_turn("is_given", [False, True])
def test_a_checkpoint_keeps_the_plan(is_given, tmp_path, monkeypatch, dtype):
    options = {"transition": lambda a, b: a.angle * b.angle, "num_proposals": 2}
    if is_given:
        options = {"plan": job(**options).plan}
    whole = job(**options)
    job(checkpoint=tmp_path, num_samples=30, **options)
    monkeypatch.setattr("mess_jax._run.plan_run", None)
    assert_same(job(checkpoint=tmp_path, **options), whole)
    with pytest.raises(CheckpointError, match="plan = "):
        job(checkpoint=tmp_path, plan=None)


def test_a_checkpoint_of_format_2_opens_whole_and_extends(tmp_path):
    """The fixture is `job(num_samples=5)`, beside its draws. Never regenerate it."""
    fixture = HERE.parent / "released/format_2"
    directory = shutil.copytree(fixture, tmp_path / "run")
    result = job(checkpoint=directory, num_samples=1000)
    stored = np.load(fixture.with_suffix(".npy"))
    np.testing.assert_array_equal(result.samples[:, :5], stored[:, :5])
    assert harness.moment_score(result.samples, [1 / 1.0004] * 3, [0.02] * 3) < LIMIT
    assert "Chose a Laplace fit." in result.plan.reasons
