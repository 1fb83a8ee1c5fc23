"""Modes get their weights, and log Z is within its standard error of exact values."""

import concurrent.futures
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
from numpyro.infer.reparam import CircularReparam

import mess_jax
from benchmarks.evidence import cases
from mess_jax import likelihoods, priors
from mess_jax._fitting import peaks
from mess_jax._methods.mixtures import fit as mixtures
from mess_jax._methods.mixtures import tempered
from mess_jax._planning import annealing
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


def estimate(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, evidence=True, progress=False, **options)


def score(result, exact, most=0.05):
    assert result.evidence.standard_error < most
    return abs(result.evidence.log_z - exact) / result.evidence.standard_error


def test_unequal_modes_get_their_weights_and_their_evidence(float32):
    modes = cases.unequal_modes(4, [0.01, 0.03, 0.02])
    result = estimate(modes.loglikelihood, prior=modes.case.prior)
    gaps = np.linalg.norm(result.samples[:, :, None] - modes.centres, axis=-1)
    assert harness.mean_score(gaps < 0.3, modes.weights) < LIMIT
    assert score(result, modes.case.log_z) < LIMIT
    assert result.num_evaluations < 1e6
    assert pickle.loads(pickle.dumps(result)).evidence == result.evidence


def test_a_black_box_uses_its_workers_budget_and_checkpoint(tmp_path):
    calls, most = [], [5000]

    def oxygen(z):
        calls.append(None)
        if len(calls) > most[0]:
            raise KeyError("the machine went down")
        return cases.oxygen(z)

    options = {"cov": np.ones(2), "max_evaluations": 70_000, "checkpoint": tmp_path}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        likelihood = likelihoods.host(oxygen, pool)
        with pytest.raises(KeyError):
            estimate(likelihood, reference="mixture", num_warmup=0, **options)
        most[0] = np.inf
        result = estimate(likelihood, reference="mixture", num_warmup=0, **options)
        assert score(result, -12.855) < LIMIT
        assert result.num_evaluations <= len(calls) < result.num_evaluations + 1000
        assert result.num_evaluations < 50_000
        calls.clear()
        again = estimate(likelihood, reference="mixture", num_warmup=0, **options)
    assert again.evidence == result.evidence
    assert len(calls) < 30


DATA = np.random.default_rng(0).normal(0, 1.5, 12)


def by_quadrature(log_joint, low, high):
    grid, step = np.linspace(low, high, 20_001, retstep=True)
    return scipy.special.logsumexp(log_joint(grid)) + np.log(step)


@pytest.mark.parametrize("strategy", ["Hamiltonian paths", "pseudo-observations"])
def test_a_hierarchical_model_in_the_variables_of_its_move(strategy, only):
    only(strategy)
    prior = priors.hierarchical(
        priors.diagonal(0.0, 1.0),
        lambda h: priors.diagonal(np.zeros(12), jnp.exp(2 * h)),
    )
    terms = likelihoods.pointwise(
        lambda x: jax.scipy.stats.norm.logpdf(DATA, x["latent"], 0.5)
    )

    def log_joint(h):
        sds = np.sqrt(np.exp(2 * h) + 0.25)[:, None]
        return scipy.stats.norm.logpdf(DATA, 0, sds).sum(1) + scipy.stats.norm.logpdf(h)

    assert score(estimate(terms, prior=prior), by_quadrature(log_joint, -8, 8)) < LIMIT


@pytest.mark.parametrize("form", ["pointwise", "plain"])
def test_a_smooth_field_is_precise_under_hamiltonian_paths(form, only):
    only("Hamiltonian paths")
    case = cases.smooth_field(24)
    terms = case.loglikelihood
    likelihood = terms if form == "pointwise" else lambda x: terms(x)
    assert score(estimate(likelihood, prior=case.prior), case.log_z, 0.03) < LIMIT


def test_a_hierarchical_mixture_resumes_from_its_stored_plan(only, tmp_path):
    only("a tempered mixture")
    prior = priors.hierarchical(
        priors.diagonal(0.0, 1.0), lambda h: priors.diagonal(np.zeros(1), jnp.exp(h))
    )

    def run(**options):
        return mess_jax.sample(KEY, likelihood, prior=prior, progress=False, **options)

    def likelihood(x):
        return -50 * jnp.sum((x["latent"] ** 2 - 1) ** 2)

    first = run(checkpoint=tmp_path).samples["latent"]
    longer = run(checkpoint=tmp_path, num_samples=1500).samples["latent"]
    np.testing.assert_array_equal(longer[:, :1000], first)
    assert harness.mean_score(longer > 0, 0.5) < LIMIT


def test_a_numpyro_model_has_normalised_priors(only):
    only("prior ellipses")

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
        numpyro.sample("count", dist.Poisson(rate), obs=3)
        shares = numpyro.sample("shares", dist.Dirichlet(np.full(3, 2.0)))
        numpyro.sample("pick", dist.Categorical(shares), obs=1)
        numpyro.sample("heavy", dist.StudentT(4, 1, 3))
        with numpyro.handlers.reparam(config={"angle": CircularReparam()}):
            numpyro.sample("angle", dist.VonMises(1.0, 2.0))

    exact = scipy.stats.nbinom.logpmf(3, 2, 1 / 3) + np.log(1 / 3)
    assert score(estimate(mess_jax.from_numpyro(model)), exact) < LIMIT


def test_a_field_of_500_sites():
    case = cases.markov_counts()
    assert (
        score(estimate(case.loglikelihood, prior=case.prior), case.log_z, 0.3) < LIMIT
    )


def test_a_simulator():
    likelihood = likelihoods.simulator(
        lambda x: 2 * x, lambda y: -jnp.sum((y - 1) ** 2)
    )
    exact = 2 * (-1 / 9 - np.log(3))
    assert score(estimate(likelihood, cov=np.ones(2)), exact) < LIMIT


def test_annealing_has_honest_errors_from_a_poor_fit():
    def log_weights(rows):
        return -2 * np.sum((rows - 0.5) ** 2, axis=1)

    standard = mixtures.gaussians(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    fit, exact = mixtures.Mixture(np.eye(6)[:1], standard), 6 * (-0.1 - np.log(5) / 2)
    scores = []
    for seed in range(16):
        path = annealing.Annealing(np.random.default_rng(seed), log_weights, fit, 64)
        found = path.estimate(40_000)
        assert len(path.angles) > 0
        scores.append((found.log_z - exact) / found.standard_error)
    assert abs(np.mean(scores)) < LIMIT / 4
    assert 1e-5 < scipy.stats.chi2.cdf(np.sum(np.square(scores)), 16) < 1 - 1e-5


def test_the_search_finds_a_narrow_peak_and_tempering_gives_its_width():
    modes = cases.unequal_modes(6, [0.01, 0.03])
    log_weights, rng = jax.jit(jax.vmap(modes.loglikelihood)), np.random.default_rng(0)
    prior, none = modes.case.prior, np.zeros((0, 6))

    def evaluate(rows):
        return np.asarray(log_weights(rows))

    found = peaks.find_peaks(rng, evaluate, none, 2**18, has_solver=True)
    np.testing.assert_allclose(
        sorted(found[:, 0]), sorted(modes.centres[:, 0]), atol=0.03
    )
    fitter = tempered.Fitter(rng, prior, evaluate)
    fit = fitter.fit(fitter.temper(found), is_flow=False)
    widths = np.diagonal(fit.law.roots, axis1=1, axis2=2) * fit.scales
    np.testing.assert_allclose(sorted(widths.mean(axis=1)), [0.01, 0.03, 1], rtol=0.15)


def test_an_estimate_on_too_small_a_budget_warns_and_keeps_the_cap(only):
    only("prior ellipses")
    with pytest.warns(mess_jax.SamplingWarning) as caught:
        result = estimate(
            lambda x: -200 * jnp.sum((jax.lax.stop_gradient(x) - 1) ** 2),
            cov=np.ones(40),
            max_evaluations=9000,
        )
    assert any("evidence cannot be trusted" in str(x.message) for x in caught)
    assert result.num_evaluations <= 9000


def test_priors_with_no_density_are_refused_by_name():
    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        numpyro.sample("y", dist.Normal(numpyro.sample("level", flat)), obs=1.0)

    with pytest.raises(ValueError, match=r"normalised priors.*\['level'\]"):
        estimate(mess_jax.from_numpyro(model))
    drawn = priors.from_sampler(np.zeros(2), lambda key: jax.random.normal(key, (2,)))
    with pytest.raises(ValueError, match="from_sampler"):
        estimate(jnp.sum, prior=drawn)
    with pytest.raises(ValueError, match="up to 131,072"):
        estimate(jnp.sum, cov=np.ones(2**17 + 1))


def test_a_likelihood_that_is_zero_nearly_everywhere(float32):
    result = estimate(
        lambda x: jnp.where(jnp.all(jnp.diff(x) > 0), 0.0, -jnp.inf),
        cov=np.ones(8),
        initial_position=np.linspace(-1, 1, 8),
    )
    assert score(result, -scipy.special.gammaln(9)) < LIMIT


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_k_is_the_shape_of_the_weights_tail(shape):
    logs = shape * np.random.default_rng(0).exponential(size=40_000)
    logs[::7] = -np.inf
    error = (1 + shape) / np.sqrt(3 * 40_000**0.5)  # from so many in the tail
    assert annealing.estimate(logs).pareto_k == pytest.approx(shape, abs=LIMIT * error)
    assert annealing.pareto_k(np.zeros(1000)) < 0
    assert annealing.pareto_k(np.repeat([0.0, 2], [800, 200])) < 0.5


def test_a_heavy_tail_is_warned_of_however_small_the_stated_error(monkeypatch):
    found = annealing.Estimate(0.0, 0.02, 900, 0.8)
    monkeypatch.setattr(annealing.Annealing, "estimate", lambda *_: found)
    with pytest.warns(mess_jax.SamplingWarning, match="Pareto k of 0.80"):
        estimate(jnp.sum, cov=np.ones(2))


def test_solute_transport():
    case = cases.solute_transport()
    assert score(estimate(case.loglikelihood, prior=case.prior), case.log_z) < LIMIT
