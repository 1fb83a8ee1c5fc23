"""Find the posterior's mode with L-BFGS, in coordinates that whiten the prior."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize

from mess_jax._base.precision import stretched
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.subspace import Subspace, whiten
from mess_jax._moves.guarded import Reach

_MAX_ITERATIONS = 300
_GRADIENT_TOLERANCE = 1e-3
# The least and the most past steps that L-BFGS remembers. It needs one for each
# direction that the data inform, so it gets as many as `_MAX_NUMBERS` allows.
_MEMORIES = 10, 100
# The limit on the number of remembered steps times the dimension.
_MAX_NUMBERS = 2**21

# A function that returns its value at a point, and its gradient there.
Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]


def minimize(
    energy: Energy, start: np.ndarray, level: float, **limits: float
) -> scipy.optimize.OptimizeResult:
    """Minimise `energy` by SciPy's L-BFGS, which compiles nothing.

    `level` is the energy at the start, and `limits` are SciPy's options.
    """

    def finite(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        # Report an energy above the start's, so that the line search steps back.
        return level + abs(level) + 1, 0 * point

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
    """Return a mode of the posterior near `white`, and the log density there.

    The unknowns have a standard normal prior. The optimiser's steps are preconditioned
    by the symmetric linear map `scaled`, and stay within `reach`.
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


def descend(
    model: Derivatives, white: np.ndarray, subspace: Subspace, scales: np.ndarray
) -> np.ndarray:
    """Move the whitened position `white` towards a mode, and return the result.

    Steps along the subspace's directions are multiplied by `scales`.
    """

    def loglikelihood(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = model.value_and_gradient(model.position(white))
        return value, whiten(model.prior, gradient[None])[0]

    scaled = functools.partial(stretched, basis=subspace.whitened, factors=scales)
    return find_mode(loglikelihood, white, scaled, model.program.reach_around(white))[0]
