"""Delayed acceptance is exact however poor the cheap model is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import Reference, mess
from mess_jax._kernel.options import check_options
from mess_jax._methods.delayed_acceptance import move as delayed
from mess_jax._methods.paths.move import HamiltonianMove
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Occasional, Repeated
from mess_jax.likelihoods import host, simulator
from tests import harness
from tests.harness import COV, LIMIT, MEAN, plan_of

MIXING = np.array([[3.0, 1, 0], [-0.5, 0, 1]])
# It spans two of the three directions, so there is a rest that the emulator misses.
FUNCTIONALS = np.linalg.solve(np.linalg.cholesky(MIXING @ COV @ MIXING.T), MIXING)
FIT = Reference(MEAN, FUNCTIONALS, np.array([1.0, 0.8]), 6)
TARGET = harness.Target(
    MEAN,
    COV,
    lambda x: harness.ridges(x.T, np) - 0.3 * (x[:, 1] - x[:, 0] + 1) ** 2,
)


def solver(x):
    return np.append(MIXING @ x, x[1] - x[0] + 1)


def misfit(y):
    return 1.5 * (jnp.cos(y[0]) - 1) - 0.4 * (y[1] + 1) ** 2 - 0.3 * y[2] ** 2


def weights(quality, linear, offset):
    """The wrong one is right where b[0] < 0, and beyond that ever further off."""
    kink = [np.array([[8.0], [0]]), np.zeros(1), np.array([[0, 0.1, 0]]), np.zeros(3)]
    kink[2] = kink[2] * 3 * (quality == "wrong")
    bias = np.array([0.8, 1.0, 0]) * (quality == "biased")
    parts = linear, bias, np.eye(3), offset, *kink
    return tuple(jnp.asarray(each, np.float32) for each in parts)


def emulated(quality):
    linear = (np.diag([1, 0.8]) @ FUNCTIONALS @ COV) @ MIXING.T
    arrays = weights(quality, np.pad(linear, ((0, 0), (0, 1))), solver(MEAN))
    path = HamiltonianMove(np.array([1, 0.8]), np.zeros((0, 2)), np.zeros(0), 0.3, 3.0)
    subchain = Repeated(jax.tree.map(np.asarray, path), 3, short_share=0.5)
    return delayed.EmulatedMove(subchain, FIT, arrays, np.array(0.6))


def coarse(quality):
    subchain = Repeated(EllipseMove(check_options(1, "uniform"), FIT, 0.02), 2)
    arrays = weights(quality, np.zeros((2, 3)), np.zeros(3))
    return delayed.CoarseMove(subchain, FIT, arrays)


def scorer(make):
    """One compiled program serves every quality."""
    likelihood = simulator(solver, misfit, coarse_fn=solver)
    true = Occasional(EllipseMove(check_options(1)), 0.05)
    return harness.planned_scorer(
        lambda plan: mess(likelihood, mean=MEAN, cov=COV, plan=plan),
        lambda quality: plan_of(true, make(quality)),
        TARGET,
    )


# Each has the other dtype than in the test of every move with NumPy's random numbers.
@pytest.mark.long
@harness.in_turn("make", [emulated, coarse])
def test_it_is_exact_with_a_good_a_biased_and_a_wrong_model(make, dtype):
    score = scorer(make)
    for quality in ("good", "biased", "wrong"):
        assert score(quality) < LIMIT


@pytest.mark.long
def test_the_harness_rejects_it_without_the_correction(monkeypatch):
    propose = delayed.EmulatedMove.propose
    monkeypatch.setattr(
        delayed.EmulatedMove, "propose", lambda *given: (propose(*given)[0], 0.0)
    )
    assert scorer(emulated)("good") > LIMIT


def test_a_plan_refuses_another_kind_of_likelihood():
    for likelihood, move, message in [
        (host(np.sum), emulated, "with 3 outputs"),
        (simulator(np.sum, jnp.sum), emulated, "with 3 outputs"),
        (simulator(solver, misfit), coarse, "coarse_fn"),
    ]:
        algorithm = mess(likelihood, mean=MEAN, cov=COV, plan=plan_of(move("good")))
        with pytest.raises(ValueError, match=message):
            algorithm.init(MEAN)
