"""The planner's decisions, from counts alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mess_jax._planning import decisions
from mess_jax._planning.decisions import ENOUGH, NUM_DRAWS, State, Tally, next_turn
from mess_jax._planning.options import cheapest_size

UNTRIED, ADAPTING, FROZEN, MEASURED = State


def needing(work, state=MEASURED, spent=0.0, **others):
    """A candidate whose run would take that much work, at 100 sweeps a sample."""
    return Tally(state, spent, work / (100 * ENOUGH), 100, **others)


def costing(work, **others):
    return Tally(UNTRIED, work, 1e-9, **others)


def test_the_cheapest_strategy_goes_first():
    assert next_turn([costing(9), costing(2), costing(5)], ENOUGH) == 1


def test_a_forecast_of_slow_mixing_lets_a_costlier_strategy_go_first():
    def ellipses(values):
        return Tally(UNTRIED, 1e6, 1.0, decisions.forecast_sweeps(values))

    assert next_turn([ellipses([-3, -2, -9]), costing(3e6)], ENOUGH) == 0
    assert next_turn([ellipses([-3e3, -2e3, -9e3]), costing(3e6)], ENOUGH) == 1


@pytest.mark.parametrize(("price", "turn"), [(7, 0), (9, 1)])
def test_a_fit_waits_for_pilots_and_is_charged_for_them(price, turn):
    slow, fit = Tally(UNTRIED, 2, 1.0), costing(price, needs_pilots=True)
    assert next_turn([slow, costing(10), fit], ENOUGH) == turn
    assert next_turn([needing(1e3), costing(10), fit], ENOUGH) == 2


@pytest.mark.parametrize(("spent", "turn"), [(5, 0), (15, 1)])
def test_a_sweep_that_one_pilot_holds_back_may_prove_itself(spent, turn):
    unlucky = needing(400, FROZEN, spent, least_sweeps=2.5)
    assert next_turn([unlucky, costing(50)], ENOUGH) == turn


@pytest.mark.parametrize(("price", "turn"), [(99, 1), (101, None)])
def test_another_is_tried_only_if_it_costs_less_than_finishing(price, turn):
    assert next_turn([needing(100), costing(price)], ENOUGH) == turn


def test_the_work_on_losers_counts_against_the_next_strategy():
    tallies = [needing(100), needing(500, spent=30), costing(80)]
    assert next_turn(tallies, ENOUGH) is None


def test_separate_modes_call_for_a_strategy_that_crosses_whatever_it_costs():
    crossing = costing(1e9, crosses_modes=True)
    assert next_turn([needing(100), crossing], ENOUGH) is None
    assert next_turn([needing(100, are_apart=True), crossing], ENOUGH) == 1
    unaffordable = crossing._replace(can_go_on=False)
    assert next_turn([needing(100, are_apart=True), unaffordable], ENOUGH) is None


@pytest.mark.parametrize(("is_sufficient", "turn"), [(True, None), (False, 1)])
def test_a_sweep_that_suffices_bounds_the_work_of_planning(is_sufficient, turn):
    tallies = [needing(100, is_sufficient=is_sufficient), costing(1)]
    assert next_turn(tallies, ENOUGH, work_left=2) == 1
    assert next_turn(tallies, ENOUGH, work_left=0.5) == turn


def test_a_long_run_tries_more():
    tallies = [needing(100), costing(500)]
    assert next_turn(tallies, decisions.horizon(None, is_for_reuse=False)) is None
    assert next_turn(tallies, decisions.horizon(None, is_for_reuse=True)) == 1
    assert next_turn(tallies, decisions.horizon(10**7, is_for_reuse=False)) == 1


def test_a_long_run_begins_as_the_default_one_does():
    sure, long_shot = Tally(UNTRIED, 1e3, 2.0), Tally(UNTRIED, 1e5, 1.0)
    assert next_turn([sure, long_shot], 100 * ENOUGH) == 0
    assert next_turn([sure._replace(state=MEASURED), long_shot], 100 * ENOUGH) == 1


def test_a_leader_runs_until_it_is_measured():
    assert next_turn([needing(100), needing(50, FROZEN)], ENOUGH) == 1


@pytest.mark.parametrize(("spent", "turn"), [(20, 1), (120, None)])
def test_a_warm_up_stops_once_it_cannot_win(spent, turn):
    assert (
        next_turn([needing(100), needing(400, ADAPTING, spent, least_sweeps=1)], ENOUGH)
        == turn
    )


def test_a_spent_budget_ends_the_planning_but_not_before_one_trial():
    spent = {"can_go_on": False}
    assert next_turn([needing(9, FROZEN, **spent), costing(1, **spent)], ENOUGH) is None
    assert next_turn([costing(2, **spent), costing(1, **spent)], ENOUGH) == 1


_WORK = st.floats(1, 1e6)


@given(st.lists(st.tuples(_WORK, _WORK), min_size=1, max_size=6))
def test_looking_never_costs_more_than_the_run_that_it_might_shorten(strategies):
    tallies = [costing(price) for price, _ in strategies]
    while (index := next_turn(tallies, ENOUGH)) is not None:
        price, run = strategies[index]
        if (best := decisions.leader(tallies, ENOUGH)) is not None:
            losers = [x for i, x in enumerate(tallies) if i != best]
            wasted = sum(x.work for x in losers if x.state is MEASURED)
            assert wasted + price <= strategies[best][1] * (1 + 1e-9)
        tallies[index] = needing(run, spent=price)


@given(st.floats(1, 1e4))
def test_the_thinning_gives_the_default_run_well_over_400_samples(sweeps):
    assert NUM_DRAWS * decisions.thinning(sweeps) / sweeps > 1100


@given(st.integers(16, 10**6), st.floats(1, 1e3))
def test_a_window_at_most_doubles_the_steps(steps, ess):
    assert steps / 4 <= decisions.next_length(steps, ess, 8) <= steps


def test_several_proposals_are_chosen_as_far_as_a_rounds_work_is_fixed():
    sizes = [cheapest_size(fixed, 1.0) for fixed in (0, 1, 5, 1000)]
    assert sizes == sorted(sizes)
    assert (sizes[0], sizes[-1]) == (1, 8)
