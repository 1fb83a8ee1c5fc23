import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import mess_jax
from mess_jax import mess, priors
from mess_jax._kernel.options import check_options

KEY = jax.random.key(0)


def quadratic(position):
    return -jnp.sum(ravel_pytree(position)[0] ** 2)


def one_step(position, **options):
    algorithm = mess(quadratic, **options)
    return algorithm.step(KEY, algorithm.init(position))


def by_position(a, b):
    return jnp.sum((a.position["w"] - b.position["w"]) ** 2)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("transition", ["angular", by_position])
def test_pytrees_keep_their_structure_and_dtype(dtype, transition):
    position = {"w": np.ones((2, 2), dtype), "c": (dtype(1), np.ones(1, dtype))}
    algorithm = mess(quadratic, cov=np.eye(6), transition=transition)
    start = algorithm.init(position, KEY)
    state, info = algorithm.step(KEY, start)
    chex.assert_trees_all_equal_shapes_and_dtypes(start, state)
    chex.assert_type([state.logdensity, info.theta], dtype)
    chex.assert_shape(list(info), ())
    np.testing.assert_allclose(state.logdensity, quadratic(state.position), rtol=1e-5)


def test_leaves_of_mixed_precision_each_keep_theirs():
    position = {"a": np.ones(2, np.float32), "b": np.ones(2)}
    state, _ = one_step(position, cov=1.0)
    chex.assert_trees_all_equal_dtypes(state.position, position)


def test_a_mean_may_be_a_scalar_a_flat_vector_or_a_pytree():
    position = {"a": 0.5, "b": np.zeros(2)}
    means = [2, [2, 2, 2], {"a": 2.0, "b": np.full(2, 2.0)}]
    states = [one_step(position, mean=mean, cov=[1, 2, 3])[0] for mean in means]
    chex.assert_trees_all_close(*states)


def test_lists_integers_and_rounding_are_ordinary_input():
    plain, _ = one_step(np.array([1.0, 2]), cov=np.array([[2.0, 1], [1, 2]]))
    for cov in ([[2, 1], [1, 2]], np.array([[2, 1 + 1e-12], [1, 2]])):
        chex.assert_trees_all_close(one_step([1, 2], cov=cov)[0], plain)


def test_the_two_interfaces_are_one_kernel():
    kernel = mess.build_kernel(cov=np.ones(2), num_proposals=3)
    state = mess.init(np.ones(2), quadratic)
    got = kernel(rng_key=KEY, state=state, logdensity_fn=quadratic)
    chex.assert_trees_all_close(got, one_step(np.ones(2), cov=1.0, num_proposals=3))
    assert "num_proposals" in inspect.signature(mess).parameters


def test_each_round_evaluates_its_proposals_and_nothing_else():
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return -100 * x**2

    kernel = mess.build_kernel(cov=1.0, num_proposals=3)
    _, info = kernel(KEY, mess_jax.MESSState(jnp.array(0.1), jnp.array(-1.0)), counted)
    jax.effects_barrier()
    assert len(calls) == 3 * info.num_rounds


def test_the_closed_form_needs_no_square_array():
    algorithm = mess(quadratic, cov=np.ones(3), num_proposals=5000)
    program = str(jax.make_jaxpr(algorithm.step)(KEY, algorithm.init(np.ones(3))))
    assert "[5000,3]" in program
    assert "5000,500" not in program
    assert "5001,500" not in program


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "got neither"),
        ({"cov": 1.0, "prior": priors.diagonal(0, 1)}, "got both"),
        ({"mean": 1.0, "prior": priors.diagonal(0, 1)}, "no `mean` beside"),
        ({"prior": np.eye(2)}, "as `cov=`"),
        ({"cov": priors.diagonal(0, 1)}, "as `prior=`"),
        ({"cov": np.eye(3)}, "position of size 3.*size 2"),
        ({"cov": np.ones(3)}, "position of size 3.*size 2"),
        ({"cov": np.eye(2), "mean": np.ones(3)}, "2 entries.*shape \\(3,\\)"),
        ({"cov": np.eye(2), "mean": {"a": np.ones(2)}}, "match the position"),
        ({"cov": np.ones((2, 3))}, "square"),
        ({"cov": [[1, 0], [1]]}, "rectangular"),
        ({"cov": [[1, 0.5], [0, 1]]}, "symmetric.*from_factor"),
        ({"cov": [[1, 2], [2, 1]]}, "indefinite.*-1 to 3"),
        ({"cov": [1, -1]}, "at least 0"),
        ({"cov": [[1, 0], [0, np.nan]]}, "finite"),
        ({"cov": np.eye(2) * 1j}, "complex"),
        ({"cov": 1.0, "mean": np.inf}, "finite"),
        ({"cov": 1.0, "num_proposals": 0}, "at least 1, got 0"),
        ({"cov": 1.0, "num_proposals": 2.5}, "integer"),
        ({"cov": 1.0, "max_rounds": 0}, "max_rounds"),
        ({"cov": 1.0, "epsilon": 0}, "positive"),
        ({"cov": 1.0, "transition": "far"}, "'uniform'.*got 'far'"),
        ({"cov": 1.0, "solver": "lp"}, "'sinkhorn'.*got 'lp'"),
        ({"cov": 1.0, "num_proposal": 4}, "Did you mean `num_proposals`"),
        ({"cov": 1.0, "solver": "exact", "num_proposals": 1001}, "at most 1000"),
        ({"cov": 1.0, "transition": lambda a, b: a.position}, "distance.*scalar"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        one_step(np.ones(2), **options)


def test_bad_likelihoods_positions_and_states_are_named():
    algorithm = mess(quadratic, cov=np.ones(2))
    state = algorithm.init(np.ones(2))
    with pytest.raises(TypeError, match=r"state\.position"):
        algorithm.init(state)
    with pytest.raises(TypeError, match="Expected a state"):
        algorithm.step(KEY, state.position)
    with pytest.raises(ValueError, match="vmap"):
        algorithm.step(KEY, jax.vmap(algorithm.init)(np.ones((3, 2))))
    with pytest.raises(ValueError, match="finite"):
        algorithm.init([np.nan, 0])
    with pytest.raises(TypeError, match="function"):
        mess(1.0, cov=1.0)
    for wrong in (lambda x: x, lambda x: None, lambda x: (1.0, x), lambda x: x[0] > 0):
        with pytest.raises(ValueError, match="real scalar"):
            mess(wrong, cov=1.0).init(np.ones(2))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"num_proposals": 64}, "exact"),
        ({"num_proposals": 65}, "sinkhorn"),
        ({"epsilon": 0.1}, "sinkhorn"),
    ],
)
def test_a_custom_distance_gets_the_faster_solver(options, expected):
    assert check_options(transition=max, **options).rule.solver == expected
