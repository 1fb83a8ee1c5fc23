"""A cheap model of a solver's outputs, and Hamiltonian steps on its posterior."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.trees import dot, select
from mess_jax._moves.hamiltonian import PathState, follow_path, kinetic_gain

# A linear map and its bias, a decoder and its offset, and then any layers of a
# perceptron, each as a matrix and a bias. All but the offset are float32.
Weights = tuple[jax.Array, ...]

JITTER = 0.3, 1.3  # of the step size, since the curvature varies from place to place


def perceptron(layers: Weights, inputs: jax.Array) -> jax.Array:
    hidden = dot(inputs, layers[0]) + layers[1]
    for matrix, bias in zip(layers[2::2], layers[3::2], strict=True):
        hidden = dot(jax.nn.silu(hidden), matrix) + bias
    return hidden


def emulate(weights: Weights, inputs: jax.Array) -> jax.Array:
    """The flat outputs for one vector of inputs."""
    (linear, bias, decoder, offset), layers = weights[:4], weights[4:]
    narrow = inputs.astype(jnp.float32)
    coefficients = dot(narrow, linear) + bias
    if layers:
        coefficients += perceptron(layers, narrow)
    return dot(coefficients, decoder).astype(inputs.dtype) + offset.astype(inputs.dtype)


class Subchain(NamedTuple):
    """HMC on coordinates b, in which the posterior is roughly standard.

    Under the prior, ``location + scales * b`` is standard normal.
    """

    location: jax.Array
    scales: jax.Array
    step_size: jax.Array
    num_leapfrogs: jax.Array
    num_steps: jax.Array
    jitter: tuple[float, float] = JITTER

    def shortened(self, uniform: jax.Array) -> "Subchain":
        """To a length that is log-uniform, down to one leapfrog, if `uniform` < 1.

        Where the emulator is too low, long subchains are all rejected. Short ones see
        much the same error at both ends, and lead a chain out.
        """
        whole = (self.num_steps * self.num_leapfrogs).astype(uniform.dtype)
        total = jnp.round(whole ** jnp.minimum(uniform, 1)).astype(jnp.int32)
        return self._replace(
            num_leapfrogs=jnp.minimum(total, self.num_leapfrogs),
            num_steps=jnp.maximum(total // self.num_leapfrogs, 1),
        )

    def run(
        self, loglikelihood: Callable, rng_key: jax.Array, start: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The end, its gain in log-likelihood, and the mean rate of acceptance.

        The steps are alike and reversible, so the whole is reversible too.
        """

        def logdensity(b: jax.Array) -> tuple[jax.Array, jax.Array]:
            value = loglikelihood(b).astype(b.dtype)
            return value - jnp.sum((self.location + self.scales * b) ** 2) / 2, value

        def step(index: jax.Array, carry: tuple) -> tuple:
            size_key, key = jax.random.split(jax.random.fold_in(rng_key, index))
            momentum_key, acceptance_key = jax.random.split(key)
            jitter = jax.random.uniform(size_key, (), start.dtype, *self.jitter)
            momentum = jax.random.normal(momentum_key, start.shape, start.dtype)
            before, after, _ = follow_path(
                logdensity,
                carry[0]._replace(momentum=momentum),
                jitter * self.step_size.astype(start.dtype),
                self.num_leapfrogs,
            )
            gain = after.logdensity - before.logdensity - kinetic_gain(before, after)
            acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
            is_accepted = jax.random.bernoulli(acceptance_key, acceptance)
            return select(is_accepted, after, before), carry[1] + acceptance

        zero = jnp.zeros((), start.dtype)
        blank = PathState(start, 0 * start, zero, 0 * start, zero)
        first, _, _ = follow_path(logdensity, blank, zero, jnp.int32(0), False)
        last, total = jax.lax.fori_loop(0, self.num_steps, step, (first, zero))
        rate = total / self.num_steps.astype(total.dtype)
        return last.position, last.found - first.found, rate
