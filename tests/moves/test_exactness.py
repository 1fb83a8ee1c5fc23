"""Every kind of move is exact in four long chains of `sample`."""

import pytest

from mess_jax import priors
from mess_jax._base.migrations import Stored
from mess_jax._moves.base import Move, Wrapper
from mess_jax._running.averages import Averaging
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.moves import cases


# Each move has the other dtype than in the test of a batch.
@pytest.mark.long
@harness.in_turn("name", [*cases.IN_JAX, *cases.ON_HOST], ("float64", "float32"))
def test_every_move_is_exact(name, dtype):
    size = 250 if name in cases.ON_HOST else 2500
    assert cases.CASES[name]().chain_score(size) < LIMIT


def test_the_score_rejects_a_wrong_prior():
    case = cases.CASES["prior ellipses"]()
    assert case._replace(prior=priors.dense(MEAN, 1.2 * COV)).chain_score(2500) > LIMIT


def test_those_cases_have_every_kind_of_move():
    def kinds(node):
        if isinstance(node, tuple):
            return set().union(*map(kinds, node))
        return (
            {type(node)} | kinds((*vars(node).values(),))
            if isinstance(node, Move)
            else set()
        )

    found = kinds(tuple(make().moves for make in cases.CASES.values()))
    stored = {
        x for name, x in Stored.kinds.items() if issubclass(x, Move) and name[0] != "_"
    }
    assert found == stored - {Move, Wrapper, Averaging}
