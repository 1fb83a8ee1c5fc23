"""The latent part f of a model, whitened by an approximate posterior.

Gaussian pseudo-observations y of some functionals H f, with precisions S^2, stand in
for the likelihood; call their density t(f). A whitening maps standard normals to a draw
from the prior times t. Holding those normals fixed while the hyperparameters move suits
weak and strong data alike. `Whitening` factorises a dense matrix with a row for each
pseudo-observation, and `SparseWhitening` factorises the field's sparse precision.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import flatten, tree_size
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import dot
from mess_jax._moves.base import Model
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.readings import Loaded, with_readings
from mess_jax._sparse.structure import Structure, reused
from mess_jax.likelihoods.predictor import Design
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks
from mess_jax.priors.kinds import Blocks, Factor, standard_normal

# The most columns of a factor that sparse algebra takes.
_MAX_LOADED = 512


@pytree
class Observations:
    """Gaussian pseudo-observations y of the functionals H f, with precisions S^2."""

    # H is given as the indices of r entries, as an r x n matrix, or as None, which
    # stands for `design`.
    rows: Any
    values: jax.Array  # y
    roots: jax.Array  # S
    design: Any = static(default=None)

    def of(self, latent: jax.Array) -> jax.Array:
        """Return S H f."""
        if self.rows is None:
            return self.roots * self.design(latent)
        is_sites = self.rows.ndim == 1
        return self.roots * (latent[self.rows] if is_sites else dot(self.rows, latent))

    def covariance(self, prior: Prior) -> jax.Array:
        """Return the covariance of H f under a prior."""
        if self.rows is None:
            places = np.unique(self.design.matrix.indices)
            product = jax.vmap(Design(self.design.matrix[:, places]))
            return product(product(prior.covariance_among(jnp.asarray(places))).T)
        if self.rows.ndim == 1:
            return prior.covariance_among(self.rows)
        roots = jax.vmap(prior.whiten_gradient)(self.rows)
        return dot(roots, roots.T)

    def residuals(self, latent: jax.Array) -> jax.Array:
        """Return S (H f - y), half of whose squared norm is -log t(f)."""
        return self.of(latent) - self.roots * self.values

    def spread(self, weights: jax.Array, like: jax.Array) -> jax.Array:
        """Return H' S times the weights, which is the transpose of `of`."""
        return jax.linear_transpose(self.of, like)(weights)[0]


class Whitening(NamedTuple):
    """A whitening that factorises a matrix with a row for each pseudo-observation.

    With the prior's mean m and square root A, W = S H A and B = I + W W',

        f = m + A (z + W' B^-1 (S (y - H m) - W z - u)).

    Its standard normals are z followed by u. No matrix larger than B is formed.
    """

    prior: Prior
    seen: Observations
    cholesky: jax.Array  # the Cholesky factor of B

    @classmethod
    def of(cls, prior: Prior, seen: Observations) -> "Whitening":
        cov = jnp.outer(seen.roots, seen.roots) * seen.covariance(prior)
        matrix = jnp.eye(len(cov), dtype=cov.dtype) + cov
        return cls(prior, seen, jax.lax.linalg.cholesky(matrix, symmetrize_input=False))

    def log_evidence(self) -> jax.Array:
        """Return log Z, the integral of the prior times t."""
        gap = self.seen.residuals(flatten(self.prior.mean))
        white = jax.scipy.linalg.solve_triangular(self.cholesky, gap, lower=True)
        return -jnp.sum(white**2) / 2 - jnp.sum(jnp.log(jnp.diag(self.cholesky)))

    def latent(self, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return f, and its largest rounding error in units of 1 / S.

        Where the prior is far wider than t, f is a small difference of large terms. Its
        residuals can also be computed without that difference, and comparing the two
        results shows how much was lost to rounding.
        """
        prior, seen, (z, u) = self.prior, self.seen, self._parts(normals)
        draw = prior.from_white(z)
        gaps = seen.residuals(draw) + u
        weights = jax.scipy.linalg.cho_solve((self.cholesky, True), gaps)
        latent = draw - prior.color(prior.whiten_gradient(seen.spread(weights, draw)))
        errors = jnp.abs(seen.residuals(latent) - (weights - u))
        return latent, jnp.max(errors / (1 + 0.01 * jnp.abs(u).max()))

    def step_for(self, change: jax.Array) -> jax.Array:
        """Return the shortest step of the normals that makes that change in f."""
        return jnp.append(self.prior.whiten(change), -self.seen.of(change))

    def _parts(self, normals: jax.Array) -> list[jax.Array]:
        return jnp.split(normals, [self.prior.white_size or 0])


class SparseWhitening(NamedTuple):
    """A whitening that factorises the sparse precision of the approximate posterior.

    With the prior's mean m and precision Q, and Q + H' S^2 H = L L',

        f = m + L'^-1 (z + L^-1 H' S^2 (y - H m)),

    as in Rue and Held (2005). Its methods are those of `Whitening`.

    A block of the prior that is given by a factor may have no precision. Its standard
    normals take its place among the unknowns, as in `_sparse/readings.py`.
    """

    mean: jax.Array
    seen: Observations
    precision: Matrix  # L L'
    shift: jax.Array  # what is added to z in the formula above
    parts: jax.Array  # four numbers whose sum is -2 log Z
    loadings: "_Loadings"

    @classmethod
    def of(cls, prior: Prior, seen: Observations) -> "SparseWhitening":
        mean, (loadings, reduced) = flatten(prior.mean), _Loadings.of(prior)
        own, log_determinant = reduced.sparse_precision()
        structure = _with_design(own.structure, seen.design, loadings.blocks)
        given = own.coefficients, seen.roots**2, *map(jnp.ravel, loadings.factors)
        precision = Matrix(structure, jnp.hstack(given))
        slopes = seen.spread(seen.residuals(mean), mean)
        shift = -precision.forward(loadings.each(slopes, lambda f, x: dot(x, f)))
        # The total of these two sums of squares is least at the posterior mean, so
        # rounding errors in that mean hardly change it.
        centre = precision.backward(shift)
        gaps = seen.residuals(mean + loadings.times(centre))
        squares = dot(centre, own.times(centre)), jnp.sum(gaps**2)
        parts = jnp.stack([precision.log_determinant(), -log_determinant, *squares])
        return cls(mean, seen, precision, shift, parts, loadings)

    def log_evidence(self) -> jax.Array:
        return -self.parts.sum() / 2

    def latent(self, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return f, and the error from rounding log Z.

        The host computed the factorisation in float64, so that error stands for the
        rounding error of the whole.
        """
        error = jnp.spacing(jnp.abs(self.parts).max()) / 2
        unknowns = self.precision.backward(self.shift + normals)
        return self.mean + self.loadings.times(unknowns), error

    def step_for(self, change: jax.Array) -> jax.Array:
        change = self.loadings.each(change, lambda f, x: jnp.linalg.lstsq(f, x)[0])
        return self.precision.forward(self.precision.times(change))


@pytree
class _Loadings:
    """The factors that map the unknowns of a sparse whitening to the field."""

    factors: tuple[jax.Array, ...]
    blocks: tuple[Loaded, ...] = static()

    @classmethod
    def of(cls, prior: Prior) -> tuple["_Loadings", Prior]:
        """Return the loadings of a prior, and the prior of the unknowns."""
        factors, blocks, parts, first = [], [], prior.blocks(), 0
        for index, part in enumerate(parts):
            if isinstance(part, Factor) and _is_loaded(part):
                factors.append(part.factor.astype(prior.dtype))
                blocks.append(Loaded(first, *part.factor.shape))
                parts[index] = standard_normal(part.white_size, prior.dtype)
            first += tree_size(part.mean)
        return cls(tuple(factors), tuple(blocks)), Blocks(parts) if blocks else prior

    def times(self, unknowns: jax.Array) -> jax.Array:
        for factor, (first, _, rank) in zip(self.factors, self.blocks, strict=True):
            before, own, after = jnp.split(unknowns, [first, first + rank])
            unknowns = jnp.hstack([before, dot(factor, own), after])
        return unknowns

    def each(
        self, field: jax.Array, reduce: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> jax.Array:
        """Replace each block's part of the field by ``reduce(factor, part)``."""
        pairs = list(zip(self.factors, self.blocks, strict=True))
        for factor, (first, count, _) in reversed(pairs):
            before, own, after = jnp.split(field, [first, first + count])
            field = jnp.hstack([before, reduce(factor, own), after])
        return field


def _is_loaded(block: Prior) -> bool:
    """Whether the block is a factor with fewer columns than rows, and not too many."""
    most = min(tree_size(block.mean) - 1, _MAX_LOADED)
    return isinstance(block, Factor) and block.white_size <= most


def normals_given(
    whitening: Whitening | SparseWhitening, latent: jax.Array, noise: jax.Array
) -> jax.Array:
    """Turn `noise`, a draw of the whitening's normals, into a draw given the field."""
    return noise + whitening.step_for(latent - whitening.latent(noise)[0])


@reused
def _with_design(
    structure: Structure, design: Design, blocks: tuple[Loaded, ...]
) -> Structure:
    return with_readings(structure, design.matrix, blocks)


def whitening_of(
    model: Model, hyper: jax.Array, seen: Observations, is_sparse: bool
) -> Whitening | SparseWhitening:
    """Return the whitening of the field at these flat hyperparameters."""
    if seen.rows is None:
        seen = dataclasses.replace(seen, design=design_of(model))
    else:
        dtype = seen.roots.dtype if seen.rows.ndim == 2 else jnp.int32
        seen = dataclasses.replace(seen, rows=jnp.asarray(seen.rows, dtype))
    return (SparseWhitening if is_sparse else Whitening).of(model.prior.at(hyper), seen)


def num_normals(model: Any, num_observations: int, is_sparse: bool) -> int:
    """Count the standard normals that a whitening takes."""
    if is_sparse:
        blocks = latent_blocks(model.prior)
        return sum(
            x.white_size or 0 if _is_loaded(x) else tree_size(x.mean) for x in blocks
        )
    return (model.prior.white_size or model.prior.num_latent) + num_observations


def design_of(model: Model) -> Design:
    """Return the likelihood's design, or else one that reads each latent entry."""
    if glm := model.likelihood.glm:
        return glm.design
    prior = model.prior
    return _identity(tree_size(prior.mean) - tree_size(hyperprior_of(prior).mean))


@reused
def _identity(size: int) -> Design:
    return Design(scipy.sparse.eye_array(size))
