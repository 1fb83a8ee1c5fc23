"""Tables, labels and meshes as users hold them give what clean arrays give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mess_jax
from mess_jax import likelihoods, priors
from tests import harness

pytestmark = harness.short

KEY = jax.random.key(0)
AREAS = ["west", "east", "north", "centre"]
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
TRIANGLES = np.array([[0, 1, 2], [1, 2, 3]])


def predictor(design, position):
    return likelihoods.glm(design, lambda eta, _: eta).terms(position)


def covariance(prior):
    factor = jax.jacobian(prior.color)(jnp.zeros(prior.white_size))
    return factor @ factor.T


@pytest.mark.parametrize("prefix", [None, "area"])
@pytest.mark.parametrize("make", [lambda x: priors.car(x, 0.5, 1.0), priors.icar])
def test_dummies_are_lined_up_with_the_labels_of_an_adjacency(make, prefix):
    adjacency = pd.DataFrame(CHAIN, AREAS, AREAS)
    prior = make(adjacency, 1.0) if make is priors.icar else make(adjacency)
    dummies = pd.get_dummies(["north", "west", "east"], prefix=prefix)  # no centre
    likelihood = likelihoods.glm(dummies, lambda eta, _: eta * np.array([100, 10, 1]))
    state = mess_jax.mess(likelihood, prior=prior).init(np.array([1.0, 2, 3, -6]))
    assert state.logdensity == 312


def test_a_column_that_the_prior_lacks_is_refused():
    prior = priors.car(pd.DataFrame(CHAIN, AREAS, AREAS), 0.5, 1.0)
    likelihood = likelihoods.glm(pd.get_dummies([*AREAS[1:], "south"]), lambda x, _: x)
    with pytest.raises(ValueError, match="labels of the prior's"):
        mess_jax.sample(KEY, likelihood, prior=prior)


def test_blocks_whose_rows_are_in_two_orders_are_refused():
    first = pd.DataFrame({"x": [1.0, 2, 3]}, list("abc"))
    with pytest.raises(ValueError, match="rows in one order"):
        likelihoods.glm({"u": first, "v": first[::-1]}, lambda x, _: x)


def test_a_flat_array_beside_unsorted_keys_is_refused_where_the_order_matters():
    mean, variances = {"sigma": 0.0, "rho": 0.0}, np.array([100, 0.01])
    for make in (priors.dense, priors.from_precision, priors.from_factor):
        with pytest.raises(ValueError, match="not written in sorted order"):
            make(mean, np.diag(variances))
    with pytest.raises(ValueError, match="not written in sorted order"):
        priors.diagonal(mean, variances)
    np.testing.assert_allclose(covariance(priors.dense(mean, np.eye(2))), np.eye(2))
    labelled = priors.diagonal(mean, pd.Series(variances, ["sigma", "rho"]))
    np.testing.assert_allclose(np.diag(covariance(labelled)), [0.01, 100])


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (pd.Categorical([17, 203, 88]), "categories"),
        (["007", "012", "007"], "text"),
        (pd.date_range("2020-01-01", periods=3), "dates"),
    ],
)
def test_a_column_that_measures_nothing_is_named(column, cause):
    with pytest.raises(TypeError, match=f"{cause}.* in its column 'site'"):
        predictor(pd.DataFrame({"x": [1, 2, 3], "site": column}), np.ones(2))


def test_nullable_columns_are_numbers_and_a_gap_in_them_is_located():
    table = pd.DataFrame({"a": [0.5, 1.5], "b": [2, 3]}).convert_dtypes()
    np.testing.assert_allclose(predictor(table, np.array([2.0, 1])), [3, 6])
    prior = priors.diagonal(pd.Series([1.5, 2], dtype="Float64"), 1.0)
    np.testing.assert_allclose(prior.mean, [1.5, 2])
    table.loc[1, "b"] = pd.NA
    with pytest.raises(ValueError, match=r"the first at \[1, 1\]"):
        predictor(table, np.ones(2))


@pytest.mark.parametrize("entry", [np.inf, np.nan])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_diagonal_of_an_adjacency_is_ignored(entry, form):
    given = priors.car(form(CHAIN + np.diag([entry] * 4)), 0.5, 1.0)
    np.testing.assert_allclose(covariance(given), covariance(priors.car(CHAIN, 0.5, 1)))


def test_nodes_that_differ_by_rounding_are_merged():
    clean = np.arange(120) / 10
    nodes = np.union1d(np.arange(0, 12, 0.1), clean)
    assert len(nodes) > len(clean)
    found, expected = (priors.matern(priors.Mesh(x), 2.0, 1.0) for x in (nodes, clean))
    np.testing.assert_allclose(covariance(found), covariance(expected), atol=1e-8)


def test_a_mesh_file_may_have_a_third_coordinate_and_float_indices():
    mesh = priors.Mesh(np.c_[SQUARE, np.zeros(4)], TRIANGLES.astype(float))
    np.testing.assert_array_equal(mesh.nodes, SQUARE)
    np.testing.assert_array_equal(mesh.triangles, TRIANGLES)


def test_a_thin_diagonal_transect_is_counted_by_its_own_nodes():
    locations = np.linspace([0, 0], [3000, 3000], 50)
    mesh = priors.triangulate(locations, 1.0)
    assert len(mesh.nodes) < 200_000
    read = mesh.interpolate(locations) @ mesh.nodes
    np.testing.assert_allclose(read, locations, atol=1e-4)


def test_longitudes_that_span_the_date_line_are_refused():
    table = pd.DataFrame({"lon": [179.9, -179.9, 179.5], "lat": [0, 1, 2]})
    with pytest.raises(ValueError, match="date line"):
        priors.triangulate(table, 1.0)


@pytest.mark.long
def test_icar_on_a_large_raster_has_a_geometric_mean_sd_of_one():
    side = 512
    path = scipy.sparse.eye_array(side, k=1)
    prior = priors.icar(scipy.sparse.kronsum(path, path), 1.0)
    # The eigenvectors of a raster's Laplacian are products of cosines.
    angles = np.pi * np.arange(side) / side
    squares = np.cos(np.outer(np.arange(side) + 0.5, angles)) ** 2
    squares /= squares.sum(axis=0)
    values = np.add.outer(*[2 - 2 * np.cos(angles)] * 2)
    values[0, 0] = np.inf
    variances = squares @ (1 / values) @ squares.T
    corner = jnp.zeros(side**2).at[0].set(1)
    scale = jnp.sum(prior.whiten_gradient(corner) ** 2) / variances[0, 0]
    assert np.exp(np.log(scale * variances).mean() / 2) == pytest.approx(1, abs=0.01)
