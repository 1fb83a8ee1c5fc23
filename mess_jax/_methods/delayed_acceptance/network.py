"""A cheap model of a solver's outputs."""

from typing import Any

import jax
import jax.numpy as jnp

from mess_jax._base.precision import dot

# A linear map and its bias, a decoder and its offset, and then any layers of a
# perceptron, each as a matrix and a bias. All but the offset are float32.
Weights = tuple[Any, ...]


def perceptron(layers: Weights, inputs: jax.Array) -> jax.Array:
    hidden = dot(inputs, layers[0]) + layers[1]
    for matrix, bias in zip(layers[2::2], layers[3::2], strict=True):
        hidden = dot(jax.nn.silu(hidden), matrix) + bias
    return hidden


def emulate(weights: Weights, inputs: jax.Array) -> jax.Array:
    """Return the emulator's flat outputs for one vector of inputs."""
    (linear, bias, decoder, offset), layers = weights[:4], weights[4:]
    narrow = inputs.astype(jnp.float32)
    coefficients = dot(narrow, linear) + bias
    if layers:
        coefficients += perceptron(layers, narrow)
    return dot(coefficients, decoder).astype(inputs.dtype) + offset.astype(inputs.dtype)
