"""One sampler on one problem. Each run has a fresh process."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, eigsh

import mess_jax
from benchmarks import measure
from benchmarks.inverse.aquifer import Aquifer
from benchmarks.inverse.deblurring import Deblurring
from benchmarks.simulators import baselines
from mess_jax._base.precision import stretched
from mess_jax._base.trees import take

_RANK, _STEP = 100, 1e-5  # of the peer's Laplace fit, and of its differences


class Outcome(NamedTuple):
    ess: float
    calls: int  # in all
    calls_per_ess: float  # after the warm-up


def ours(kind: type[Aquifer], side: int, budget: int) -> Outcome:
    """It samples until the budget is spent, and so warns of that."""
    problem = kind(side)
    likelihood = mess_jax.likelihoods.host(problem, jac=True)
    options: Any = {"prior": problem.prior, "max_evaluations": budget, "thin": 1}
    result = mess_jax.sample(jax.random.key(0), likelihood, progress=False, **options)
    print(result.plan, flush=True)
    samples, shape = jax.device_get(result.samples), result.logdensity.shape
    watched = [problem.watched(take(samples, index)) for index in np.ndindex(shape)]
    ess = measure.worst_ess(
        np.dstack([np.reshape(watched, (*shape, -1)), result.logdensity])
    )
    return Outcome(ess, result.num_evaluations, result.info.num_rounds.sum() / ess)


def pcn(side: int, budget: int, is_fitted: bool) -> Outcome:
    """Around the prior, or around a Laplace fit, at a draw from which it starts."""
    problem, rng = Aquifer(side), np.random.default_rng(0)
    fitted = _laplace(problem, side**2)
    place = fitted if is_fitted else np.asarray

    def log_weight(z: np.ndarray) -> float:
        x = place(z)
        return problem(x)[0] + (z - x) @ (z + x) / 2

    start = rng.standard_normal(side**2)
    (draws,) = baselines.pcn(
        rng, log_weight, start if is_fitted else fitted(start), budget
    )
    rows = [np.append(problem.watched(x), problem(x)[0]) for x in map(place, draws)]
    ess = measure.worst_ess(np.array([rows]))
    return Outcome(ess, budget, 0.75 * budget / ess)


def _laplace(problem: Aquifer, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from standard normals to draws of the fit."""

    def energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem(x)
        return x @ x / 2 - value, x - gradient

    options = {"maxcor": _RANK, "ftol": 0, "gtol": 1e-2}
    mode = scipy.optimize.minimize(
        energy, np.zeros(size), jac=True, method="L-BFGS-B", options=options
    ).x
    gradient = problem(mode)[1]
    hessian = LinearOperator(
        (size, size),
        lambda x: (gradient - problem(mode + _STEP * x)[1]) / _STEP,
        dtype=float,
    )
    curvatures, axes = eigsh(
        hessian, min(_RANK, size // 2), which="LA", v0=mode, tol=1e-3
    )
    return lambda z: mode + stretched(z, axes.T, (1 + curvatures) ** -0.5)


def deblurring(side: int, count: int, num_samples: int) -> list[str]:
    """The cells of a row of the table. It runs in float32, which is JAX's default."""
    jax.config.update("jax_enable_x64", False)
    problem, began = Deblurring(side, count), time.process_time()
    mean, sd = problem.exact()
    middle, options = time.process_time(), {"prior": problem.prior, "plan": "auto"}
    with measure.sampling_warnings() as caught:
        result = mess_jax.sample(
            jax.random.key(0),
            problem.loglikelihood,
            num_samples=num_samples,
            transform=problem.watched,
            **options,
        )
    seconds = time.process_time() - middle, middle - began
    print(result.plan, *(x.message for x in caught), sep="\n", flush=True)
    errors = (np.asarray(result.samples) - mean) / sd
    moments = np.dstack([errors, errors**2 - 1])
    scores = (
        moments.mean(axis=(0, 1))
        / moments.std(axis=(0, 1))
        * measure.ess(moments) ** 0.5
    )
    ess = measure.worst_ess(errors)
    sweeps = result.logdensity.size * result.plan.thin / ess
    cells = (
        f"{ess:.0f}",
        f"{sweeps:.1f}",
        f"{np.abs(scores).max():.1f}",
        str(len(caught)),
    )
    return [*cells, f"{seconds[0]:.0f}", f"{seconds[1]:.1f}"]
