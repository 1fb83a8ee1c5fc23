"""Learn a solver's outputs: a linear map, and a perceptron for what that misses."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mess_jax._fitting.training import BATCH, CHUNK, train
from mess_jax._methods.delayed_acceptance.network import Weights, perceptron

# The most principal components of the outputs that the emulator predicts.
_MAX_COEFFICIENTS = 128
# With more inputs than this, the perceptron sees only some directions of them.
_MAX_INPUTS = 100
# Those are the linear map's `_INFORMED` leading directions, and the prior's `_LEADING`
# ones.
_INFORMED, _LEADING = 32, 32
# The most solves that are held out to choose the best layers.
_HELD_OUT = 256
# The largest learning rate, and the number of steps over which the rate rises to it.
_RATE, _WARMUP = 5e-3, 50
_OPTIMIZER = optax.adamw(
    1.0, weight_decay=0.1, mask=lambda layers: [each.ndim == 2 for each in layers]
)


class Solves(NamedTuple):
    """Runs of a solver, with a row of inputs and a row of outputs for each."""

    inputs: np.ndarray
    outputs: np.ndarray


def fit_emulator(
    rng: np.random.Generator,
    solves: Solves,
    importance: np.ndarray,
    relevance: np.ndarray,
    num_steps: int,
) -> tuple[np.ndarray, ...]:
    """Fit the emulator's `Weights` to the solves. It is linear if `num_steps` is 0.

    `importance` is the cost of an error in each output, and `relevance` the expected
    size of each input's slope.
    """
    centre, spread = solves.inputs.mean(axis=0), solves.inputs.std(axis=0) + 1e-12
    inputs, offset = (solves.inputs - centre) / spread, np.median(solves.outputs, 0)
    weighed = (solves.outputs - offset) * importance
    sizes = np.linalg.norm(weighed, axis=1, keepdims=True) + 1e-30
    trust = np.minimum(2 * np.median(sizes) / sizes, 1)  # to downweight outliers
    some = (trust * weighed)[:: len(inputs) // 2048 + 1]
    rank = min(len(offset), _MAX_COEFFICIENTS)
    basis = np.linalg.svd(some, full_matrices=False)[2][:rank]
    basis = np.pad(basis, ((0, rank - len(basis)), (0, 0)))
    targets = weighed @ basis.T
    linear, bias = _regress(inputs, targets, trust, relevance)
    layers: list[np.ndarray] = []
    if num_steps:
        rest = targets - inputs @ linear - bias
        unit = np.median(np.linalg.norm(rest, axis=1)) + 1e-30
        view = _view(linear)
        layers = _train(rng, Solves(inputs @ view, rest / unit), num_steps)
        layers[0] = view @ layers[0]
        layers[-2:] = unit * layers[-2], unit * layers[-1]
    weights = linear, bias, basis / importance, offset, *layers
    return in_terms_of(weights, -centre / spread, np.diag(1 / spread))


def in_terms_of(
    weights: Weights, location: np.ndarray, matrix: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Rewrite the emulator for inputs b, where old inputs are location + b @ matrix."""
    moved = [np.asarray(each, float) for each in weights]
    for index in (0, 4)[: 1 + (len(moved) > 4)]:
        first, bias = moved[index : index + 2]
        moved[index : index + 2] = matrix @ first, bias + location @ first
    return tuple(x if i == 3 else x.astype(np.float32) for i, x in enumerate(moved))


def _regress(
    inputs: np.ndarray, targets: np.ndarray, trust: np.ndarray, relevance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and the intercept of a weighted ridge regression.

    The penalty is set by generalised cross-validation.
    """
    means = [np.average(x, 0, trust[:, 0] ** 2) for x in (inputs, targets)]
    design = trust * (inputs - means[0]) * relevance
    wanted = trust * (targets - means[1])
    squares, axes = np.linalg.eigh(design.T @ design)
    squares = np.maximum(squares, 1e-12 * squares[-1] + 1e-300)
    projected = axes.T @ (design.T @ wanted)
    explained = np.sum(projected**2, axis=1) / squares

    def score(penalty: float) -> float:
        kept = squares / (squares + penalty)
        error = max(np.sum(wanted**2) - explained @ (kept * (2 - kept)), 0)
        return error / max(len(inputs) - 1 - 1.2 * kept.sum(), 1e-9) ** 2

    penalty = min(squares[-1] * np.logspace(-9, 1, 21), key=score)
    linear = relevance[:, None] * (axes @ (projected / (squares + penalty)[:, None]))
    return linear, means[1] - means[0] @ linear


def _view(linear: np.ndarray) -> np.ndarray:
    """Return the matrix that projects the inputs to those that the perceptron sees.

    The inputs must be in the order of the prior's leading directions.
    """
    identity = np.eye(len(linear))
    if len(linear) <= _MAX_INPUTS:
        return identity
    informed = np.linalg.svd(linear, full_matrices=False)[0][:, :_INFORMED]
    return np.hstack([informed, 0.5 * identity[:, :_LEADING]])


def _train(
    rng: np.random.Generator, solves: Solves, num_steps: int
) -> list[np.ndarray]:
    """Train the perceptron, and return the layers that did best on held-out solves."""
    inputs, targets = (x.astype(np.float32) for x in solves)
    width = 48 if inputs.shape[1] <= 4 else 96 if inputs.shape[1] <= 16 else 192
    layers: list[np.ndarray] = []
    sizes = len(inputs.T), width, width, len(targets.T)
    for size, after in itertools.pairwise(sizes):
        layers += [rng.normal(0, size**-0.5, (size, after)), np.zeros(after)]
    layers[-2] *= 0
    order = rng.permutation(len(inputs))
    held, used = np.split(order, [min(_HELD_OUT, len(order) // 8)])
    held = np.resize(held, _HELD_OUT)
    steps = np.arange(num_steps - num_steps % -CHUNK)
    rates = _RATE * np.minimum((steps + 1) / _WARMUP, 1 - steps / len(steps))

    def chunks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for factors in rates.astype(np.float32).reshape(-1, CHUNK):
            rows = rng.choice(used, (CHUNK, BATCH))
            yield factors, inputs[rows], targets[rows]

    return train(_loss, _OPTIMIZER, layers, chunks(), (inputs[held], targets[held]))


def _loss(layers: Weights, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    """Return the mean norm of the error, since outliers would dominate its square."""
    errors = jax.vmap(lambda x: perceptron(layers, x))(inputs) - targets
    return jnp.mean(jnp.sqrt(jnp.sum(errors**2, axis=1) + 1e-6))
