"""Each Markov prior against its dense covariance, and what the priors refuse."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from scipy import special, stats
from scipy.linalg import block_diag

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._methods.pseudo_observations.whitening import (
    Observations,
    SparseWhitening,
    normals_given,
)
from mess_jax.likelihoods.predictor import Design
from mess_jax.priors.kinds import gather_blocks
from tests import harness
from tests.harness import LIMIT

# A ring of four with a heavy edge, a path of three, and an island.
UPPER = np.zeros((8, 8))
UPPER[[0, 1, 2, 0, 4, 5], [1, 2, 3, 3, 5, 6]] = 1, 1, 2.5, 1, 1, 1
GRAPH = UPPER + UPPER.T
LAPLACIAN = np.diag(GRAPH.sum(axis=1)) - GRAPH
MESH = priors.Mesh(
    [[0, 0], [1, 0], [0, 1], [1.2, 1], [0.5, 0.4]],
    [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]],
)


def car_cov(rho=0.7, sd=1.5):
    return sd**2 * np.linalg.inv(rho * LAPLACIAN + (1 - rho) * np.eye(8))


def icar_cov(sd=1.5):
    parts = [np.linalg.pinv(LAPLACIAN[x, x]) for x in (slice(4), slice(4, 7))]
    return sd**2 * block_diag(*(x / stats.gmean(np.diag(x)) for x in parts), 1)


def matern_cov(length=2.0, sd=1.5):
    square, masses = 8 * (MESH.unit / length) ** 2, np.diag(MESH.masses)
    inverse = np.linalg.inv(square * masses + MESH.stiffness.toarray())
    return 4 * np.pi * square * sd**2 * inverse @ masses @ inverse


def in_time(length, rho, cov):
    return np.kron(rho ** abs(np.subtract.outer(range(length), range(length))), cov)


def traced(form):
    def make(sd):
        ones = sparse.BCOO.fromdense(np.eye(8), nse=10)  # with padding
        fixed = sparse.BCOO.fromdense(0.7 * LAPLACIAN, nse=19)
        matrix = (fixed + 0.3 * ones) * sd**-2
        if form == "BCSR":
            given = scipy.sparse.csr_array(np.linalg.inv(car_cov(sd=1)).round(12))
            arrays = given.data / sd**2, given.indices, given.indptr
            matrix = sparse.BCSR(arrays, shape=(8, 8))
        return priors.from_precision(0.0, matrix)

    return make


CASES = {
    "car": (lambda sd: priors.car(GRAPH, 0.7, sd), car_cov()),
    "icar": (lambda sd: priors.icar(GRAPH, sd), icar_cov()),
    "matern": (lambda sd: priors.matern(MESH, sd / 0.75, sd), matern_cov()),
    "BCOO": (traced("BCOO"), car_cov()),
    "BCSR": (traced("BCSR"), car_cov()),
    "one slice": (
        lambda sd: priors.autoregressive(1, 0.6, priors.car(GRAPH, 0.7, sd)),
        car_cov(),
    ),
    "a series": (
        lambda sd: priors.autoregressive(5, -0.4 * sd, priors.diagonal(0.0, sd**2)),
        in_time(5, -0.6, 2.25),
    ),
    "space and time": (
        lambda sd: priors.autoregressive(3, 0.6, priors.icar(GRAPH, sd)),
        in_time(3, 0.6, icar_cov()),
    ),
    "side by side": (
        lambda sd: [
            priors.icar(GRAPH, sd),
            priors.matern(MESH, 2.0, sd),
            priors.dense(0.0, sd**2 * harness.COV.copy()),
            priors.from_precision(0.0, scipy.sparse.csr_array(LAPLACIAN + np.eye(8))),
        ],
        block_diag(
            icar_cov(), matern_cov(), 2.25 * harness.COV, car_cov(0.5, 0.5**0.5)
        ),
    ),
}


def covariance_of(prior):
    roots = jax.vmap(prior.color)(jnp.eye(prior.white_size, dtype=prior.dtype))
    return roots.T @ roots


def given_a_traced_sd(make, function):
    prior = priors.hierarchical(priors.diagonal(1.0, 1.0), make)
    return jax.jit(lambda sd: function(prior.given(sd)))(jnp.array(1.5))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_it_has_its_covariance_and_whitens_its_draws(name, dtype, library):
    def found(prior):
        draw = prior.draw(jax.random.key(0))
        transposed = jax.vmap(prior.whiten_gradient)(jnp.eye(len(draw)))
        return covariance_of(prior), transposed, prior.color(prior.whiten(draw)) - draw

    make, cov = CASES[name]
    ours, roots, errors = given_a_traced_sd(make, found)
    tolerance = {"float32": 2e-5, "float64": 1e-8}[dtype.name]
    np.testing.assert_allclose(ours, cov, atol=tolerance)
    np.testing.assert_allclose(roots @ roots.T, cov, atol=tolerance)
    np.testing.assert_allclose(errors, 0, atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_sparse_algebra_gives_the_gaussian_posterior_and_its_evidence(
    name, dtype, library
):
    make, cov = CASES[name]
    rng, size = np.random.default_rng(0), len(cov)
    design = rng.standard_normal((6, size)) * (rng.random((6, size)) < 0.4)
    data, roots = rng.standard_normal(6), np.exp(rng.standard_normal(6))

    def found(prior):
        seen = Observations(None, jnp.asarray(data), jnp.asarray(roots), Design(design))
        whitening = SparseWhitening.of(prior, seen)
        draws = jax.vmap(whitening.latent)(jnp.eye(size + 1, size))[0]
        normals = normals_given(whitening, draws[0], jnp.ones(size))
        return whitening.log_evidence(), draws, whitening.latent(normals)[0]

    log_z, (*draws, mean), again = given_a_traced_sd(make, found)
    marginal = design @ cov @ design.T + np.diag(roots**-2)
    gain, gaps = cov @ design.T @ np.linalg.inv(marginal), np.array(draws) - mean
    exact = stats.multivariate_normal(cov=marginal).logpdf(data)
    exact += np.log(np.sqrt(2 * np.pi) / roots).sum()
    tolerance = {"float32": 1e-4, "float64": 1e-9}[dtype.name]
    np.testing.assert_allclose(log_z, exact, atol=tolerance)
    np.testing.assert_allclose(mean, gain @ data, atol=tolerance)
    np.testing.assert_allclose(gaps.T @ gaps, cov - gain @ design @ cov, atol=tolerance)
    np.testing.assert_allclose(again, draws[0], atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (5e3, 6e6)])
def test_a_matern_field_has_the_matern_covariance(dimension, unit, origin, dtype):
    locations = np.random.default_rng(0).uniform(0, 30, (40, dimension))
    locations[-3:] = locations[0]
    mesh = priors.triangulate(origin + unit * locations, 0.5 * unit)
    prior, rows = (
        priors.matern(mesh, 10 * unit, 2.0),
        mesh.interpolate(origin + unit * locations),
    )
    roots = jax.vmap(prior.whiten_gradient)(rows.toarray().astype(dtype))
    order = 2 - dimension / 2
    gaps = (
        np.sqrt(8 * order) / 10 * np.linalg.norm(locations[:, None] - locations, axis=2)
        + 1e-9
    )
    exact = (
        2 ** (1 - order) / special.gamma(order) * gaps**order * special.kv(order, gaps)
    )
    np.testing.assert_allclose(roots @ roots.T / 4, exact, atol=0.03)


def test_a_random_walk_of_ten_thousand_steps_is_scaled_and_sums_to_zero(float32):
    size = 10_000
    draw = priors.icar(scipy.sparse.eye_array(size, k=1), 1.0).sample(jax.random.key(0))
    times = np.arange(size) + 0.5
    variances = times**2 / size - times + size / 3 - 1 / (12 * size)  # of unit steps
    steps = np.diff(np.asarray(draw, float)) * np.sqrt(stats.gmean(variances))
    assert abs(np.mean(steps**2) - 1) < LIMIT * np.sqrt(2 / size)
    assert abs(draw.mean()) < 1e-6


@pytest.mark.parametrize(
    "adjacency",
    [
        UPPER,
        UPPER.T.tolist(),
        GRAPH + np.eye(8),
        scipy.sparse.coo_array(UPPER),
        scipy.sparse.csr_matrix(GRAPH),
        sparse.BCOO.fromdense(GRAPH),
        pd.DataFrame(GRAPH, list("abcdefgh"), list("abcdefgh"))[list("hgfedcba")],
    ],
)
def test_any_form_of_an_adjacency_gives_the_same_prior(adjacency):
    prior = pickle.loads(pickle.dumps(priors.car(adjacency, 0.7, 1.5)))
    np.testing.assert_allclose(covariance_of(prior), car_cov(), atol=1e-12)


@pytest.mark.long
def test_the_plain_kernel_samples_under_them(dtype):
    prior = {"a": priors.icar(GRAPH, 1.5), "b": priors.matern(MESH, 2.0, 1.5)}
    design = np.random.default_rng(0).standard_normal((3, 13)) / 3
    likelihood = likelihoods.glm(
        {"a": design[:, :8], "b": design[:, 8:]}, lambda x, _: -((x - 1) ** 2) / 2
    )
    algorithm = mess_jax.mess(likelihood, prior=prior)
    draws = harness.run(algorithm, {"a": np.zeros(8), "b": np.zeros(5)}, 6000)[0]
    cov = block_diag(icar_cov(), matern_cov())
    exact = harness.gaussian_posterior(np.zeros(13), cov, design, np.ones(3), 1.0)
    assert (
        harness.moment_score(np.hstack([draws["a"], draws["b"]])[None, 100:], *exact)
        < LIMIT
    )


def test_precise_data_on_the_sum_of_two_intrinsic_fields_factorise(library):
    prior = gather_blocks([priors.icar(np.eye(x, k=1), 1.0) for x in (6, 4)], "")
    design = np.hstack([np.eye(6).repeat(4, axis=0), np.tile(np.eye(4), (6, 1))])
    cov = covariance_of(prior)
    for root in np.geomspace(10, 1e4, 8):
        seen = Observations(None, jnp.zeros(24), jnp.full(24, root), Design(design))
        exact = (
            -np.log1p(root**2 * np.linalg.eigvalsh(design @ cov @ design.T)[-8:]).sum()
            / 2
        )
        np.testing.assert_allclose(
            SparseWhitening.of(prior, seen).log_evidence(), exact, atol=1e-5
        )


def test_a_dense_block_whose_precision_is_lost_to_rounding_gives_nan(float32):
    gaps = np.subtract.outer(*[np.linspace(0, 3, 100)] * 2)
    logs = [
        priors.dense(0.0, np.exp(-(gaps**2)) + x * np.eye(100)).sparse_precision()[1]
        for x in (0.1, 1e-5)
    ]
    assert np.isnan(logs).tolist() == [False, True]


def test_a_matrix_that_is_not_definite_gives_nan(library):
    draw = jax.jit(lambda rho: priors.car(GRAPH, rho, 1.0).sample(jax.random.key(0)))
    assert np.isfinite(draw(0.9)).all()
    assert np.isnan([draw(1.2), draw(-5.0), draw(np.nan)]).all()


def under_a_hierarchy(prior_fn):
    return lambda: priors.hierarchical(priors.diagonal(1.0, 1.0), prior_fn)


def by_values(matrix):
    fixed = sparse.BCOO.fromdense(matrix)
    return under_a_hierarchy(lambda h: priors.from_precision(0, fixed * h))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: priors.car(GRAPH / (1 + GRAPH.sum(1)[:, None]), 0.5, 1),
            "standardise",
        ),
        (lambda: priors.car(LAPLACIAN, 0.5, 1), "not a precision"),
        (lambda: priors.car(np.argwhere(UPPER), 0.5, 1), "list of borders"),
        (lambda: priors.icar([("a", "b"), ("b", "c"), ("c", "d")], 1), "crosstab"),
        (
            lambda: priors.icar(
                pd.DataFrame([[0, 1], [2, 0]], ["Fife", "Ayr"], ["Fife", "Ayr"]), 1
            ),
            r"1 at \(Fife, Ayr\)",
        ),
        (lambda: priors.car(GRAPH * np.nan, 0.5, 1), "finite"),
        (lambda: priors.car(GRAPH, 1.0, 1), "priors.icar"),
        (lambda: priors.icar(GRAPH, -1.0), "`sd`.*positive"),
        (lambda: priors.icar(GRAPH, np.ones(8)), "one number"),
        (lambda: priors.matern(MESH.nodes, 1, 1), "triangulate"),
        (lambda: priors.matern(MESH, 0, 1), "`correlation_range`"),
        (lambda: priors.autoregressive(3, 1.0, priors.icar(GRAPH, 1)), "between -1"),
        (
            lambda: priors.autoregressive(3, 0.5, {"a": priors.icar(GRAPH, 1)}),
            "one array",
        ),
        (by_values(LAPLACIAN), "singular"),
        (
            by_values(np.eye(8) - 0.9 * GRAPH / GRAPH.sum(1).clip(1)[:, None]),
            "symmetric",
        ),
        (lambda: jax.jit(lambda x: priors.icar(x, 1))(GRAPH), "fixed"),
        (
            under_a_hierarchy(
                lambda h: priors.from_precision(0, scipy.sparse.eye_array(3) * h)
            ),
            "BCOO",
        ),
        (
            under_a_hierarchy(
                lambda h: priors.from_precision(
                    0, sparse.BCOO.fromdense(np.eye(8) + UPPER, nse=14) * h
                )
            ),
            "both triangles",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
