"""Train a normalising flow on draws, by maximum likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mess_jax._fitting.mixtures import fit_mixture
from mess_jax._moves.transport import Transport

_DEPTH, _WIDTH = 4, 16
_BATCH, _CHUNK, _NUM_CHUNKS = 128, 100, 20  # draws in a step; steps in a call; calls
_OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(10.0),
    optax.adamw(
        optax.cosine_decay_schedule(1e-2, _CHUNK * _NUM_CHUNKS), weight_decay=0.02
    ),
)


def fit_flow(rng: np.random.Generator, points: np.ndarray) -> Transport:
    """Coupling layers under a Gaussian fit: those that do best on held-out draws."""
    fit, rank = fit_mixture(rng, points, max_splits=0), points.shape[1]
    # In standard units, float32 is enough.
    standard = fit.inverse(points, np)[0][0].astype(np.float32)
    held, used = np.split(standard, [len(points) // 6])
    layers: Any = (
        rng.normal(0, rank**-0.5, (_DEPTH, 1, rank, _WIDTH)),
        rng.standard_normal((_DEPTH, 1, _WIDTH)),
        np.zeros((_DEPTH, 1, _WIDTH, 2 * rank)),
        np.zeros((_DEPTH, 1, 2 * rank)),
    )
    layers = tuple(x.astype(np.float32) for x in layers)
    best, state = (float(_held_out_loss(layers, held)), layers), _start(layers)
    for _ in range(_NUM_CHUNKS):
        batches = used[rng.integers(len(used), size=(_CHUNK, _BATCH))]
        layers, state = _descend(layers, state, batches)
        loss = float(_held_out_loss(layers, held))
        best = (loss, layers) if loss < best[0] else best
    return fit._replace(layers=tuple(np.asarray(x, float) for x in best[1]))


def _loss(layers: tuple, points: jax.Array) -> jax.Array:
    identity = jnp.eye(points.shape[1], dtype=points.dtype)[None]
    zeros = 0 * identity[:, 0]
    flow = Transport(zeros[:, 0], zeros, identity, identity, layers)
    return -jnp.mean(flow.logdensity(points, jnp))


_start, _held_out_loss = jax.jit(_OPTIMIZER.init), jax.jit(_loss)


@jax.jit
def _descend(layers: tuple, state: Any, batches: jax.Array) -> tuple[tuple, Any]:
    def step(carry: tuple, points: jax.Array) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = _OPTIMIZER.update(
            jax.grad(_loss)(layers, points), state, layers
        )
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), batches)[0]
