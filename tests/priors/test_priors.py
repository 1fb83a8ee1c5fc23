import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from mess_jax import mess, priors
from mess_jax.priors import embedding
from mess_jax.priors.arguments import resolve_prior
from tests import harness
from tests.harness import COV, LIMIT, MEAN

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
BASIS = np.array([[1.0, 0.2], [0.5, -1], [0, 0.7]])


def exponential(distance):
    return 2 * jnp.exp(-distance / 1.5)


def grid_covariance(covariance_fn, shape, spacing=1.0):
    points = np.indices(shape).reshape(len(shape), -1).T * spacing
    return np.asarray(covariance_fn(cdist(points, points)))


def implied_covariance(prior):
    factor = np.asarray(jax.jit(jax.vmap(prior.color))(np.eye(prior.white_size)))
    return factor.T.astype(float) @ factor


def cases():
    """Made in each test, for its dtype."""
    return {
        "dense": (priors.dense(MEAN, COV), COV),
        "diagonal": (priors.diagonal(MEAN, [1, 2, 0.5]), np.diag([1, 2, 0.5])),
        "low rank": (priors.from_factor(MEAN, BASIS), BASIS @ BASIS.T),
        "precision": (priors.from_precision(MEAN, np.linalg.inv(COV)), COV),
        "sampler": (
            priors.from_sampler(MEAN, lambda key: BASIS @ jax.random.normal(key, (2,))),
            BASIS @ BASIS.T,
        ),
        "stationary": (
            priors.stationary(exponential, (3, 2), mean=0.5),
            grid_covariance(exponential, (3, 2)),
        ),
        "blocks": (
            {
                "w": priors.dense(MEAN, COV),
                "c": (priors.diagonal(2, 3), priors.dense(0, COV)),
            },
            block_diag(3, COV, COV),
        ),
    }


MEANS = {"stationary": np.full(6, 0.5), "blocks": np.r_[2, 0, 0, 0, MEAN]}


def flat(position):
    return ravel_pytree(position)[0]


@pytest.mark.parametrize("name", cases())
def test_draws_have_the_exact_mean_and_covariance(name, dtype):
    prior, cov = cases()[name]
    prior, size = resolve_prior(0, None, prior), 100_000
    draw = jax.jit(jax.vmap(lambda p, key: flat(p.sample(key)), (None, 0)))
    errors = np.asarray(draw(prior, jax.random.split(KEY, size))) - MEANS.get(
        name, MEAN
    )
    variances = np.diag(cov)
    assert np.all(np.abs(errors.mean(axis=0)) < LIMIT * np.sqrt(variances / size))
    allowed = LIMIT * np.sqrt((cov**2 + np.outer(variances, variances)) / size)
    assert np.all(np.abs(errors.T @ errors / size - cov) < allowed)


@pytest.mark.parametrize("name", [name for name in cases() if name != "sampler"])
def test_the_covariance_among_some_entries_is_exact(name):
    prior, cov = cases()[name]
    places = np.random.default_rng(0).permutation(len(cov))[1:]
    among = resolve_prior(0, None, prior).covariance_among(jnp.asarray(places))
    np.testing.assert_allclose(among, cov[places][:, places], atol=1e-12)


def test_a_covariance_takes_no_more_products_in_a_block_than_alone():
    def num_products(wrap):
        def read(cov):
            prior = resolve_prior(0, None, wrap(priors.dense(0.0, cov)))
            return prior.covariance_among(jnp.array([2, 0]))

        return str(jax.make_jaxpr(read)(COV)).count("dot_general")

    assert num_products(lambda prior: {"f": prior}) == num_products(lambda prior: prior)


@pytest.mark.parametrize("name", cases())
def test_a_gaussian_likelihood_gives_the_analytic_posterior(name, dtype):
    prior, cov = cases()[name]
    operator, data = np.random.default_rng(0).normal(size=(2, len(cov))), np.ones(2)
    algorithm = mess(
        lambda x: -0.5 * jnp.sum((operator @ flat(x) - data) ** 2), prior=prior
    )
    positions, _ = harness.run(algorithm, resolve_prior(0, None, prior).mean, 30_000)
    exact = harness.gaussian_posterior(MEANS.get(name, MEAN), cov, operator, data, 1.0)
    assert harness.moment_score(jax.vmap(flat)(positions)[None, 200:], *exact) < LIMIT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit], ids=["concrete", "traced"]
)
def test_a_singular_covariance_needs_no_jitter(dtype, transform):
    x = np.linspace(0, 1, 150, dtype=dtype)
    smooth = np.exp(-((x[:, None] - x) ** 2) / 0.5)
    conditioned = smooth - np.outer(smooth[7], smooth[7])
    for cov in (smooth, conditioned):
        prior = transform(priors.dense)(0.0, cov)
        assert prior.mean.dtype == dtype
        tolerance = 1000 * np.finfo(dtype).eps
        np.testing.assert_allclose(implied_covariance(prior), cov, atol=tolerance)


@pytest.mark.parametrize("cov", [COV, BASIS @ BASIS.T - 1e-15 * np.eye(3)])
def test_a_traced_covariance_is_that_of_its_factor(cov):
    def read(cov):
        prior = priors.dense(0.0, cov)
        return prior, prior.covariance_among(jnp.array([2, 0]))

    prior, among = jax.jit(read)(cov)
    np.testing.assert_allclose(among, implied_covariance(prior)[::-2, ::-2], 1e-14)


@pytest.mark.parametrize(("length", "is_smooth"), [(0.3, True), (0.002, False)])
@pytest.mark.parametrize("jitter", [0, 1e-9, 0.1])
def test_a_large_covariance_is_exact_with_or_without_its_shortcut(
    length, is_smooth, jitter
):
    x = np.linspace(0, 1, 450)
    cov = np.exp(-((x[:, None] - x) ** 2) / (2 * length**2)) + jitter * np.eye(450)
    prior = priors.dense(0, cov)
    assert prior.shortcut.is_valid == is_smooth
    np.testing.assert_allclose(implied_covariance(prior), cov, rtol=0, atol=1e-12)
    chex.assert_trees_all_equal_shapes(prior, priors.dense(0, np.eye(450)))


def test_small_variances_survive_beside_large_ones_in_a_singular_covariance():
    scale = np.array([1e8, 1.0, 1e-8])
    factor = scale[:, None] * np.array([[1.0, 0], [1, 0], [1, 1]])
    cov = factor @ factor.T
    np.testing.assert_allclose(implied_covariance(priors.dense(0, cov)), cov, rtol=1e-9)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((1,), 1.0), ((2,), 1.0), ((17,), 0.1), ((5, 4), (0.3, 1.0)), ((2, 1, 3), 1.0)],
)
@pytest.mark.parametrize("kernel", [exponential, lambda r: np.exp(-(r**2) / 4)])
def test_a_stationary_field_does_not_wrap_around(shape, spacing, kernel):
    prior = priors.stationary(kernel, shape, spacing)
    assert prior.mean.shape == shape
    expected = grid_covariance(kernel, shape, np.array(spacing))
    np.testing.assert_allclose(implied_covariance(prior), expected, atol=2e-8)


def test_a_three_dimensional_field_in_float32():
    def kernel(distance):
        return jnp.exp(-(distance**2) / 2)

    with jax.enable_x64(False):
        prior = priors.stationary(kernel, (3, 2, 4))
        assert prior.sample(KEY).dtype == np.float32
        expected = grid_covariance(kernel, (3, 2, 4))
        np.testing.assert_allclose(implied_covariance(prior), expected, atol=1e-5)


def test_a_covariance_with_no_embedding_says_why(monkeypatch):
    monkeypatch.setattr(embedding, "MAX_POINTS", 1000)
    with pytest.raises(ValueError, match="not positive definite in 2 dimensions"):
        priors.stationary(lambda r: 1.0 * (r < 2), (6, 6))


def test_a_traced_length_scale_works_or_says_why_not():
    @jax.jit
    def build(length):
        return priors.stationary(lambda r: jnp.exp(-((r / length) ** 2)), 16)

    expected = grid_covariance(lambda r: np.exp(-((r / 2) ** 2)), (16,))
    np.testing.assert_allclose(implied_covariance(build(2.0)), expected, atol=1e-8)
    with pytest.raises(Exception, match="cannot grow"):
        jax.block_until_ready(build(20.0))


def test_new_hyperparameters_do_not_recompile():
    traces = []

    @jax.jit
    def draw(prior):
        traces.append(prior)
        return {name: block.sample(KEY) for name, block in prior.items()}

    def white(scale, key):
        return scale * jax.random.normal(key, (2,))

    def build(scale):
        return {
            "dense": priors.dense(0, scale**2 * COV),
            "diagonal": priors.diagonal(0, scale**2),
            "factor": priors.from_factor(0, scale * BASIS),
            "precision": priors.from_precision(0, COV / scale**2),
            "field": priors.stationary(lambda r: scale**2 * exponential(r), 5),
            "sampler": priors.from_sampler(0, jax.tree_util.Partial(white, scale)),
        }

    np.testing.assert_allclose(flat(draw(build(3.0))), 3 * flat(draw(build(1.0))))
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: priors.from_precision(0, np.ones((2, 2))), "positive definite"),
        (lambda: priors.from_factor(0, np.ones(3)), "n x r"),
        (lambda: priors.from_factor(np.ones(2), BASIS), "3 entries"),
        (lambda: priors.diagonal(np.ones(2), np.ones(3)), "match"),
        (lambda: priors.diagonal(np.ones((2, 3)), np.ones((3, 2))), "match"),
        (lambda: priors.from_sampler(0, lambda key: np.ones(2)), "use its key"),
        (lambda: priors.from_sampler(np.ones(2), jax.random.normal), "match"),
        (lambda: priors.stationary(exponential, (2, 2, 2, 2)), "1 to 3 axes"),
        (lambda: priors.stationary(exponential, (2, 2), (1, 1, 1)), "one spacing"),
        (lambda: priors.stationary(exponential, 4, 0), "positive"),
        (lambda: priors.stationary(exponential, 4, mean=np.ones(3)), "the grid"),
        (lambda: priors.stationary(lambda r: 1.0, 4), "elementwise"),
        (lambda: priors.stationary(lambda r: r, 4), "variogram"),
        (
            lambda: mess(jnp.sum, prior={"a": cases()["dense"][0]}).init({"b": MEAN}),
            "keys",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
