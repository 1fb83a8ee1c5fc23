"""The transport by a Laplace fit, which must be exact however poor the fit is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import priors
from mess_jax._moves import laplace
from mess_jax._moves.base import Model
from mess_jax._moves.laplace import LaplaceTransport
from mess_jax._moves.transported import Transported
from mess_jax.likelihoods.base import Plain
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.moves.test_hamiltonian import paths

POOR_FIT = LaplaceTransport(
    places=(1,),
    centre=np.array([0.3]),
    axes=np.array([[0.8]]),
    offset=np.array([0.16, 0, -0.12]),
    basis=np.array([[0.6, 0, 0.8]]),
    anchor=None,
    curvatures=np.array([0.8]),
    shifts=np.array([-0.5]),
    slopes=np.array([[0.3]]),
    log_slopes=np.array([[0.9], [0.4]]),
)


def around_a_poor_fit():
    return Transported(paths().move, fit=POOR_FIT)


def score():
    plan = harness.plan_of(around_a_poor_fit())
    return harness.invariance_score(
        mess_jax.mess(harness.ridges, mean=MEAN, cov=COV, plan=plan)
    )


@pytest.mark.long
def test_the_harness_rejects_a_transport_that_forgets_its_volume(monkeypatch):
    assert score() < LIMIT
    exact = LaplaceTransport.forward

    def broken(self, model, z):
        position, log_weight = exact(self, model, z)
        fit = self.at(self.centre + z[1] * self.axes[0], jnp)
        return position, log_weight - jnp.log(fit.scales).sum()

    monkeypatch.setattr(laplace.LaplaceTransport, "forward", broken)
    assert score() > LIMIT


_RNG = np.random.default_rng(0)
_MATRIX = _RNG.normal(size=(10, 30)) / 5


def _model(matrix=_MATRIX):
    def loglikelihood(x):
        return -jnp.sum((matrix @ jnp.tanh(x["f"]) - 1) ** 2) * jnp.exp(x["s"]).sum()

    prior = priors.diagonal({"f": np.zeros(30), "s": np.zeros(2)}, 1.0)
    return Model(Plain(loglikelihood), prior)


def _among_readings():
    rng = np.random.default_rng(1)
    anchor = rng.normal(size=32)
    jacobian = _MATRIX / np.cosh(anchor[:30]) ** 2
    return LaplaceTransport(
        (30, 31),
        rng.normal(size=2),
        np.array([[0.5, 0.2], [-0.1, 0.3]]),
        np.r_[rng.normal(size=30), 0, 0],
        np.linalg.inv(np.linalg.cholesky(jacobian @ jacobian.T)),
        anchor,
        np.geomspace(0.1, 100, 10),
        *map(rng.standard_normal, [10, (2, 10), (2, 2)]),
    )


def test_the_log_weight_among_readings_is_that_of_the_change_of_variables():
    model, fit, z = _model(), _among_readings(), jnp.asarray(_RNG.normal(size=32))
    position, log_weight = fit.forward(model, z)
    jacobian = jax.jacfwd(lambda z: fit.forward(model, z)[0])(z)
    expected = (z @ z - position @ position) / 2 + np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(log_weight, expected, atol=1e-9)
    np.testing.assert_allclose(fit.inverse(model, position, jax.random.key(0)), z)


@pytest.mark.parametrize("matrix", [1.01 * _MATRIX, _MATRIX[:9]])
def test_a_fit_among_readings_refuses_another_forward_map(matrix):
    model = _model(matrix)
    move = dataclasses.replace(
        paths().move,
        scales=np.ones(32),
        directions=np.zeros((0, 32)),
        stretches=np.zeros(0),
    )
    plan = harness.plan_of(
        Transported(move, fit=_among_readings()), position=model.prior.mean
    )
    with pytest.raises(ValueError, match=r"[Mm]ake (one|a plan) for this"):
        mess_jax.sample(
            jax.random.key(0), model.likelihood, prior=model.prior, plan=plan
        )
