"""Fit a `LaplaceTransport`, by finding the modes of the field and of h in turn.

Here h stands for the hyperparameters, and b and c are as in `laplace_transport.py`. All
vectors are in terms of the prior's standard normals, in float64.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

from mess_jax._base.arrays import Array
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.precision import users_precision
from mess_jax._fitting.derivatives import Derivatives, from_normals
from mess_jax._fitting.mode import find_mode
from mess_jax._fitting.newton import FIRST_AXES, climb
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import BATCH
from mess_jax._methods.paths.laplace_transport import Jacobian, LaplaceTransport
from mess_jax._methods.references.laplace import informed_subspace
from mess_jax._moves.base import Model
from mess_jax._moves.transported import standard_prior
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

# A fit's basis is made anew if the root sum of squares of the curvatures that it leaves
# unexplained is above this.
_MAX_MISFIT = 1.0

# A function that multiplies rows by a matrix, such as the negative Hessian.
Multiply = Callable[[np.ndarray], np.ndarray]


class LaplaceFitter:
    """Fits a `LaplaceTransport`, one round at a time.

    `places` are the indices of h among the prior's standard normals. If `num_readings`
    is not 0, the fit's directions are combinations of the gradients of the likelihood's
    readings. Otherwise they are found from products with the Hessian.
    """

    def __init__(
        self, program: Program, prior: Prior, places: tuple[int, ...], num_readings: int
    ) -> None:
        self._program, self._prior = program, prior
        self._places, self._num_readings = list(places), num_readings
        self._standard, model = standard_prior(prior), Model(program.likelihood, prior)

        @functools.partial(jax.jit, static_argnums=0)
        def product(side: int, anchor: jax.Array, vector: jax.Array) -> jax.Array:
            with users_precision():
                return Jacobian.of_readings(model, anchor, places)[side](vector)

        self._product = product
        try:
            with differentiating():
                if num_readings:
                    vector = np.zeros(num_readings, prior.dtype)
                    product.eval_shape(1, self._standard.mean, vector)
        except UnsuitedError:  # a solver may allow only one mode of differentiation
            self._num_readings = 0

    def improve(
        self,
        rng: np.random.Generator,
        counter: Counter,
        fit: LaplaceTransport | None,
        whites: np.ndarray,
    ) -> tuple[LaplaceTransport, np.ndarray, np.ndarray]:
        """Return a better fit, the modes near the rows, and the modes' log densities.

        The modes are those of the field, with h held at the centre of `fit`. If there
        is no fit yet, h is held at its value in the first row of `whites`.
        """
        whole = self._prior, jax.tree_util.Partial(from_normals)
        self._model = Derivatives(self._program, self._standard, counter, whole)
        hyper: Any = fit.centre if fit else whites[0, self._places]
        at_hyper = functools.partial(self._loglikelihood, hyper)
        scaled, fields = self._scaled(fit), map(self._field, whites)
        found = self._program.for_each(
            lambda x: find_mode(at_hyper, x, scaled, self._program.reach_around(x)),
            fields,
        )
        modes, heights = map(np.array, zip(*found, strict=True))
        if not np.isfinite(heights.max()):
            raise UnsuitedError("The likelihood's gradient is not finite.")
        mode = modes[heights.argmax()]
        if not fit or self._misfit(rng, fit, mode) > _MAX_MISFIT:
            fit = self._new_fit(rng, counter, hyper, mode)
        fit = self._with_slopes(rng, fit, mode)
        if self._places:
            centre, axes = climb(functools.partial(self._log_evidence, fit), hyper)
            fit = dataclasses.replace(fit.at(centre, np), axes=axes)
        return fit, self._joined(hyper, modes), heights

    def _new_fit(
        self, rng: np.random.Generator, counter: Counter, hyper: Array, mode: np.ndarray
    ) -> LaplaceTransport:
        """Fit the directions and their curvatures. The means are fitted later."""
        multiply, anchor = self._curvature(hyper, mode), None
        if self._num_readings:
            jacobian = self._jacobian(anchor := self._joined(hyper, mode))
            basis, curvatures = self._among_readings(counter, jacobian, multiply)
        else:
            (_, basis), curvatures, _ = informed_subspace(rng, self._standard, multiply)
        basis, curvatures = basis[curvatures > 0], curvatures[curvatures > 0]
        rest: Any = None, basis, anchor, curvatures, *[None] * 3
        axes = FIRST_AXES * np.eye(len(hyper))
        return LaplaceTransport(tuple(self._places), hyper, axes, *rest)

    def _among_readings(
        self, counter: Counter, jacobian: Jacobian, multiply: Multiply
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Hessian's eigenpairs within the span of the Jacobian's rows.

        Rounding leaves the weak directions of a first pass only roughly orthonormal, so
        a second pass measures their products again.
        """

        def products(rows: np.ndarray, *maps: Multiply) -> np.ndarray:
            found = []
            for batch in np.split(rows, np.arange(BATCH, len(rows), BATCH)):
                counter.spend(len(batch))
                fields = np.array(list(map(jacobian.transposed, batch)))
                found.append([list(map(jacobian.times, x(fields))) for x in maps])
            matrices = np.concatenate(found, axis=1) @ rows.T
            if not np.isfinite(matrices).all():
                raise UnsuitedError("The readings' derivatives are not finite.")
            return (matrices + matrices.swapaxes(1, 2)) / 2

        (gram,) = products(np.eye(self._num_readings), np.asarray)
        if not (lengths := np.sqrt(np.diag(gram))).any():
            raise UnsuitedError("The readings' derivatives are zero.")
        lengths[lengths == 0] = 1  # the readings may be in any units
        squares, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        is_resolved = squares > 4 * np.finfo(self._prior.dtype).eps * squares[-1]
        rows = (vectors[:, is_resolved] / np.sqrt(squares[is_resolved])).T / lengths
        curvatures, vectors = scipy.linalg.eigh(*products(rows, multiply, np.asarray))
        return vectors.T @ rows, curvatures

    def _misfit(
        self, rng: np.random.Generator, fit: LaplaceTransport, mode: np.ndarray
    ) -> float:
        """Estimate the norm of H - I, for H the posterior's Hessian under the fit.

        H is the negative Hessian of the log posterior, in coordinates that whiten the
        fit.
        """
        scaled = self._scaled(fit)
        probes = self._field(rng.standard_normal((BATCH, len(mode))))
        steps = np.array(list(map(scaled, probes)))
        changes = map(scaled, steps + self._curvature(fit.centre, mode)(steps))
        return float(np.linalg.norm(list(changes) - probes)) / np.sqrt(BATCH)

    def _with_slopes(
        self, rng: np.random.Generator, fit: LaplaceTransport, mode: np.ndarray
    ) -> LaplaceTransport:
        """Return the fit with its means, and with the slopes of b and c in h.

        The means come from a Newton step, and the slopes from central differences.
        """
        jacobian, size = self._jacobian(fit.anchor), len(fit.centre)
        along = fit.basis @ jacobian.times(mode)

        def shifts_at(hyper: Array, factor: float) -> np.ndarray:
            gradient = self._loglikelihood(hyper, mode)[1]
            slopes = fit.basis @ jacobian.times(gradient)
            return slopes + factor * fit.curvatures * along

        shifts = shifts_at(fit.centre, 1)
        probes = rng.standard_normal((BATCH * bool(size), len(mode)))
        probes = np.array(list(map(self._scaled(fit), probes)))
        log_slopes, slopes = np.zeros((2, size)), np.zeros((size, len(shifts)))
        for index, step in enumerate(np.linalg.norm(fit.axes, axis=0)):
            ends = fit.centre + np.outer([step, -step], np.eye(size)[index])
            traces = [np.vdot(probes, self._curvature(x, mode)(probes)) for x in ends]
            ratio = _root_ratio(*traces)
            both = np.array([shifts_at(ends[0], ratio), shifts_at(ends[1], 1 / ratio)])
            # b grows as fast as c when the noise's precision changes, and half as fast
            # when the prior's variance does. The part of the change in b that such
            # growth does not explain is treated as a shift.
            growth = _root_ratio(*both @ (fit.scales**2 * shifts))
            growth = np.clip(growth, min(ratio, 1), max(ratio, 1))
            log_slopes[:, index] = np.log([ratio, growth]) / step
            slopes[index] = (both[0] / growth - both[1] * growth) / (2 * step)
        offset = fit.stretched(jacobian, mode, 0)
        return dataclasses.replace(
            fit, offset=offset, shifts=shifts, slopes=slopes, log_slopes=log_slopes
        )

    def _log_evidence(self, fit: LaplaceTransport, hyper: np.ndarray) -> float:
        """Approximate the log marginal likelihood of h by Laplace's method.

        See Tierney and Kadane (1986).
        """
        fit = fit.at(hyper, np)
        mean = fit.stretched(self._jacobian(fit.anchor), fit.offset, 1, fit.means)
        height = self._loglikelihood(hyper, mean)[0] - mean @ mean / 2
        return np.fmax(height + np.log(fit.scales).sum(), -np.inf)

    def _loglikelihood(
        self, hyper: Array, field: np.ndarray
    ) -> tuple[float, np.ndarray]:
        value, gradient = self._model.value_and_gradient(self._joined(hyper, field))
        return value, self._field(gradient)

    def _curvature(self, hyper: Array, field: np.ndarray) -> Multiply:
        """Return a function that multiplies rows by the field's negative Hessian."""
        multiply = self._model.curvature_at(self._joined(hyper, field))
        return lambda rows: self._field(multiply(self._field(rows)))

    def _scaled(
        self, fit: LaplaceTransport | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that applies the symmetric root of a fit's covariance."""
        if not fit:
            return np.asarray
        return functools.partial(
            fit.stretched, self._jacobian(fit.anchor), factors=fit.scales
        )

    def _jacobian(self, anchor: Array | None) -> Jacobian:
        if anchor is None:
            return Jacobian()
        dtype = self._prior.dtype
        held = jax.device_put(anchor.astype(dtype))

        def product(side: int, vector: np.ndarray) -> np.ndarray:
            return np.asarray(self._product(side, held, vector.astype(dtype)), float)

        return Jacobian(*(functools.partial(product, side) for side in range(2)))

    def _joined(self, hyper: Array | float, fields: np.ndarray) -> np.ndarray:
        """Return a copy of the normals, with their entries for h set to `hyper`."""
        whites = fields.copy()
        whites[..., self._places] = hyper
        return whites

    def _field(self, whites: np.ndarray) -> np.ndarray:
        """Return a copy of the normals, with their entries for h set to zero."""
        return self._joined(0, whites)


def _root_ratio(ahead: float | np.floating, behind: float | np.floating) -> float:
    """Return the factor by which a positive quantity grows in one step.

    The arguments are its values one step to either side. The result is 1 unless both
    are positive.
    """
    return np.sqrt(ahead / behind) if min(ahead, behind) > 0 else 1.0
