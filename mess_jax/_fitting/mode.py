"""Find the posterior's mode with L-BFGS, in coordinates that whiten the prior."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

from mess_jax._base.trees import select, stretched
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.subspace import BATCH, Subspace, whiten
from mess_jax._moves.base import Model
from mess_jax._moves.guarded import Reach
from mess_jax.priors.base import Prior

_MAX_ITERATIONS = 300
_GRADIENT_TOLERANCE = 1e-3
# L-BFGS needs a step in its memory for each informed direction, as far as they fit.
_MEMORIES, _MAX_NUMBERS = (10, 100), 2**21

Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]  # with its gradient
FlatLikelihood = Callable[[jax.Array], jax.Array]
# Improves a white position, with steps scaled along the directions of a subspace.
Descent = Callable[[np.ndarray, Subspace, np.ndarray], np.ndarray]


def minimize(
    energy: Energy, start: np.ndarray, level: float, **limits: float
) -> scipy.optimize.OptimizeResult:
    """Run SciPy's L-BFGS, which compiles nothing. `level` is the starting energy."""

    def finite(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return level + abs(level) + 1, 0 * point  # so that the search steps back

    options = {"ftol": 0} | limits
    return scipy.optimize.minimize(
        finite, start, jac=True, method="L-BFGS-B", options=options
    )


def find_mode(
    loglikelihood: Energy,
    white: np.ndarray,
    scaled: Callable[[np.ndarray], np.ndarray],
    reach: Reach,
) -> tuple[np.ndarray, float]:
    """Return a mode of standard normals near `white`, and its log density.

    Steps pass through the symmetric map `scaled`.
    """
    start = np.zeros_like(white)

    def energy(step: np.ndarray) -> tuple[float, np.ndarray]:
        if not reach.allows(point := white + scaled(step)):
            return np.nan, step
        value, gradient = loglikelihood(point)
        if not np.isfinite(gradient).all():
            return np.nan, step
        reach.note(point, height := value - point @ point / 2)
        return -height, scaled(point - gradient)

    memory = int(np.clip(_MAX_NUMBERS // len(white), *_MEMORIES))
    limits = {"maxiter": _MAX_ITERATIONS, "gtol": _GRADIENT_TOLERANCE, "maxcor": memory}
    level = np.nan_to_num(energy(start)[0], posinf=0)
    return white + scaled(minimize(energy, start, level, **limits).x), reach.best


def counted_descent(model: Derivatives) -> Descent:
    """Return a descent by SciPy's L-BFGS, whose evaluations the planner can count."""

    def loglikelihood(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = model.value_and_gradient(model.position(white))
        return value, whiten(model.prior, gradient[None])[0]

    def descend(
        white: np.ndarray, subspace: Subspace, scales: np.ndarray
    ) -> np.ndarray:
        scaled = functools.partial(stretched, basis=subspace.whitened, factors=scales)
        reach = model.program.reach_around(white)
        return find_mode(loglikelihood, white, scaled, reach)[0]

    return descend


def compiled_descent(model: Derivatives) -> Descent:
    """Return optax's L-BFGS, on whose exact result an unplanned run's draws depend."""
    likelihood, prior = model.program.likelihood, model.prior
    unravel = Model(likelihood, prior).unravel
    run = jax.jit(functools.partial(_descend, lambda flat: likelihood(unravel(flat))))

    def descend(
        white: np.ndarray, subspace: Subspace, scales: np.ndarray
    ) -> np.ndarray:
        # Padding to a power of two saves most recompiles.
        spare = max(BATCH, 1 << (len(scales) - 1).bit_length()) - len(scales)
        basis = np.pad(subspace.whitened, ((0, spare), (0, 0)))
        arrays = white, basis, np.pad(scales, (0, spare))
        cast = (array.astype(model.mean.dtype) for array in arrays)
        return np.asarray(run(prior, model.mean, *cast), float)

    return descend


def _descend(
    loglikelihood: FlatLikelihood,
    prior: Prior,
    mean: jax.Array,
    white: jax.Array,
    basis: jax.Array,
    scales: jax.Array,
) -> jax.Array:
    """Improve `white`, with steps scaled along the orthonormal rows of `basis`."""

    def moved(step: jax.Array) -> jax.Array:
        return white + step + ((scales - 1) * (basis @ step)) @ basis

    def energy(step: jax.Array) -> jax.Array:
        point = moved(step)
        value = jnp.sum(point**2) / 2 - loglikelihood(mean + prior.color(point))
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(white.dtype)

    solver = optax.lbfgs(
        linesearch=optax.scale_by_zoom_linesearch(40, initial_guess_strategy="one")
    )

    def iterate(carry: tuple) -> tuple:
        step, state, _ = carry
        value, gradient = optax.value_and_grad_from_state(energy)(step, state=state)
        update, state = solver.update(
            gradient, state, step, value=value, grad=gradient, value_fn=energy
        )
        has_improved = optax.tree.get(state, "value") < value
        slope = jnp.linalg.norm(optax.tree.get(state, "grad"))
        is_going = has_improved & (slope > _GRADIENT_TOLERANCE)
        is_going &= optax.tree.get(state, "count") < _MAX_ITERATIONS
        return select(has_improved, step + update, step), state, is_going

    start = jnp.zeros_like(white)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        step, *_ = jax.lax.while_loop(
            lambda carry: carry[2],
            iterate,
            (start, solver.init(start), jnp.array(True)),
        )
    return moved(step)
