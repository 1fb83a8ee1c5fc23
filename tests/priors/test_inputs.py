"""Input that would change its meaning on the way to an array."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from mess_jax._moves.noncentred import NonCentred

import mess_jax
from mess_jax import mess, priors, problems
from tests import harness

pytestmark = pytest.mark.long

NAMES = ["slope", "intercept"]
MEAN = {"slope": 1.0, "intercept": 50.0}
VARIANCES = pandas.Series([0.01, 100], NAMES)
COV = pandas.DataFrame(np.diag(VARIANCES), NAMES, NAMES)
MASKED = np.ma.masked_values([1.0, 1.1, -999, 0.9], -999)
SECOND_DIFFERENCES = np.diff(np.eye(3000), 2, axis=0)


def deviations(prior):
    draws = jax.vmap(prior.sample)(jax.random.split(jax.random.key(0), 2000))
    return jax.tree.map(lambda x: np.std(np.asarray(x, float), axis=0), draws)


LABELLED = {
    "dense": lambda mean: priors.dense(mean, COV),
    "columns in another order": lambda mean: priors.dense(mean, COV[NAMES[::-1]]),
    "only columns": lambda mean: priors.dense(mean, COV.reset_index(drop=True)),
    "diagonal": lambda mean: priors.diagonal(mean, VARIANCES),
    "factor": lambda mean: priors.from_factor(mean, COV**0.5),
    "precision": lambda mean: priors.from_precision(mean, (1 / COV).where(COV > 0, 0)),
}


@pytest.mark.parametrize("name", LABELLED)
def test_a_labelled_matrix_is_lined_up_with_the_mean(name, dtype):
    expected = {"slope": 0.1, "intercept": 10}
    assert deviations(LABELLED[name](MEAN)) == pytest.approx(expected, 0.08)
    flipped = LABELLED[name](pandas.Series(MEAN)[::-1])
    assert deviations(flipped) == pytest.approx([10, 0.1], 0.08)
    assert flipped.mean.tolist() == [50, 1]


def test_labelled_means_and_leaves_are_lined_up_too():
    prior = priors.diagonal(pandas.Series(MEAN), VARIANCES.to_dict())
    assert prior.mean == MEAN
    prior = priors.diagonal({"w": pandas.Series(MEAN)}, {"w": VARIANCES[::-1]})
    assert deviations(prior)["w"] == pytest.approx([0.1, 10], 0.08)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mess(jnp.sum, mean={"slope": 1.0, "offset": 0.0}, cov=COV),
        lambda: mess(jnp.sum, cov=COV).init(MEAN),
        lambda: mess(jnp.sum, cov=VARIANCES).init(pandas.Series(MEAN)[::-1]),
        lambda: problems.GPRegression(COV, VARIANCES[::-1]),
    ],
)
def test_labels_that_cannot_be_lined_up_are_refused(call):
    with pytest.raises(ValueError, match=r"labels.*to_numpy"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: problems.GPRegression(np.arange(4.0), MASKED),
        lambda: problems.LogisticRegression([MASKED, MASKED], [0, 1]),
        lambda: priors.diagonal({"a": MASKED}, 1.0),
        lambda: priors.dense(0, np.ma.masked_equal(np.eye(2), 0)),
        lambda: priors.stationary(lambda r: np.ma.masked_less(1 - r, 0), 5),
        lambda: mess(jnp.sum, cov=1.0).init(MASKED),
        lambda: mess_jax.transition_matrix(np.ma.masked_equal(np.eye(3), 0)),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(ValueError, match="mask"):
        call()


def test_a_mask_that_hides_nothing_is_accepted():
    assert priors.diagonal(np.ma.array([1.0, 2]), 1.0).mean.tolist() == [1, 2]


UNRESOLVED = {
    "tiny variance": lambda: priors.diagonal(0, [1, 1e-48]),
    "huge variance": lambda: priors.diagonal(0, 1e48),
    "huge mean": lambda: priors.diagonal(1e48, 1),
    "a date": lambda: priors.diagonal([0, 2459000.5], 1e-4),
    "dense": lambda: priors.dense(0, np.diag([1, 1e-96])),
    "correlated": lambda: priors.dense([0, 1], [[1, 5e-11], [5e-11, 1e-20]]),
    "factor": lambda: priors.from_factor(0, np.diag([1, 1e-48])),
    "precision": lambda: priors.from_precision(1, np.diag([1, 1e20])),
    "ill-conditioned": lambda: priors.from_precision(
        0, 0.7 * SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES + 1e-14 * np.eye(3000)
    ),
    "stationary": lambda: priors.stationary(lambda r: np.exp(-r), 4, mean=1e8),
    "sampler": lambda: priors.from_sampler(1e8, lambda key: jax.random.normal(key)),
}


@pytest.mark.parametrize("name", UNRESOLVED)
def test_a_prior_that_float32_cannot_resolve_is_refused(name, float32):
    with pytest.raises(ValueError, match=r"float32.*use float64"):
        UNRESOLVED[name]()


def test_float64_resolves_it_but_not_for_a_float32_position():
    algorithm = mess(jnp.sum, prior=UNRESOLVED["a date"]())
    assert algorithm.init(np.zeros(2)).position.dtype == np.float64
    with pytest.raises(ValueError, match="float32 can resolve"):
        algorithm.init(np.zeros(2, np.float32))


def test_exact_observations_and_small_units_are_accepted(float32):
    cov = np.exp(-(np.subtract.outer(*[np.linspace(0, 2, 9)] * 2) ** 2))
    cov -= cov[:, ::3] @ np.linalg.solve(cov[::3, ::3], cov[::3])
    assert deviations(priors.dense(5.0, cov))[::3] == pytest.approx(0, abs=1e-6)
    found = deviations(priors.dense(0, np.diag([1, 1e-48])))
    assert found / [1, 1e-24] == pytest.approx(1, 0.08)


def test_no_array_of_the_caller_is_kept(dtype):
    for size in range(16, 48):  # JAX shares only memory that happens to be aligned
        array = np.ones(size, dtype)
        state = mess.init(array, jnp.sum)
        prior = priors.from_factor(array, array[:, None])
        array[:] = 0
        assert all(np.all(x == 1) for x in jax.tree.leaves((state.position, prior)))


def laplacian(side):
    steps = np.diff(np.eye(side), axis=0)
    return scipy.sparse.kronsum(*[scipy.sparse.csr_array(steps.T @ steps)] * 2)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("side", [3, 4, 7, 20])
def test_a_singular_precision_is_refused_however_it_rounds(side, kind):
    for factor in [1, 2, 3, 0.1, 0.7, 1e-9, 1e7 / 3]:
        matrix = (factor * laplacian(side)).astype(kind)
        for given in (matrix, matrix.toarray()):
            with pytest.raises(ValueError, match="singular or indefinite"):
                priors.from_precision(0.0, given)


def test_a_precision_that_is_only_ill_conditioned_is_accepted():
    units = np.logspace(-8, 8, 16)
    ridged = laplacian(4).toarray() + 1e-10 * np.eye(16)
    second = np.diff(np.eye(202), 2, axis=0)[:, 2:].astype(np.float32)
    for matrix in (units * ridged * units[:, None], second.T @ second):
        assert np.isfinite(priors.from_precision(0.0, matrix).cholesky).all()


@pytest.mark.parametrize("shape", [(100,), (24, 24)])
def test_a_smooth_stationary_field_is_whitened_or_gives_nan(shape, dtype):
    prior = priors.stationary(lambda r: np.exp(-(r**2) / 50), shape)
    draw, whiten = prior.draw(jax.random.key(0)), jax.jit(prior.whiten)
    np.testing.assert_allclose(prior.color(whiten(draw)), draw, atol=2e-3)
    assert not whiten(0 * draw).any()
    rough = np.random.default_rng(0).standard_normal(len(draw)).astype(dtype)
    assert np.isnan(whiten(rough)).all()


def test_a_start_that_cannot_be_whitened_is_refused():
    prior = priors.stationary(lambda r: np.exp(-(r**2) / 50), 100)
    start = np.random.default_rng(0).standard_normal(100)
    plan = harness.plan_of(NonCentred(harness.ellipse(1)), position=start)
    model = {"prior": prior, "plan": plan}
    with pytest.raises(ValueError, match="Start at the prior's mean"):
        mess_jax.sample(jax.random.key(0), np.sum, initial_position=start, **model)
    algorithm = mess_jax.mess(np.sum, **model)
    state, info = algorithm.step(jax.random.key(0), algorithm.init(start))
    assert not info.is_accepted
    np.testing.assert_array_equal(state.position, start)
