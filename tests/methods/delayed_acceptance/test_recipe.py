"""Planned simulators, against a posterior that is known by quadrature."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, priors
from mess_jax._warmup import decisions
from mess_jax.likelihoods import simulator
from tests import harness
from tests.harness import LIMIT
from tests.job import everything
from tests.likelihoods.solvers import bent
from tests.likelihoods.test_host import dask

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


def misfit(outputs, xp=jnp):
    return -0.5 * xp.sum(((outputs[:2] - 0.5) / 0.1) ** 2, axis=0)


def run(solver, function=misfit, cap=12_000, **options):
    workers = {
        k: options.pop(k)
        for k in ("executor", "num_workers", "coarse_fn")
        if k in options
    }
    settings = {"cov": np.ones(2), "num_samples": 1000, "progress": False} | options
    likelihood = simulator(solver, function, **workers)
    return mess_jax.sample(KEY, likelihood, max_evaluations=cap, **settings)


def score(result, solver=bent):
    return harness.plane_score(result.samples, lambda x: misfit(solver(x), np))


class Counted:
    def __init__(self, function, fatal=None):
        self.function, self.fatal, self.calls = function, fatal, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fatal:
            raise OSError("the licence server is down")
        return self.function(x)


def rough(x):
    """It has jumps, and fails on part of the prior and of the posterior."""
    return np.where(x[0] > 0.7, np.nan, bent(x) + 0.1 * (np.floor(8 * x[1]) % 2))


@harness.short
@harness.expects(".* solves failed", "The posterior mixes slowly")  # on one key in five
def test_jumps_and_failures_give_right_draws_and_no_solve_is_lost(
    float32, tmp_path, only
):
    only("delayed acceptance with an emulator")
    solver = Counted(rough)
    with pytest.warns(SamplingWarning, match="solves failed"):
        whole = run(solver)
    assert whole.num_evaluations == solver.calls <= 12_000
    assert score(whole, rough) < LIMIT

    solver.calls, solver.fatal = 0, 333
    with pytest.raises(OSError, match="licence"):
        run(solver, checkpoint=tmp_path)
    resumed = run(solver, checkpoint=tmp_path)
    assert solver.calls < whole.num_evaluations + 10  # for the checks of a resume
    jax.tree.map(np.testing.assert_array_equal, *map(everything, (whole, resumed)))
    # The stored plan goes on, and a given one starts where its emulator is of use.
    assert score(run(solver, checkpoint=tmp_path, num_samples=1050), rough) < LIMIT
    # A chain may stay for a hundred sweeps where the emulator is too low.
    assert score(run(solver, cap=None, plan=whole.plan, thin=8), rough) < LIMIT


def test_a_biased_coarse_model_is_corrected_and_ends_the_search(float32, monkeypatch):
    monkeypatch.setattr(decisions, "is_worth_looking", lambda *_: True)
    result = run(bent, coarse_fn=lambda x: 1.1 * bent(x) + 0.3)
    assert not re.search("emulator|moment fit|prior ellipses", str(result.plan.reasons))
    assert "Chose delayed acceptance with the coarse model." in result.plan.reasons
    assert result.info.num_valid.mean() > 0.7
    assert score(result) < LIMIT


@harness.short
def test_a_useless_coarse_model_is_dropped_and_a_noisy_solver_named(float32):
    rng = np.random.default_rng(0)
    with pytest.warns(SamplingWarning, match="not deterministic"):
        result = run(
            lambda x: bent(x) + rng.normal(0, 0.02, 2),
            cap=4000,
            coarse_fn=lambda x: np.nan,
            num_samples=20,
        )
    assert "Could not use delayed acceptance with the coarse" in " ".join(
        result.plan.reasons
    )
    assert result.num_evaluations <= 4000


@harness.short
def test_100_000_outputs_give_right_draws_with_no_emulator(float32):
    result = run(lambda x: np.pad(bent(x), (0, 99_998)), num_samples=250, cap=9000)
    assert "there are 100,000" in " ".join(result.plan.reasons)
    assert result.num_evaluations <= 9000
    assert score(result) < LIMIT


def test_a_field_is_emulated_in_some_of_its_directions(float32):
    places = np.array([40, 150, 290])
    cov = np.exp(-np.abs(np.subtract.outer(np.arange(300), np.arange(300))) / 100)
    data, watched = np.array([1.0, -0.5, 0.3]), np.array([0, 40, 100, 290])
    result = run(
        lambda x: x[places],
        lambda y: -0.5 * jnp.sum((y - data) ** 2) / 0.04,
        cap=20_000,
        cov=None,
        prior=priors.dense(0.0, cov),
        num_samples=1000,
        transform=lambda x: x[watched],
    )
    assert "emulator of 256 inputs" in " ".join(str(result.plan).split())
    mean, sd = harness.gaussian_posterior(
        np.zeros(300), cov, np.eye(300)[places], data, 0.04
    )
    assert harness.moment_score(result.samples, mean[watched], sd[watched]) < LIMIT


@harness.short
def test_dask_with_a_checkpoint(tmp_path):
    plan = {"plan": harness.plan_of(harness.ellipse(1), position=np.zeros(2))}
    options = plan | {"num_chains": 2, "num_warmup": 0, "checkpoint": tmp_path}
    with dask() as executor:
        for size in (5, 10):
            pooled = run(bent, executor=executor, num_samples=size, **options)
    serial = run(bent, num_samples=10, **options | {"checkpoint": None})
    np.testing.assert_allclose(pooled.samples, serial.samples, atol=1e-9)


class Bridge(BaseHTTPRequestHandler):
    """The little of the UM-Bridge protocol that its client needs."""

    def do_GET(self):
        self._reply({"protocolVersion": 1.0, "models": ["forward"]})

    def do_POST(self):
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.paths.add(self.path)
        x = np.array(asked.get("input", [[]])[0])
        if self.path == "/Evaluate":
            self._reply({"output": [bent(x)[:2].tolist()]})
        elif self.path == "/Gradient":
            rows = bent(x[:, None] + 1e-20j * np.eye(2))[:2].imag / 1e-20
            self._reply({"output": (asked["sens"] @ rows).tolist()})
        else:
            support = {"Evaluate": True, "Gradient": self.server.has_gradient}
            self._reply({"support": support, "inputSizes": [2]})

    def _reply(self, answer):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_manuals_example_drives_a_umbridge_model(
    has_gradient, float32, monkeypatch
):
    page = (Path(__file__).parents[3] / "docs/solvers.md").read_text("utf-8")
    (code,) = re.findall("```python\n(import umbridge.*?)```", page, re.DOTALL)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    exec(code, names := {"mess_jax": mess_jax, "jax": jax, "np": np})
    with ThreadingHTTPServer(("127.0.0.1", 0), Bridge) as server:
        server.has_gradient, server.paths = has_gradient, set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            cap = None if has_gradient else 4000
            result = names["invert"](
                url, 0.5, 0.1, max_evaluations=cap, num_samples=200
            )
        finally:
            server.shutdown()
    assert ("/Gradient" in server.paths) == has_gradient
    assert score(result) < LIMIT
