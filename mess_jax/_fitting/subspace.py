"""Linear functionals of the position that are independent and standard under the prior.

With L a square root of the prior's covariance, a functional w is kept beside its
whitened form L'w. Nothing is ever inverted, so singular priors and fields work. JAX
applies L; the small factorisations are NumPy's, in float64.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import Array, PyTree, tree_size
from mess_jax._running.threads import ForEach
from mess_jax.priors.base import Prior

# The most directions in which a fit to draws or to particles differs from the prior.
MAX_DIRECTIONS = 100

# The number of rows that a compiled function gets at once, by default.
BATCH = 16


class Subspace(NamedTuple):
    functionals: np.ndarray  # (r, n)
    whitened: np.ndarray  # (r, white size), with orthonormal rows

    @classmethod
    def empty(cls, prior: Prior) -> "Subspace":
        sizes = tree_size(prior.mean), white_size(prior)
        return cls(*(np.zeros((0, size)) for size in sizes))

    def rotated(self, rotation: np.ndarray) -> "Subspace":
        return Subspace(rotation @ self.functionals, rotation @ self.whitened)

    def extended(
        self, prior: Prior, candidates: np.ndarray, floor: float
    ) -> "Subspace":
        """Return the subspace with the new directions among `candidates` added.

        A combination of the candidates is added if the part of it that is independent
        of the subspace has a prior standard deviation above `floor`.
        """
        whitened = whiten(prior, candidates)
        longest = np.linalg.norm(whitened, axis=1).max()
        noise = np.finfo(prior.dtype).eps ** 0.6 * longest
        for _ in range(2):  # a second pass removes the rounding errors of the first
            overlap = whitened @ self.whitened.T
            candidates = candidates - overlap @ self.functionals
            whitened = whitened - overlap @ self.whitened
        right, sds, left = np.linalg.svd(whitened.T, full_matrices=False)
        keep = sds > max(floor, noise)
        return Subspace(
            np.vstack([self.functionals, left[keep] @ candidates / sds[keep, None]]),
            np.vstack([self.whitened, right.T[keep]]),
        )


def leading_subspace(rng: np.random.Generator, prior: Prior, rank: int) -> Subspace:
    """Return about the `rank` directions in which the prior varies most.

    If there are no more than `rank` unknowns, return the whole space.
    """
    size = tree_size(prior.mean)
    if size <= rank:
        # Divide each unknown by its standard deviation, so that none is dropped for
        # being small.
        sds = np.linalg.norm(whiten(prior, np.eye(size)), axis=1)
        candidates = np.diag(1 / np.where(sds > 0, sds, 1))
    else:
        candidates = rng.standard_normal((rank, size))
        for _ in range(3):
            candidates = np.linalg.qr(color(prior, whiten(prior, candidates)).T)[0].T
    return Subspace.empty(prior).extended(prior, candidates, floor=0)


def white_size(prior: Prior) -> int:
    assert prior.white_size is not None
    return prior.white_size


def color(prior: Prior, rows: np.ndarray, size: int = BATCH) -> np.ndarray:
    """Multiply each row by L, the square root of the prior's covariance."""
    return in_batches(functools.partial(_color, prior), rows, prior.dtype, size)


def whiten(prior: Prior, rows: np.ndarray) -> np.ndarray:
    """Multiply each row, a functional or a gradient, by the transpose of L."""
    return in_batches(functools.partial(_whiten, prior), rows, prior.dtype)


def in_batches(
    function: Callable[[np.ndarray], PyTree],
    rows: Array,
    dtype: np.dtype,
    size: int = BATCH,
    for_each: ForEach = map,
) -> PyTree:
    """Apply `function` to the rows in batches of `size`, and join the results.

    The last batch is padded, so the function is compiled once and its memory is
    bounded. The results are in float64. All batches are dispatched before any result is
    read.
    """
    padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)))
    batches = padded.reshape(-1, size, rows.shape[1])
    results = list(for_each(lambda batch: function(batch.astype(dtype)), batches))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts, dtype=float)[: len(rows)], *results
    )


@jax.jit
def _color(prior: Prior, rows: jax.Array) -> jax.Array:
    return jax.vmap(prior.color)(rows)


@jax.jit
def _whiten(prior: Prior, rows: jax.Array) -> jax.Array:
    return jax.vmap(prior.whiten_gradient)(rows)


def numpy_rng(rng_key: jax.Array, *part: int) -> np.random.Generator:
    """Seed a NumPy generator from the key. Each positive `part` has its own stream."""
    return np.random.default_rng([*jax.random.key_data(rng_key).tolist(), *part])
