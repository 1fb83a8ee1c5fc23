"""Pseudo-observations from each term's mean slope and curvature under a Gaussian.

The Gaussian is the prior times those pseudo-observations. Their fixed point is the
variational one of Opper and Archambeau (2009). Its variances come from draws, so no
inverse is taken of a sparse matrix.
"""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import flatten
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.trees import dot
from mess_jax._fitting.approximations import Approximation
from mess_jax._fitting.conditional import FitAt
from mess_jax._fitting.newton import newton_step
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import color, white_size
from mess_jax._moves.base import Model
from mess_jax._moves.whitening import Observations, design_of, num_normals, whitening_of
from mess_jax.priors.hierarchy import hyperprior_of

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
_MAX_RESIDUAL = 30  # of a term's mean, in its pseudo-observation's deviations
_NUM_DRAWS = 8  # in a batch
_MAX_ROUNDS = 30  # of any iteration
_RADII, _MAX_TURNS = (
    (0.7, 0.2),
    10,
)  # of trust regions, in prior sds; of Newton's method
_SETTLED = 0.3  # the gain in the log posterior below which a search ends


class CurvatureApproximation(Approximation):
    """`state` has the predictor's mean and sd under the latest Gaussian, and draws."""

    method = "the terms' mean curvature"

    def __init__(self, model: Model, is_sparse: bool) -> None:
        self._model, self.is_sparse = model, is_sparse
        self._design = design_of(model).matrix
        size = self._design.shape[0]
        self.state = dict.fromkeys(["mean", "sd", "latent"], np.zeros(size))
        self._num_normals = num_normals(model, size, is_sparse)
        self._programs = [
            jit_for_a_few_calls(x, 1)
            for x in (self._fit, self._draws, self._log_evidence)
        ]

    def about(
        self, hyper: np.ndarray, counter: Counter
    ) -> tuple[Any, np.ndarray, FitAt]:
        self._settle(hyper, counter)
        for count in (2, 4):
            self._improve(hyper, counter, count)

        def fit_at(moved: np.ndarray) -> np.ndarray:
            return self._fitted(moved, self.state["mean"], counter)[0]

        return None, fit_at(hyper), fit_at

    def locate(self, counter: Counter) -> dict[str, Any]:
        """Return the approximate mode of h, and steps of one deviation from it.

        The search for h, by COBYQA (Ragonneau, 2022) and then Newton's method, takes
        turns with the fit of the field.
        """
        hyperprior = hyperprior_of(self._model.prior)
        mean, size = np.asarray(flatten(hyperprior.mean)), white_size(hyperprior)
        root = color(hyperprior, np.eye(size)) if size else np.zeros((0, 0))

        def log_evidence(white: np.ndarray) -> float:
            seen, _, _, gap = self._fitted(
                hyper := mean + white @ root, self.state["mean"], counter
            )
            return np.fmax(self._call(2, hyper, seen) + gap, -np.inf)

        log_weights = functools.partial(np.apply_along_axis, log_evidence, 1)
        self._settle(mean, counter)
        if not size:
            return {"mode": mean, "axes": root}
        row = np.zeros(size)
        for radius in _RADII:
            options = {"initial_tr_radius": radius, "final_tr_radius": radius / 10}
            row = scipy.optimize.minimize(
                lambda x: x @ x / 2 - log_evidence(x),
                row,
                method="COBYQA",
                options=options,
            ).x
            self._settle(mean + row @ root, counter)
        row, axes = row[None], np.eye(size)[None] / 30
        for index in range(_MAX_TURNS):
            row, axes, gain = newton_step(log_weights, row, axes, index % 2 == 1)
            if index > 2 and gain < _SETTLED:
                break
            self._settle(mean + row[0] @ root, counter)
        return {"mode": mean + row[0] @ root, "axes": axes[0] @ root}

    def _settle(self, hyper: np.ndarray, counter: Counter) -> None:
        for _ in range(_MAX_ROUNDS):
            if self._improve(hyper, counter, 1) < len(self.state["mean"]) / 100:
                return

    def _improve(self, hyper: np.ndarray, counter: Counter, num_batches: int) -> float:
        """Take a damped Newton step of the field. Returns its whole length, squared."""
        seen, slopes, level, _ = self._fitted(hyper, self.state["mean"], counter)
        squares, rng = [], np.random.default_rng(zlib.crc32(seen.tobytes()))
        for _ in range(num_batches):
            normals = rng.standard_normal((1 + _NUM_DRAWS, self._num_normals))
            normals[0] = 0
            latent = self._call(1, hyper, seen, normals)
            centre, *draws = latent @ self._design.T
            squares += [(draw - centre) ** 2 for draw in draws]
        if not np.isfinite(squares).all():
            raise UnsuitedError("The precision or the terms were not finite there.")
        step, sd = (
            centre - self.state["mean"],
            np.sqrt((self.state["sd"] ** 2 + np.mean(squares, 0)) / 2),
        )
        length = np.exp(2 * seen[1]) @ step**2
        # The step is halved until the terms are nearly as high as their parabola.
        for share in 0.5 ** np.arange(_MAX_ROUNDS):
            gain = (
                self._fitted(hyper, self.state["mean"] + share * step, counter)[2]
                - level
            )
            if gain > share * slopes @ step - 0.75 * share**2 * length - 1:
                break
        self.state = {
            "mean": self.state["mean"] + share * step,
            "sd": sd,
            "latent": latent[1:],
        }
        return length

    def _fitted(self, hyper: np.ndarray, mean: np.ndarray, counter: Counter) -> Any:
        counter.spend(len(_NODES))
        with differentiating("JAX cannot differentiate the terms twice."):
            return self._call(0, hyper, mean, self.state["sd"])

    def _call(self, index: int, *arrays: np.ndarray) -> Any:
        found = self._programs[index](
            *(x.astype(self._model.prior.dtype) for x in arrays)
        )
        return jax.tree.map(lambda x: np.asarray(x, float), found)

    def _fit(self, hyper: jax.Array, mean: jax.Array, sd: jax.Array) -> tuple:
        """Return the values and log root precisions, and means under the Gaussian.

        Those are of the slopes, the log-likelihood, and its excess over log t.
        """
        model = self._model

        def loglikelihood(predictor: jax.Array) -> jax.Array:
            if not model.likelihood.glm:
                return model.likelihood(model.unravel(jnp.append(hyper, predictor)))
            given = ravel_pytree(hyperprior_of(model.prior).mean)[1](hyper)
            image = predictor, None if model.prior.is_gaussian else given
            return model.likelihood.at(image).rounded

        def derivatives(node: jax.Array) -> tuple:
            point = (mean + node * sd,), (jnp.ones_like(mean),)
            (level, slopes), (_, bends) = jax.jvp(
                jax.value_and_grad(loglikelihood), *point
            )
            return level, slopes, -bends

        found = jax.lax.map(derivatives, _NODES.astype(mean.dtype))
        level, slopes, curvatures = (
            dot(jnp.asarray(_WEIGHTS, x.dtype), x) for x in found
        )
        least = (slopes / _MAX_RESIDUAL) ** 2 + 1e-12
        precisions = jnp.maximum(curvatures, least)
        seen = jnp.stack([mean + slopes / precisions, jnp.log(precisions) / 2])
        return (
            seen,
            slopes,
            level,
            level + jnp.sum(slopes**2 / precisions + precisions * sd**2) / 2,
        )

    def _whitening(self, hyper: jax.Array, seen: jax.Array) -> Any:
        observations = Observations(None, seen[0], jnp.exp(seen[1]))
        return whitening_of(self._model, hyper, observations, self.is_sparse)

    def _draws(
        self, hyper: jax.Array, seen: jax.Array, normals: jax.Array
    ) -> jax.Array:
        whitening = self._whitening(hyper, seen)
        return jax.lax.map(lambda z: whitening.latent(z)[0], normals)

    def _log_evidence(self, hyper: jax.Array, seen: jax.Array) -> jax.Array:
        return self._whitening(hyper, seen).log_evidence()
