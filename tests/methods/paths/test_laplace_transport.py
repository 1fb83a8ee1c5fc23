"""The transport by a Laplace fit, which must be exact however poor the fit is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._methods.paths import laplace_transport as laplace
from mess_jax._methods.paths.laplace_transport import LaplaceTransport
from mess_jax._moves.base import Model
from mess_jax._moves.transported import Transported
from mess_jax.likelihoods.base import Plain
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.methods.paths.test_move import paths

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


def with_adjoint(x):
    wave, gap = 1.5 * np.sin(3 * x[0] + x[1]), 0.8 * (x[2] - 0.5 * x[0] + 1)
    return harness.ridges(x, np), np.array([gap / 2 - 3 * wave, -wave, -gap])


@pytest.mark.long
def test_paths_with_an_adjoint_are_exact(dtype):
    solver = likelihoods.host(with_adjoint, jac=True)
    plan = harness.plan_of(around_a_poor_fit())
    algorithm = mess_jax.mess(solver, mean=MEAN, cov=COV, plan=plan)
    assert harness.invariance_score(algorithm, num_chains=1500) < LIMIT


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


@pytest.mark.parametrize(
    ("matrix", "is_kept"),
    [
        (_MATRIX, True),
        (1.01 * _MATRIX, True),
        (3 * _MATRIX, False),
        (_MATRIX[:9], False),
    ],
)
def test_the_log_weight_is_the_change_of_variables_under_any_forward_map(
    matrix, is_kept
):
    model, z = _model(matrix), jnp.asarray(np.random.default_rng(2).normal(size=32))
    fit = jax.tree.map(jnp.asarray, _among_readings()).under(model)
    assert fit.curvatures.any() == is_kept

    @jax.jit
    def both_ways(z):
        position, log_weight = fit.forward(model, z)
        jacobian = jax.jacfwd(lambda z: fit.forward(model, z)[0])(z)
        expected = (z @ z - position @ position) / 2 + jnp.linalg.slogdet(jacobian)[1]
        return log_weight - expected, fit.inverse(model, position, jax.random.key(0))

    error, back = both_ways(z)
    assert abs(error) < 1e-9
    np.testing.assert_allclose(back, z)
