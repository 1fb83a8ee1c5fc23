import numpy as np
import pytest

from mess_jax import priors

RNG = np.random.default_rng(0)
SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
HALVES = np.array([[0, 1, 2], [1, 3, 2]])


@pytest.mark.parametrize(
    "locations",
    [
        RNG.random(30),
        RNG.random((30, 1)),
        RNG.random((300, 2)),
        RNG.random((30, 2)).repeat(3, axis=0),
        RNG.random((30, 1)) * [1, 2],  # along a line
        np.ones((1, 2)),
        6e6 + RNG.random((30, 2)),
        np.indices((11, 11)).reshape(2, -1).T / 10,
    ],
)
def test_a_mesh_reads_a_linear_function_exactly_and_has_a_margin(locations):
    mesh = priors.triangulate(locations, 0.1)
    weights = mesh.interpolate(locations)
    assert weights.shape == (len(locations), len(mesh.nodes))
    assert weights.min() >= 0
    np.testing.assert_allclose(
        np.ravel(weights @ mesh.nodes), np.ravel(locations), 0, 1e-6
    )
    spacing, margin = mesh.spacing_and_margin(mesh.interpolate(locations).sum(0) > 0)
    assert margin > 0.7 * np.ptp(locations, axis=0).max()
    assert spacing == pytest.approx(0.1)
    np.testing.assert_allclose(mesh.interpolate(mesh.nodes).diagonal(), 1)


def test_cells_of_a_grid_fall_on_nodes():
    cells = 7 + 5 * np.indices((9, 12)).reshape(2, -1).T
    assert priors.triangulate(cells, 5).interpolate(cells).nnz == len(cells)


def test_the_elements_integrate_a_linear_function():
    mesh = priors.Mesh(3 * SQUARE, [[0, 2, 1], [1, 3, 2]])  # in either orientation
    values = mesh.nodes @ [2, -1]
    assert mesh.masses.sum() * mesh.unit**2 == pytest.approx(9)
    assert values @ mesh.stiffness @ values == pytest.approx(5 * 9)


def test_nodes_on_a_line_may_come_in_any_order():
    weights = priors.Mesh([3.0, 0, 1]).interpolate([0.25, 2.5]).toarray()
    np.testing.assert_allclose(weights, [[0, 0.75, 0.25], [0.75, 0, 0.25]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.triangulate(5e5 * SQUARE, 4), "same units"),
        (lambda: priors.triangulate(np.eye(5, 3), 1), "1 or 2 coordinates"),
        (lambda: priors.triangulate([[0, np.nan]], 1), "finite"),
        (lambda: priors.triangulate(SQUARE, 0), "positive"),
        (lambda: priors.Mesh(SQUARE, HALVES + 1), "from 0"),
        (lambda: priors.Mesh(SQUARE, HALVES[:1]), "node 3 in no triangle"),
        (lambda: priors.Mesh(SQUARE), "3 integers"),
        (lambda: priors.Mesh(SQUARE, [*HALVES, [2, 1, 0]]), "twice"),
        (lambda: priors.Mesh([*SQUARE, [1, 0]], [[0, 1, 2], [4, 3, 2]]), "one place"),
        (lambda: priors.Mesh([*SQUARE, [2, 0]], [*HALVES, [0, 1, 4]]), "triangle 2"),
        (lambda: priors.Mesh(SQUARE, HALVES).interpolate([[0, 0], [1, 1.01]]), "row 1"),
        (lambda: priors.Mesh(SQUARE, HALVES).interpolate([0.5, 0.5]), "row of 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
