"""A transport by a Laplace fit, in the directions that the data inform.

Among the prior's standard normals, a few are hyperparameters h, such as a noise level.
Given h, the others keep their prior outside the span of some orthonormal rows B (Cui et
al., 2014). Along each row they have the precision 1 + c and the mean b / (1 + c), where
c is called the curvature and b the shift. A noise level or a prior scale multiplies c
and b, and an intercept shifts b, so the fit follows h with no new factorisation.

B is stored whole, or as a small matrix times the Jacobian of the likelihood's readings.
In the second form, its memory is the square of the number of readings, however many
unknowns there are.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, is_concrete
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.migrations import Stored
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import dot, full_precision
from mess_jax._methods.paths.centred import MAX_LOG_RATIO
from mess_jax._moves.base import Model
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.readings import readings_of

# The largest error that is allowed in the log weight, from rows that are not quite
# orthonormal.
_MAX_ERROR = 0.03
# The number of random vectors with which that error is estimated.
_NUM_PROBES = 4
# Rows are made orthonormal again only if their squared lengths, in every direction, are
# within this factor of 1. Up to that factor the fit still helps.
_MAX_STRETCH = 4.0


class Jacobian(NamedTuple):
    """Products with a matrix and with its transpose. The default is the identity."""

    times: Callable[[Any], Any] = lambda vector: vector
    transposed: Callable[[Any], Any] = lambda vector: vector

    @classmethod
    def of_readings(
        cls, model: Model, anchor: Array, places: tuple[int, ...]
    ) -> "Jacobian":
        """Differentiate the readings in the prior's standard normals, at `anchor`.

        The normals at `places` are held fixed.
        """

        def read(white: jax.Array) -> jax.Array:
            white = _with_hyper(white, places, anchor[np.array(places, int)])
            position = model.unravel(model.prior.from_white(white))
            # Calling the likelihood itself bypasses any guard on it, which would depend
            # on the chain.
            return readings_of(model.likelihood, position)

        times = jax.linearize(read, anchor)[1]
        transposed = jax.linear_transpose(times, anchor)
        return cls(times, lambda readings: transposed(readings)[0])


@pytree
class LaplaceTransport(Transport, Stored):
    """A map from standard normals to a Laplace fit that follows the hyperparameters.

    The shapes below are for k hyperparameters, r rows of B, and n standard normals in
    all.
    """

    places: tuple[int, ...] = static()  # the indices of h among the normals
    centre: Array  # (k,), the mean of h, at which c and b are given
    axes: Any  # (k, k), steps of one standard deviation in h
    offset: Array  # (n,), the mean outside the rows' span
    basis: Any  # (r, n), or (r, readings) if there is an anchor
    anchor: Array | None  # (n,), the normals at which the readings are linearised
    curvatures: Array  # (r,), c
    shifts: Array  # (r,), b
    slopes: Array  # (k, r), the slopes of b in h, before its factor multiplies it
    log_slopes: Array  # (2, k), the slopes in h of the log factors of c and b

    def __str__(self) -> str:
        return f"around a Laplace fit of rank {len(self.basis)}"

    def at(self, hyper: Array, xp: ModuleType) -> Self:
        """Return the same fit, with its centre moved to other hyperparameters."""
        gap = hyper - self.centre
        with full_precision():
            logs, shifts = self.log_slopes @ gap, self.shifts + gap @ self.slopes
        factors = xp.exp(xp.clip(logs, -MAX_LOG_RATIO, MAX_LOG_RATIO))
        return dataclasses.replace(
            self,
            centre=hyper,
            curvatures=factors[0] * self.curvatures,
            shifts=factors[1] * shifts,
            slopes=factors[1] * self.slopes,
        )

    @property
    def scales(self) -> Array:
        return (1 + self.curvatures) ** -0.5

    @property
    def means(self) -> Array:
        return self.shifts / (1 + self.curvatures)

    def stretched(
        self,
        jacobian: Jacobian,
        vector: Array,
        factors: Array | float,
        shifts: Array | float = 0,
    ) -> Any:
        """Scale and then shift a vector along the rows."""
        with full_precision():
            changes = (factors - 1) * (self.basis @ jacobian.times(vector)) + shifts
            return vector + jacobian.transposed(changes @ self.basis)

    def forward(self, model: Model, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = self.at(self.centre + dot(z[np.array(self.places, int)], self.axes), jnp)
        white = self.stretched(self._jacobian(model), z, fit.scales, fit.means)
        white = _with_hyper(white + self.offset, self.places, fit.centre)
        log_volume = jnp.sum(jnp.log(fit.scales)) + jnp.linalg.slogdet(self.axes)[1]
        log_weight = jnp.sum((z - white) * (z + white)) / 2 + log_volume
        return model.prior.from_white(white), log_weight

    def inverse(self, model: Model, position: jax.Array, key: jax.Array) -> jax.Array:
        return self.from_normals(model, super().inverse(model, position, key))

    def from_normals(self, model: Model, white: jax.Array) -> jax.Array:
        """Return the z that gives these normals of the prior."""
        jacobian = self._jacobian(model)
        fit = self.at(white[np.array(self.places, int)], jnp)
        factors = 1 / fit.scales
        z = self.stretched(jacobian, white - self.offset, factors, -factors * fit.means)
        steps = jnp.linalg.solve(self.axes.T, fit.centre - self.centre)
        return _with_hyper(z, self.places, steps)

    def under(self, model: Model) -> Self:
        """Return the fit with rows that are orthonormal in this model, and so exact.

        Under a slightly different prior or forward map, the rows are made orthonormal
        again. Under a very different one they are dropped from the fit, as they also
        are if they need that repair within `jit`.
        """
        if self.anchor is None:
            return self
        try:
            with differentiating():  # this also catches a changed number of readings
                jacobian = self._jacobian(model)
                fit, is_exact = self, self._is_exact(jacobian)
        except UnsuitedError:
            names = "curvatures", "shifts", "slopes"
            rows = {name: getattr(self, name)[..., :0] for name in names}
            basis = self.anchor[None][:0]
            return dataclasses.replace(self, anchor=None, basis=basis, **rows)
        if is_concrete(is_exact) and not is_exact:
            fit = self._orthonormal(jacobian)
            is_exact = fit._is_exact(jacobian)
        basis, kept = (jnp.where(is_exact, x, 0) for x in (fit.basis, fit.curvatures))
        return dataclasses.replace(fit, basis=basis, curvatures=kept)

    def _products(self, jacobian: Jacobian, vectors: Array) -> jax.Array:
        """Multiply each of some vectors by B B'."""

        def product(vector: jax.Array) -> jax.Array:
            readings = jacobian.times(jacobian.transposed(dot(vector, self.basis)))
            return dot(self.basis, readings)

        return jax.lax.map(product, vectors)

    def _is_exact(self, jacobian: Jacobian) -> jax.Array:
        """Whether the rows B are near enough to orthonormal.

        The error is E = D (B B' - I) D, where the diagonal matrix D weights each row by
        how much the fit narrows it. E is measured by its products with random signs. To
        first order, the log volume is off by the trace of E, which biases the evidence.
        The norm of E bounds the noise in the estimate of that trace, and the other
        errors.
        """
        weights = jnp.sqrt(1 / self.scales - 1)[None]
        signs = np.random.default_rng(0).choice([-1, 1], (_NUM_PROBES, weights.size))
        signs = signs.astype(weights.dtype)
        errors = weights * (self._products(jacobian, weights * signs) - weights * signs)
        trace, square = (jnp.sum(x * errors) / _NUM_PROBES for x in (signs, errors))
        return (jnp.abs(trace) < _MAX_ERROR) & (square < _MAX_ERROR**2)

    def _orthonormal(self, jacobian: Jacobian) -> Self:
        """Return the fit with the nearest orthonormal rows, if they are near."""
        identity = np.eye(len(self.basis), dtype=self.basis.dtype)
        gram = np.nan_to_num(np.asarray(self._products(jacobian, identity), float))
        values, vectors = np.linalg.eigh(gram)
        if not 1 / _MAX_STRETCH < values[0] <= values[-1] < _MAX_STRETCH:
            return self
        basis = vectors / np.sqrt(values) @ vectors.T @ np.asarray(self.basis, float)
        return dataclasses.replace(self, basis=jnp.asarray(basis, self.basis.dtype))

    def _jacobian(self, model: Model) -> Jacobian:
        if self.anchor is None:
            return Jacobian()
        return Jacobian.of_readings(model, self.anchor, self.places)


def _with_hyper(white: jax.Array, places: tuple[int, ...], hyper: Array) -> jax.Array:
    return white.at[np.array(places, int)].set(hyper)
