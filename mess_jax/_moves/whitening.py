"""The latent part of a hierarchical model, whitened by an approximate posterior.

Gaussian pseudo-observations y of some functionals H f, with precisions S^2, stand in
for the likelihood; call their density t(f). With the prior's mean m and square root A,
W = S H A, B = I + W W', and z and u standard normal,

    f = m + A (z + W' B^-1 (S (y - H m) - W z - u))

is a draw from the prior times t. Holding z and u while the hyperparameters move then
suits weak and strong data alike. No matrix larger than B is formed here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import flatten
from mess_jax._base.trees import dot
from mess_jax.priors.base import Prior


class Observations(NamedTuple):
    rows: jax.Array  # H: the places of r entries, or an r x n matrix
    values: jax.Array  # y
    roots: jax.Array  # S

    def of(self, latent: jax.Array) -> jax.Array:
        """S H f."""
        return self.roots * (
            latent[self.rows] if self.rows.ndim == 1 else dot(self.rows, latent)
        )

    def residuals(self, latent: jax.Array) -> jax.Array:
        """Half its squared norm is -log t(f)."""
        return self.of(latent) - self.roots * self.values

    def spread(self, weights: jax.Array, like: jax.Array) -> jax.Array:
        """The transpose of `of`."""
        return jax.linear_transpose(self.of, like)(weights)[0]


class Whitening(NamedTuple):
    """All that depends on the hyperparameters. Its normals are z and then u."""

    prior: Prior
    seen: Observations
    cholesky: jax.Array  # of B

    @classmethod
    def of(cls, prior: Prior, seen: Observations) -> "Whitening":
        if seen.rows.ndim == 1:
            cov = prior.covariance_among(seen.rows)
        else:
            roots = jax.vmap(prior.whiten_gradient)(seen.rows)
            cov = dot(roots, roots.T)
        cov = jnp.outer(seen.roots, seen.roots) * cov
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

    def normals(self, latent: jax.Array, noise: jax.Array) -> jax.Array:
        """Turn `noise`, a draw of the normals, into one given f."""
        gap = latent - self.latent(noise)[0]
        return noise + jnp.append(self.prior.whiten(gap), -self.seen.of(gap))

    def _parts(self, normals: jax.Array) -> list[jax.Array]:
        return jnp.split(normals, [self.prior.white_size or 0])
