import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.experimental import sparse

from mess_jax import mess
from mess_jax.likelihoods import linear
from tests import harness
from tests.harness import ridges
from tests.likelihoods.short import short_sample

pytestmark = pytest.mark.long

A = np.eye(4) * 3 + 1
X = np.arange(4.0)

AFFINE = {
    "matrix and offset": lambda x: (A @ x + 1) / 2,
    "blur": lambda x: jnp.convolve(x, A[0], "same"),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * np.array([1, 1j, 2])),
    "solve": lambda x: jnp.linalg.solve(A, x),
    "cholesky": lambda x: jax.scipy.linalg.cho_solve((A, True), x),
    "tridiagonal": lambda x: jax.lax.linalg.tridiagonal_solve(X, X + 9, X, x[:, None]),
    "cg": lambda x: jax.scipy.sparse.linalg.cg(lambda v: A @ v, x, tol=1e-12)[0],
    "sparse": lambda x: sparse.BCOO.fromdense(A, nse=16) @ x,
    "csr": lambda x: sparse.CSR.fromdense(A, nse=16) @ x,
    "coo": lambda x: sparse.COO.fromdense(A, nse=16) @ jnp.stack([x, -x], 1),
    "gmres": lambda x: jax.scipy.sparse.linalg.gmres(lambda v: A @ v, x)[0],
    "interp": lambda x: jnp.interp(np.array([-1, 0.5, 2.2]), X, x),
    "scaling": lambda x: x.at[1].multiply(2.0).at[np.array([0, 0])].multiply(3.0),
    "indexing": lambda x: jnp.zeros(9).at[np.array([1, 5])].add(x[np.array([0, 2])]),
    "reshaping": lambda x: jnp.tile(jnp.roll(jnp.pad(x, 1), 2), (2, 1)).T[::-1].mean(0),
    "differences": lambda x: jnp.diff(jnp.cumsum(jnp.where(X > 1, x, 0))),
    "interpolation": lambda x: jax.scipy.ndimage.map_coordinates(x, [X / 2], order=1),
    "time steps": lambda x: jax.lax.fori_loop(0, 5, lambda _, u: u - 0.1 * A @ u, x),
    "while": lambda x: jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, A @ c[1]), (0, x)
    )[1],
    "cond": lambda x: jax.lax.cond(jnp.array(True), lambda: x, lambda: -x),
    "checkpoint": jax.checkpoint(lambda x: x * jnp.exp(X)),
    "lineax": lambda x: (
        lineax.linear_solve(lineax.MatrixLinearOperator(jnp.asarray(A)), x).value
    ),
    "a reduction": lambda x: jax.lax.reduce(x, 0.0, lambda a, b: b + a, (0,)),
    "a rule for vmap": jax.custom_batching.sequential_vmap(lambda x: A @ x),
    "a linear call": lambda x: jax.custom_derivatives.linear_call(
        lambda _, v: A @ v, lambda _, v: A.T @ v, (), x
    ),
    "a callback": lambda x: jax.pure_callback(np.cumsum, x, x),
    "dead code": lambda x: (jnp.exp(x), x)[1],
}
NOT_AFFINE = {
    "product": lambda x: x * x[0],
    "apply": lambda x: x.at[0].apply(jnp.exp),
    "scaling by itself": lambda x: x.at[0].multiply(x[1]),
    "repeated factors": lambda x: jnp.ones(2).at[np.array([0, 0])].multiply(x[:2]),
    "interp in its knots": lambda x: jnp.interp(x, X, X**2),
    "an unfinished solve": lambda x: jax.scipy.sparse.linalg.cg(
        lambda v: 10**X * v, x, maxiter=1
    )[0],
    "square": lambda x: x**2,
    "faint": lambda x: x + 1e-12 * jnp.sin(x),
    "distant cap": lambda x: jnp.minimum(x, 1e6),
    "relu": jax.nn.relu,
    "quotient": lambda x: 1 / x,
    "rounding": lambda x: x.astype(int) * 1.0,
    "mask": lambda x: jnp.where(x > 100, 0, x),
    "sort": jnp.sort,
    "coefficient": lambda x: jnp.linalg.solve(A + jnp.diag(x), X),
    "late in a loop": lambda x: jax.lax.fori_loop(
        0, 3, lambda _, c: (c[1], c[2], c[0] * c[1]), (X, X, x)
    )[0],
    "stopping rule": lambda x: jax.lax.while_loop(
        lambda u: u[1] < 9, lambda u: 2 * u, x
    ),
    "lineax's operator": lambda x: (
        lineax.linear_solve(lineax.MatrixLinearOperator(A + jnp.diag(x)), x + 1).value
    ),
    "a reduction by products": lambda x: jax.lax.reduce(
        x, 1.0, lambda a, b: b * a, (0,)
    ),
    "a faintly curved callback": lambda x: jax.pure_callback(
        lambda v: v + np.sin(v) / 100, x, x
    ),
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: -x),
}


def start(forward_fn):
    algorithm = mess(linear(forward_fn, jnp.sum), cov=np.ones(4))
    return jax.eval_shape(algorithm.init, X)


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_map_is_accepted(name, dtype):
    assert start(AFFINE[name]).logdensity.shape == ()


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_any_other_map_is_refused(name, dtype):
    with pytest.raises(ValueError, match="linear or affine"):
        start(NOT_AFFINE[name])


def test_the_check_works_on_a_traced_operator():
    assert jax.jit(lambda a: linear(lambda x: a @ x, jnp.sum)(X))(A) == (A @ X).sum()
    with pytest.raises(ValueError, match="`exp`"):
        jax.jit(lambda a: linear(lambda x: jnp.exp(a @ x), jnp.sum)(X))(A)


@harness.short
def test_a_product_that_vmap_cannot_batch_gives_the_plain_draws():
    matrix = sparse.CSR.fromdense(np.diag([2.0, 4, 1]))
    likelihood = linear(lambda x: matrix @ x, lambda y: ridges(y / np.array([2, 4, 1])))
    np.testing.assert_allclose(
        short_sample(likelihood), short_sample(ridges), atol=1e-9
    )


@harness.short
@pytest.mark.parametrize("name", ["lineax", "a callback"])
def test_a_map_that_is_not_known_by_name_gives_the_plain_draws(name):
    inverse = A[:3, :3] if name == "lineax" else np.linalg.inv(np.tri(3))
    forward = {
        "lineax": lambda x: (
            lineax.linear_solve(lineax.MatrixLinearOperator(inverse), x).value
        ),
        "a callback": AFFINE[name],
    }[name]
    likelihood = linear(forward, lambda y: ridges(inverse @ y))
    np.testing.assert_allclose(
        short_sample(likelihood), short_sample(ridges), atol=1e-9
    )
