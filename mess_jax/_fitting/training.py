"""Train a small network, for a flow or an emulator, by stochastic gradient descent."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
import optax

from mess_jax._base.arrays import Array, PyTree

# The number of rows in one step of gradient descent.
BATCH = 128
# The number of steps in one chunk, which is one call of compiled code.
CHUNK = 100

# A loss takes the network's layers, and then arrays with a row for each training case.
Loss = Callable[..., jax.Array]


def train(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    layers: PyTree,
    chunks: Iterable[tuple[Array | None, ...]],
    held_out: tuple[Array, ...],
) -> PyTree:
    """Train, and return the layers that did best on the held-out rows, in float64.

    The first item of a chunk holds a factor of the learning rate for each step, or is
    None. The other items are the loss's arrays, with a batch for each step. The
    held-out loss is computed after each chunk.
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
def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _descend(
    loss: Loss,
    update: optax.TransformUpdateFn,
    layers: PyTree,
    state: optax.OptState,
    chunk: tuple[Array | None, ...],
) -> tuple[PyTree, optax.OptState]:
    def step(
        carry: tuple[PyTree, optax.OptState], batch: tuple[Array | None, ...]
    ) -> tuple[tuple[PyTree, optax.OptState], None]:
        (layers, state), (factor, *rows) = carry, batch
        updates, state = update(jax.grad(loss)(layers, *rows), state, layers)
        if factor is not None:
            updates = optax.tree.scale(factor, updates)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), chunk)[0]
