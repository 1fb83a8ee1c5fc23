"""The result that every method of fitting returns, and a counter of its evaluations."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import cast
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.subspace import Subspace
from mess_jax._moves.reference import Law, Reference
from mess_jax.priors.base import Prior


class Fit(NamedTuple):
    """A fit to the posterior, which differs from the prior along a few directions.

    `mean` is a flat position. The rows of `functionals` are linear functionals of the
    position that are standard normal under the prior, and `scales` are their scales
    under the fit. `law` is their distribution, if that is a mixture or a flow.
    """

    mean: np.ndarray
    functionals: np.ndarray
    scales: np.ndarray
    warnings: tuple[str, ...] = ()
    law: Law | None = None

    def as_reference(self, prior: Prior, freedom: float | None = None) -> Reference:
        """Convert the fit to a `Reference` with `freedom` degrees of freedom.

        By default, its Student-t tails get lighter as the rank of the fit grows.
        """
        freedom = 4 + len(self.scales) if freedom is None else freedom
        arrays = jax.tree.map(lambda x: x.astype(prior.dtype), (*self[:3], self.law))
        mean, functionals, scales, law = cast(arrays, prior.dtype)
        tails = None if freedom == math.inf else int(freedom)
        return Reference(
            ravel_pytree(prior.mean)[1](mean), functionals, scales, tails, law
        )


class Counter:
    """Counts the evaluations of a fit, and stops it before it makes too many."""

    def __init__(
        self, allowance: float = math.inf, show: Callable[[int], None] = lambda _: None
    ) -> None:
        self.spent, self._allowance, self._show = 0, allowance, show
        self._lock = threading.Lock()  # since a fit may run on several threads

    @property
    def left(self) -> float:
        return self._allowance - self.spent

    def require_room(self, count: int) -> None:
        if count > self.left:
            raise UnsuitedError("It ran out of evaluations.")

    def spend(self, count: int) -> None:
        with self._lock:
            self.require_room(count)
            self.spent += count
            self._show(self.spent)


def complete_fit(
    prior: Prior,
    rng: np.random.Generator,
    mean: np.ndarray,
    white: np.ndarray,
    functional: np.ndarray,
    subspace: Subspace,
    scales: np.ndarray,
) -> Fit:
    """Make a `Fit`, with one more direction if its mean lies off the subspace.

    `white` is the mean in whitened coordinates. The added direction comes from
    `functional`, and keeps the prior's scale.
    """
    if np.linalg.norm(white - (subspace.whitened @ white) @ subspace.whitened) > 0.1:
        subspace = subspace.extended(prior, functional[None], floor=0.1)
    if not len(subspace.functionals):  # a reference has at least one direction
        subspace = subspace.extended(prior, rng.standard_normal((1, len(mean))), 0)
    scales = np.append(scales, np.ones(len(subspace.functionals) - len(scales)))
    return Fit(mean, subspace.functionals, scales)
