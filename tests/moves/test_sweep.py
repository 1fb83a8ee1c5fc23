"""Sweeps, and plans that are run by the kernel."""

import pickle

import chex
import jax
import numpy as np
import pytest

from mess_jax import mess
from mess_jax._kernel.options import check_options
from mess_jax._moves import sources
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Occasional
from tests import harness
from tests.harness import COV, LIMIT, MEAN, invariance_score, plan_of, ridges
from tests.methods.references.test_move import by_hand


def mixed(size=1):
    return EllipseMove(
        check_options(size), by_hand(rank=2, shift=1.0), 0.4, independence_share=0.5
    )


def two_moves():
    return plan_of(EllipseMove(check_options(2, "uniform")), mixed(3))


@harness.in_turn("likelihood", [ridges, harness.LINEAR_RIDGES])
@pytest.mark.parametrize("make", [lambda: plan_of(mixed()), two_moves])
def test_a_sweep_leaves_the_posterior_invariant(make, likelihood, dtype):
    assert invariance_score(mess(likelihood, mean=MEAN, cov=COV, plan=make())) < LIMIT


@pytest.mark.long
def test_the_runner_takes_any_sweep(float32):
    assert harness.driver_score(harness.LINEAR_RIDGES, plan=two_moves()) < LIMIT


def test_the_harness_rejects_prior_ellipses_about_the_fits_centre(monkeypatch):
    centres = property(lambda self: [self.centre] * 2)
    monkeypatch.setattr(sources.MixedSource, "centres", centres)
    algorithm = mess(ridges, mean=MEAN, cov=COV, plan=plan_of(mixed()))
    assert invariance_score(algorithm) > LIMIT


@pytest.mark.long
def test_a_plan_survives_pickle_jit_and_vmap(strict):
    keys = jax.random.split(jax.random.key(0), 3)

    def run(plan, key):
        return harness.run(mess(ridges, mean=MEAN, cov=COV, plan=plan), MEAN, 5, key)

    copy = pickle.loads(pickle.dumps(two_moves()))
    together = jax.jit(jax.vmap(run, (None, 0)))(copy, keys)
    alone = run(two_moves(), keys[0])  # whose choices of a move all chains share
    chex.assert_trees_all_close(
        jax.tree.map(lambda x: x[0], together), alone, atol=1e-9
    )
    assert np.all(alone[1].num_rounds >= 2)


def test_a_given_option_wins_over_the_plan():
    flat = mess(
        lambda x: 0.0,
        cov=COV,
        plan=plan_of(EllipseMove(check_options(1))),
        num_proposals=7,
    )
    assert flat.step(jax.random.key(0), flat.init(MEAN))[1].num_valid == 7


def test_a_users_distance_is_found_inside_any_move():
    move = Occasional(EllipseMove(check_options(2, transition=max)), 0.5)
    assert plan_of(mixed(), move).functions == {"transition": max}


def test_a_plan_for_another_model_is_refused():
    plan = plan_of(EllipseMove(check_options()))
    with pytest.raises(ValueError, match=r"shape \(3,\).*got a of shape \(3,\)"):
        mess(ridges, cov=1.0, plan=plan).init({"a": MEAN})
    with pytest.raises(TypeError, match="make_plan"):
        mess(ridges, cov=COV, plan="auto")
