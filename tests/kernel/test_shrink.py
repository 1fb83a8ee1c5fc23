import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mess_jax._kernel.shrink import shrink

shrink = jax.jit(shrink)
fractions = st.integers(1, 2**20 - 1).map(lambda k: k / 2**20)
rounds = st.lists(st.lists(fractions, min_size=4, max_size=4), min_size=1, max_size=6)


def brackets(current, rejected_rounds):
    """The brackets on (0, 1) around `current`, in absolute terms."""
    lower, upper = -current, 1 - current
    for rejected in rejected_rounds:
        lower, upper = map(float, shrink(lower, upper, rejected - current))
        yield lower + current, upper + current


def draw_rounds(current, fractions):
    """Rounds drawn on a grid, so that all the arithmetic is exact."""
    lower, upper, drawn = 0.0, 1.0, []
    for row in fractions:
        drawn.append(
            np.round((lower + np.array(row) * (upper - lower)) * 2**40) / 2**40
        )
        *_, (lower, upper) = brackets(current, drawn)
    return drawn


@given(fractions, rounds)
def test_the_bracket_is_the_gap_between_rejections_around_the_state(current, fractions):
    drawn = draw_rounds(current, fractions)
    seen = np.array([0.0, 1.0])
    for rejected, bracket in zip(drawn, brackets(current, drawn), strict=True):
        seen = np.append(seen, rejected)
        assert bracket == (seen[seen < current].max(), seen[seen >= current].min())


@given(fractions, rounds, fractions)
def test_any_point_of_the_last_bracket_sees_the_same_brackets(current, fractions, at):
    drawn = draw_rounds(current, fractions)
    forward = list(brackets(current, drawn))
    lower, upper = forward[-1]
    other = np.ceil((lower + at * (upper - lower)) * 2**45) / 2**45
    assert list(brackets(other, drawn)) == forward
