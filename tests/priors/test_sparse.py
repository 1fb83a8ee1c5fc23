import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mess_jax
from mess_jax import CheckpointError, priors
from mess_jax.likelihoods import pointwise
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


def laplacian(side):
    steps = scipy.sparse.diags_array(
        [-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)
    )
    return scipy.sparse.kronsum(steps.T @ steps, steps.T @ steps)


PRECISION = laplacian(6) + 0.1 * scipy.sparse.eye_array(36)
COV = np.linalg.inv(PRECISION.toarray())


@pytest.mark.parametrize("form", ["csr", "coo", "dia", "lil", "dok", "bsr", "matrix"])
def test_any_format_gives_the_exact_covariance(form, dtype):
    matrix = (
        scipy.sparse.csc_matrix(PRECISION)
        if form == "matrix"
        else PRECISION.asformat(form)
    )
    prior = pickle.loads(pickle.dumps(priors.from_precision(np.ones((6, 6)), matrix)))
    factor = jax.vmap(prior.color)(jnp.eye(36))
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(factor.T @ factor, COV, atol=tolerance)
    np.testing.assert_allclose(
        jax.vmap(prior.whiten_gradient)(jnp.eye(36)), factor.T, atol=tolerance
    )
    assert prior.sample(jax.random.key(0)).shape == (6, 6)


def test_a_diagonal_matrix_of_integers():
    prior = priors.from_precision(0.0, scipy.sparse.diags_array([4, 1], dtype=np.int32))
    assert prior.color(jnp.ones(2)).tolist() == [0.5, 1]


@harness.short
@pytest.mark.parametrize("reference", [None, "laplace", "moments", "ep"])
def test_it_works_with_site_moves_every_fit_and_a_checkpoint(
    reference, tmp_path, float32
):
    data, observed = np.sin(np.arange(36)), np.arange(36) % 3 == 0

    def run(precision, **options):
        return mess_jax.sample(
            jax.random.key(0),
            likelihood,
            prior=priors.from_precision(0.5, precision),
            reference=reference,
            checkpoint=tmp_path,
            progress=False,
            **options,
        )

    likelihood = pointwise(lambda x: -5 * observed * (x - data) ** 2)
    run(PRECISION, num_samples=100)
    with pytest.raises(CheckpointError, match="prior"):
        run(1.01 * PRECISION)
    exact = harness.gaussian_posterior(
        np.full(36, 0.5), COV, np.eye(36)[observed], data[observed], 0.1
    )
    assert harness.moment_score(run(PRECISION).samples, *exact) < LIMIT


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (laplacian(30), "intrinsic.*identity"),
        (0.3 * laplacian(7), "intrinsic.*identity"),
        (-PRECISION, "positive definite"),
        (scipy.sparse.csr_array((3, 3)), "positive definite"),
        (scipy.sparse.tril(PRECISION), "both triangles"),
        (PRECISION * np.nan, "finite"),
        (scipy.sparse.coo_array((3, 4)), "square"),
        (scipy.sparse.coo_array((2**23, 2**23)), "at most 4,194,304"),
    ],
)
def test_a_bad_precision_is_named(matrix, message):
    with pytest.raises(ValueError, match=message):
        priors.from_precision(0.0, matrix)
