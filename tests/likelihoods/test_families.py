"""A `glm` with a family: its response, its labels, its predictions and its export."""

import functools
import pickle

import arviz
import formulaic
import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
import scipy.sparse
from scipy import stats

import mess_jax
from mess_jax import posterior_predictive, priors
from mess_jax._results import predictive
from mess_jax._results.labelled import labelled
from mess_jax.likelihoods import glm
from tests import harness
from tests.harness import LIMIT

KEY = jax.random.key(0)
COUNTS = [2, 0, np.nan, 5]


def poisson(eta, _):
    return dist.Poisson(jnp.exp(eta))


@pytest.mark.parametrize(
    "observed",
    [
        COUNTS,
        [2, 0, None, 5],
        np.ma.masked_equal([2, 0, -99, 5], -99),
        pandas.Series([2, 0, pandas.NA, 5], dtype="Int64"),
        pandas.Series([2, 0, None, 5], dtype=object),
        pandas.DataFrame({"y": COUNTS}),
    ],
)
def test_a_missing_row_adds_no_term_and_no_gradient(observed):
    likelihood, x = glm(np.eye(4), poisson, observed), np.array([0.1, -1, 3, 2])
    expected = np.nansum(stats.poisson.logpmf(COUNTS, np.exp(x)))
    assert likelihood(x) == pytest.approx(expected)
    np.testing.assert_allclose(
        jax.grad(likelihood)(x), np.nan_to_num(COUNTS - np.exp(x))
    )


def sample(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, progress=False, **options)


@pytest.mark.parametrize(
    ("family", "observed", "message"),
    [
        (poisson, pandas.Series([1, 2.5, 3], list("abc")), r"row 1 \(labelled b\)"),
        (poisson, [1, -1, -2], "family Poisson, but row 1 fails with -1, and so do 1"),
        (lambda x, _: dist.Gamma(2, jnp.exp(x)), [1, 2, 0], "Gamma, but row 2"),
        (lambda x, _: dist.Binomial(np.arange(3), logits=x), [0, 2, 2], "but row 1"),
        (poisson, [1, np.inf, 1], "finite, but row 1"),
        (poisson, [1, 2], "each of the 3 rows"),
        (poisson, ["1", "2", "3"], "text"),
        (poisson, pandas.Series(["1", "2", "3"]), "text"),
        (poisson, [np.nan] * 3, "every row is missing"),
        (poisson, None, "Expected `observed` beside a family"),
        (lambda x, _: -(x**2), [1, 2, 3], "leave `observed` out"),
        (lambda x, _: dist.Normal(x).to_event(1), [1, 2, 3], "`to_event`"),
    ],
)
def test_a_bad_response_is_named(family, observed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(glm(np.ones(3), family, observed), cov=np.ones(1))


@pytest.mark.parametrize("identity", [np.eye(3), scipy.sparse.eye_array(3)])
def test_an_identity_is_refused_if_the_rows_are_not_in_the_priors_order(identity):
    names, chain = list("abc"), np.eye(3, k=1)
    prior = priors.car(pandas.DataFrame(chain, names, names), 0.5, 1.0)
    counts, x = pandas.Series([4, 0, 9], list("cab")), np.array([0.1, 2, 1])
    with pytest.raises(ValueError, match="get_dummies"):
        mess_jax.mess(glm(identity, poisson, counts), prior=prior)
    expected = stats.poisson.logpmf([0, 9, 4], np.exp(x)).sum()
    for design, observed in [
        (identity, counts.sort_index()),
        (pandas.get_dummies(counts.index), counts),
        (np.eye(3)[[2, 0, 1]], counts),
    ]:
        algorithm = mess_jax.mess(glm(design, poisson, observed), prior=prior)
        assert algorithm.init(x).logdensity == pytest.approx(expected)


def test_a_response_in_another_order_than_the_design_is_refused():
    table = pandas.DataFrame({"x": [1.0, 2, 3], "y": [1, 0, 4]})
    with pytest.raises(ValueError, match="rows in one order"):
        glm(table[["x"]], poisson, table.y.sort_values())


@pytest.mark.parametrize("output", ["pandas", "numpy", "sparse"])
def test_a_matrix_from_formulaic_works_as_it_comes(output):
    table = pandas.DataFrame(
        {"y": [1, 0, 4], "depth": [1.0, 2, 4], "gear": list("aab")}
    )
    y, matrix = formulaic.model_matrix("y ~ depth + gear", table, output=output)
    likelihood, x = glm(matrix, poisson, y), np.array([0.1, -0.2, 1])
    assert likelihood.design.labels == [("Intercept", "depth", "gear[T.b]")]
    expected = stats.poisson.logpmf(table.y, np.exp([-0.1, -0.3, 0.3])).sum()
    assert likelihood(x) == pytest.approx(expected)


def test_new_rows_are_lined_up_with_the_labels_of_the_draws():
    draws = labelled(np.broadcast_to([1.0, 2, 4], (2, 6, 3)), ("g_a", "g_b", "g_c"))
    draws = pickle.loads(pickle.dumps(draws))[:, ::2]
    new = pandas.get_dummies(pandas.DataFrame({"g": ["c", "a"]}))[["g_c", "g_a"]]
    drawn = posterior_predictive(KEY, draws, glm(new, lambda eta, _: -eta))
    np.testing.assert_array_equal(drawn.predictor, np.broadcast_to([4, 1], (2, 3, 2)))
    assert drawn.response is None
    with pytest.raises(ValueError, match="labels"):
        posterior_predictive(KEY, draws, glm(new.rename(columns=str.upper), poisson))
    for other in (draws[..., ::-1], draws[:, :, ::-1], 2 * draws, draws.mean(axis=0)):
        assert getattr(other, "labels", None) is None


def test_a_family_is_never_sampled_under_vmap():
    unbatched = jax.custom_batching.custom_vmap(lambda x: x)
    unbatched.def_vmap(lambda *_: pytest.fail("NumPyro's binomial can hang there."))
    likelihood = glm(np.eye(2), lambda eta, _: dist.Binomial(5, logits=unbatched(eta)))
    drawn = posterior_predictive(KEY, np.full((2, 3, 2), 50.0), likelihood)
    np.testing.assert_array_equal(drawn.response, 5)


def test_predictions_follow_the_family_whatever_the_batches(monkeypatch):
    rng, effort = np.random.default_rng(0), np.array([1.0, 10, 100])
    samples = {
        "hyper": rng.uniform(1, 2, (2, 1001)),
        "latent": rng.normal(size=(2, 1001)),
    }
    new = glm(np.ones(3), lambda eta, h: dist.Normal(effort * eta, h))
    drawn = posterior_predictive(KEY, samples, new)
    errors = (drawn.response - effort * drawn.predictor) / samples["hyper"][..., None]
    assert harness.moment_score(errors, 0, 1) < LIMIT
    assert harness.moment_score(drawn.response - effort * drawn.predictor, 0, 1) > LIMIT
    monkeypatch.setattr(predictive, "_AT_ONCE", 900)
    np.testing.assert_array_equal(posterior_predictive(KEY, samples, new), drawn)
    with pytest.raises(ValueError, match="without `transform`"):
        posterior_predictive(KEY, {"other": samples["latent"]}, new)
    with pytest.raises(TypeError, match=r"likelihoods\.glm"):
        posterior_predictive(KEY, samples, jnp.sum)


@functools.cache
def fitted():
    rng = np.random.default_rng(0)
    table = pandas.DataFrame({"depth": rng.normal(size=40), "area": list("nsew") * 10})
    table["y"] = rng.poisson(np.exp(1 + 0.3 * table.depth)) * np.r_[np.nan, np.ones(39)]
    table.index = [f"{i:03d}" for i in range(40)]
    neighbours = pandas.DataFrame(np.eye(4, k=1), list("nesw"), list("nesw"))
    prior = priors.hierarchical(
        {"sd": priors.pc_sd(1.0, 0.01)},
        lambda h: {
            "beta": priors.diagonal(np.zeros(2), 4.0),
            "area": priors.icar(neighbours, h["sd"]),
        },
    )
    design = {
        "beta": formulaic.model_matrix("depth", table),
        "area": pandas.get_dummies(table.area),
    }
    likelihood = glm(design, poisson, table.y)
    return table, likelihood, sample(likelihood, prior=prior, target_ess=800)


@pytest.mark.long
def test_a_fit_is_labelled_predicted_and_exported():
    table, likelihood, result = fitted()
    names = result.summary().names
    assert names[:2] == ["hyper.sd", "latent.area[n]"]
    assert names[-1] == "latent.beta[depth]"
    area, beta = (np.asarray(result.samples["latent"][k]) for k in ("area", "beta"))
    predictor = area[..., table.area.map("nesw".index)] + beta[..., :1]
    predictor += beta[..., 1:] * table.depth.values
    drawn = posterior_predictive(KEY, result.samples, likelihood)
    np.testing.assert_allclose(drawn.predictor, predictor, atol=1e-12)

    with pytest.raises(ValueError, match="lost their labels"):
        posterior_predictive(KEY, jax.tree.map(np.asarray, result.samples), likelihood)

    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert list(data.posterior["latent.beta_dim_0"]) == ["Intercept", "depth"]
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert list(data[group]["observed_dim_0"].values) == list(table.index[1:])
    assert list(data.predictions["observed_dim_0"].values) == ["000"]
    terms = stats.poisson.logpmf(table.y, np.exp(predictor))[..., 1:]
    np.testing.assert_allclose(data.log_likelihood["observed"], terms, atol=1e-9)
    again = pickle.loads(pickle.dumps(result)).to_arviz(likelihood, likelihood)
    np.testing.assert_allclose(again.log_likelihood["observed"], terms, atol=1e-9)

    assert len(arviz.compare({"first": data, "second": again})) == 2
    if arviz.__version__.startswith("0."):
        places = arviz.loo_pit(data, y="observed")
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        places = arviz.loo_pit(data)["observed"]
        arviz.plot_ppc_rootogram(data)
    matplotlib.pyplot.close("all")
    assert 0.3 < np.mean(places) < 0.8
