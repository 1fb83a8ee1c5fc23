"""Find how far from its prior the data take a site.

The hyperbolic sine in a `Warped` site reaches any distance. But far out it bends a
straight ridge, such as that of an intercept and a slope, and can split the ridge into
modes. So its nearly linear part must be about as wide as the distance to the posterior.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import PyTree
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.mode import Energy, minimize

_SHARES = (0.0, 0.0, 0.0, 0.0, 1.0)  # the weight of `log_stretch` in each descent
# The most iterations of L-BFGS in one descent.
_MAX_ITERATIONS = 200
# The number of random probes of the curvature that set the units of a descent.
_NUM_PROBES = 16
# The first and the largest unit of a coordinate, in prior standard deviations.
_FIRST_UNIT, _MAX_UNIT = 0.01, 0.3
# Each descent starts this many units away from the last point, to get off the saddle
# that `log_stretch` makes at the prior's centre.
_NUDGE = 0.1


def far_position(
    loglikelihood: Callable[[PyTree], jax.Array],
    log_stretch: Callable[[PyTree], jax.Array | int],
    prior: Any,
) -> PyTree | None:
    """Return a point near the posterior mode, or None if there is no usable gradient.

    `log_stretch` is the log Jacobian of the sinh maps. The first descents leave it out,
    to avoid the false modes that it makes. The last descent includes it, so that a site
    whose mode is at the prior's centre moves out by about its posterior width.
    """

    def energy(white: jax.Array, share: jax.Array) -> tuple[jax.Array, PyTree]:
        position = ravel_pytree(prior.mean)[1](prior.from_white(white))
        level = loglikelihood(position) - (1 - share) * log_stretch(position)
        return jnp.sum(white**2) / 2 - level, position

    compiled = jit_for_a_few_calls(jax.value_and_grad(energy, has_aux=True))

    def evaluate(share: float, white: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = compiled(white.astype(prior.dtype), share)
        return float(value), np.asarray(gradient, float)

    white, rng = np.zeros(prior.num_normals), np.random.default_rng(0)
    try:
        with differentiating():
            if not np.isfinite(np.append(*evaluate(0.0, white))).all():
                return None
    except UnsuitedError:
        return None
    for share in _SHARES:
        white = _descend(functools.partial(evaluate, share), white, rng)
    return jax.device_get(compiled(white.astype(prior.dtype), 1.0)[0][1])


def _descend(energy: Energy, white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run L-BFGS from `white`, and return the better of its start and its end.

    The coordinates are first scaled to equal curvature, or the search would stall in
    float32.
    """
    (level, slope), units = energy(white), np.full(len(white), _FIRST_UNIT)
    for step in rng.standard_normal((_NUM_PROBES, len(white))):
        # Ruiz's equilibration of the Hessian, from differences of the gradient.
        bends = np.abs(units * (energy(white + units * step)[1] - slope))
        bends = np.clip(np.nan_to_num(bends, nan=np.inf), 0.1, 100)
        units = np.minimum(units / np.sqrt(bends), _MAX_UNIT)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(white + units * step)
        return value, units * gradient

    found = minimize(
        scaled, np.full(len(white), _NUDGE), level, maxiter=_MAX_ITERATIONS
    )
    return white + units * found.x if found.fun < level else white
