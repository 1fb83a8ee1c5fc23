import json

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from mess_jax import problems, sample
from mess_jax.problems import _darcy_flow
from tests.harness import LIMIT, mean_score, moment_score

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
INPUTS = [[0.0, 1], [1, 0], [2, 2]]


def run(problem, **options):
    return sample(
        KEY,
        problem.loglikelihood,
        prior=problem.prior,
        plan=None,
        progress=False,
        **options,
    )


def test_likelihoods_agree_with_scipy_up_to_a_constant():
    labels, counts = np.array([1, 0, 1]), np.array([0, 4, 2])
    cases = [
        (
            problems.GPRegression(INPUTS, counts),
            lambda f: stats.norm(f, 0.3).logpdf(counts),
        ),
        (
            problems.GPClassification(INPUTS, labels),
            lambda f: stats.bernoulli(expit(f)).logpmf(labels),
        ),
        (
            problems.CoxProcess([0, 1, 2], counts),
            lambda f: stats.poisson(2 * np.exp(f)).logpmf(counts),
        ),
        (
            problems.LogisticRegression(np.tri(3), labels),
            lambda w: stats.bernoulli(expit(np.cumsum(w))).logpmf(labels),
        ),
    ]
    a, b = np.random.default_rng(0).standard_normal((2, 3))
    for problem, terms in cases:
        change = problem.loglikelihood(a) - problem.loglikelihood(b)
        assert change == pytest.approx(np.sum(terms(a) - terms(b)))


@pytest.mark.parametrize(
    "labels", [[1, 0, 1], [1, -1, 1], [True, False, True], [[1], [0], [1]]]
)
def test_every_coding_of_labels_means_the_same(labels):
    for kind in (problems.GPClassification, problems.LogisticRegression):
        assert kind(INPUTS, labels).labels.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.GPClassification(INPUTS, [3, 5, 3]), "0/1"),
        (lambda: problems.GPClassification(INPUTS, [0, -1, 1]), "0/1"),
        (lambda: problems.GPRegression(INPUTS, [1, 2]), "length 3"),
        (lambda: problems.GPRegression(INPUTS, [1, np.nan, 2]), "finite"),
        (lambda: problems.GPRegression(np.ones((3, 2, 2)), [1, 1, 2]), "flatten"),
        (lambda: problems.GPRegression(INPUTS, [1, 1, 2], length_scale=0), "positive"),
        (lambda: problems.CoxProcess(INPUTS, [1, 0.5, 2]), "whole numbers"),
        (lambda: problems.CoxProcess(INPUTS, [0, 0, 0]), "offset"),
        (lambda: problems.SoluteTransport(dimension=6), "at least 7"),
        (lambda: problems.BlindDeconvolution(np.ones(20), np.ones(4)), "length 24"),
        (lambda: problems.DarcyFlow([[0.5, 2]], [1]), "unit square"),
    ],
)
def test_bad_data_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_simulated_deconvolution_is_the_reference_instance(data_dir):
    reference = json.loads((data_dir / "deconvolution/dataset.json").read_text())
    problem = problems.BlindDeconvolution.simulate()
    np.testing.assert_allclose(
        problem.observations, reference["observations"], atol=1e-9
    )
    value = problem.loglikelihood(problem.truth)
    assert value == pytest.approx(reference["loglikelihood_at_true_blur"])


def test_deconvolution_weighs_its_two_modes_correctly():
    problem = problems.BlindDeconvolution.simulate()
    blurs = run(problem, num_samples=5000, num_proposals=20, num_chains=2).samples
    is_true_side = (blurs @ problem.truth > 0)[..., None]
    assert (
        mean_score(is_true_side, 0.584, 0.002) < LIMIT < mean_score(is_true_side, 0.5)
    )


@pytest.mark.parametrize(("reference", "thin"), [(None, 20), ("laplace", 1)])
def test_the_cox_process_matches_nuts(data_dir, reference, thin):
    bins = np.loadtxt(data_dir / "coal/bins.csv", delimiter=",", skiprows=1)
    result = run(
        problems.CoxProcess(*bins.T, length_scale=13500),
        transform=lambda f: f[np.array([0, 200, 400, 600, 810])],
        reference=reference,
        thin=thin,
    )
    mean = [0.594, 0.474, -0.373, -0.677, -0.868]
    sd = [0.186, 0.110, 0.143, 0.170, 0.314]
    assert moment_score(result.samples, mean, sd, 0.0005, 0.0005) < LIMIT


def test_the_darcy_solver_converges_to_the_exact_pressure():
    centre = np.array([[0.5, 0.5]])
    pressure = _darcy_flow._read(
        _darcy_flow._pressure(np.full((64, 64), np.log(2))), centre
    )
    assert pressure == pytest.approx(0.07367135 / 2, rel=1e-3)  # the torsion constant
    field = np.random.default_rng(0).standard_normal((9, 9))
    np.testing.assert_allclose(
        _darcy_flow._pressure(field.T), _darcy_flow._pressure(field).T
    )
    problem = problems.DarcyFlow.simulate(dimension=64)
    assert problem.loglikelihood(problem.truth) > -stats.chi2(9).isf(1e-4) / 2


def test_aristoff_bangerth_matches_the_published_forward_values(data_dir):
    published = json.loads((data_dir / "aristoff_bangerth/benchmark.json").read_text())
    problem = problems.AristoffBangerth(published["readings"])
    for check in published["checks"]:
        position = np.log(check["theta"])
        np.testing.assert_allclose(
            problem.solve(position), check["readings"], atol=1e-9
        )
        assert problem.loglikelihood(position) == pytest.approx(check["loglikelihood"])


def test_aristoff_bangerth_matches_the_series_solution_for_a_uniform_plate():
    odd = np.arange(1, 200, 2)
    waves = np.sin(odd * np.pi / 2) / odd
    centre = 160 / np.pi**4 * waves @ (1 / np.add.outer(odd**2, odd**2)) @ waves
    readings = problems.AristoffBangerth.solve(np.full(64, np.log(2)))
    assert readings[84] == pytest.approx(centre / 2, 2e-3)


def test_darcy_flow_offers_the_same_likelihood_through_its_outputs():
    problem = problems.DarcyFlow.simulate(dimension=16)
    outputs = problem.solve(problem.truth)
    assert problem.misfit(outputs) == pytest.approx(
        problem.loglikelihood(problem.truth)
    )
    np.testing.assert_allclose(problem.coarse_solver(2)(problem.truth), outputs, 0.15)
    with pytest.raises(ValueError, match="divides"):
        problem.coarse_solver(3)
