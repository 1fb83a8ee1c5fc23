"""Draws of a Gaussian process at new sites, given its draws at the sampled ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from mess_jax._base.arrays import (
    PyTree,
    describe,
    flatten,
    precision_remedy,
    tree_size,
    typed_key,
)
from mess_jax._base.internals import refresh_converted_arrays
from mess_jax._base.trees import take
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._running import placement
from mess_jax._running.memory import require_room
from mess_jax.priors.banded import Dense
from mess_jax.priors.base import Prior, is_prior
from mess_jax.priors.kinds import gather_blocks

_MAX_ENTRIES = 2**29  # of a square root of the covariance: 23,170 sites if it is dense
_AT_ONCE = 2**22  # entries of the draws


def predict(rng_key: jax.Array, samples: PyTree, prior: PyTree) -> np.ndarray:
    """Draw a Gaussian process at new sites, once for each posterior draw.

    The new sites are drawn jointly, by conditioning a prior draw (Matheron's rule; see
    Wilson et al., 2020). The likelihood must not depend on them.

    Parameters
    ----------
    rng_key
        A JAX key.
    samples
        ``result.samples``, with no `transform`.
    prior
        The prior of the sampled sites and then the new ones, in one flat vector of up
        to 23,170. If it is hierarchical, it has the run's hyperparameters.

    Returns
    -------
    numpy.ndarray
        With axes (chain, draw, new site).

    Examples
    --------
    >>> sites = np.array([0.0, 1.0, 0.5])  # the last is new
    >>> cov = np.exp(-abs(sites[:, None] - sites))
    >>> result = mess_jax.sample(key, jnp.sum, cov=cov[:2, :2], plan="auto")
    >>> mess_jax.predict(key, result.samples, mess_jax.priors.dense(0.0, cov)).shape
    (4, 1000, 1)
    """
    rng = numpy_rng(typed_key(rng_key))
    prior = prior if is_prior(prior) else gather_blocks(prior, "`prior`")
    shape = _leading_shape(samples)
    hyper, parts = map(jax.tree.leaves, _split(samples, prior))
    size = sum(math.prod(part.shape[2:]) for part in parts)
    total = _require_new_sites(prior, size)
    dtype = np.result_type(np.float32, *parts)
    require_room(
        math.prod(shape) * (total - size) * dtype.itemsize,
        f"Predicting {math.prod(shape):,} draws at {total - size:,} sites",
        "Pass fewer draws, such as every tenth.",
    )
    found = np.empty((*shape, total - size), dtype)
    eps = max(np.finfo(dtype).eps, np.finfo(prior.dtype).eps)
    refresh_converted_arrays()

    if prior.is_gaussian:
        conditional = _Conditional(*_moments(prior), size, eps)
        length = max(_AT_ONCE // max(total, prior.white_size or 0), 1)
        for chain in range(shape[0]):
            for start in range(0, shape[1], length):
                index = chain, slice(start, start + length)
                found[index] = conditional.draw(rng, _rows(take(parts, index)))
        return found

    moments = jax.jit(lambda flat: _moments(prior.given(prior.unravel_hyper(flat))))
    # JAX and NumPy take turns, and their threads would spin against each other.
    with placement.share_cores(placement.num_cores(), calls_python=False):
        for chain, draw in np.ndindex(shape):
            index = chain, slice(draw, draw + 1)
            mean, root = moments(_rows(take(hyper, index))[0].astype(prior.dtype))
            if not np.isfinite(root).all():
                raise ValueError(
                    "Expected a valid covariance of all sites, got none at the "
                    f"hyperparameters of draw {draw} of chain {chain}. Add a "
                    f"jitter{precision_remedy(prior.dtype)}."
                )
            conditional = _Conditional(mean, root, size, eps)
            found[index] = conditional.draw(rng, _rows(take(parts, index)))
    return found


class _Conditional:
    """The later entries of ``mean + root @ white``, given the first `size`."""

    def __init__(self, mean: Any, root: Any, size: int, eps: Any) -> None:
        self._mean, self._root = np.asarray(mean, float), np.asarray(root, float)
        cov = self._root @ self._root[:size].T
        # The draws hold nothing but rounding in directions of next to no variance. So
        # they count as observed with that much noise, which no solve can magnify.
        self._noise = 4 * float(eps) * math.sqrt(size) * np.diag(cov) + 1e-300
        own = cov[:size] + np.diag(self._noise)
        self._cholesky, self._cross = scipy.linalg.cho_factor(own), cov[size:]

    def draw(self, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        white = rng.standard_normal((len(rows), self._root.shape[1]))
        old, new = np.split(self._mean + white @ self._root.T, [rows.shape[1]], axis=1)
        gaps = rows - old - np.sqrt(self._noise) * rng.standard_normal(rows.shape)
        return new + (self._cross @ scipy.linalg.cho_solve(self._cholesky, gaps.T)).T


def _moments(prior: Prior) -> tuple[Any, Any]:
    """The flat mean, and a square root of the covariance."""
    mean = flatten(prior.mean)
    if isinstance(prior, Dense):
        return mean, prior.factor()
    return mean, jax.vmap(prior.whiten_gradient)(jnp.eye(len(mean), dtype=mean.dtype))


def _rows(tree: PyTree) -> np.ndarray:
    return np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(tree)])


def _leading_shape(samples: PyTree) -> tuple[int, ...]:
    leaves = jax.tree.leaves(samples)
    shapes = {getattr(leaf, "shape", ())[:2] for leaf in leaves}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2:
        raise ValueError(
            "Expected `samples` to be arrays whose first axes are (chain, draw), got "
            f"{describe(samples)}. Pass `result.samples`."
        )
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("Expected finite `samples`, got NaN or inf. Check the run.")
    return shape


def _split(samples: PyTree, prior: Any) -> tuple[PyTree, PyTree]:
    """The draws of any hyperparameters, and those of the field."""
    has_hyper = isinstance(samples, dict) and set(samples) == {"hyper", "latent"}
    if has_hyper == prior.is_gaussian:
        raise ValueError(
            'Expected `samples` with the keys "hyper" and "latent" under a '
            "hierarchical prior, and under no other. Give `prior` the form of the "
            "run's. For a NumPyro model, use its `Predictive`."
        )
    if not has_hyper:
        return None, samples
    ours, theirs = (
        (jax.tree.structure(tree), [np.shape(x)[axis:] for x in jax.tree.leaves(tree)])
        for tree, axis in [(samples["hyper"], 2), (prior.hyperprior.mean, 0)]
    )
    if ours != theirs:
        raise ValueError(
            f"Expected draws of hyperparameters of {describe(prior.hyperprior.mean)}, "
            f"got draws of {describe(samples['hyper'])}. Use the run's hyperprior."
        )
    return samples["hyper"], samples["latent"]


def _require_new_sites(prior: Any, size: int) -> int:
    """The number of all sites."""
    total = tree_size(prior.mean if prior.is_gaussian else prior.latent_mean)
    if total <= size:
        raise ValueError(
            f"Expected a prior of more than the {size:,} sampled sites, got one of "
            f"{total:,}. Build it on the sampled sites followed by the new ones."
        )
    if (width := prior.white_size if prior.is_gaussian else prior.num_latent) is None:
        raise ValueError(
            "Expected a prior with a covariance, got one from `priors.from_sampler`. "
            "Use `priors.dense`."
        )
    if total * width > _MAX_ENTRIES:
        raise ValueError(
            f"Expected a covariance whose square root has at most {_MAX_ENTRIES:,} "
            f"entries, got {total:,} x {width:,}. Predict the new sites in parts."
        )
    return total
