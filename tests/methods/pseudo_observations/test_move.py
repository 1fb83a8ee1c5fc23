"""The hierarchical move is exact for any pseudo-observations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from mess_jax import Reference, likelihoods, mess, priors
from mess_jax._kernel.options import check_options
from mess_jax._methods.mixtures.fit import gaussians
from mess_jax._methods.paths.move import HamiltonianMove
from mess_jax._methods.pseudo_observations import groups, whitening
from mess_jax._methods.pseudo_observations import move as hierarchical
from mess_jax._methods.pseudo_observations.move import HierarchicalMove
from mess_jax._moves.base import Model
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Repeated
from mess_jax._sparse.operations import Matrix
from tests import harness
from tests.harness import LIMIT, plan_of

GAPS = np.array([[0.0, 1], [1, 0]])


def covariance(gaps, hyper, xp):
    return xp.exp(hyper - gaps * (1.5 + xp.tanh(hyper)))


def sparse_precision(hyper):
    values = jnp.linalg.inv(covariance(GAPS, hyper, jnp)).ravel()
    return sparse.BCOO((values, np.argwhere(np.ones((2, 2)))), shape=(2, 2))


LATENT = {
    "sparse": lambda h: priors.from_precision(0.5 * h, sparse_precision(h)),
    "dense": lambda h: priors.dense(0.5 * h, covariance(GAPS, h, jnp)),
    "stationary": lambda h: priors.stationary(
        lambda r: covariance(r, h, jnp), 2, mean=0.5 * h
    ),
}


def loglikelihood(hyper, latent, xp):
    """At most 0. It sees the hyperparameter too."""
    return -((latent[..., 0] - 1) ** 2) * 2 * xp.exp(-0.3 * hyper) - xp.logaddexp(
        0, 2 * latent[..., 1]
    )


class Hierarchy(harness.Target):
    def _draws(self, size, seed):
        rng = np.random.default_rng(seed)
        hyper = rng.normal(0.2, 0.8, 12 * size)
        roots = np.linalg.cholesky(covariance(GAPS, hyper[:, None, None], np))
        latent = (
            0.5 * hyper[:, None]
            + (roots @ rng.standard_normal((12 * size, 2, 1)))[..., 0]
        )
        draws = np.column_stack([hyper, latent])
        draws = draws[np.log(rng.random(len(draws))) < self.loglikelihood(draws)]
        assert len(draws) >= size
        return draws[:size]


# The statistics are centred so that none of their events is too rare for a z-score.
TARGET = Hierarchy(
    np.array([1.0, 0, 0]), np.eye(3), lambda x: loglikelihood(x[:, 0], x[:, 1:], np)
)
OBSERVATIONS = {
    "good": (
        np.arange(2),
        [[1.6, -0.7], [0, -0.3], [0, -0.3], [0, 0], [0, 0]],
        [[0.7, -0.7], [-0.15, 0], [-0.15, 0], [0, 0], [0, 0]],
    ),
    "bad": (
        np.array([[1.0, -1], [0.3, 2]]),
        [[-1.0, 1], [1, 0], [-1, 0], [0, 0.3], [0.5, 0]],
        [[0.0, -0.5], [0.5, 0.5], [0, -0.5], [0, 0], [0, 0.3]],
    ),
}


def of_position(x):
    return loglikelihood(x["hyper"], x["latent"], jnp)


def make_prior(kind):
    return priors.hierarchical(priors.diagonal(0.2, 0.64), LATENT[kind])


def make_move(quality):
    fit = Reference(jnp.array(0.1), jnp.array([[1.25]]), jnp.array([0.7]), 4)
    rows, offsets, log_roots = map(np.array, OBSERVATIONS[quality])
    return HierarchicalMove(
        Repeated(harness.ellipse(2), 2),
        EllipseMove(check_options(1), fit, 0.2, 0.5),
        rows,
        np.array([0.2, -0.1]),
        offsets,
        log_roots,
        np.zeros(1),
        np.ones((1, 1)),
        joint_share=0.3,  # many wild ones, so that a wrong weight of theirs would show
        degrees_of_freedom=2,
    )


GLM = likelihoods.glm(
    np.eye(2),
    lambda x, h: jnp.stack(
        [-2 * (x[0] - 1) ** 2 * jnp.exp(-0.3 * h), -jnp.logaddexp(0, 2 * x[1])]
    ),
)


def by_a_design(is_sparse):
    path = HamiltonianMove(
        np.ones(4 - 2 * is_sparse),
        np.zeros((0, 4 - 2 * is_sparse)),
        np.zeros(0),
        np.array(0.7),
        np.array(2.0),
    )
    return dataclasses.replace(
        make_move("good"), move=path, rows=None, is_sparse=is_sparse
    )


def among_modes():
    """The hyperparameter's proposals come from a mixture that fits it poorly."""
    law = gaussians(np.array([0.3, 0.7]), np.array([[-1.0], [1]]), np.ones((2, 1, 1)))
    fit = Reference(jnp.array(0.1), jnp.array([[1.25]]), jnp.array([0.7]), 5, law)
    hyper_move = EllipseMove(check_options(1), fit)
    return dataclasses.replace(by_a_design(False), hyper_move=hyper_move, joint_share=0)


def make_algorithm(kind, quality):
    prior = make_prior(kind)
    plan = plan_of(make_move(quality), position=prior.mean)
    return mess(of_position, prior=prior, plan=plan)


def score(kind, quality):
    algorithm = make_algorithm(kind, quality)

    def end(start, key):
        position = {"hyper": start[0], "latent": start[1:]}
        positions, info = harness.run(algorithm, position, 4, key)
        return jnp.append(
            positions["hyper"][-1], positions["latent"][-1]
        ), info.is_accepted

    starts = TARGET.draws(20_000, 0).astype(jnp.result_type(float))
    ends, is_accepted = jax.jit(jax.vmap(end))(
        starts, jax.random.split(jax.random.key(0), 20_000)
    )
    assert np.mean(ends[:, 0] != starts[:, 0]) > 0.9
    assert 0.5 < is_accepted.mean() < 0.99  # some independence proposals are rejected
    return TARGET.distance(ends)


@pytest.mark.long
@harness.in_turn("case", [("dense", "bad"), ("stationary", "good")])
def test_the_move_leaves_the_posterior_invariant(case, dtype):
    assert score(*case) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize(
    "term",
    [(whitening.Whitening, "log_evidence"), (hierarchical, "log_ratio_to_student")],
)
def test_the_harness_rejects_a_move_without_one_of_its_terms(term, monkeypatch):
    monkeypatch.setattr(*term, lambda *_: 0.0)
    assert score("dense", "good") > LIMIT


@pytest.mark.long
@harness.in_turn("is_broken", [False, True])
def test_sparse_algebra_passes_the_harness_but_not_without_a_determinant(
    is_broken, dtype, monkeypatch
):
    if is_broken:
        monkeypatch.setattr(Matrix, "log_determinant", lambda _: jnp.zeros(()))
    prior, starts = make_prior("sparse"), TARGET.draws(20_000, 0)[:2000].astype(dtype)
    algorithm = mess(
        GLM, prior=prior, plan=plan_of(by_a_design(True), position=prior.mean)
    )

    def end(row):
        position = {"hyper": row[0][0], "latent": row[0][1:]}
        positions, _ = harness.run(algorithm, position, 3, row[1])
        return jnp.append(positions["hyper"][-1], positions["latent"][-1])

    ends = jax.lax.map(end, (starts, jax.random.split(jax.random.key(0), len(starts))))
    assert np.mean(ends[:, 0] != starts[:, 0]) > 0.8
    assert (TARGET.distance(ends) > LIMIT) == is_broken


@pytest.mark.long
@pytest.mark.parametrize("is_broken", [False, True])
def test_groups_pass_the_harness_but_not_if_they_ignore_their_neighbours(
    is_broken, dtype, monkeypatch
):
    if is_broken:
        monkeypatch.setattr(groups.SparseOperator, "times", lambda q, x: q.main * x)
    model = Model(GLM, make_prior("dense"))

    def end(start, key):
        return start.at[1:].add(groups.move_groups(model, (0,), start, key)[0])

    starts = TARGET.draws(100_000, 0).astype(dtype)
    ends = jax.jit(jax.vmap(end))(starts, jax.random.split(jax.random.key(0), 100_000))
    assert np.mean(ends[:, 1:] != starts[:, 1:]) > 0.9
    assert (TARGET.distance(ends) > LIMIT) == is_broken


@pytest.mark.long
def test_a_state_whose_rounding_error_is_large_does_not_jump_to_the_mean():
    prior, move = make_prior("dense"), make_move("good")
    plan = plan_of(dataclasses.replace(move, max_error=0.0), position=prior.mean)
    start = {"hyper": 1.5, "latent": np.array([1.0, -1])}
    positions, _ = harness.run(mess(of_position, prior=prior, plan=plan), start, 3)
    np.testing.assert_array_equal(positions["hyper"], 1.5)
    assert np.all(np.diff(positions["latent"], axis=0) != 0)


@pytest.mark.long
def test_a_chain_comes_in_from_where_an_intercept_and_its_field_pin_each_other():
    prior = priors.hierarchical(
        priors.diagonal(0.0, 25.0), lambda _: priors.diagonal(np.zeros(30), 1.0)
    )
    fit = Reference(jnp.array(0.0), jnp.array([[0.2]]), jnp.array([0.04]), 4)
    rows, offsets, log_roots = np.arange(30), *np.zeros((2, 5, 30))
    log_roots[0], offsets[1:3] = np.log(10), -2  # they follow h, but only as far as 2
    move = HierarchicalMove(
        Repeated(harness.ellipse(1), 2),
        EllipseMove(check_options(1), fit, 0.02, 0.3),
        rows,
        np.zeros(30),
        offsets,
        log_roots,
        np.zeros(1),
        np.array([[5.0]]),
    )
    algorithm = mess(
        lambda x: -50 * jnp.sum((x["hyper"] + x["latent"]) ** 2),
        prior=prior,
        plan=plan_of(move, position=prior.mean),
    )
    start = {"hyper": 6.0, "latent": np.full(30, -6.0)}
    positions, _ = harness.run(algorithm, start, 100, jax.random.key(0))
    assert abs(positions["hyper"][-1]) < LIMIT / 30**0.5


def test_a_prior_too_wide_for_the_dtype_is_noticed(float32):
    seen = whitening.Observations(jnp.arange(2), jnp.ones(2), jnp.ones(2))

    @jax.jit
    def error(scale):
        whitened = whitening.Whitening.of(priors.diagonal(np.zeros(2), scale**2), seen)
        return whitened.latent(jnp.array([0.7, -1, 1, 1]))[1]

    assert error(10.0) < 1e-4
    assert error(1e9) > 0.5
