"""How much the planner spends on further recipes, once one has mixed."""

import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax._planning.comparison import Comparison
from mess_jax._planning.table import Paths, PriorEllipses
from mess_jax._planning.trials import Trial
from mess_jax._warmup import decisions
from tests.planning.pilots import pilots_for


@pytest.fixture
def spent_by_paths(monkeypatch):
    """Return a function that runs the planner under a limit on its work.

    That function returns the total work that had been spent after each window of
    Hamiltonian paths, and the recipes that were begun.
    """
    advance = Trial.advance

    def plan(likelihood, limit):
        pilots, spent = pilots_for(likelihood), []

        def recording(trial):
            advance(trial)
            if isinstance(trial.recipe, Paths):
                spent.append(pilots.budget.work)

        monkeypatch.setattr(Trial, "advance", recording)
        monkeypatch.setattr(decisions, "is_worth_looking", lambda _, x: x < limit)
        comparison = Comparison(pilots)
        assert comparison.run()[0].has_mixed
        return spent, comparison.tried

    return plan


def test_a_trial_stops_before_the_window_that_would_pass_the_limit(spent_by_paths):
    def likelihood(x):
        return -4 * jnp.sum(x**2)

    (first, second, *_), _ = spent_by_paths(likelihood, np.inf)
    spent, tried = spent_by_paths(likelihood, (first + second) / 2)
    assert spent == [first]
    assert tried == [PriorEllipses, Paths]


def test_a_recipe_whose_sweeps_cost_too_much_to_win_is_not_run(spent_by_paths):
    design = np.random.default_rng(0).normal(0, 1e-3, (10_000, 2))
    spent, tried = spent_by_paths(lambda x: -jnp.sum(jnp.cosh(design @ x)), np.inf)
    assert spent == []
    assert tried == [PriorEllipses, Paths]
