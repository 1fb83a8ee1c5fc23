"""With nothing but plan="auto", the draws are right and there is no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, likelihoods, priors, problems
from tests import eight_schools, harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


def solve(likelihood, **options):
    result = mess_jax.sample(
        jax.random.key(0), likelihood, progress=False, **{"plan": "auto"} | options
    )
    table = result.summary()
    assert min(table["ess_bulk"].min(), table["ess_tail"].min()) >= 400
    assert table["r_hat"].max() <= 1.01
    return result


def test_gp_regression(dtype):
    problem = problems.GPRegression.simulate()
    result = solve(problem.loglikelihood, prior=problem.prior)
    exact = harness.gaussian_posterior(
        np.zeros(200), problem.cov, np.eye(200), problem.targets, 0.09
    )
    assert harness.moment_score(result.samples, *exact) < LIMIT
    again = solve(problem.loglikelihood, prior=problem.prior, plan=result.plan)
    assert harness.moment_score(again.samples, *exact) < LIMIT


def test_the_cox_process(data_dir, float32):
    table = np.loadtxt(data_dir / "coal/bins.csv", delimiter=",", skiprows=1)
    problem = problems.CoxProcess(*table.T, length_scale=13500)
    draws = solve(problem.loglikelihood, prior=problem.prior).samples
    mean, sd = (
        [0.594, 0.474, -0.373, -0.677, -0.868],
        [0.186, 0.110, 0.143, 0.170, 0.314],
    )
    error = 0.01 * np.array(sd)
    draws = draws[..., [0, 200, 400, 600, 810]]
    assert harness.moment_score(draws, mean, sd, error, error) < LIMIT


def test_solute_transport(float32):
    problem = problems.SoluteTransport()
    result = solve(problem.loglikelihood, prior=problem.prior)
    roots = np.array([0.1764, 0.0888, 0.0448, 0.0238, 0.0509, 0.0211, 0.00176, 0.0166])
    squares = result.samples[..., [0, 1, 2, 3, 9, 10, 16, 17]] ** 2
    assert harness.mean_score(squares, roots**2, 0.02 * roots**2) < LIMIT


def test_blind_deconvolution_gets_the_weights_of_its_modes(float32):
    problem = problems.BlindDeconvolution.simulate()
    result = solve(problem.loglikelihood, prior=problem.prior)
    is_true_side = (result.samples @ problem.truth > 0)[..., None]
    assert harness.mean_score(is_true_side, 0.584) < LIMIT
    # The prior's ellipses cross between these modes, so no mixture has to be fitted.
    assert "mixture" not in str(result.plan)


def test_eight_schools(data_dir, float32):
    result = solve(
        eight_schools.loglikelihood(data_dir),
        prior={
            name: priors.diagonal(0.0, x.scale**2)
            for name, x in eight_schools.PRIOR.items()
        },
        transform=eight_schools.parameters,
    )
    assert eight_schools.score(result.samples, data_dir) < LIMIT
    assert "Dropped" not in str(result.plan)


def test_narrow_coefficients_with_unknown_noise(float32):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((100, 5))
    data = design @ rng.normal(0, 100, 5) + 0.1 * rng.standard_normal(100)

    def likelihood(x):
        return (
            -0.5 * jnp.sum((design @ x["w"] - data) ** 2) / jnp.exp(2 * x["s"])
            - 100 * x["s"]
        )

    prior = {"w": priors.diagonal(0.0, np.full(5, 1e4)), "s": priors.diagonal(0.0, 4.0)}
    draws = solve(
        likelihood, prior=prior, plan=solve(likelihood, prior=prior).plan
    ).samples
    # The prior of w is flat at this scale, which leaves one integral, over s.
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    grid = np.linspace(-3, -1.5, 500)
    weights = np.exp(-95 * (grid + 2.3) - squares / 2 / np.exp(2 * grid) - grid**2 / 8)
    noise = np.average(np.exp(2 * grid), weights=weights)
    sd = np.sqrt(noise * np.diag(np.linalg.inv(design.T @ design)))
    assert harness.moment_score(draws["w"], best, sd) < LIMIT
    assert (
        harness.mean_score(draws["s"][..., None], np.average(grid, weights=weights))
        < LIMIT
    )


def test_a_host_likelihood_gets_a_moment_fit(float32, only):
    only("prior ellipses", "a moment fit")
    likelihood = likelihoods.host(lambda x: -0.5 * np.sum(((x - 1) / 0.01) ** 2))
    result = solve(likelihood, cov=np.ones(2))
    assert "Chose a moment fit" in str(result.plan)
    assert harness.moment_score(result.samples, [1 / 1.0001] * 2, [0.01] * 2) < LIMIT


@pytest.mark.parametrize("width", [0.1, 0.002])
def test_unequal_modes_get_their_weights(width):
    result = solve(two_modes(width), cov=np.ones(3))
    assert harness.mean_score(result.samples[..., :1] > 0.5, 0.8) < LIMIT


def test_starts_in_one_mode_are_kept_and_the_other_is_still_found():
    starts = np.tile([1.0, 0, 0], (16, 1))
    result = solve(two_modes(0.002), cov=np.ones(3), initial_positions=starts)
    assert harness.mean_score(result.samples[..., :1] > 0.5, 0.8) < LIMIT


def test_modes_that_no_move_crosses_give_a_warning(only):
    only("prior ellipses", "Hamiltonian paths")
    with pytest.warns(SamplingWarning) as caught:
        result = mess_jax.sample(
            jax.random.key(0),
            two_modes(0.002),
            cov=np.ones(3),
            plan="auto",
            max_evaluations=8 * 10**6,
            progress=False,
        )
    assert any("crosses between the modes" in str(each.message) for each in caught)
    assert 0 < np.mean(result.samples[..., 0] > 0.5) < 1


def two_modes(width):
    centres = np.array([[1.0, 0, 0], [0, 0.6, 0.8]])  # equally likely under the prior

    def likelihood(x):
        squares = jnp.sum((x - centres) ** 2, axis=1) / width**2
        return jax.nn.logsumexp(-squares / 2, b=np.array([0.8, 0.2]))

    return likelihood


@pytest.mark.parametrize(
    "recipe", ["Hamiltonian paths", "a moment fit", "a tempered mixture"]
)
def test_no_likelihood_is_called_where_the_prior_rules_the_point_out(recipe, only):
    """Exponential decay, and an unknown that the data leave as wide as its prior."""
    only(recipe)
    times, readings = np.array([0.5, 1, 2, 3]), np.array([0.62, 0.35, 0.14, 0.05])
    farthest = []

    def decay(x, xp=jnp):
        gaps = xp.exp(-xp.exp(x[0])[..., None] * times) - readings
        return -0.5 * xp.sum((gaps / 0.03) ** 2, axis=-1)

    def watched(x):
        jax.debug.callback(lambda x: farthest.append(abs(x).max()), x)
        return decay(x)

    result = solve(watched, cov=np.ones(2), evidence=True, max_evaluations=150_000)
    assert harness.plane_score(result.samples, lambda x: decay(x, np)) < LIMIT
    assert max(farthest) < 8
