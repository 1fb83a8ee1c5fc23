"""The Hamiltonian move is exact for any preconditioner, and for any gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import likelihoods, mess
from mess_jax._methods.paths import move as hamiltonian
from mess_jax._methods.paths.centred import Centred
from mess_jax._methods.paths.move import HamiltonianMove
from mess_jax._moves.transported import Transported
from tests import harness
from tests.harness import COV, LIMIT, MEAN, plan_of, ridges
from tests.methods.pseudo_observations import test_move as hierarchy

CENTRING = Centred(
    np.array([[0, 0.3, -0.2], [0, 0.2, 0.1], [0.5, 0.9, 0.4], [1, 0.7, -1]])
)


def paths(step_size=0.5, centring=None):
    direction = np.array([[0.6, 0, 0.8]])
    scales = np.array([0.7, 1, 1.2])
    arrays = scales, direction, np.array([0.6]), np.array(step_size), np.array(2.0)
    return Transported(HamiltonianMove(*arrays), centring)


def score(function, num_steps=8):
    algorithm = mess(function, mean=MEAN, cov=COV, plan=plan_of(paths()))
    return harness.invariance_score(algorithm, num_steps=num_steps)


def with_gradient(change):
    @jax.custom_jvp
    def function(x):
        return ridges(x)

    function.defjvp(lambda x, t: (ridges(*x), change(jax.grad(ridges)(*x)) @ t[0]))
    return function


def test_a_path_leaves_the_posterior_invariant(dtype):
    assert score(ridges) < LIMIT


@pytest.mark.long
@harness.in_turn(
    "change",
    [
        lambda g: 1 - g[::-1],
        lambda g: jnp.where(g[0] > 0, jnp.nan, g),
    ],
)
def test_a_wrong_or_nan_gradient_costs_no_exactness(change, dtype):
    assert score(with_gradient(change), num_steps=20) < LIMIT


@pytest.mark.long
def test_the_harness_rejects_paths_that_ignore_their_kinetic_energy(monkeypatch):
    exact = hamiltonian.follow_path

    def broken(*arguments, **options):
        first, last, count = exact(*arguments, **options)
        return first, last._replace(momentum=first.momentum), count

    monkeypatch.setattr(hamiltonian, "follow_path", broken)
    assert score(ridges) > LIMIT


@pytest.mark.long
def test_partly_centred_paths_leave_a_hierarchical_posterior_invariant(dtype):
    prior = hierarchy.make_prior("dense")
    algorithm = mess(
        hierarchy.of_position,
        prior=prior,
        plan=plan_of(paths(centring=CENTRING), position=prior.mean),
    )

    def end(start, key):
        position = {"hyper": start[0], "latent": start[1:]}
        positions, _ = harness.run(algorithm, position, 5, key)
        return jnp.append(positions["hyper"][-1], positions["latent"][-1])

    starts = hierarchy.TARGET.draws(20_000, 0).astype(dtype)
    ends = jax.jit(jax.vmap(end))(starts, jax.random.split(jax.random.key(0), 20_000))
    assert np.mean(ends[:, 0] != starts[:, 0]) > 0.9
    assert hierarchy.TARGET.distance(ends) < LIMIT


def test_is_accepted_is_false_after_a_rejection():
    move = paths(step_size=1.2)
    algorithm = mess(ridges, mean=MEAN, cov=COV, plan=plan_of(move))
    positions, info = harness.run(algorithm, MEAN, 200)
    has_moved = np.any(np.diff(positions, axis=0) != 0, axis=1)
    assert 0.1 < has_moved.mean() < 0.9
    np.testing.assert_array_equal(info.is_accepted[1:], has_moved)


def test_a_path_keeps_the_energy_of_a_fitted_gaussian_wherever_its_mean_is():
    def logdensity(x):
        return -jnp.sum((x - 1e3) ** 2) / 2, None

    x = np.array([999.0, 1002])
    start = hamiltonian.PathState(x, np.array([0.3, -2]), x[0], x, None)
    first, last, count = hamiltonian.follow_path(logdensity, start, 1.1, 7)
    assert count == 8
    gain = last.logdensity - first.logdensity
    assert abs(gain) > 0.1
    np.testing.assert_allclose(gain, hamiltonian.kinetic_gain(first, last), atol=1e-9)


def test_a_diverging_path_ends_before_it_goes_far_out():
    seen = []

    def solve(x):
        seen.append(np.abs(x).max())
        return -50 * x @ x, -100 * x

    move = paths(step_size=0.8)
    likelihood = likelihoods.host(solve, jac=True)
    algorithm = mess(likelihood, cov=np.ones(3), plan=plan_of(move))
    _, info = harness.run(algorithm, np.zeros(3), 100)
    assert np.mean(info.is_accepted) < 0.5
    # The energy is 1,000 at 4.5, and one step multiplies a distance by at most 60.
    assert 4.5 < max(seen) < 60 * 4.5


def test_a_path_that_meets_a_nan_reports_it():
    algorithm = mess(
        lambda x: jnp.where(x[0] > 1.5, jnp.nan, -jnp.sum(x**2) / 8),
        mean=MEAN,
        cov=COV,
        plan=plan_of(paths()),
    )
    positions, info = harness.run(algorithm, MEAN, 200)
    assert positions[:, 0].max() <= 1.5
    assert info.num_nonfinite.sum() > 10
    assert not np.any(info.is_accepted & (info.num_nonfinite > 0))
