"""The latent part of a model, whitened by an approximate posterior.

Gaussian pseudo-observations y of some functionals H f, with precisions S^2, stand in
for the likelihood; call their density t(f). A whitening maps standard normals to a draw
from the prior times t. Holding those while the hyperparameters move suits weak and
strong data alike. It factorises among the pseudo-observations, or else sparsely.
"""

import dataclasses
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
from mess_jax._sparse.structure import Structure, reused, with_readings
from mess_jax.likelihoods.predictor import Design
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import hyperprior_of


@pytree
class Observations:
    rows: Any  # H: the places of r entries, an r x n matrix, or None for the design
    values: jax.Array  # y
    roots: jax.Array  # S
    design: Any = static(default=None)

    def of(self, latent: jax.Array) -> jax.Array:
        """S H f."""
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
        """Half its squared norm is -log t(f)."""
        return self.of(latent) - self.roots * self.values

    def spread(self, weights: jax.Array, like: jax.Array) -> jax.Array:
        """The transpose of `of`."""
        return jax.linear_transpose(self.of, like)(weights)[0]


class Whitening(NamedTuple):
    """With the prior's mean m and square root A, W = S H A and B = I + W W',

        f = m + A (z + W' B^-1 (S (y - H m) - W z - u)).

    Its normals are z and then u. No matrix larger than B is formed.
    """

    prior: Prior
    seen: Observations
    cholesky: jax.Array  # of B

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

        f is a small difference of large terms where the prior is far wider than t. Its
        residuals are also known without that difference, which shows what was lost.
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
    """With the prior's mean m and precision Q, and Q + H' S^2 H = L L',

        f = m + L'^-1 (z + L^-1 H' S^2 (y - H m)),

    as in Rue and Held (2005). Its methods are those of `Whitening`.
    """

    mean: jax.Array
    seen: Observations
    precision: Matrix  # L L'
    shift: jax.Array  # of z
    parts: jax.Array  # of -2 log Z

    @classmethod
    def of(cls, prior: Prior, seen: Observations) -> "SparseWhitening":
        mean, (own, log_determinant) = flatten(prior.mean), prior.sparse_precision()
        structure = _with_design(own.structure, seen.design)
        precision = Matrix(structure, jnp.append(own.coefficients, seen.roots**2))
        shift = -precision.forward(seen.spread(seen.residuals(mean), mean))
        # These two sums of squares are least at the posterior mean, so its rounding
        # errors do not reach them.
        centre = precision.backward(shift)
        gaps = seen.residuals(mean + centre)
        squares = dot(centre, own.times(centre)), jnp.sum(gaps**2)
        parts = jnp.stack([precision.log_determinant(), -log_determinant, *squares])
        return cls(mean, seen, precision, shift, parts)

    def log_evidence(self) -> jax.Array:
        return -self.parts.sum() / 2

    def latent(self, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The rounding error is that of log Z, which the host computed in float64."""
        error = jnp.spacing(jnp.abs(self.parts).max()) / 2
        return self.mean + self.precision.backward(self.shift + normals), error

    def step_for(self, change: jax.Array) -> jax.Array:
        return self.precision.forward(self.precision.times(change))


def normals_given(
    whitening: Whitening | SparseWhitening, latent: jax.Array, noise: jax.Array
) -> jax.Array:
    """Turn `noise`, a draw of the whitening's normals, into one given the field."""
    return noise + whitening.step_for(latent - whitening.latent(noise)[0])


@reused
def _with_design(structure: Structure, design: Design) -> Structure:
    return with_readings(structure, design.matrix)


def whitening_of(
    model: Model, hyper: jax.Array, seen: Observations, is_sparse: bool
) -> Any:
    if seen.rows is None:
        seen = dataclasses.replace(seen, design=design_of(model))
    else:
        dtype = seen.roots.dtype if seen.rows.ndim == 2 else jnp.int32
        seen = dataclasses.replace(seen, rows=jnp.asarray(seen.rows, dtype))
    return (SparseWhitening if is_sparse else Whitening).of(model.prior.at(hyper), seen)


def num_normals(model: Any, num_observations: int, is_sparse: bool) -> int:
    if is_sparse:
        return design_of(model).matrix.shape[1]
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
