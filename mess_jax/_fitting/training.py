"""Train a small network, for a flow or an emulator, by stochastic gradient descent."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax

BATCH, CHUNK = 128, 100  # rows in a step, and steps in a compiled call

Loss = Callable[..., jax.Array]  # of the layers, and of arrays with a row for each case


def train(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    layers: Any,
    chunks: Iterable[tuple],
    held_out: tuple,
) -> Any:
    """Train, and return the layers that did best on the held-out rows, in float64.

    A chunk holds each step's factor of the learning rate, or None, and its batches.
    """
    layers = jax.tree.map(lambda x: x.astype(np.float32), layers)
    best = float(_call(loss, layers, *held_out)), layers
    state = _call(optimizer.init, layers)
    for chunk in chunks:
        layers, state = _descend(loss, optimizer.update, layers, state, chunk)
        level = float(_call(loss, layers, *held_out))
        best = (level, layers) if level < best[0] else best
    return jax.tree.map(lambda x: np.asarray(x, float), best[1])


@functools.partial(jax.jit, static_argnums=0)
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _descend(loss: Loss, update: Any, layers: Any, state: Any, chunk: tuple) -> tuple:
    def step(carry: tuple, batch: tuple) -> tuple[tuple, None]:
        (layers, state), (factor, *rows) = carry, batch
        updates, state = update(jax.grad(loss)(layers, *rows), state, layers)
        if factor is not None:
            updates = optax.tree.scale(factor, updates)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), chunk)[0]
