"""The planner's decisions, from counts alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mess_jax._warmup import decisions
from mess_jax._warmup.decisions import ENOUGH, NUM_DRAWS, SHORT_WINDOW
from mess_jax._warmup.options import side_by_side


@pytest.mark.parametrize(("spent", "goes_on"), [(24, True), (26, False)])
def test_looking_stops_at_a_quarter_of_the_best_run(spent, goes_on):
    assert decisions.is_worth_looking(100, spent) == goes_on


def test_a_long_run_looks_further():
    def goes_on(*arguments):
        sweeps = decisions.num_sweeps(
            5, decisions.horizon(arguments[0], None, arguments[1])
        )
        return decisions.is_worth_looking(sweeps, 10_000)

    assert not goes_on(None, False)
    assert goes_on(None, True)
    assert goes_on(10**7, False)


def test_paths_that_are_still_adapting_are_long_only_at_their_limit():
    assert decisions.is_path_long(100, is_adapting=False)
    assert not decisions.is_path_long(100, is_adapting=True)
    assert decisions.is_path_long(decisions.LONGEST_PATH, is_adapting=True)


def test_ellipses_get_a_quarter_of_a_run_of_long_paths_and_then_keep_pace():
    assert [decisions.share_of_ellipses(100, spent) for spent in (1, 40)] == [25, 40]


def test_the_spread_of_the_values_at_prior_draws_shows_weak_data():
    assert decisions.are_data_weak([-1003, -1002, -1009])
    assert not decisions.are_data_weak([-3e3, -2e3, -9e3])


@given(st.floats(1, 1e4), st.floats(1, 1e9))
def test_the_thinning_gives_the_default_run_well_over_400_samples(sweeps, work):
    assert NUM_DRAWS * decisions.thinning(sweeps) / sweeps > 1100
    assert NUM_DRAWS * decisions.thinning(sweeps, work) / sweeps > 600


def test_only_a_slow_run_makes_do_with_fewer_samples():
    sizes = [NUM_DRAWS * decisions.thinning(100, work) / 100 for work in (1e3, 1e8)]
    assert sizes == [ENOUGH, ENOUGH / 2]


@given(st.integers(SHORT_WINDOW, 10**6), st.floats(1, 1e3))
def test_a_window_at_most_doubles_the_steps(steps, ess):
    assert steps / 4 <= decisions.next_length(steps, ess, 100) <= steps


def test_m_fills_what_the_chains_leave_of_an_accelerator():
    assert [side_by_side(1e7 / count, 1e4) for count in (4, 64, 4096)] == [64, 8, 1]
    assert side_by_side(1e7, 1e8) == 1
