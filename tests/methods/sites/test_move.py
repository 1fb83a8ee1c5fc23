"""Site moves are exact for every kind of prior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import toeplitz

from mess_jax import mess, priors
from mess_jax._kernel.noise import draw_uniforms
from mess_jax._kernel.options import check_options
from mess_jax._methods.sites import move as sites
from mess_jax._methods.sites.move import SiteMove
from mess_jax._methods.sites.torus import TorusMove
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.sweep import Sweep
from mess_jax.likelihoods import pointwise
from tests import harness
from tests.harness import COV, LIMIT, MEAN, plan_of

BANDED = toeplitz(1.5 * np.exp(-np.arange(3) / 2))
ELLIPSE = EllipseMove(check_options(1))
PRIORS = {
    "dense": (lambda: priors.dense(MEAN, COV), COV),
    "diagonal": (lambda: priors.diagonal(MEAN, np.diag(COV)), np.diag(np.diag(COV))),
    "precision": (lambda: priors.from_precision(MEAN, np.linalg.inv(COV)), COV),
    "sparse": (
        lambda: priors.from_precision(
            MEAN, scipy.sparse.csr_array(np.linalg.inv(BANDED))
        ),
        BANDED,
    ),
    "stationary": (
        lambda: priors.stationary(lambda r: 1.5 * np.exp(-r / 2), 3, mean=MEAN),
        BANDED,
    ),
}


def terms(x, xp=jnp):
    """At most 0: a term with two modes, an unobserved site, and a wall."""
    walled = xp.where(x[..., 2] > 0, -0.3 * x[..., 2], -xp.inf)
    return xp.stack([-2 * (xp.abs(x[..., 0]) - 1) ** 2, 0 * x[..., 1], walled], -1)


def sweep_for(name, *moves):
    return (
        plan_of(TorusMove(Sweep(moves), 0)) if name == "stationary" else plan_of(*moves)
    )


def score(name, *moves, **options):
    make, cov = PRIORS[name]
    algorithm = mess(pointwise(terms), prior=make(), plan=sweep_for(name, *moves))
    target = harness.Target(MEAN, cov, lambda x: terms(x, np).sum(axis=-1))
    return harness.invariance_score(algorithm, target=target, **options)


@pytest.mark.long
@harness.in_turn("name", [*PRIORS, "stationary"])
def test_passes_and_an_ellipse_leave_the_posterior_invariant(name, dtype):
    assert score(name, SiteMove(0, 2), ELLIPSE, num_steps=3, batch_size=2000) < LIMIT


@harness.in_turn("name", ["stationary", "dense"])
def test_a_pass_that_shrinks_leaves_it_invariant(name, dtype):
    assert score(name, SiteMove(0, 1, 3, does_shrink=True), batch_size=2000) < LIMIT


class ManySites(harness.Target):
    """Independent sites, whose sum shows any correlation that a move leaves behind."""

    def _draws(self, size, seed):
        return np.random.default_rng(seed).normal(0, 0.5, (size, len(self.mean)))

    def _statistics(self, draws):
        excess = np.mean(draws**2, axis=1) - 0.25
        return np.column_stack([excess, excess**2])


@pytest.mark.long
@pytest.mark.parametrize("is_shared", [False, True])
def test_the_harness_rejects_random_angles_that_sites_share(is_shared, monkeypatch):
    def shared(*arguments):
        own, key = draw_uniforms(*arguments)
        angle, rounds = (
            jax.lax.all_gather(x, "site")[0] for x in (own.angle, own.early_rounds)
        )
        return own._replace(angle=angle, early_rounds=rounds), key

    if is_shared:
        monkeypatch.setattr(sites, "draw_uniforms", shared)
    plan = plan_of(SiteMove(0, 1, 2, does_shrink=True), position=np.zeros(100))
    algorithm = mess(pointwise(lambda x: -1.5 * x**2), cov=np.ones(100), plan=plan)
    target = ManySites(np.zeros(100), None, None)
    found = harness.invariance_score(algorithm, 4000, 2, batch_size=100, target=target)
    assert (found > LIMIT) == is_shared


@pytest.mark.long
def test_the_harness_rejects_a_residual_of_the_wrong_width(monkeypatch):
    monkeypatch.setattr(sites.Field, "draw_residual", lambda self, _: 0 * self.mean)
    assert score("dense", SiteMove(0, 2), num_steps=2, batch_size=2000) > LIMIT


@pytest.mark.long
@harness.in_turn("name", PRIORS)
def test_a_sweep_lowers_for_cuda_and_needs_no_silent_promotion(name, dtype, strict):
    plan = sweep_for(name, SiteMove(0, does_shrink=True), ELLIPSE)
    algorithm = mess(pointwise(lambda x: -(x**2)), prior=PRIORS[name][0](), plan=plan)
    state, key = algorithm.init(MEAN, jax.random.key(0)), jax.random.key(1)
    traced = jax.jit(algorithm.step).trace(key, state)
    if name != "sparse":  # whose draws are made on the host
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_nan_terms_are_rejected_and_counted(float32):
    algorithm = mess(pointwise(jnp.log), cov=np.ones(3), plan=plan_of(SiteMove(0, 1)))
    positions, info = harness.run(algorithm, np.ones(3), 4000)
    assert 8 < info.num_nonfinite.mean() < 16  # of 24 proposals
    assert harness.mean_score(positions[None], np.sqrt(np.pi / 2)) < LIMIT


def test_a_traced_prior_and_a_bare_state_serve_too():
    @jax.jit
    def step(cov, key, position):
        kernel = mess.build_kernel(mean=MEAN, cov=cov, plan=plan_of(SiteMove(0, 2)))
        return kernel(key, mess.init(position, likelihood), likelihood)[0].position

    likelihood = pointwise(terms)
    target = harness.Target(MEAN, COV, lambda x: terms(x, np).sum(axis=-1))
    keys = jax.random.split(jax.random.key(0), 20_000)
    ends = jax.vmap(functools.partial(step, COV))(keys, target.draws(20_000, 0))
    assert target.distance(ends) < LIMIT


@pytest.mark.parametrize(
    ("likelihood", "cov", "message"),
    [
        (jnp.sum, COV, "must be pointwise"),
        (pointwise(terms), np.ones((3, 3)), "singular|no precision"),
    ],
)
def test_a_model_of_another_structure_is_refused(likelihood, cov, message):
    with pytest.raises(ValueError, match=message):
        mess(likelihood, cov=cov, plan=plan_of(SiteMove(0))).init(MEAN)


@pytest.mark.long
@pytest.mark.parametrize("habit", ["init with no key", "a state of another prior"])
def test_a_gibbs_loop_is_exact(habit, float32):
    def make(cov):
        return mess(pointwise(terms), mean=MEAN, cov=cov, plan=plan_of(SiteMove(0, 1)))

    def end(key, position):
        first, second = jax.random.split(key)
        state = make(COV).init(position)
        if habit == "a state of another prior":
            other = make(30 * COV)
            state = state._replace(carried=other.step(first, state)[0].carried)
        return make(COV).step(second, state)[0].position

    target = harness.Target(MEAN, COV, lambda x: terms(x, np).sum(axis=-1))
    keys = jax.random.split(jax.random.key(0), 20_000)
    ends = jax.jit(jax.vmap(end))(keys, target.draws(20_000, 0).astype(float32))
    assert target.distance(ends) < LIMIT


def test_a_traced_prior_that_is_too_smooth_leaves_the_work_to_the_ellipse(float32):
    @jax.jit
    def step(length):
        cov = jnp.exp(-0.5 * (toeplitz(np.arange(24.0)) / length) ** 2) + 1e-7 * np.eye(
            24
        )
        plan = plan_of(SiteMove(0, 1), ELLIPSE, position=np.zeros(24))
        algorithm = mess(pointwise(lambda x: -(x**2)), cov=cov, plan=plan)
        return algorithm.step(jax.random.key(0), algorithm.init(jnp.zeros(24)))

    state, info = step(4.0)
    assert np.all(np.isfinite(state.position) & (state.position != 0))
    assert not info.is_accepted
