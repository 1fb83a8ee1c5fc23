"""Particles on an emulator's posterior, in the prior's standard coordinates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array
from mess_jax._base.mapping import vectorized
from mess_jax._methods.delayed_acceptance.fit import in_terms_of
from mess_jax._methods.delayed_acceptance.network import Weights, emulate
from mess_jax._methods.paths.move import HamiltonianMove
from mess_jax._methods.paths.preconditioner import estimate
from mess_jax._moves.base import Model, Step
from mess_jax.likelihoods.base import Plain
from mess_jax.priors.kinds import standard_normal

_ACCEPTANCE = 0.8  # the acceptance rate at which the tuning of the step size aims
_TRAJECTORY = 2.4  # the length of a path, in the preconditioner's units
_MAX_LEAPFROGS = 32  # the most for a path's `num_leapfrogs`
# The preconditioner is fitted in the directions along which the mean squared slope of
# the tempered log-likelihood is above this.
_INFORMED = 0.05


class Preconditioner(NamedTuple):
    """A Gaussian fit to the particles.

    Particles are ``location + (scales * b) @ rotation``, for roughly standard normal b.
    """

    location: np.ndarray
    scales: np.ndarray
    rotation: np.ndarray

    def adapt(self, weights: Weights) -> tuple[np.ndarray, ...]:
        """Return the weights of the same emulator, with b as its inputs."""
        return in_terms_of(weights, self.location, self.scales[:, None] * self.rotation)


class ParticleMover:
    """Moves all particles at once along paths, and tunes the step size as it goes."""

    def __init__(
        self,
        rng: np.random.Generator,
        of_outputs: Callable[[jax.Array], jax.Array],
        dtype: np.dtype,
    ) -> None:
        self._rng, self._dtype, self.step_size = rng, dtype, 0.3

        def loglikelihood(weights: Weights, particle: jax.Array) -> jax.Array:
            return of_outputs(emulate(weights, particle))

        def run(
            weights: Weights, beta: jax.Array, path: Step, seed: jax.Array, rows: Array
        ) -> tuple[jax.Array, jax.Array]:
            prior = standard_normal(rows.shape[1], dtype)
            model = Model(Plain(lambda x: beta * loglikelihood(weights, x)), prior)

            def one(key: jax.Array, start: jax.Array) -> tuple[jax.Array, Array]:
                end, report = path.by_key(model, path.begin(model, start, key), key)
                return end.point.position, report.info.is_accepted

            keys = jax.random.split(jax.random.key(seed), len(rows))
            return vectorized(one)(keys, rows)

        def slopes(weights: Weights, rows: jax.Array) -> jax.Array:
            return vectorized(lambda x: jax.grad(loglikelihood, 1)(weights, x))(rows)

        def importance(outputs: jax.Array, signs: jax.Array) -> jax.Array:
            slopes, bends = jax.jvp(jax.grad(of_outputs), (outputs,), (signs,))
            return jnp.abs(bends) + slopes**2

        self._run, self._values = jax.jit(run), jax.jit(vectorized(of_outputs))
        self._slopes = jax.jit(slopes)
        self._importance = jax.jit(vectorized(importance))
        self._emulate = jax.jit(jax.vmap(emulate, (None, 0)))

    def path(self, *fit: np.ndarray) -> HamiltonianMove:
        """Return a Hamiltonian path with the latest step size.

        `fit` holds the scales, directions and stretches of `HamiltonianMove`.
        """
        length = min(_TRAJECTORY / self.step_size, _MAX_LEAPFROGS)
        arrays = map(self._cast, (*fit, self.step_size, length))
        return HamiltonianMove(*arrays, step_jitter=0.5, fine_share=0.01)  # type: ignore[misc]

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each row of outputs, or -inf if it failed."""
        values = np.asarray(self._values(self._cast(outputs)), float)
        return np.where(np.isfinite(values + outputs.sum(axis=1)), values, -np.inf)

    def outputs(self, weights: Weights, particles: np.ndarray) -> np.ndarray:
        return np.asarray(self._emulate(weights, self._cast(particles)), float)

    def importance(self, outputs: np.ndarray) -> np.ndarray:
        """Estimate how much an error in each output would change the log-likelihood."""
        signs = self._rng.choice([-1.0, 1.0], outputs.shape)
        squares = np.asarray(self._importance(*map(self._cast, (outputs, signs))))
        roots = np.sqrt(np.median(np.nan_to_num(squares.astype(float), posinf=0), 0))
        return np.where(roots > 0, roots, 1e-3 / (outputs.std(axis=0) + 1e-30))

    def preconditioner(
        self, weights: Weights, beta: float, batches: list[np.ndarray]
    ) -> Preconditioner:
        """Fit a preconditioner to some batches of particles and their gradients.

        This applies nutpie's estimator in the likelihood-informed subspace of Cui et
        al. (2014). Where the likelihood is flat, the result is the prior.
        """
        found = [self._slopes(weights, self._cast(batch)) for batch in batches]
        particles, slopes = np.vstack(batches), beta * np.vstack(found, dtype=float)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-30
        slopes *= np.minimum(3 * np.median(sizes) / sizes, 1)
        squares, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
        count = int(np.clip(np.sum(squares > _INFORMED), 1, len(slopes) // 3))
        rest, informed = axes[:, :-count], axes[:, -count:]
        draws, scores = (
            (x - x.mean(axis=0)) @ informed for x in (particles, slopes - particles)
        )
        scales, turn = estimate(draws, scores, ridge=1e-12)
        return Preconditioner(
            particles.mean(axis=0) @ informed @ informed.T,
            np.append(scales, np.ones(rest.shape[1])),
            np.hstack([informed @ turn, rest]).T,
        )

    def move(
        self,
        weights: Weights,
        beta: float,
        fit: Preconditioner,
        rows: np.ndarray,
        count: int,
    ) -> np.ndarray:
        """Move the particles along `count` paths, at the inverse temperature `beta`."""
        rows, ones = self._cast(rows), np.ones_like(fit.scales)
        for _ in range(count):
            given = weights, self._cast(beta), self.path(ones, fit.rotation, fit.scales)
            rows, flags = self._run(*given, np.int32(self._rng.integers(2**31)), rows)
            change = math.exp(np.mean(np.asarray(flags)) - _ACCEPTANCE)
            self.step_size = float(np.clip(self.step_size * change, 1e-3, 1))
        return np.asarray(rows, float)

    def _cast(self, array: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.asarray(array, self._dtype)
