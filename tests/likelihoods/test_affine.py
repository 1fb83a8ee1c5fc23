import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from mess_jax import mess
from mess_jax.likelihoods import linear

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
    "dead code": lambda x: (jnp.exp(x), x)[1],
}
NOT_AFFINE = {
    "product": lambda x: x * x[0],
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
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: -x),
}


def start(forward_fn):
    algorithm = mess(linear(forward_fn, jnp.sum), cov=np.ones(4))
    return jax.eval_shape(algorithm.init, X)


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_map_is_accepted(name):
    assert start(AFFINE[name]).logdensity.shape == ()


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_any_other_map_is_refused(name):
    with pytest.raises(ValueError, match="linear or affine"):
        start(NOT_AFFINE[name])


def test_the_check_works_on_a_traced_operator():
    assert jax.jit(lambda a: linear(lambda x: a @ x, jnp.sum)(X))(A) == (A @ X).sum()
    with pytest.raises(ValueError, match="`exp`"):
        jax.jit(lambda a: linear(lambda x: jnp.exp(a @ x), jnp.sum)(X))(A)
