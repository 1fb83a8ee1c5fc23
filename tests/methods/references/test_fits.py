import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import SamplingWarning, fit_reference, priors, problems, sample
from mess_jax._fitting import mode
from mess_jax._methods.references import laplace
from mess_jax.likelihoods import host
from tests import eight_schools, harness
from tests.harness import LIMIT, moment_score

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


def run(loglikelihood, prior, reference="laplace", **options):
    options = {"num_samples": 2000, "progress": False} | options
    return sample(KEY, loglikelihood, prior=prior, reference=reference, **options)


def test_gp_regression_matches_the_analytic_posterior():
    problem = problems.GPRegression.simulate()
    mean, sd = harness.gaussian_posterior(
        np.zeros(200), problem.cov, np.eye(200), problem.targets, 0.09
    )
    result = run(problem.loglikelihood, problem.prior)
    assert np.all(np.abs(result.reference.mean - mean) < 0.05 * sd)
    assert moment_score(result.samples, mean, sd) < LIMIT


@harness.short
def test_eight_schools_matches_stan(data_dir):
    result = run(
        eight_schools.loglikelihood(data_dir),
        eight_schools.PRIOR,
        transform=eight_schools.parameters,
        thin=5,
    )
    assert eight_schools.score(result.samples, data_dir) < LIMIT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coefficients_ten_thousand_times_narrower_than_their_prior(dtype):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 4)).astype(dtype)
    data = (design @ [5, -12, 3, 20] + 0.014 * rng.standard_normal(200)).astype(dtype)

    def loglikelihood(x):
        errors = (data - design @ x["slopes"]) * jnp.exp(-x["log_noise"])
        return -200 * x["log_noise"] - 0.5 * jnp.sum(errors**2)

    with jax.enable_x64(dtype == np.float64):
        prior = {
            "slopes": priors.diagonal(0, np.full(4, 100)),
            "log_noise": priors.diagonal(0, 9),
        }
        samples = run(loglikelihood, prior).samples

    # Exact moments, by quadrature over the noise with the slopes integrated out.
    design, data = design.astype(float), data.astype(float)
    grid = np.linspace(-5, -3.5, 400)
    variances = np.exp(2 * grid)[:, None, None]
    covs = np.linalg.inv(design.T @ design / variances + np.eye(4) / 100)
    means = (covs / variances) @ (design.T @ data)
    misfits = np.sum((data - means @ design.T) ** 2, axis=1) / variances.ravel()
    logs = np.linalg.slogdet(covs)[1] - misfits - np.sum(means**2, axis=1) / 100
    logs = logs / 2 - 200 * grid - grid**2 / 18
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    values = np.column_stack([means, grid])
    mean = weights @ values
    variance = weights @ (values - mean) ** 2
    variance[:4] += weights @ np.einsum("gii->gi", covs)
    assert np.all(np.sqrt(variance[:4]) < 1.2e-3)
    draws = np.dstack([samples["slopes"], samples["log_noise"]])
    assert moment_score(draws, mean, np.sqrt(variance)) < LIMIT


def test_a_field_gets_one_direction_for_each_observation_and_one_for_a_tilt():
    def covariance(distance):
        return np.exp(-distance / 8)

    sites, data = np.array([3, 100, 250, 420, 575]), np.array([1.0, -1, 2, 0, 1])
    points = np.indices((24, 24)).reshape(2, -1).T
    cov = covariance(np.linalg.norm(points[:, None] - points, axis=-1))
    result = run(
        lambda x: x[12, 12] - 50 * jnp.sum((x.ravel()[sites] - data) ** 2),
        priors.stationary(covariance, (24, 24)),
        transform=lambda x: x.ravel()[::25],
    )
    assert result.reference.rank == 6
    mean, sd = harness.gaussian_posterior(cov[300], cov, np.eye(576)[sites], data, 0.01)
    assert np.all(np.abs(result.reference.mean.ravel() - mean) < 0.05 * sd)
    assert moment_score(result.samples, mean[::25], sd[::25]) < LIMIT


def test_the_moment_fit_finds_a_narrow_correlated_posterior():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    operator = 30 * np.geomspace(0.5, 2, 20)[:, None] * rotation
    data = operator @ rng.standard_normal(20)
    result = run(
        lambda x: -0.5 * jnp.sum((operator @ x - data) ** 2),
        priors.diagonal(0, np.ones(20)),
        "moments",
    )
    exact = harness.gaussian_posterior(np.zeros(20), np.eye(20), operator, data, 1.0)
    assert moment_score(result.samples, *exact) < LIMIT
    assert result.info.num_rounds.mean() < 1.2


@harness.short
@harness.expects("The chains of the moment fit")
def test_the_moment_fit_of_a_host_likelihood_on_a_large_block_prior():
    prior = {
        "field": priors.stationary(lambda r: np.exp(-((r / 30) ** 2)), 150),
        "rate": priors.diagonal(2.0, 1e-6),
    }
    likelihood = host(lambda x: -50 * (x["field"][70] - 1) ** 2)
    reference = fit_reference(
        KEY, likelihood, prior=prior, method="moments", num_steps=500, progress=False
    )
    assert reference.mean["field"][70] == pytest.approx(1, abs=0.1)  # the posterior sd
    result = run(likelihood, prior, reference, num_samples=500, num_warmup=50)
    draws = np.dstack([result.samples["field"][..., 70], result.samples["rate"]])
    assert moment_score(draws, [100 / 101, 2], [101**-0.5, 1e-3]) < LIMIT


def test_a_start_picks_the_mode_and_names_the_layout():
    reference = fit_reference(
        KEY,
        lambda x: -10 * jnp.sum((x["a"] ** 2 - 4) ** 2),
        cov=np.ones(2),
        initial_position={"a": [1.5, -1.5]},
        degrees_of_freedom=np.inf,
    )
    np.testing.assert_allclose(reference.mean["a"], [1.99374, -1.99374], atol=1e-3)


def quartic(x):
    return -jnp.sum((30 * (x[1:] - x[:-1] ** 2)) ** 2) - jnp.sum((x - 3) ** 2)


@pytest.mark.parametrize(
    ("loglikelihood", "patches", "message"),
    [
        (lambda x: jnp.where(x[0] > -1, 0.0, -jnp.inf), {}, "just the prior"),
        (
            lambda x: 2 * jnp.sum(x**2) - jnp.sum(x**4),
            {"start": 0},
            "negative curvature",
        ),
        (quartic, {"iterations": 1}, "did not converge"),
        (lambda x: -50 * jnp.sum(x**2), {"rank": 16}, "inform more than the 16"),
    ],
)
def test_a_doubtful_fit_warns_and_is_safe(loglikelihood, patches, message, monkeypatch):
    monkeypatch.setattr(mode, "_MAX_ITERATIONS", patches.get("iterations", 300))
    monkeypatch.setattr(laplace, "MAX_RANK", patches.get("rank", 1024))
    start = np.zeros(20) if "start" in patches else None
    with pytest.warns(SamplingWarning, match=message):
        reference = fit_reference(
            KEY, loglikelihood, cov=np.ones(20), initial_position=start
        )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(reference))
    assert reference._scales.min() > 0


def looping(x):
    return jax.lax.while_loop(lambda y: y < 1, lambda y: y + x[0] ** 2 + 1, x[0])


@pytest.mark.parametrize(
    ("loglikelihood", "options", "message"),
    [
        (host(np.sum), {}, "no gradient.*moments"),
        (lambda x: host(np.sum)(x), {}, "cannot take.*moments"),
        (looping, {}, "cannot take.*moments"),
        (lambda x: jnp.nan * x[0], {}, "no start"),
        (lambda x: jnp.nan * x[0], {"method": "moments"}, "no start"),
        (lambda x: -(jnp.abs(x[0]) ** 1.5), {"initial_position": [0, 0]}, "not finite"),
        (jnp.sum, {"method": "newton"}, "'laplace' or 'moments'"),
        (jnp.sum, {"degrees_of_freedom": 0}, "at least 1"),
        (
            jnp.sum,
            {"cov": None, "prior": priors.from_sampler(0, jax.random.normal)},
            "only draws",
        ),
    ],
)
def test_an_impossible_fit_is_refused(loglikelihood, options, message):
    with pytest.raises(ValueError, match=message):
        fit_reference(KEY, loglikelihood, **{"cov": np.ones(2)} | options)
