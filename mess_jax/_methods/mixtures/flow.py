"""Train a normalising flow on draws, by maximum likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mess_jax._fitting.training import BATCH, CHUNK, train
from mess_jax._methods.mixtures.fit import fit_mixture
from mess_jax._methods.mixtures.law import StudentMixture

# The number of coupling layers, and the number of hidden units in each.
_DEPTH, _WIDTH = 4, 16
_NUM_CHUNKS = 20
_OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(10.0),
    optax.adamw(
        optax.cosine_decay_schedule(1e-2, CHUNK * _NUM_CHUNKS), weight_decay=0.02
    ),
)


def fit_flow(rng: np.random.Generator, points: np.ndarray) -> StudentMixture:
    """Fit a location and a scale matrix, and then train coupling layers.

    The layers that do best on held-out draws are kept.
    """
    fit, rank = fit_mixture(rng, points, max_splits=0), points.shape[1]
    # In standard units, float32 is enough.
    standard = fit.inverse(points, np)[0][0].astype(np.float32)
    held, used = np.split(standard, [len(points) // 6])
    layers = (
        rng.normal(0, rank**-0.5, (_DEPTH, 1, rank, _WIDTH)),
        rng.standard_normal((_DEPTH, 1, _WIDTH)),
        np.zeros((_DEPTH, 1, _WIDTH, 2 * rank)),
        np.zeros((_DEPTH, 1, 2 * rank)),
    )
    batches = (rng.integers(len(used), size=(CHUNK, BATCH)) for _ in range(_NUM_CHUNKS))
    chunks = ((None, used[rows]) for rows in batches)
    return fit._replace(layers=train(_loss, _OPTIMIZER, layers, chunks, (held,)))


def _loss(layers: tuple[jax.Array, ...], points: jax.Array) -> jax.Array:
    identity = jnp.eye(points.shape[1], dtype=points.dtype)[None]
    zeros = 0 * identity[:, 0]
    flow = StudentMixture(zeros[:, 0], zeros, identity, identity, layers)
    return -jnp.mean(flow.logdensity(points, jnp))
