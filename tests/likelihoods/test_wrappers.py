import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import mess
from mess_jax._running import program
from mess_jax.likelihoods import batched, linear, sharded
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges
from tests.likelihoods.short import short_run, short_sample

pytestmark = pytest.mark.long

MESH = jax.make_mesh((2, 2), ("a", "b"))
WRAPPED = {
    "linear": harness.LINEAR_RIDGES,
    "complex": linear(
        lambda x: {"spectrum": jnp.fft.fft(x)},
        lambda image: ridges(jnp.fft.ifft(image["spectrum"]).real),
    ),
    "batched": batched(ridges, 4),
    "sharded": sharded(ridges, MESH),
    "nested": linear(lambda x: 2 * x, batched(linear(lambda y: y / 2, ridges), 2)),
}


@pytest.fixture(scope="module")
def plain_run():
    return short_run(ridges)


@pytest.mark.usefixtures("all_devices")
@pytest.mark.parametrize("name", WRAPPED)
def test_a_wrapper_is_the_same_function_and_gives_the_same_draws(name, plain_run):
    assert WRAPPED[name](MEAN) == pytest.approx(ridges(MEAN))
    chex.assert_trees_all_close(short_run(WRAPPED[name]), plain_run, atol=1e-9)


@pytest.mark.usefixtures("all_devices")
@pytest.mark.parametrize("name", ["linear", "batched", "sharded"])
def test_a_wrapper_passes_the_exactness_harness(name, dtype):
    algorithm = mess(WRAPPED[name], mean=MEAN, cov=COV, num_proposals=6)
    num_chains = 4000 if name == "sharded" else 20_000
    assert harness.invariance_score(algorithm, num_chains) < LIMIT


def test_images_carried_by_the_driver_pass_the_exactness_harness(dtype):
    assert harness.driver_score(harness.LINEAR_RIDGES) < LIMIT


@harness.short
def test_sample_gives_the_same_draws_and_resumes_an_image_exactly(
    tmp_path, monkeypatch
):
    expected = short_sample(ridges)
    with jax.default_device(None):
        chex.assert_trees_all_close(
            short_sample(WRAPPED["sharded"]), expected, atol=1e-9
        )
        doubled = short_sample(WRAPPED["sharded"], transform=lambda x: 2 * x)
        chex.assert_trees_all_close(doubled, 2 * expected, atol=1e-9)
    monkeypatch.setattr(program, "_MAX_BLOCK_SIZE", 8)
    unbroken = short_sample(WRAPPED["complex"])
    chex.assert_trees_all_close(unbroken, expected, atol=1e-9)
    short_sample(WRAPPED["complex"], 13, checkpoint=tmp_path)
    assert (short_sample(WRAPPED["complex"], checkpoint=tmp_path) == unbroken).all()


def step_program(likelihood, size, num_proposals):
    algorithm = mess(likelihood, cov=np.ones(size), num_proposals=num_proposals)
    state = algorithm.init(np.ones(size))
    return str(jax.make_jaxpr(algorithm.step)(jax.random.key(0), state))


def test_the_linear_map_sees_the_ellipse_and_no_proposal():
    text = step_program(linear(lambda x: np.ones((7, 5)) @ x, jnp.sum), 5, 8)
    # The centre, the state and the axis, each a single vector.
    assert text.count("dot_general") == text.count("[7] = dot_general") == 3
    assert text.rindex("dot_general") < text.index("while[")


def test_batched_never_holds_all_proposals():
    text = step_program(batched(jnp.sum, 10), 77, 1003)
    assert "[10,77]" in text
    assert "[1003,77]" not in text
    assert "[100,10,77]" not in text


@harness.short
def test_sharded_across_two_processes(plain_run, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.likelihoods.distributed_worker", address]
    processes = [
        subprocess.Popen(
            [*command, str(rank), tmp_path / f"{rank}.npz"],
            cwd=Path(__file__).parents[2],
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        draws = np.load(tmp_path / f"{rank}.npz")
        np.testing.assert_allclose(draws["kernel"], plain_run[0], atol=1e-9)
        np.testing.assert_allclose(draws["driver"], short_sample(ridges), atol=1e-9)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="batch_size"):
        batched(ridges, 0)
    with pytest.raises(TypeError, match="make_mesh"):
        sharded(ridges, jax.devices())
    with pytest.raises(TypeError, match=r"forward_fn.*function"):
        linear(np.eye(3), ridges)
