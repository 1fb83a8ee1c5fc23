"""The likelihood's derivatives as NumPy functions of flat vectors."""

import functools
from collections.abc import Callable

import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import BATCH, color, in_batches
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

USE_MOMENTS = "Use method='moments', which needs no derivatives."


class Derivatives:
    """The likelihood's derivatives. A gradient or Hessian product is one evaluation.

    For the field of a hierarchical model, `held` is that model's prior and its flat
    hyperparameters.
    """

    def __init__(
        self,
        program: Program,
        prior: Prior,
        counter: Counter,
        held: tuple[Prior, np.ndarray] | None = None,
    ) -> None:
        if program.likelihood.is_on_host:
            raise UnsuitedError(f"A host likelihood has no gradient. {USE_MOMENTS}")
        self.program, self.prior = program, prior
        self.mean = np.asarray(flatten(prior.mean))
        self._spend, self._held = counter.spend, held or (prior, None)
        with differentiating(
            "The Laplace fit needs the likelihood's gradient and Hessian, which JAX "
            f"cannot take. {USE_MOMENTS}"
        ):
            program.curvature.eval_shape(
                *self._held, self.mean, np.stack([self.mean] * BATCH)
            )

    def position(self, white: np.ndarray) -> np.ndarray:
        return self.mean + color(self.prior, white[None])[0]

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        self._spend(1)
        value, gradient = self.program.gradient(
            *self._held, position.astype(self.mean.dtype)
        )
        return float(value), np.asarray(gradient, float)

    def curvature_at(self, position: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a map that multiplies rows by minus the log-likelihood's Hessian."""
        products = functools.partial(
            self.program.curvature, *self._held, position.astype(self.mean.dtype)
        )

        def multiply(rows: np.ndarray) -> np.ndarray:
            self._spend(len(rows) + -len(rows) % BATCH)
            result = in_batches(products, rows, self.mean.dtype)
            if not np.isfinite(result).all():
                raise UnsuitedError(
                    "The likelihood's curvature is not finite where the optimiser "
                    f"stopped, as at a cusp or an edge. {USE_MOMENTS}"
                )
            return result

        return multiply
