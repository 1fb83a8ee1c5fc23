"""Particles on an emulator's posterior, in the prior's standard coordinates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.trees import vectorized
from mess_jax._fitting.emulator import in_terms_of
from mess_jax._fitting.preconditioner import estimate
from mess_jax._moves.emulator import Subchain, Weights, emulate

_ACCEPTANCE = 0.8
_TRAJECTORY, _MAX_LEAPFROGS = 3.0, 48  # in the preconditioner's units; and in steps
_INFORMED = 0.05  # the mean square of the slope along a direction that is fitted


class Preconditioner(NamedTuple):
    """Particles are ``location + (scales * b) @ rotation``, for b roughly standard."""

    location: np.ndarray
    scales: np.ndarray
    rotation: np.ndarray

    def adapt(self, weights: tuple) -> tuple[np.ndarray, ...]:
        return in_terms_of(weights, self.location, self.scales[:, None] * self.rotation)


class ParticleMover:
    """Moves all particles at once by HMC, and tunes the step size as it goes."""

    def __init__(
        self, rng: np.random.Generator, of_outputs: Callable, dtype: np.dtype
    ) -> None:
        self._rng, self._dtype, self.step_size = rng, dtype, 0.3

        def loglikelihood(weights: Weights, b: jax.Array) -> jax.Array:
            return of_outputs(emulate(weights, b))

        def run(
            weights: Weights,
            beta: jax.Array,
            subchain: Subchain,
            seed: int,
            starts: jax.Array,
        ) -> tuple:
            def one(key: jax.Array, start: jax.Array) -> tuple:
                return subchain.run(
                    lambda b: beta * loglikelihood(weights, b), key, start
                )

            keys = jax.random.split(jax.random.key(seed), len(starts))
            return vectorized(one)(keys, starts)

        def slopes(weights: Weights, rows: jax.Array) -> jax.Array:
            return vectorized(lambda b: jax.grad(loglikelihood, 1)(weights, b))(rows)

        def importance(outputs: jax.Array, signs: jax.Array) -> jax.Array:
            slopes, bends = jax.jvp(jax.grad(of_outputs), (outputs,), (signs,))
            return jnp.abs(bends) + slopes**2

        self._run, self._values = jax.jit(run), jax.jit(vectorized(of_outputs))
        self._slopes = jax.jit(slopes)
        self._importance = jax.jit(vectorized(importance))
        self._emulate = jax.jit(jax.vmap(emulate, (None, 0)))

    @property
    def num_leapfrogs(self) -> int:
        return min(math.ceil(_TRAJECTORY / self.step_size), _MAX_LEAPFROGS)

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """The log-likelihoods, with -inf for a failed solve."""
        values = np.asarray(self._values(self._cast(outputs)), float)
        return np.where(np.isfinite(values + outputs.sum(axis=1)), values, -np.inf)

    def outputs(self, weights: tuple, particles: np.ndarray) -> np.ndarray:
        return np.asarray(self._emulate(weights, self._cast(particles)), float)

    def importance(self, outputs: np.ndarray) -> np.ndarray:
        """How much an error in each output would change the log-likelihood."""
        signs = self._rng.choice([-1.0, 1.0], outputs.shape)
        squares = np.asarray(
            self._importance(*map(self._cast, (outputs, signs))), float
        )
        roots = np.sqrt(np.median(np.nan_to_num(squares, posinf=0), axis=0))
        return np.where(roots > 0, roots, 1e-3 / (outputs.std(axis=0) + 1e-30))

    def preconditioner(
        self, weights: tuple, beta: float, batches: list[np.ndarray]
    ) -> Preconditioner:
        """Apply nutpie's estimator in the likelihood-informed subspace.

        See Cui et al. (2014). Where the likelihood is flat, the result is the prior.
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
        weights: tuple,
        beta: float,
        preconditioner: Preconditioner,
        particles: np.ndarray,
        num_steps: int,
    ) -> np.ndarray:
        """Take `num_steps` steps of HMC, with the likelihood raised to `beta`."""
        b = self._cast(
            (particles - preconditioner.location)
            @ preconditioner.rotation.T
            / preconditioner.scales
        )
        shape = (
            self._cast(preconditioner.rotation @ preconditioner.location),
            self._cast(preconditioner.scales),
        )
        adapted = preconditioner.adapt(weights)
        for _ in range(num_steps):
            counts: Any = np.int32(self.num_leapfrogs), np.int32(1)
            subchain = Subchain(*shape, self._cast(self.step_size), *counts)
            seed = np.int32(self._rng.integers(2**31))
            b, _, rates = self._run(adapted, self._cast(beta), subchain, seed, b)
            change = math.exp(1.5 * (float(np.mean(np.asarray(rates))) - _ACCEPTANCE))
            self.step_size = float(np.clip(self.step_size * change, 1e-3, 1))
        return (
            preconditioner.location
            + (np.asarray(b, float) * preconditioner.scales) @ preconditioner.rotation
        )

    def _cast(self, array: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.asarray(array, self._dtype)
