"""Which sampler a call gets, and that no argument is ignored."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._moves.ellipse import EllipseMove
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges
from tests.methods.paths.test_move import paths

KEY = jax.random.key(0)
MODEL = {"mean": MEAN, "cov": COV}
GROUPS = priors.hierarchical(
    priors.diagonal(0.0, 1.0), lambda h: priors.diagonal(np.zeros(3), jnp.exp(h))
)


def sample(likelihood=ridges, **options):
    model = {} if "prior" in options or "cov" in options else MODEL
    return mess_jax.sample(KEY, likelihood, progress=False, **model, **options)


def narrow(x):
    return -50 * jnp.sum((x - 1) ** 2)


def of_groups(x):
    return narrow(x["latent"])


def options_of(plan):
    return [move.options for move in plan.moves if isinstance(move, EllipseMove)]


@pytest.mark.long
def test_the_default_call_gets_a_badly_scaled_regression_right(float32):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.normal(50, 10, 200), rng.normal(size=(200, 3))]
    data = design @ rng.standard_normal(5) + rng.standard_normal(200)
    cov = 100 * np.eye(5)
    result = sample(lambda x: -jnp.sum((design @ x - data) ** 2) / 2, cov=cov)
    exact = harness.gaussian_posterior(np.zeros(5), cov, design, data, 1.0)
    assert harness.moment_score(result.samples, *exact) < LIMIT
    caption = result.summary().caption
    assert "Hamiltonian Monte Carlo" in caption
    assert f"{result.info.num_rounds.mean():.1f} gradients per step" in caption
    assert "No move uses" not in str(result.plan)


@harness.short
@pytest.mark.parametrize(
    ("likelihood", "options"),
    [
        (ridges, {"plan": None}),
        (ridges, {"num_proposals": 4}),
        (ridges, {"max_rounds": 100}),
        (ridges, {"reference": "laplace"}),
        (likelihoods.pointwise(lambda x: -(x**2)), {"plan": None}),
        (likelihoods.pointwise(lambda x: -(x**2)), {"transition": "angular"}),
    ],
)
def test_a_sampler_that_is_set_by_hand_is_the_plain_kernel(likelihood, options):
    result = sample(likelihood, num_samples=10, **options)
    assert result.plan is None
    table = pickle.loads(pickle.dumps(result)).summary()
    origin = "a fit" if "reference" in options else "the prior"
    assert f"elliptical slice sampling (M = 4) around {origin}" in table.caption
    assert f"{result.info.num_rounds.mean():.1f} rounds per step" in table.caption
    assert table.caption in " ".join(str(table).split())
    assert table.caption in pickle.loads(pickle.dumps(table))._repr_html_()
    assert pd.DataFrame(table).shape == (3, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": GROUPS, "plan": None}, "a plan beside a hierarchical prior"),
        ({"evidence": True, "plan": None}, "a plan beside evidence=True"),
        ({"plan": "ellipses", "reference": "laplace"}, "never differentiates"),
        ({"plan": "ellipse"}, '"auto", "ellipses", None'),
    ],
)
def test_a_plan_that_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sample(**options)


def test_make_plan_names_its_moves():
    with pytest.raises(ValueError, match='`moves` to be "auto" or "ellipses"'):
        mess_jax.make_plan(KEY, ridges, moves=None, **MODEL)


ENTRY_POINTS = {
    "sample": lambda **options: sample(**options),
    "mess": lambda **options: mess_jax.mess(ridges, **MODEL, **options),
    "build_kernel": lambda **options: mess_jax.mess.build_kernel(**MODEL, **options),
}
UNUSED = [
    ({"transition": "uniform", "solver": "exact"}, "solver"),
    ({"epsilon": 0.1}, "epsilon"),
    ({"epsilon": 0.1, "solver": "exact"}, "epsilon"),
    ({"epsilon": 0.1, "transition": "uniform"}, "epsilon"),
]


@pytest.mark.parametrize(("options", "name"), UNUSED)
def test_an_option_that_the_others_leave_no_use_for_is_refused(options, name):
    def plan(**options):
        return mess_jax.make_plan(KEY, ridges, **MODEL, **options)

    for call in (*ENTRY_POINTS.values(), plan, lambda **x: sample(plan="auto", **x)):
        with pytest.raises(ValueError, match=f"`{name}` has no effect"):
            call(**options)


def test_options_may_be_given_their_defaults_and_any_transition_suits_m_1():
    defaults = {"transition": "uniform", "solver": "auto", "epsilon": 0.05}
    for options in (defaults, {"num_proposals": 1, "transition": "euclidean"}):
        algorithm = mess_jax.mess(ridges, **MODEL, **options)
        assert algorithm.step(KEY, algorithm.init(MEAN))[1].is_accepted


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_a_stored_plan_refuses_what_it_has_no_use_for(call):
    fit = mess_jax.fit_reference(KEY, narrow, **MODEL)
    for name, value in {"num_proposals": 32, "max_rounds": 9, "reference": fit}.items():
        with pytest.raises(ValueError, match=f"`{name}` has no effect.*Hamiltonian"):
            call(plan=harness.plan_of(paths()), **{name: value})
    with pytest.raises(ValueError, match=r"`transition` has no effect.*num_proposals"):
        call(plan=harness.plan_of(harness.ellipse(1)), transition="euclidean")


def test_a_stored_plan_of_ellipses_takes_the_options():
    plan = harness.plan_of(harness.ellipse(1))
    algorithm = mess_jax.mess(lambda x: 0.0, plan=plan, num_proposals=32, **MODEL)
    assert algorithm.step(KEY, algorithm.init(MEAN))[1].num_valid == 32


def test_a_fit_refuses_the_lengths_of_chains_that_it_does_not_run():
    with pytest.raises(ValueError, match="runs no chains"):
        mess_jax.fit_reference(KEY, ridges, num_steps=200, **MODEL)


@pytest.mark.long
def test_under_a_plan_the_options_choose_ellipses_that_use_them():
    options = {"num_proposals": 8, "transition": "euclidean", "solver": "sinkhorn"}
    result = sample(narrow, cov=np.ones(3), plan="auto", **options)
    (used,) = options_of(result.plan)
    assert options.items() < vars(used).items()
    assert result.info.num_valid.max() == 8
    assert harness.moment_score(result.samples, 100 / 101, 101**-0.5) < LIMIT


@pytest.mark.long
def test_a_transition_under_a_plan_gets_proposals_to_choose_among():
    model = {"cov": np.ones(3), "progress": False}
    plan = mess_jax.make_plan(KEY, narrow, solver="exact", **model)
    (used,) = options_of(plan)
    assert (used.num_proposals, used.transition, used.solver) == (4, "angular", "exact")


@pytest.mark.long
@pytest.mark.parametrize("is_glm", [False, True])
def test_a_hierarchy_is_planned_beside_options_and_obeys_them(is_glm):
    glm = likelihoods.glm(np.eye(3), lambda eta, _: -50 * (eta - 1) ** 2)
    likelihood = glm if is_glm else of_groups
    result = sample(likelihood, prior=GROUPS, num_proposals=3)
    assert [used.num_proposals for used in options_of(result.plan)] == [3, 1]
    assert ("smooth terms" in result.plan.reasons[-2]) == is_glm
    grid = np.linspace(-5, 5, 1001)
    variances = np.exp(grid) + 0.01
    weights = np.exp(-(grid**2 + 3 / variances) / 2) * variances**-1.5
    mean = np.average(grid, weights=weights)
    assert harness.mean_score(result.samples["hyper"][..., None], mean) < LIMIT

    changed = result.plan.overridden({"max_rounds": 7}, None)
    assert [used.max_rounds for used in options_of(changed)] == [7, 7]
