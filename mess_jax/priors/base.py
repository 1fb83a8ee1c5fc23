"""The base class of all priors, which have a mean and a way to draw."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import (
    Array,
    PyTree,
    float_dtype,
    is_concrete,
    shape_like,
    tree_size,
)
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.labels import Labels, labels_of, names_of, require_same_order
from mess_jax._base.precision import dot
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure
from mess_jax.priors import resolution
from mess_jax.priors.precisions import DenseOperator, PrecisionOperator

# The most unknowns of a dense prior whose precision may be used in sparse algebra.
_MAX_DENSE = 512
# The largest error in the log density that rounding such a precision may cause.
_MAX_ERROR = 0.01


class Prior(abc.ABC):
    """A Gaussian prior, as made by the functions of `mess_jax.priors`.

    It is a pytree, so it can be an argument of a jitted function. `mean` and
    `sample` are its public interface.

    Attributes
    ----------
    mean
        The mean, laid out like a position.

    Examples
    --------
    >>> priors.diagonal(np.zeros(3), 1.0).sample(key).shape
    (3,)
    """

    mean: PyTree
    # The names of the entries, if the user's arrays had labels.
    labels: Labels = None
    is_gaussian = True
    # Whether the prior is specified by a sparse precision matrix.
    is_markov: bool = False
    # Whether the entries are correlated as in a field, which may then explain the data
    # as signal or as noise. A subclass may make it a property.
    is_field: Any = True

    def sample(self, rng_key: jax.Array) -> PyTree:
        """Draw one position from the prior."""
        mean, unravel = ravel_pytree(self.mean)
        return unravel(mean + self.draw(rng_key))

    @property
    def dtype(self) -> np.dtype:
        return float_dtype(self.mean)

    @property
    @abc.abstractmethod
    def white_size(self) -> int | None:
        """The length of the vector of standard normals that `color` takes.

        It is None for a prior that does not implement `color`.
        """

    def color(self, white: jax.Array) -> jax.Array:
        """Apply a square root of the covariance to a flat vector."""
        raise NotImplementedError

    def draw(self, rng_key: jax.Array) -> jax.Array:
        """Return a flat draw from the prior, minus the prior's mean."""
        assert self.white_size is not None
        return self.color(jax.random.normal(rng_key, (self.white_size,), self.dtype))

    def whiten_gradient(self, gradient: jax.Array) -> jax.Array:
        """Apply the transpose of `color`."""
        white = jnp.zeros(self.white_size, gradient.dtype)
        return jax.vjp(self.color, white)[1](gradient)[0]

    def signature(self, units: jax.Array) -> jax.Array:
        """Return a flat vector that identifies the covariance, whatever its factor.

        It is the product of the covariance with a fixed vector, whose entries are first
        divided by `units`.
        """
        probe = 2 + jnp.cos(jnp.arange(len(units), dtype=units.dtype))
        return self.color(self.whiten_gradient(probe / units))

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        """Return each entry's standard deviation. The prior must be concrete.

        By default they are estimated from a few fixed draws, and are zero if those
        draws turn out to be traced.
        """
        with jax.ensure_compile_time_eval():
            keys = jax.random.split(jax.random.key(0), resolution.NUM_PROBES)
            draws = [self.draw(key) for key in keys]
        if not is_concrete(draws):
            return np.zeros(tree_size(self.mean))
        return np.sqrt(np.mean(np.square(np.asarray(draws, float)), axis=0))

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        """Return the precision as a sparse matrix, and the log of its determinant.

        By default, a small dense precision is converted. Both results are then NaN if
        rounding its entries would change the log density too much.
        """
        size = tree_size(self.mean)
        dense = self.precision() if size <= _MAX_DENSE else None
        if not isinstance(dense, DenseOperator):
            raise UnsuitedError(
                f"Sparse algebra takes dense priors of up to {_MAX_DENSE} unknowns and "
                "full rank, and no stationary ones."
            )
        rows, columns = np.divmod(np.arange(size**2), size)
        structure = Structure.of_entries(rows, columns, size)
        # Rounding the entries changes the log density by about this much.
        variances = jnp.diag(self.covariance_among(jnp.arange(size)))
        error = jnp.finfo(self.dtype).eps * jnp.sum(variances * dense.diagonal())
        entries = jnp.where(error < _MAX_ERROR, dense.matrix, jnp.nan)
        return Matrix(structure, entries.ravel()), jnp.linalg.slogdet(entries)[1]

    def warnings(self, is_read: np.ndarray | None) -> Iterator[str]:
        """Yield a message for each parameter value that the prior represents badly.

        The parameters must be concrete. `is_read` flags the entries on which the
        likelihood depends, and is None if those are not known.
        """
        return iter(())

    def precision(self) -> PrecisionOperator | None:
        """Return an operator that multiplies by the precision, or None.

        Only priors for which that product is cheap provide the operator.
        """
        return None

    def whiten(self, draw: jax.Array) -> jax.Array:
        """Return the shortest vector that `color` maps to a flat draw."""
        white = jnp.eye(self.white_size or 0, dtype=draw.dtype)
        return jnp.linalg.lstsq(jax.vmap(self.color)(white).T, draw)[0]

    @property
    def num_normals(self) -> int | None:
        """The length of the vector that `from_white` takes."""
        return self.white_size

    def from_white(self, white: jax.Array) -> jax.Array:
        """Map a vector of standard normals to a flat position."""
        return ravel_pytree(self.mean)[0] + self.color(white)

    def to_white(self, position: jax.Array, noise: jax.Array) -> jax.Array:
        """Draw the standard normals conditional on the position that they map to.

        `noise` is an unconditional draw of the normals, which is corrected so that
        `from_white` maps it to the flat `position`.
        """
        return noise + self.whiten(position - self.from_white(noise))

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the shift and the log scale that are applied to each standard normal.

        A sampler uses them to move an entry from the non-centred parameterisation to
        the centred one. Wrong values defeat that, but leave the sampler exact.
        """
        return jnp.zeros_like(white), jnp.zeros_like(white)

    def covariance_among(self, places: jax.Array) -> jax.Array:
        """Return the covariance matrix of some entries of the flattened position."""
        picks = jax.nn.one_hot(places, tree_size(self.mean), dtype=self.dtype)
        roots = jax.vmap(self.whiten_gradient)(picks)
        return dot(roots, roots.T)

    def at(self, hyper: Array) -> "Prior":
        """Return the Gaussian prior of the latent part, given flat hyperparameters.

        A prior that has no hyperparameters returns itself.
        """
        return self

    def blocks(self) -> list["Prior"]:
        """Return the independent parts, in the order of the flattened position."""
        return [self]

    def require_resolved(self, dtype: np.dtype) -> None:
        """Raise if `dtype` cannot represent the prior's spread around its mean.

        Traced values are not checked.
        """
        if is_concrete(dataclasses.replace(self, mean=None)):  # type: ignore[type-var]
            leaves, mean = jax.tree.leaves(self.mean), None
            if is_concrete(leaves):
                mean = np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves])
            resolution.require_resolved(mean, self.deviations(dtype), dtype)

    def require_order(self, position: PyTree) -> None:
        """Raise if the position's labels are not the prior's, in the same order."""
        if self.labels or labels_of(position):
            ours = self.labels or names_of(self.mean)
            require_same_order(names_of(position), ours, "the position", "the prior's")

    def like(self, position: PyTree) -> Self:
        """Return the same prior in the layout and the dtype of `position`."""
        if tree_size(self.mean) != tree_size(position):
            raise ValueError(
                f"Expected a position of size {tree_size(self.mean)}, the prior's, "
                f"got one of size {tree_size(position)}. Check the position against "
                "the shapes of the mean and the covariance."
            )
        return self._with_mean_like(position)

    def _with_mean_like(self, position: PyTree) -> Self:
        self.require_order(position)
        if (dtype := float_dtype(position)) != self.dtype:
            self.require_resolved(dtype)
        mean = shape_like(self.mean, position, "the prior's mean", "the position")
        return dataclasses.replace(self, mean=mean)  # type: ignore[type-var]


def log_size(scale: jax.Array, like: jax.Array) -> jax.Array:
    """Return log|scale| in the shape and the dtype of `like`, for `white_moments`.

    A scale of zero is treated as 1, so that the result and its gradient stay finite.
    """
    safe = jnp.where(scale == 0, 1, jnp.abs(scale)).astype(like.dtype)
    return jnp.broadcast_to(jnp.log(safe), like.shape)


def is_prior(node: object) -> bool:
    return isinstance(node, Prior)
