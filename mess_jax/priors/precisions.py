"""Products with a prior's precision matrix P, for moves that work site by site."""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.indexing import UNCHECKED
from mess_jax._base.nodes import pytree
from mess_jax._base.precision import dot
from mess_jax._sparse.operations import Matrix

# The number of power iterations for the largest eigenvalue of a dense n x n precision.
# They leave an error above 3% with a probability of about 1e-8 sqrt(n).
_POWER_STEPS = 600
# The number of iterations that tighten the bound on that eigenvalue for a sparse one.
_BOUND_STEPS = 20


class PrecisionOperator(abc.ABC):
    """A precision matrix P, held as a pytree, that multiplies flat vectors."""

    @abc.abstractmethod
    def times(self, vector: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def diagonal(self) -> jax.Array: ...

    @abc.abstractmethod
    def top_eigenvalue(self) -> jax.Array:
        """Return the largest eigenvalue of P, after P is scaled to a unit diagonal.

        The result is either an upper bound or an estimate that is at most 3% too low.
        """


@pytree
class DenseOperator(PrecisionOperator):
    matrix: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        return dot(self.matrix, vector)

    def diagonal(self) -> jax.Array:
        return jnp.diag(self.matrix)

    def top_eigenvalue(self) -> jax.Array:
        scale = jax.lax.rsqrt(self.diagonal())

        def power(_: int, vector: jax.Array) -> jax.Array:
            return scale * self.times(scale * vector / jnp.linalg.norm(vector))

        start = jax.random.normal(jax.random.key(0), scale.shape, scale.dtype)
        return jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power, start))


@pytree
class SparseOperator(PrecisionOperator):
    """A sparse precision, stored as its diagonal and its other entries in row order."""

    main: jax.Array
    rows: jax.Array
    columns: jax.Array
    values: jax.Array

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        """Copy a matrix's entries into JAX, so that products need no host callback."""
        structure, coefficients = matrix.structure, matrix.coefficients
        order = np.argsort(structure.rows, kind="stable")
        rows, columns = structure.rows[order], structure.columns[order]
        values = structure.values[order].astype(coefficients.dtype)
        entries, is_main = (
            values * coefficients[structure.terms[order]],
            rows == columns,
        )
        main = jax.ops.segment_sum(entries[is_main], rows[is_main], structure.size)
        others = jnp.asarray(rows[~is_main]), jnp.asarray(columns[~is_main])
        return cls(main, *others, entries[~is_main])

    def times(self, vector: jax.Array) -> jax.Array:
        products = self.values * vector.at[self.columns].get(**UNCHECKED)
        rows = (self.main * vector).at[self.rows]
        return rows.add(products, indices_are_sorted=True, **UNCHECKED)

    def diagonal(self) -> jax.Array:
        return self.main

    def top_eigenvalue(self) -> jax.Array:
        # Apply the Collatz-Wielandt bound to the matrix of absolute values. The bound
        # is tight on a grid.
        scale = jax.lax.rsqrt(self.main)
        absolute = dataclasses.replace(self, values=jnp.abs(self.values))

        def power(vector: jax.Array) -> jax.Array:
            return scale * absolute.times(scale * vector)

        ones = jnp.ones_like(scale)
        last = jax.lax.fori_loop(
            0, _BOUND_STEPS, lambda _, v: jnp.sqrt(v * power(v)), ones
        )
        return jnp.max(power(last) / last)


@pytree
class PeriodicOperator(PrecisionOperator):
    """The precision of a stationary field that fills a torus."""

    # The eigenvalues of the precision, in an array of the torus's shape.
    spectrum: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        shape = self.spectrum.shape
        half = self.spectrum[..., : shape[-1] // 2 + 1]
        waves = jnp.fft.rfftn(vector.reshape(shape))
        waves = jax.lax.complex(half * waves.real, half * waves.imag)
        return jnp.fft.irfftn(waves, shape).ravel()

    def diagonal(self) -> jax.Array:
        return jnp.full(self.spectrum.size, self.spectrum.mean())

    def top_eigenvalue(self) -> jax.Array:
        return self.spectrum.max() / self.spectrum.mean()
