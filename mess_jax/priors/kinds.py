"""Classes of Gaussian priors, each with its own way to draw."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from mess_jax._base.arrays import PyTree, flatten, is_concrete, tree_size
from mess_jax._base.indexing import corner, pad_to
from mess_jax._base.labels import Labels
from mess_jax._base.mapping import varying_like
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import dot, full_precision
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure, beside
from mess_jax.priors import matrices, resolution
from mess_jax.priors.base import Prior, is_prior, log_size
from mess_jax.priors.precisions import DenseOperator, PeriodicOperator, SparseOperator

# The most iterations of conjugate gradients that `Circulant.whiten` may take.
_MAX_ITERATIONS = 1000
# Its preconditioner adds this fraction of the covariance's largest eigenvalue to every
# eigenvalue, and so treats all much smaller ones alike.
_RIDGE = 1e-5
# The relative residual above which `Circulant.whiten` returns NaN.
_MAX_RESIDUAL = 0.01


@pytree
class Diagonal(Prior):
    """A prior with independent entries, whose standard deviations are `scale`.

    With a scalar mean and a scalar scale, it fits a position of any shape.
    """

    mean: PyTree
    scale: jax.Array
    labels: Labels = static(default=None)

    is_field = False

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.scale, float), tree_size(self.mean))

    @property
    def white_size(self) -> int:
        return tree_size(self.mean)

    def color(self, white: jax.Array) -> jax.Array:
        return self.scale.astype(white.dtype) * white

    def whiten(self, draw: jax.Array) -> jax.Array:
        return jnp.where(self.scale == 0, 0, draw / self.scale.astype(draw.dtype))

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return flatten(self.mean), log_size(self.scale, white)

    def covariance_among(self, places: jax.Array) -> jax.Array:
        return jnp.diag(jnp.broadcast_to(self.scale, self.white_size)[places] ** 2)

    def precision(self) -> SparseOperator:
        main = jnp.broadcast_to(self.scale.astype(self.dtype) ** -2, self.white_size)
        none = jnp.zeros(0, jnp.int32)
        return SparseOperator(main, none, none, main[:0])

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        main, places = self.precision().main, np.arange(self.white_size)
        structure = Structure.of_entries(places, places, len(places))
        return Matrix(structure, main), jnp.log(main).sum()

    def blocks(self) -> list[Prior]:
        leaves = jax.tree.leaves(self.mean)
        ends = np.cumsum([leaf.size for leaf in leaves])
        scales = jnp.split(jnp.broadcast_to(self.scale, self.white_size), ends[:-1])
        return list(map(Diagonal, leaves, scales))

    def like(self, position: PyTree) -> Self:
        if self.scale.ndim == 0:
            return self._with_mean_like(position)
        return super().like(position)


def standard_normal(size: int, dtype: np.dtype) -> Prior:
    zeros: Any = np.zeros(size, dtype)
    return Diagonal(zeros, zeros.dtype.type(1))


@pytree
class Factor(Prior):
    """A prior with the covariance `factor @ factor.T`."""

    mean: PyTree
    factor: jax.Array
    labels: Labels = static(default=None)

    is_field = False

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return resolution.factor_deviations(self.factor)

    def precision(self) -> DenseOperator | None:
        return matrices.precision_of(self.factor, self.dtype)

    @property
    def white_size(self) -> int:
        return self.factor.shape[1]

    def color(self, white: jax.Array) -> jax.Array:
        # With the factor on the right, a batch of draws needs no transposing.
        return dot(white, self.factor.astype(white.dtype).T)


@pytree
class Precision(Prior):
    """A prior with the precision `cholesky @ cholesky.T`.

    The factor `cholesky` is lower triangular.
    """

    mean: PyTree
    cholesky: jax.Array
    labels: Labels = static(default=None)

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        def solve(white: np.ndarray) -> np.ndarray:
            factor = np.asarray(self.cholesky).astype(white.dtype)
            return scipy.linalg.solve_triangular(factor, white, trans="T", lower=True)

        return resolution.solved_deviations(solve, self.white_size, dtype)

    def precision(self) -> DenseOperator:
        xp: ModuleType = np if is_concrete(self.cholesky) else jnp
        factor = xp.asarray(self.cholesky, float)
        matrix = factor @ factor.T if xp is np else dot(factor, factor.T)
        return DenseOperator(jnp.asarray(matrix, self.dtype))

    @property
    def white_size(self) -> int:
        return self.cholesky.shape[0]

    def color(self, white: jax.Array) -> jax.Array:
        factor = self.cholesky.astype(white.dtype)
        return jax.scipy.linalg.solve_triangular(factor, white, trans="T", lower=True)

    def whiten(self, draw: jax.Array) -> jax.Array:
        return dot(draw, self.cholesky.astype(draw.dtype))


@pytree
class RandomWalk(Prior):
    """Gaussian random walks along the last axis, each with steps of one scale."""

    mean: jax.Array
    # The standard deviation of a step, for each walk.
    scale: jax.Array

    @property
    def white_size(self) -> int:
        return self.mean.size

    def color(self, white: jax.Array) -> jax.Array:
        return (self._scales * white.reshape(self.mean.shape).cumsum(-1)).ravel()

    def whiten(self, draw: jax.Array) -> jax.Array:
        steps = jnp.diff(draw.reshape(self.mean.shape), prepend=0)
        return (steps / self._scales).ravel()

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(white), log_size(self._scales.ravel(), white)

    @property
    def _scales(self) -> jax.Array:
        scales = self.scale.astype(self.dtype)[..., None]
        return jnp.broadcast_to(scales, self.mean.shape)


@pytree
class Circulant(Prior):
    """A stationary field on a grid, drawn as a corner of a periodic field on a torus.

    `shape` is the shape of the grid. `amplitudes` has the shape of the torus, and holds
    the square roots of the covariance's spectrum.
    """

    mean: PyTree
    amplitudes: jax.Array
    shape: tuple[int, ...] = static()

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        deviation = np.linalg.norm(np.asarray(self.amplitudes, float))
        return np.full(math.prod(self.shape), deviation)

    @property
    def white_size(self) -> int:
        return math.prod(self.amplitudes.shape)

    def color(self, white: jax.Array) -> jax.Array:
        # The Hartley transform, real plus imaginary part, diagonalises a symmetric
        # circulant matrix, so a draw needs a single real FFT. Each axis is cropped
        # before the next is transformed.
        amplitudes = self.amplitudes.astype(white.dtype)
        is_whole = self.shape[-1] > amplitudes.shape[-1] // 2 + 1
        transform = jnp.fft.fft if is_whole else jnp.fft.rfft
        field = transform(amplitudes * white.reshape(amplitudes.shape))
        field = field[..., : self.shape[-1]]
        for axis, size in enumerate(self.shape[:-1]):
            field = jnp.fft.fft(field, axis=axis)
            field = jax.lax.slice_in_dim(field, 0, size, axis=axis)
        return (field.real + field.imag).ravel()

    def precision(self) -> PeriodicOperator | None:
        if self.shape != self.amplitudes.shape:
            return None
        amplitudes = self.amplitudes.astype(self.dtype)
        return PeriodicOperator(amplitudes**-2 / self.white_size)

    def whiten(self, draw: jax.Array) -> jax.Array:
        """Whiten by conjugate gradients for least squares (Hestenes and Stiefel, 1952).

        The residual is weighted by the precision of the field on the whole torus. The
        result is NaN if `color` does not map it back to the draw, as when the draw is
        far rougher than the prior allows.
        """
        torus, size = self.amplitudes.shape, jnp.sum(draw**2)
        spectrum = self.amplitudes.astype(draw.dtype) ** 2
        precision = PeriodicOperator(1 / (spectrum / spectrum.max() + _RIDGE))
        goal = (10 * jnp.finfo(draw.dtype).eps) ** 2 * size

        def weighed(values: jax.Array) -> jax.Array:
            product = precision.times(pad_to(values.reshape(self.shape), torus).ravel())
            return product.reshape(torus)[corner(self.shape)].ravel()

        def iterate(carry: tuple) -> tuple:
            count, white, residual, direction, before = carry
            slope = self.whiten_gradient(weighed(residual))
            direction = slope + (square := jnp.sum(slope**2)) / before * direction
            change = self.color(direction)
            step = square / jnp.sum(change * weighed(change))
            moved = white + step * direction, residual - step * change
            return count + 1, *moved, direction, square

        zeros = varying_like(jnp.zeros(self.white_size, draw.dtype), draw, spectrum)
        _, white, *_ = jax.lax.while_loop(
            lambda x: (x[0] < _MAX_ITERATIONS) & (jnp.sum(x[2] ** 2) > goal),
            iterate,
            (0, zeros, draw, zeros, zeros[0] + 1),
        )
        error = jnp.sum((self.color(white) - draw) ** 2)
        return jnp.where(error <= _MAX_RESIDUAL**2 * size, white, jnp.nan)

    def covariance_among(self, places: jax.Array) -> jax.Array:
        by_lag = jnp.fft.fftn(self.amplitudes.astype(self.dtype) ** 2).real
        indices = jnp.unravel_index(places, self.shape)
        return by_lag[tuple(jnp.abs(each[:, None] - each[None]) for each in indices)]

    def on_torus(self) -> "Circulant":
        """Return the prior of the whole periodic field, with mean zero off the grid."""
        torus = self.amplitudes.shape
        mean = pad_to(flatten(self.mean).reshape(self.shape), torus)
        return Circulant(mean, self.amplitudes, torus)


@pytree
class Sampler(Prior):
    """A prior whose draws come from the user's function, which is held as a pytree."""

    mean: PyTree
    draw_fn: Callable[[jax.Array], PyTree]

    @property
    def white_size(self) -> None:
        return None

    def draw(self, rng_key: jax.Array) -> jax.Array:
        with full_precision():
            return flatten(self.draw_fn(rng_key)).astype(self.dtype)

    def signature(self, units: jax.Array) -> jax.Array:
        return self.draw(jax.random.key(0, impl="threefry2x32"))


@pytree
class Blocks(Prior):
    """A prior with independent blocks, given as a pytree of priors."""

    tree: PyTree

    @property
    def _blocks(self) -> list[Prior]:
        return jax.tree.leaves(self.tree, is_leaf=is_prior)

    @property
    def mean(self) -> PyTree:
        return jax.tree.map(lambda block: block.mean, self.tree, is_leaf=is_prior)

    @property
    def white_size(self) -> int | None:
        sizes = [block.white_size for block in self._blocks]
        return None if None in sizes else sum(filter(None, sizes))

    def _each(self, method: str, vector: jax.Array, is_white: bool = False) -> PyTree:
        """Apply each block's method to its part of a vector, and join the results.

        The vector is a flat position, or the standard normals if `is_white` is true.
        """
        sizes = [x.white_size if is_white else tree_size(x.mean) for x in self._blocks]
        parts = zip(self._blocks, jnp.split(vector, np.cumsum(sizes)[:-1]), strict=True)  # type: ignore[arg-type]
        found = [getattr(block, method)(part) for block, part in parts]
        return jax.tree.map(lambda *each: jnp.concatenate(each), *found)

    def color(self, white: jax.Array) -> jax.Array:
        return self._each("color", white, is_white=True)

    def draw(self, rng_key: jax.Array) -> jax.Array:
        keys = jax.random.split(rng_key, len(self._blocks))
        parts = zip(self._blocks, keys, strict=True)
        return jnp.concatenate([x.draw(key).astype(self.dtype) for x, key in parts])

    def whiten(self, draw: jax.Array) -> jax.Array:
        return self._each("whiten", draw)

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._each("white_moments", white, is_white=True)

    def covariance_among(self, places: jax.Array) -> jax.Array:
        total = jnp.zeros((len(places), len(places)), self.dtype)
        for block in self._blocks:
            own = jnp.clip(places, 0, tree_size(block.mean) - 1)
            is_inside = (own == places)[:, None] & (own == places)
            total += jnp.where(is_inside, block.covariance_among(own), 0)
            places = places - tree_size(block.mean)
        return total

    def sparse_precision(self) -> tuple[Matrix, Any]:
        parts, logs = zip(*(x.sparse_precision() for x in self._blocks), strict=True)
        coefficients = jnp.hstack([x.coefficients for x in parts], dtype=self.dtype)
        return Matrix(beside(*(x.structure for x in parts)), coefficients), sum(logs)

    def blocks(self) -> list[Prior]:
        return [part for block in self._blocks for part in block.blocks()]

    def signature(self, units: jax.Array) -> jax.Array:
        return self._each("signature", units)

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return np.concatenate([block.deviations(dtype) for block in self._blocks])

    def require_order(self, position: PyTree) -> None:
        jax.tree.map(
            lambda x, y: x.require_order(y), self.tree, position, is_leaf=is_prior
        )

    def like(self, position: PyTree) -> Self:
        structure: Any = jax.tree.structure(self.tree, is_leaf=is_prior)
        try:
            parts = structure.flatten_up_to(position)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Expected a position with the prior's blocks, {structure}, got "
                f"{jax.tree.structure(position)}. Give both the same keys."
            ) from error
        blocks = [b.like(part) for b, part in zip(self._blocks, parts, strict=True)]
        return dataclasses.replace(self, tree=structure.unflatten(blocks))


def gather_blocks(tree: PyTree, name: str) -> Prior:
    """Return one Gaussian prior made from a pytree of independent ones.

    `name` describes the pytree in error messages.
    """
    blocks = jax.tree.leaves(tree, is_leaf=is_prior)
    if not blocks or not all(map(is_prior, blocks)):
        kinds = sorted({type(block).__name__ for block in blocks})
        raise TypeError(
            f"Expected {name} to be an object from `mess_jax.priors` or a pytree of "
            f"them, got {kinds}. Make a prior of a matrix with `priors.dense`, or pass "
            "it as `cov=` instead."
        )
    if not all(block.is_gaussian for block in blocks):
        raise TypeError(
            f"Expected Gaussian priors in {name}, got a hierarchical one. Use one "
            "`priors.hierarchical` for the whole position, and put other blocks into "
            "its hyperprior or what its `prior_fn` returns."
        )
    return tree if is_prior(tree) else Blocks(tree)
