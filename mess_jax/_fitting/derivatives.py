"""The likelihood's derivatives as NumPy functions of flat vectors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mess_jax._base.arrays import flatten
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import BATCH, color, in_batches
from mess_jax._moves.base import Model
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

USE_MOMENTS = "Use method='moments', which needs no derivatives."
# The step of a finite difference of gradients, as a multiple of a direction that is
# about one prior standard deviation long.
_STEP = 1e-3


def after(held: np.ndarray | None, _: Model, x: jax.Array) -> jax.Array:
    """Return the flat position that has the fixed entries `held`, and then x."""
    return x if held is None else jnp.append(held, x)


def from_normals(model: Model, x: jax.Array) -> jax.Array:
    """Return the flat position to which the prior maps the standard normals x."""
    return model.prior.from_white(x)


class Derivatives:
    """The log-likelihood's gradient and Hessian products, on NumPy vectors.

    Each gradient and each Hessian product counts as one evaluation.

    The derivatives are taken with respect to unknowns whose prior is `prior`. If those
    unknowns are not the model's position, `whole` holds the model's own prior, and a
    `Partial` of `after` or `from_normals` that maps them to the position.
    """

    def __init__(
        self,
        program: Program,
        prior: Prior,
        counter: Counter,
        whole: tuple[Prior, Partial] | None = None,
    ) -> None:
        if not program.likelihood.has_gradient:
            raise UnsuitedError(
                f"A host likelihood has no gradient without `jac=True`. {USE_MOMENTS}"
            )
        self.program, self.prior = program, prior
        self.mean = np.asarray(flatten(prior.mean))
        self._spend, self._whole = counter.spend, whole or (prior, Partial(after, None))
        with differentiating(
            "The Laplace fit needs the likelihood's gradient, which JAX cannot take. "
            f"{USE_MOMENTS}"
        ):
            program.gradient.eval_shape(*self._whole, self.mean)

    def position(self, white: np.ndarray) -> np.ndarray:
        return self.mean + color(self.prior, white[None])[0]

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        self._spend(1)
        value, gradient = self.program.gradient(
            *self._whole, position.astype(self.mean.dtype)
        )
        return float(value), np.asarray(gradient, float)

    def curvature_at(self, position: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a map that multiplies rows by minus the log-likelihood's Hessian.

        Where JAX has no second derivatives, it takes differences of gradients.
        """
        x = position.astype(self.mean.dtype)
        products = functools.partial(self.program.curvature, *self._whole, x)
        if not self._has_hessian:
            gradient = self.value_and_gradient(x)[1]
            products = functools.partial(self._differences, x, gradient)

        def multiply(rows: np.ndarray) -> np.ndarray:
            self._spend(len(rows) + -len(rows) % BATCH)
            result = in_batches(
                products, rows, self.mean.dtype, BATCH, self.program.for_each
            )
            if not np.isfinite(result).all():
                raise UnsuitedError(
                    "The likelihood's curvature is not finite where the optimiser "
                    f"stopped, as at a cusp or an edge. {USE_MOMENTS}"
                )
            return result

        return multiply

    @functools.cached_property
    def _has_hessian(self) -> bool:
        rows = jax.ShapeDtypeStruct((BATCH, len(self.mean)), self.mean.dtype)
        try:
            with differentiating():
                self.program.curvature.eval_shape(*self._whole, self.mean, rows)
        except UnsuitedError:
            return False
        return True

    def _differences(
        self, x: np.ndarray, gradient: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        moved = self.program.gradients(*self._whole, x + _STEP * rows)
        return (gradient - np.asarray(moved)) / _STEP
