import errno
import fcntl
import json
import os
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

from mess_jax import CheckpointError
from mess_jax._running import chains
from mess_jax._running.progress import Progress
from mess_jax._storage import checkpoint, lock
from mess_jax.likelihoods import host, linear
from tests import harness
from tests.job import COV, MEAN, everything, job, loglikelihood

pytestmark = [pytest.mark.long, harness.short]

HERE = Path(__file__).parent


@pytest.fixture
def saved(tmp_path):
    """A checkpoint with two segments."""
    for num_samples in (20, 40):
        job(checkpoint=tmp_path, num_samples=num_samples)
    return tmp_path


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def assert_refused(directory, message, **options):
    before = contents(directory)
    with pytest.raises(CheckpointError, match=message):
        job(checkpoint=directory, **options)
    assert contents(directory) == before


def assert_resumes(directory, **options):
    resumed = job(checkpoint=directory, **options)
    chex.assert_trees_all_equal(everything(resumed), everything(job(**options)))


def test_a_run_extends_and_a_shorter_call_reads_its_beginning(dtype, saved):
    assert_resumes(saved)
    before = contents(saved)
    assert_resumes(saved, num_samples=30)
    assert contents(saved) == before


def test_a_save_writes_only_what_is_new(saved):
    before = contents(saved)
    job(checkpoint=saved, num_samples=60)
    changed = {
        name for name, data in contents(saved).items() if before.get(name) != data
    }
    assert changed == {"state.npz", "draws-00000002.npz"}
    assert np.load(saved / "draws-00000002.npz")["samples_1"].shape == (2, 20, 2)


def test_sigkill_in_the_middle_of_writes_loses_nothing(tmp_path):
    # In the first state, in a segment, and in a state whose segment is written.
    for write, fraction in [(2, 0.5), (8, 0.1), (8, 1.0)]:
        arguments = map(str, (tmp_path, write, fraction))
        command = [sys.executable, "-m", "tests.job", *arguments]
        process = subprocess.run(command, cwd=HERE.parents[1], timeout=300)
        assert process.returncode == -signal.SIGKILL
        assert (tmp_path / "partial.tmp").exists()
    assert (tmp_path / "draws-00000003.npz").exists()
    assert_resumes(tmp_path)


@pytest.mark.parametrize("failing_write", range(1, 10))
def test_a_full_disk_is_named_and_keeps_what_was_saved(
    tmp_path, monkeypatch, failing_write
):
    writes, savez = [], np.savez

    def fill_up(file, **arrays):
        writes.append(file)
        if len(writes) >= failing_write:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        patch.setattr(checkpoint, "_SAVE_SECONDS", 0)
        patch.setattr(chains, "_CHUNK_GROWTH", 4)
        with pytest.raises(CheckpointError, match=r"No space left.*intact"):
            job(checkpoint=tmp_path)
    assert not (tmp_path / "partial.tmp").exists()
    assert_resumes(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "rng_key"),
        ({"num_chains": 3}, "num_chains = 2, and this call 3"),
        ({"thin": 2}, "thin"),
        ({"num_warmup": 11}, "num_warmup"),
        ({"num_proposals": 4}, "num_proposals"),
        ({"transition": "uniform"}, "transition"),
        ({"reference": "laplace"}, "reference"),
        ({"mean": MEAN | {"w": np.ones(3)}, "cov": np.eye(4)}, "position"),
        ({"mean": MEAN | {"scale": 0.51}}, "prior mean"),
        ({"cov": COV + 1e-5}, "prior covariance"),
        ({"initial_position": MEAN}, "initial position"),
        ({"transform": lambda x: x["w"]}, "samples"),
        ({"transform": lambda x: x | {"w": jnp.exp(x["w"])}}, "transform"),
        ({"function": lambda x: 1.0001 * loglikelihood(x)}, "log-likelihood"),
    ],
)
def test_another_run_is_refused(saved, options, message):
    assert_refused(saved, f"another run: .*{message}", **options)


@harness.expects("The log-likelihood is about")
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"cov": [1e4, 1e4, 0.01]}, {"cov": [1e4, 1e4, 0.5]}),
        ({"cov": [1e8, 1e8, 1e-8]}, {"cov": [1e8, 1e8, 1.01e-8]}),
        (
            {"cov": COV * np.outer(*[[1e4, 1, 1]] * 2)},
            {
                "cov": (COV + 0.1 * np.eye(3)[[0, 2, 1]] * [0, 1, 1])
                * np.outer(*[[1e4, 1, 1]] * 2)
            },
        ),
        ({"mean": MEAN | {"w": [1e4, 1e4]}}, {"mean": {"scale": 0.6, "w": [1e4, 1e4]}}),
        ({"transform": lambda x: x["w"] + 5e4}, {"transform": lambda x: 5e4 - x["w"]}),
        (
            {"function": lambda x: -0.5 * (x["scale"] - 1) ** 2 - 5e4},
            {"function": lambda x: -0.5 * (x["scale"] + 1) ** 2 - 5e4},
        ),
        (
            {"function": host(lambda x: -0.5 * float(x["scale"] - 1) ** 2 - 1e9)},
            {"function": host(lambda x: -0.5 * float(x["scale"] + 1) ** 2 - 1e9)},
        ),
        (
            {"function": linear(lambda x: x["w"], jnp.sum)},
            {"function": linear(lambda x: 1.01 * x["w"], jnp.sum)},
        ),
    ],
)
def test_each_value_is_compared_at_its_own_scale(before, after, tmp_path, float32):
    job(checkpoint=tmp_path, num_samples=5, **before)
    assert_refused(tmp_path, "another run", **after)
    assert_resumes(tmp_path, num_samples=10, **before)


@pytest.mark.parametrize("name", ["iterative", "precise"])
def test_a_linear_run_accepts_its_own_checkpoint(name, tmp_path, float32):
    design = np.random.default_rng(0).standard_normal((500, 20))
    gram, data = design[:25].T @ design[:25], design @ np.ones(20)
    function = {
        "iterative": linear(
            lambda x: jax.scipy.sparse.linalg.cg(lambda v: gram @ v, x, tol=1e-3)[0],
            lambda u: -50 * jnp.sum((u - 1) ** 2),
        ),
        "precise": linear(
            lambda x: design @ x, lambda y: -0.5 * jnp.sum(((y - data) / 1e-3) ** 2)
        ),
    }[name]
    options = {
        "function": function,
        "mean": 0.0,
        "cov": np.ones(20),
        "num_warmup": 3000,
    }
    job(checkpoint=tmp_path, num_samples=10, **options)
    assert_resumes(tmp_path, num_samples=20, **options)


def test_a_relative_path_stays_put_when_a_solver_changes_directory(
    tmp_path, monkeypatch
):
    def solver(position):
        os.chdir(tmp_path / "scratch")
        return -(position["scale"] ** 2)

    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    job(function=host(solver), checkpoint="run", num_samples=3)
    assert (tmp_path / "run/state.npz").exists()
    assert not contents(tmp_path / "scratch")


def saved_step(directory):
    return json.loads(np.load(directory / "state.npz")["header"].item())["step"]


def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    command = [sys.executable, "-m", "tests.job", tmp_path]
    process = subprocess.run(command, cwd=HERE.parents[1], timeout=300)
    assert process.returncode == -signal.SIGTERM
    assert 100 < saved_step(tmp_path) < 3610
    assert_resumes(tmp_path)


def test_sigterm_reaches_the_users_handler_after_the_save(tmp_path, monkeypatch):
    sent, seen = [], []

    def handler(*_):
        seen.append(saved_step(tmp_path))

    def terminate(self, done, total=None):
        if done > 100 and not sent:
            sent.append(done)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Progress, "update", terminate)
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        assert job(checkpoint=tmp_path).logdensity.shape == (2, 1200)
    finally:
        assert signal.signal(signal.SIGTERM, previous) is handler
    assert seen == sent != []


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_only_a_live_owner_blocks(saved, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with lock.held(saved / "lock"):
        assert_refused(saved, "in use by another live run")
        host_name, pid, began = json.loads((saved / "lock").read_text())
    (saved / "lock").write_text(json.dumps([host_name, pid, began - 60]))
    assert_resumes(saved)


def test_a_finished_run_opens_without_writing(saved, monkeypatch):
    (saved / "lock").unlink()
    before = contents(saved)
    monkeypatch.setattr(lock, "held", None)
    assert_resumes(saved, num_samples=40)
    assert contents(saved) == before


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float8_e5m2, jnp.float16])
def test_draws_in_a_short_float_survive(tmp_path, kind):
    def shorten(position):
        return position["w"].astype(kind)

    job(checkpoint=tmp_path, num_samples=5, transform=shorten)
    assert_resumes(tmp_path, num_samples=9, transform=shorten)


def test_another_distance_function_is_refused(tmp_path):
    job(checkpoint=tmp_path, num_samples=1, transition=lambda a, b: a.angle)
    assert_refused(tmp_path, "distance function", transition=lambda a, b: b.angle)


@pytest.mark.parametrize("name", ["run.npz", "state.npz", "draws-00000001.npz"])
@pytest.mark.parametrize("harm", ["flip", "truncate", "empty", "delete"])
def test_a_damaged_file_is_refused(saved, name, harm):
    data = bytearray((saved / name).read_bytes())
    data[data.rindex(b"PK\x03\x04") - 3] ^= 1  # near the end of an array
    (saved / name).write_bytes(data[: {"truncate": 900, "empty": 0}.get(harm)])
    if harm == "delete":
        (saved / name).unlink()
    assert_refused(saved, f"{name} is damaged")


def test_a_segment_in_the_wrong_place_is_refused(saved):
    shutil.copy(saved / "draws-00000000.npz", saved / "draws-00000001.npz")
    assert_refused(saved, "should start at draw 20")


def test_a_newer_format_is_refused(saved):
    arrays = dict(np.load(saved / "run.npz"))
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | {"version": 99})
    np.savez(saved / "run.npz", **arrays)
    assert_refused(saved, "version 99, newer")


def test_unrelated_files_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    assert_refused(tmp_path, r"unrelated files, such as thesis\.tex")
    with pytest.raises(CheckpointError, match="got the file"):
        job(checkpoint=tmp_path / "thesis.tex")


def test_a_directory_in_use_is_refused(saved, monkeypatch):
    def intrude(self):
        monkeypatch.undo()
        assert_refused(saved, "in use by another live run")
        attempts.append(self)

    attempts = []
    monkeypatch.setattr(Progress, "close", intrude)
    job(checkpoint=saved)
    assert len(attempts) == 1


def test_a_checkpoint_of_version_1_opens_whole_and_extends(tmp_path):
    """The fixture is `job(num_samples=5)`, extended to 12. Never regenerate it."""
    directory = shutil.copytree(HERE / "checkpoint_v1", tmp_path / "run")
    segments = [np.load(path) for path in sorted(directory.glob("draws-*.npz"))]
    result = job(checkpoint=directory, num_samples=30)
    stored = {
        "samples_0": result.samples["scale"],
        "samples_1": result.samples["w"],
        "logdensity": result.logdensity,
    } | result.info._asdict()
    for name, array in stored.items():
        expected = np.concatenate([segment[name] for segment in segments], axis=1)
        np.testing.assert_array_equal(array[:, :12], expected)
    paused = shutil.copytree(HERE / "checkpoint_v1", tmp_path / "paused")
    job(checkpoint=paused, num_samples=20)
    resumed = job(checkpoint=paused, num_samples=30)
    chex.assert_trees_all_equal(everything(resumed), everything(result))
