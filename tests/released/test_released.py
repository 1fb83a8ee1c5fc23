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
from tests.released.cases import CALLS, CHECKPOINTED, HERE, observe

EXPECTED = dict(np.load(HERE / "expected.npz"))


def assert_as_released(name, value):
    expected = EXPECTED[name]
    assert np.asarray(value).dtype == expected.dtype
    tolerance = 2e-4 if expected.dtype == np.float32 else 1e-8
    np.testing.assert_allclose(value, expected, tolerance, tolerance, err_msg=name)


@harness.short
@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_its_draws(name, dtype):
    assert_as_released(f"{dtype} {name}", CALLS[name]())


@harness.short
@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_of_format_1_extends_with_the_same_draws(name, dtype, tmp_path):
    directory = shutil.copytree(HERE / f"format_1_{name}_{dtype}", tmp_path / "run")
    for num_samples in (10, 12):
        result = CHECKPOINTED[name](num_samples=num_samples, checkpoint=directory)
    assert_as_released(f"{dtype} extended {name}", result.samples)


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


def test_public_classes_report_their_public_module():
    assert mess_jax.Result.__module__ == "mess_jax"
    assert mess_jax.priors.Prior.__module__ == "mess_jax.priors"
    assert mess_jax.problems.DarcyFlow.__module__ == "mess_jax.problems"
