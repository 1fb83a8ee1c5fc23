"""Gaussian Markov random fields, whose sparse precisions may have traced values."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import PyTree
from mess_jax._base.labels import Labels
from mess_jax._base.nodes import pytree, static
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure, kronecker, reused
from mess_jax.priors.base import Prior, log_size
from mess_jax.priors.mesh import Mesh
from mess_jax.priors.precisions import SparseOperator

# A mesh represents a Matern field well if the correlation range is at least
# `_LEAST_EDGES` times the distance between nodes, and at most `_MOST_MARGINS` times the
# width of the margin around the data.
_LEAST_EDGES = 3
_MOST_MARGINS = 1.5


@pytree
class Markov(Prior):
    """A Gaussian field whose sparse precision is ``matrix / scale**2``."""

    mean: PyTree
    matrix: Matrix
    scale: jax.Array
    labels: Labels = static(default=None, kw_only=True)

    is_markov = True

    @property
    def white_size(self) -> int:
        return self.matrix.structure.size

    def color(self, white: jax.Array) -> jax.Array:
        return self.scale.astype(white.dtype) * self.matrix.backward(white)

    def whiten(self, draw: jax.Array) -> jax.Array:
        unscaled = draw / self.scale.astype(draw.dtype)
        return self.matrix.forward(self.matrix.times(unscaled))

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(white), log_size(self.scale, white)

    def precision(self) -> SparseOperator | None:
        if self.matrix.structure.constraints.shape[0]:
            return None
        return SparseOperator.of(self.sparse_precision()[0])

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        structure, variance = self.matrix.structure, self.scale**2
        log = self.matrix.log_determinant() - structure.rank * jnp.log(variance)
        return Matrix(structure, self.matrix.coefficients / variance), log


@pytree
class Matern(Markov):
    """A Matern field on a mesh, as in Lindgren, Rue and Lindstrom (2011).

    The field x solves K x = scale C^1/2 z for standard normals z. Here K = kappa^2 C +
    G, C is the mesh's diagonal mass matrix, and G is its stiffness matrix. The
    attribute `matrix` holds K, which is not the precision.
    """

    correlation_range: jax.Array
    mesh: Mesh = static()

    @classmethod
    def of(cls, mesh: Mesh, correlation_range: jax.Array, sd: jax.Array) -> "Matern":
        smoothness, dtype = 2 - mesh.dimension / 2, sd.dtype
        kappa = math.sqrt(8 * smoothness) * mesh.unit / correlation_range
        constant = (4 * math.pi) ** (mesh.dimension / 2) / math.gamma(smoothness)
        scale = sd * math.sqrt(constant) * jnp.abs(kappa) ** smoothness
        matrix = Matrix(_of_mesh(mesh)[0], jnp.stack([kappa**2, jnp.ones((), dtype)]))
        mean = jnp.zeros(len(mesh.nodes), dtype)
        return cls(mean, matrix, scale, correlation_range, mesh)

    def color(self, white: jax.Array) -> jax.Array:
        roots = np.sqrt(self.mesh.masses).astype(white.dtype)
        return super().color(self.matrix.forward(roots * white))

    def whiten(self, draw: jax.Array) -> jax.Array:
        roots = np.sqrt(self.mesh.masses).astype(draw.dtype)
        return self.matrix.times(draw) / (roots * self.scale.astype(draw.dtype))

    def precision(self) -> None:
        """Return None, since the field is too smooth for a site to move by itself."""

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        """Return the precision K C^-1 K / scale^2, and the log of its determinant.

        The determinant needs only the factor of K, which is smaller than the factor of
        the precision.
        """
        square, one = self.matrix.coefficients
        coefficients = jnp.stack([square**2, 2 * square, one]) / self.scale**2
        log = 2 * self.matrix.log_determinant() - float(np.log(self.mesh.masses).sum())
        log -= self.white_size * jnp.log(self.scale**2)
        return Matrix(_of_mesh(self.mesh)[1], coefficients), log

    def warnings(self, is_read: np.ndarray | None) -> Iterator[str]:
        found = float(self.correlation_range)
        spacing, margin = self.mesh.spacing_and_margin(is_read)
        if found < _LEAST_EDGES * spacing:
            yield (
                f"A Matern field's range is about {found:.3g}, which is too short for "
                f"a mesh whose spacing is {spacing:.3g}, so its range and sd are "
                "biased. Use a spacing below a fifth of the range."
            )
        if found > _MOST_MARGINS * margin:
            yield (
                f"A Matern field's range is about {found:.3g}, which is too long for a "
                f"mesh whose margin is {margin:.3g}, so the boundary inflates its "
                "variance. Extend the mesh by a range beyond the locations."
            )


@pytree
class Autoregressive(Prior):
    """A stationary first-order autoregression of slices along the first axis.

    Measured from the mean, the first slice is a draw of `inner`. Each later slice is
    rho times the one before, plus sqrt(1 - rho^2) times a new draw of `inner`.
    """

    mean: jax.Array
    inner: Prior
    rho: jax.Array
    length: int = static()

    is_markov = True

    @property
    def white_size(self) -> int:
        return self.length * (self.inner.white_size or 0)

    def color(self, white: jax.Array) -> jax.Array:
        rho, draws = self.rho.astype(white.dtype), white.reshape(self.length, -1)
        draws = self._weights(rho) * jax.vmap(self.inner.color)(draws)
        _, sums = jax.lax.scan(lambda x, y: (rho * x + y,) * 2, 0 * draws[0], draws)
        return sums.ravel()

    def whiten(self, draw: jax.Array) -> jax.Array:
        rho, slices = self.rho.astype(draw.dtype), draw.reshape(self.length, -1)
        steps = slices.at[1:].add(-rho * slices[:-1]) / self._weights(rho)
        return jax.vmap(self.inner.whiten)(steps).ravel()

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        (inner, log), rho = self.inner.sparse_precision(), self.rho
        # These are the coefficients of the matrices of `_in_time`. Unlike the usual
        # terms in 1, rho and rho^2, these terms do not cancel as rho nears 1.
        own = jnp.stack([(1 - rho) ** 2, rho * (1 - rho), rho]) / (1 - rho**2)
        structure = kronecker(_in_time(self.length), inner.structure)
        steps = inner.structure.rank * (self.length - 1) * jnp.log1p(-(rho**2))
        coefficients = jnp.outer(own, inner.coefficients).ravel()
        return Matrix(structure, coefficients), self.length * log - steps

    def warnings(self, is_read: np.ndarray | None) -> Iterator[str]:
        if is_read is not None:
            is_read = np.asarray(is_read.reshape(self.length, -1).any(axis=0))
        return self.inner.warnings(is_read)

    def _weights(self, rho: jax.Array) -> jax.Array:
        """Return the factor by which each slice's draw of `inner` is multiplied."""
        return jnp.full((self.length, 1), jnp.sqrt(1 - rho**2)).at[0].set(1)


@reused
def _of_mesh(mesh: Mesh) -> tuple[Structure, Structure]:
    """Return the structures of the matrices K and K C^-1 K of `Matern`."""
    masses, stiffness = scipy.sparse.diags_array(mesh.masses), mesh.stiffness
    square = stiffness @ scipy.sparse.diags_array(1 / mesh.masses) @ stiffness
    return Structure.of(masses, stiffness), Structure.of(masses, stiffness, square)


def _in_time(length: int) -> Structure:
    """Return the structure of the precision of a scalar first-order autoregression.

    Its three matrices are the identity, a diagonal matrix that marks the two ends, and
    the precision of a random walk.
    """
    identity = scipy.sparse.eye_array(length, format="csr")
    steps, ends = identity[1:] - identity[:-1], identity[[0, -1]]
    return Structure.of(identity, ends.T @ ends, steps.T @ steps)
