"""Planned runs of `likelihoods.glm`, against posteriors that are known."""

import collections
import warnings

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import special, stats

import mess_jax
from mess_jax import CheckpointError, SamplingWarning, likelihoods, priors
from mess_jax._warmup.pilots import Pilots
from tests import harness
from tests.harness import LIMIT
from tests.job import everything
from tests.priors.test_markov import GRAPH, covariance_of, icar_cov

pytestmark = pytest.mark.long

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
TIMES = RNG.uniform(0, 20, 60)
DATA = 1 + np.sin(TIMES / 1.5) + 0.3 * RNG.standard_normal(60)
MESH = priors.triangulate(TIMES, 0.5)
DESIGN = {"field": MESH.interpolate(TIMES), "level": np.ones(60)}
CENTRE, NAME = np.log([5.0, 0.5]), "pseudo-observations of smooth terms"


def noisy(predictor, hyper):
    return jax.scipy.stats.norm.logpdf(DATA, predictor, jnp.exp(hyper[1]))


def dense_field(length):
    return priors.dense(0.0, jnp.exp(-abs(MESH.nodes[:, None] - MESH.nodes) / length))


FIELDS = {
    "sparse": lambda length: priors.matern(MESH, length, 1.0),
    "dense": dense_field,
}


def make_prior(kind):
    return priors.hierarchical(
        priors.diagonal(CENTRE, 0.25),
        lambda h: {
            "field": FIELDS[kind](jnp.exp(h[0])),
            "level": priors.diagonal(0.0, 4.0),
        },
    )


def by_quadrature(kind):
    """The means and sds of the hyperparameters, and log Z."""
    lengths, noises = CENTRE[:, None] + np.linspace(-2.5, 2.5, 101)
    rows, logs = DESIGN["field"].toarray(), []
    for cov in jax.lax.map(lambda x: covariance_of(FIELDS[kind](x)), np.exp(lengths)):
        values, axes = np.linalg.eigh(rows @ np.asarray(cov) @ rows.T + 4)
        logs.append(
            stats.norm.logpdf(
                DATA @ axes, 0, np.sqrt(values + np.exp(2 * noises[:, None]))
            ).sum(1)
        )
    grid = np.stack(np.meshgrid(lengths, noises, indexing="ij"), -1).reshape(-1, 2)
    logs = np.ravel(logs) + stats.norm.logpdf(grid, CENTRE, 0.5).sum(axis=1)
    mean = special.softmax(logs) @ grid
    sd = np.sqrt(special.softmax(logs) @ (grid - mean) ** 2)
    return mean, sd, special.logsumexp(logs) + 2 * np.log(0.05)


@harness.in_turn("kind", FIELDS)
def test_an_unknown_range_and_noise_level_with_their_evidence(kind, dtype):
    result = mess_jax.sample(
        KEY,
        likelihoods.glm(DESIGN, noisy),
        prior=make_prior(kind),
        evidence=True,
        expectations=lambda x: x["latent"]["field"],
        progress=False,
    )
    *moments, log_z = by_quadrature(kind)
    assert ("sparsely" in str(result.plan)) == (kind == "sparse")
    assert (result.plan.thin, result.plan.reasons[-2]) == (
        1,
        f"Chose {NAME}.",
    )
    assert harness.moment_score(result.samples["hyper"], *moments) < LIMIT
    assert (
        abs(result.evidence.log_z - log_z)
        < LIMIT * result.evidence.standard_error
        < 0.2
    )
    field = result.samples["latent"]["field"]
    np.testing.assert_allclose(result.expectations.mean, field.mean((0, 1)), atol=1e-4)
    data = result.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(
        data.log_likelihood["observed"].sum(axis=2), result.logdensity, atol=1e-3
    )
    with warnings.catch_warnings(action="ignore"):  # of a few influential points
        loo = arviz.loo(data)
    assert 3 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 40


COUNTS = np.array([0, 3, 1, 7, 0, 0, 2, 4])


def poisson(predictor, _=None):
    return COUNTS * predictor - jnp.exp(predictor)


def by_importance(is_hierarchical):
    """The means and sds of the areas, with the errors of both."""
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(np.zeros(8), icar_cov(1.0), 4 * 10**6)
    draws *= np.exp(0.5 * is_hierarchical * rng.standard_normal((len(draws), 1)))
    weights = special.softmax(np.sum(COUNTS * draws - np.exp(draws), axis=1))
    sd = np.sqrt(weights @ (draws - (mean := weights @ draws)) ** 2)
    return mean, sd, *[sd * np.linalg.norm(weights)] * 2


@pytest.mark.parametrize("form", ["fixed", "hierarchical", "pointwise"])
def test_counts_on_areas_with_an_island(form, float32, only):
    only(NAME)
    prior, likelihood = (
        priors.icar(GRAPH, 1.0),
        likelihoods.glm(scipy.sparse.eye_array(8), poisson),
    )
    if form != "fixed":
        prior = priors.hierarchical(
            priors.diagonal(0.0, 0.25), lambda h: priors.icar(GRAPH, jnp.exp(h))
        )
    if form == "pointwise":
        likelihood = likelihoods.pointwise(lambda x: poisson(x["latent"]))
    result = mess_jax.sample(KEY, likelihood, prior=prior, progress=False)
    draws = result.samples if form == "fixed" else result.samples["latent"]
    assert "sparsely" in str(result.plan)
    np.testing.assert_allclose(draws[..., :4].sum(axis=-1), 0, atol=1e-5)
    assert harness.moment_score(draws, *by_importance(form != "fixed")) < LIMIT


@harness.short
def test_a_run_resumes_from_within_its_planning_and_its_draws(tmp_path, monkeypatch):
    def run(design=DESIGN, num_samples=40, **options):
        likelihood = likelihoods.glm(design, noisy)
        return mess_jax.sample(
            KEY,
            likelihood,
            prior=prior,
            num_samples=num_samples,
            progress=False,
            **options,
        )

    def fail(*_, **__):
        raise OSError("killed")

    prior = make_prior("sparse")
    whole = run()
    with monkeypatch.context() as patch:
        patch.setattr(Pilots, "run", fail)
        with pytest.raises(OSError, match="killed"):
            run(checkpoint=tmp_path)
    run(checkpoint=tmp_path, num_samples=15)
    chex.assert_trees_all_equal(*map(everything, (whole, run(checkpoint=tmp_path))))
    with pytest.raises(CheckpointError, match="another"):
        run(DESIGN | {"level": TIMES}, checkpoint=tmp_path)
    fewer = jax.tree.map(lambda x: x[:9], DESIGN)
    with pytest.raises(ValueError, match="number of terms"):
        mess_jax.sample(
            KEY,
            likelihoods.glm(fewer, lambda x, _: -(x**2)),
            prior=prior,
            plan=whole.plan,
        )


@harness.short
@pytest.mark.parametrize(
    ("length", "message"), [(1.0, "too short"), (90.0, "too long")]
)
def test_a_range_that_the_mesh_cannot_hold_is_warned_of(length, message):
    with pytest.warns(
        SamplingWarning, match=f"range is about {length:.0f}, .*{message}"
    ):
        mess_jax.sample(
            KEY,
            jnp.sum,
            prior=priors.matern(MESH, length, 1e-3),
            num_samples=8,
            progress=False,
        )


@pytest.mark.parametrize(
    ("design", "terms_fn", "message"),
    [
        (DESIGN | {"level": np.ones(59)}, noisy, "same number of rows"),
        (DESIGN | {"level": np.ones((60, 2))}, noisy, "column for each entry"),
        (DESIGN["field"], noisy, "same keys"),
        (DESIGN | {"level": TIMES * np.nan}, noisy, "finite"),
        (DESIGN, lambda x, h: noisy(x, h).sum(), "a term for each"),
        (DESIGN, lambda x, h: noisy(x.cumsum(), h), "own site alone"),
    ],
)
def test_bad_input_is_named(design, terms_fn, message):
    with pytest.raises(ValueError, match=message):
        mess_jax.sample(
            KEY, likelihoods.glm(design, terms_fn), prior=make_prior("sparse")
        )


def test_a_design_is_read_as_it_is_meant_or_refused():
    def predictor(design, position):
        return likelihoods.glm(design, lambda x, _: x)(position)

    table = pd.DataFrame({"b": [True], "a": [0.5]})
    assert (
        predictor(table, np.array([3.0, 2]))
        == predictor([[1, 0.5]], np.array([3.0, 2]))
        == 4
    )
    with pytest.raises(ValueError, match="same keys and type"):
        predictor(collections.OrderedDict(b=[[1]], a=[[0]]), {"a": 1.0, "b": 2.0})
    with pytest.raises(TypeError, match="fixed `design`"):
        jax.jit(predictor)(np.eye(2), np.ones(2))
    prior = priors.diagonal(pd.Series({"a": 0.0, "b": 10.0}), 1.0)
    likelihood = likelihoods.glm({"x": table}, lambda x, _: x)
    algorithm = mess_jax.mess(likelihood, prior={"x": prior})
    assert algorithm.init({"x": np.array([2.0, 3])}).logdensity == 4
