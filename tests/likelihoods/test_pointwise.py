import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import mess, priors, problems
from mess_jax.likelihoods import batched, pointwise
from tests import harness

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("terms_fn", "message"),
    [
        (lambda x: -(x**2).at[37].add(1e-3 * x[90]), r"x\[37\] depends on x\[90\]"),
        (lambda x: -((x - x.mean()) ** 2), r"x\[\d+\] depends on x\[\d+\]"),
        (lambda x: jnp.where(x >= jnp.roll(x, 1), 0, -jnp.inf), "depends on"),
        (
            lambda x: x.at[0].add(jnp.maximum(x[1] ** 2 - 4, 0)),
            r"x\[0\] depends on x\[1\]",
        ),
        (jnp.sum, "shaped like"),
        (lambda x: x[:5], "shaped like"),
    ],
)
def test_terms_that_are_not_pointwise_are_refused(terms_fn, message, dtype):
    with pytest.raises(ValueError, match=message):
        mess_jax.sample(KEY, pointwise(terms_fn), cov=np.ones(100))


def test_a_term_may_depend_freely_on_the_other_blocks():
    def terms_fn(x):
        return -((x["field"] - x["basis"][::-1] - x["noise"]) ** 2)

    position = {"basis": np.ones((2, 3)), "field": np.ones((2, 3)), "noise": 2.0}
    likelihood = pointwise(terms_fn)
    state = mess(likelihood, cov=1.0).init(position)
    assert state.logdensity == -24
    assert likelihood.fields(state.position, None) == (1,)
    with pytest.raises(ValueError, match=r"field\[\d,\d\] depends on field"):
        mess(pointwise(lambda x: x["field"][::-1]), cov=1.0).init(
            {"field": np.ones((2, 3))}
        )


def test_loo_works_from_the_observed_terms():
    data = np.array([1.0, 0, -1, 0.5])
    likelihood = batched(pointwise(lambda x: -0.5 * (x - data) ** 2 * (data != 0)), 2)
    result = mess_jax.sample(
        KEY, likelihood, prior=priors.diagonal(0, np.full(4, 0.1)), progress=False
    )
    assert result.plan is not None
    loo = arviz.loo(result.to_arviz(log_likelihood=True))
    exact = np.sum(-0.5 * data[data != 0] ** 2 / 1.1 - 0.5 * np.log(1.1))
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        exact, abs=0.06
    )
    copy = pickle.loads(pickle.dumps(result))
    with pytest.raises(ValueError, match="After unpickling"):
        copy.to_arviz(log_likelihood=True)
    assert copy.to_arviz(likelihood).log_likelihood["observed"].shape == (4, 1000, 3)
    data[0] = 5
    with pytest.raises(ValueError, match="have changed"):
        result.to_arviz(log_likelihood=True)


@harness.short
@pytest.mark.parametrize(
    "kind", [problems.GPRegression, problems.GPClassification, problems.CoxProcess]
)
def test_the_gp_problems_declare_their_terms(kind):
    problem = kind.simulate(dimension=20)
    result = mess_jax.sample(
        KEY,
        problem.loglikelihood,
        prior=problem.prior,
        plan=None,
        num_samples=9,
        progress=False,
    )
    terms = result.to_arviz(log_likelihood=True).log_likelihood["observed"]
    np.testing.assert_allclose(terms.values.sum(axis=2), result.logdensity)


MATRIX = np.diag(np.arange(1.0, 7))


@pytest.mark.parametrize(
    ("terms_fn", "is_pointwise"),
    [
        (lambda f, s: MATRIX @ f, True),
        (
            lambda f, s: jnp.zeros(6).at[np.array([1, 4])].add(f[np.array([1, 4])] * s),
            True,
        ),
        (lambda f, s: jax.nn.logsumexp(jnp.stack([f, s * f], 1), 1), True),
        (lambda f, s: jnp.outer(f, f)[np.arange(6), np.arange(6)] + 0 * f.sum(), True),
        (lambda f, s: jnp.where(np.arange(6) < 9, f[::-1][::-1], f[0]), True),
        (lambda f, s: 1e12 + f + 0.1 * jnp.roll(f, 1), False),
        (lambda f, s: f + jnp.where(s > 99, jnp.cumsum(f), 0), False),
        (lambda f, s: (MATRIX + 1e-20 * np.eye(6, k=2)) @ f, False),
    ],
)
def test_the_traced_operations_decide_without_an_evaluation(terms_fn, is_pointwise):
    likelihood = pointwise(lambda x: terms_fn(x["f"], x["s"]))
    position = {"f": np.ones(6), "s": np.ones(())}
    if is_pointwise:
        assert likelihood.check(lambda: position) == 0
    else:
        with pytest.raises(ValueError, match=r"f\[\d\] depends on f\[\d\]"):
            likelihood.check(lambda: position)


def test_numbers_decide_where_the_operations_do_not():
    mess(pointwise(lambda x: jax.lax.map(jnp.sin, x)), cov=1.0).init(np.ones(5))
    with pytest.raises(ValueError, match="depends on"):
        mess(pointwise(jnp.sort), cov=1.0).init(np.ones(5))
