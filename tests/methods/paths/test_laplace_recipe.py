"""Inverse problems with informative data: adjoints, and many readings."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from benchmarks.inverse.aquifer import Aquifer
from benchmarks.inverse.deblurring import Deblurring
from mess_jax import SamplingWarning, likelihoods, priors
from mess_jax._running.progress import Progress
from tests import harness
from tests.harness import LIMIT

KEY, CHOSEN = jax.random.key(0), "Chose Hamiltonian paths around a Laplace fit."
_RNG = np.random.default_rng(0)


class Linear(NamedTuple):
    """Precise readings of standard normals, which a solver gives with its adjoint."""

    matrix: np.ndarray = _RNG.normal(size=(12, 60))
    readings: np.ndarray = 5 * _RNG.normal(size=12)

    def __call__(self, x):
        if np.abs(x).max() > 12:
            raise FloatingPointError("The solver was called far out.")
        errors = (self.readings - self.matrix @ x) / 0.05
        return -errors @ errors / 2, errors @ self.matrix / 0.05

    def score(self, result):
        exact = harness.gaussian_posterior(np.zeros(60), np.eye(60), *self, 0.05**2)
        return harness.moment_score(result.samples, *exact)


def by_custom_vjp(solve):
    def call(x):
        like = jax.eval_shape(lambda x: (x[0], x), x)
        cast = lambda x: tuple(np.asarray(y, x.dtype) for y in solve(x))  # noqa: E731
        return jax.pure_callback(cast, like, x)

    function = jax.custom_vjp(lambda x: call(x)[0])
    function.defvjp(call, lambda gradient, factor: (factor * gradient,))
    return function


def sample(likelihood, **options):
    options = {"cov": np.ones(60), "num_samples": 400, "progress": False} | options
    return mess_jax.sample(KEY, likelihood, **options)


@harness.in_turn("route", ["host", "custom_vjp"])
def test_a_solvers_adjoint_gives_the_exact_answer_in_few_calls(route, dtype):
    calls = []

    def solve(x):
        calls.append(None)
        return Linear()(x)

    if route == "host":
        result = sample(likelihoods.host(solve, jac=True))
    else:
        result = sample(by_custom_vjp(solve), plan="auto")
    assert CHOSEN in result.plan.reasons
    assert Linear().score(result) < LIMIT
    assert len(calls) == result.num_evaluations < 10_000


@pytest.mark.long
@harness.short
@harness.expects("The pilot chains", "The posterior mixes", "The run stopped")
@pytest.mark.parametrize(
    ("factor", "effect"), [(0.9, "paths are slower"), (-1, "it is not used")]
)
def test_a_wrong_gradient_is_reported_at_the_start(factor, effect):
    def solve(x):
        return -50 * np.sum((x - 1) ** 2), -factor * 100 * (x - 1)

    with pytest.warns(SamplingWarning, match=f"gradient is off by.*{effect}"):
        result = sample(
            likelihoods.host(solve, jac=True), cov=np.ones(2), max_evaluations=20_000
        )
    assert effect in " ".join(result.plan.reasons)
    assert (CHOSEN in result.plan.reasons) == (factor > 0)
    assert harness.moment_score(result.samples, 100 / 101, 101**-0.5) < LIMIT


@pytest.mark.parametrize(
    ("likelihood", "options", "why"),
    [
        (likelihoods.host(np.sum), {}, "`host` takes one with `jac=True`"),
        (jnp.sum, {}, "cost more than it could save"),
        (jnp.sum, {"reference": "moments"}, "a reference was asked for"),
    ],
)
def test_a_plan_says_why_it_uses_no_gradient(likelihood, options, why):
    plan = sample(
        likelihood, cov=np.ones(2), plan="auto", num_samples=1000, **options
    ).plan
    assert any("No move uses a gradient" in x and why in x for x in plan.reasons)


@pytest.mark.long
@harness.short
def test_a_run_that_dies_in_its_fit_keeps_its_solves_and_its_draws(tmp_path, float32):
    calls, last = [], np.inf

    def solve(x):
        calls.append(None)
        if len(calls) > last:
            raise MemoryError
        return Linear()(x)

    likelihood, fits = likelihoods.host(solve, jac=True), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Progress,
            "begin",
            lambda _, x: x == "a Laplace fit" and fits.append(len(calls)),
        )
        whole = sample(likelihood, num_samples=20)
    last = len(calls) + fits[1] + 5
    with pytest.raises(MemoryError):
        sample(likelihood, num_samples=10, checkpoint=tmp_path)
    calls[:], last = [], np.inf
    sample(likelihood, num_samples=10, checkpoint=tmp_path)
    resumed = sample(likelihood, num_samples=20, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert not np.load(tmp_path / "state.npz")["carried_learning_rate"].any()
    assert len(calls) < whole.num_evaluations - fits[1] + 20


@pytest.mark.long
def test_the_aquifer_mixes_from_the_prior(float32):
    problem = Aquifer(16, finest=32)
    likelihood = likelihoods.host(problem, jac=True)
    result = sample(likelihood, cov=np.ones(256), num_samples=500, thin=1)
    assert CHOSEN in result.plan.reasons
    # By Stein's identity, the gradient of the log posterior times x has a mean of -1.
    draws = np.asarray(result.samples, float)
    products = np.apply_along_axis(
        lambda x: (problem(x)[1] - x) * (x - draws.mean((0, 1))), 2, draws
    )
    assert harness.mean_score(products, -1) < LIMIT


@pytest.mark.long
@harness.in_turn("form", ["a block", "a hyperparameter"])
def test_an_unknown_noise_level_mixes_as_well_as_the_field(form, dtype):
    problem = Deblurring(24, 12)
    prior, view = problem.prior, lambda x: x
    if form == "a hyperparameter":
        prior = priors.hierarchical(
            prior["log_noise"], lambda _: problem.prior["field"]
        )
        view = lambda x: {"field": x["latent"], "log_noise": x["hyper"]}  # noqa: E731
    options = {
        "prior": prior,
        "cov": None,
        "transform": lambda x: problem.watched(view(x)),
    }
    likelihood = lambda x: problem.loglikelihood(view(x))  # noqa: E731
    result = sample(likelihood, plan="auto", num_samples=1000, **options)
    assert CHOSEN in result.plan.reasons
    assert harness.moment_score(result.samples, *problem.exact()) < LIMIT
    assert result.info.num_rounds.mean() < 10
    plan = pickle.loads(pickle.dumps(result.plan))
    assert max(x.size for x in jax.tree.leaves(plan)) <= 144**2
    again = sample(likelihood, plan=plan, num_samples=1000, **options)
    assert harness.moment_score(again.samples, *problem.exact()) < LIMIT


@pytest.mark.long
def test_an_unknown_scale_and_intercept_give_the_exact_answer_and_evidence(float32):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(40, 400)) / 20
    readings = 1 + 2 * matrix @ rng.normal(size=400)

    def loglikelihood(x):
        fitted = x["latent"]["level"] + matrix @ x["latent"]["field"]
        return jax.scipy.stats.norm.logpdf(readings, fitted, 0.02).sum()

    prior = priors.hierarchical(
        priors.diagonal(0.0, 1.0),
        lambda h: {
            "field": priors.diagonal(np.zeros(400), jnp.exp(2 * h)),
            "level": priors.diagonal(0.0, 4.0),
        },
    )
    result = mess_jax.sample(
        KEY, loglikelihood, prior=prior, evidence=True, progress=False
    )
    assert CHOSEN in result.plan.reasons
    grid = np.linspace(-1, 3, 401)
    covs = (
        np.exp(2 * grid)[:, None, None] * (matrix @ matrix.T) + 4 + 0.02**2 * np.eye(40)
    )
    logs = jax.scipy.stats.multivariate_normal.logpdf(readings, np.zeros(40), covs)
    weights = np.exp(np.asarray(logs, float) - grid**2 / 2) / np.sqrt(2 * np.pi) * 0.01
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert harness.moment_score(result.samples["hyper"][..., None], mean, sd) < LIMIT
    log_z, error = result.evidence
    assert abs(log_z - np.log(weights.sum())) < LIMIT * error


@pytest.mark.long
def test_a_poor_laplace_fit_gives_way_to_a_fit_to_the_draws(float32):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(100, 400))
    readings = matrix[:, :4] @ [3, -2, 1.5, 1] + rng.normal(size=100)

    def loglikelihood(x):
        effects = 0.01 * jnp.exp(1.5 * x[:400]) * x[400:]
        return -jnp.sum((matrix @ effects - readings) ** 2) / 2

    reasons = mess_jax.make_plan(
        KEY, loglikelihood, cov=np.ones(800), progress=False
    ).reasons
    assert "Chose Hamiltonian paths." in reasons
    assert any("far from that fit" in reason for reason in reasons)
