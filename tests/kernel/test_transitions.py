import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mess_jax import mess
from mess_jax._kernel import transitions
from mess_jax._kernel.ellipse import Ellipse
from mess_jax._kernel.options import check_options
from tests.harness import LIMIT, run
from tests.kernel.lp import optimum

U, V = np.random.default_rng(0).standard_normal((2, 5)) * [[3], [1]]


def points(angles):
    return np.outer(np.cos(angles), U) + np.outer(np.sin(angles), V)


def distances(angles):
    gaps = np.abs(angles[:, None] - angles)
    chords = points(angles)[:, None] - points(angles)
    return {
        "angular": np.minimum(gaps, 2 * np.pi - gaps),
        "euclidean": np.linalg.norm(chords, axis=-1),
    }


@functools.partial(jax.jit, static_argnums=0)
def row_of(rule, offsets, valid, angle):
    """How often each proposal wins, as the uniform sweeps over [0, 1)."""
    radius = U * jnp.cos(angle) + V * jnp.sin(angle)
    axis = V * jnp.cos(angle) - U * jnp.sin(angle)
    proposals = transitions.Proposals(
        offsets, valid, angle, Ellipse(radius, radius, axis), lambda x: x
    )
    winners = jax.vmap(lambda u: rule(u, proposals)[0])(jnp.arange(1024) / 1024)
    return jnp.bincount(winners, length=len(offsets)) / 1024


def realised_matrix(rule, angles, valid):
    """The moves of a rule when each valid candidate in turn is the current state."""
    matrix = np.zeros((len(angles), len(angles)))
    for current in np.flatnonzero(valid):
        others = np.arange(len(angles)) != current
        offsets = angles[others] - angles[current]
        matrix[current, others] = row_of(rule, offsets, valid[others], angles[current])
    return matrix


@st.composite
def candidates(draw, sizes=(9,)):
    size = draw(st.sampled_from(sizes))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    width = draw(st.sampled_from([1e-3, 2.0, 2 * np.pi]))
    valid = rng.permutation(size) < draw(st.integers(2, size))
    return 2 * np.pi - width * rng.random(size), valid


@pytest.mark.parametrize("transition", ["angular", "euclidean"])
@pytest.mark.parametrize("solver", ["auto", "exact"])
@settings(max_examples=30)
@given(candidates(sizes=(9, 24)))
def test_the_papers_distances_are_maximised(transition, solver, case):
    angles, valid = case
    rule = check_options(transition=transition, solver=solver).rule
    matrix = realised_matrix(rule, angles, valid)
    gains = distances(angles)[transition]
    best = optimum(gains[np.ix_(valid, valid)])
    assert np.sum(matrix * gains) == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(matrix.sum(axis=0), valid)


def lopsided(a, b):
    return a.angle * jnp.sin(b.position[0]) ** 2 + jnp.cos(3 * a.angle - b.angle)


def constant(a, b):
    return 1.0


@pytest.mark.parametrize("distance_fn", [lopsided, constant])
@pytest.mark.parametrize("solver", ["sinkhorn", "exact"])
@settings(max_examples=30)
@given(candidates())
def test_no_solver_can_tell_which_candidate_is_current(distance_fn, solver, case):
    """If it could, the rows would come from different matrices."""
    rule = check_options(transition=distance_fn, solver=solver).rule
    matrix = realised_matrix(rule, *case)
    np.testing.assert_allclose(matrix.sum(axis=0), case[1], atol=len(matrix) / 1024)


def test_a_distance_sees_absolute_angles_and_positions_of_any_size():
    angles = np.array([0.2, 1.0, 4.0, 6.0])
    wide = [np.tile(vector, 2000) for vector in (U, V)]
    radius = wide[0] * np.cos(4.0) + wide[1] * np.sin(4.0)
    axis = wide[1] * np.cos(4.0) - wide[0] * np.sin(4.0)
    proposals = transitions.Proposals(
        None, None, 4.0, Ellipse(radius, radius, axis), jnp.array
    )
    pairs = transitions.CustomDistances(lambda a, b: a.angle + b.position[-1])
    np.testing.assert_allclose(
        pairs(jnp.array(angles - 4.0), proposals),
        angles[:, None] + points(angles)[:, -1],
    )


@pytest.mark.parametrize(
    ("transition", "solver", "expected"),
    [
        ("uniform", "auto", 1.571),
        ("angular", "auto", 2.370),
        ("angular", "exact", 2.370),
    ],
)
def test_the_mean_angle_moved_under_a_flat_likelihood(transition, solver, expected):
    algorithm = mess(
        lambda x: 0.0, cov=1.0, num_proposals=9, transition=transition, solver=solver
    )
    moved = np.abs(run(algorithm, 0.0, 20_000)[1].theta)
    assert abs(moved.mean() - expected) < LIMIT * moved.std() / np.sqrt(len(moved))


@given(st.integers(1, 2**8 - 1))
def test_the_half_turn_on_a_lattice_is_doubly_stochastic(others):
    table, valid = (
        transitions.half_turn_table(8),
        [j for j in range(9) if (2 * others + 1) >> j & 1],
    )
    ends = []
    for start in valid:
        flags = sum(1 << (j - start) % 9 for j in valid if j != start)
        ends += [(start + table[flags + coin]) % 9 for coin in (0, 1)]
        assert start not in ends[-2:]
    assert sorted(ends) == sorted(2 * valid)
