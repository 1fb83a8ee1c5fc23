"""Programs and files of the released version keep working."""

import pickle
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import mess_jax
from tests import harness
from tests.harness import LIMIT
from tests.released import posteriors
from tests.released.cases import (
    CALLS,
    CHECKPOINTED,
    COV,
    HERE,
    MEAN,
    make_priors,
    make_problems,
    observe,
    run,
)

EXPECTED = dict(np.load(HERE / "expected.npz"))


def assert_as_released(name, value):
    expected = EXPECTED[name]
    assert np.asarray(value).dtype == expected.dtype
    tolerance = 2e-4 if expected.dtype == np.float32 else 1e-8
    np.testing.assert_allclose(value, expected, tolerance, tolerance, err_msg=name)


@pytest.mark.long
@harness.short
@harness.in_turn("name", CALLS)
def test_a_call_keeps_the_shape_and_dtype_of_its_draws(name, dtype):
    draws, expected = CALLS[name](), EXPECTED[f"{dtype} {name}"]
    assert (draws.shape, draws.dtype) == (expected.shape, expected.dtype)
    assert np.isfinite(draws).all()


@harness.short
@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_of_format_1_keeps_its_draws_and_goes_on(name, dtype, tmp_path):
    directory = shutil.copytree(HERE / f"format_1_{name}_{dtype}", tmp_path / "run")
    with np.load(directory / "draws-00000000.npz") as segment:
        stored = segment["samples_0"]
    for num_samples in (10, 1500):
        draws = CHECKPOINTED[name](
            num_samples=num_samples, checkpoint=directory
        ).samples
        np.testing.assert_array_equal(draws[:, :8], stored, strict=True)
    # Both runs double the position: one in its likelihood, and one in its transform.
    if name == "host":
        assert posteriors.bowl(draws / 2) < LIMIT
    else:
        operator = 2 * np.array([[1, -0.5, 0], [0, 0, 1]])
        exact = harness.gaussian_posterior(
            np.array(MEAN), np.array(COV), operator, np.array([0, -1]), 1 / 4
        )
        assert harness.moment_score(draws, *exact) < LIMIT


def test_stored_priors_problems_and_references_are_the_same_distributions():
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    keys, count = jax.random.split(jax.random.key(0), 8000), 4000
    for name, new in make_priors().items():
        ours = jax.vmap(objects["priors"][name].sample)(keys[:count])
        theirs = jax.vmap(new.sample)(keys[count:])
        products = (np.c_[x, x * np.roll(x, 1, axis=1), x**2] for x in (ours, theirs))
        assert harness.mean_score(np.subtract(*products)[None], 0) < LIMIT
    for name, new in make_problems().items():
        position = new.prior.sample(keys[0])
        value = objects[name].loglikelihood(position)
        assert value == pytest.approx(new.loglikelihood(position))
    draws = run(reference=objects["reference"], num_samples=2000).samples
    assert posteriors.bowl(draws) < LIMIT


@harness.short
def test_pickles_open_whole():
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    for name, value in observe(objects).items():
        assert_as_released(f"stored {name}", value)
    for name in ("Result", "Summary", "Reference"):
        assert type(objects[name.lower()]) is getattr(mess_jax, name)
    assert type(objects["state"]) is mess_jax.MESSState
    assert objects["result"].summary().names == objects["summary"].names
    assert objects["result"].to_arviz().posterior["x"].shape == (2, 8, 3)
    for prior in objects["priors"].values():
        algorithm = mess_jax.mess(objects["likelihood"], prior=prior)
        state = algorithm.init(prior.mean)
        assert algorithm.step(jax.random.key(0), state)[1].is_accepted


@pytest.mark.long
def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    command = [sys.executable, "-c", code, HERE / "objects.pickle"]
    assert subprocess.run(command, cwd=HERE.parents[1]).returncode == 0


def test_every_class_that_a_pickle_of_a_release_can_name_is_found():
    for line in (HERE / "class_paths.txt").read_text().splitlines():
        module, name = line.split()
        assert isinstance(pickle.loads(f"c{module}\n{name}\n.".encode()), type)


def test_public_classes_report_their_public_module():
    assert mess_jax.Result.__module__ == "mess_jax"
    assert mess_jax.priors.Prior.__module__ == "mess_jax.priors"
    assert mess_jax.problems.DarcyFlow.__module__ == "mess_jax.problems"
