"""How the kernel asks a likelihood for the values at M angles."""

import abc
import dataclasses
from collections.abc import Callable

import jax

from mess_jax._arrays import LogDensityFn, PyTree, real_scalar, require_callable

Curve = Callable[[jax.Array], PyTree]


class Likelihood(abc.ABC):
    """A log-likelihood that knows how to evaluate a round of proposals."""

    @abc.abstractmethod
    def __call__(self, position: PyTree) -> jax.Array:
        """The log-likelihood of one position."""

    @abc.abstractmethod
    def along(self, curve: Curve, offsets: jax.Array) -> jax.Array:
        """The value at `curve(offset)` for each of M offsets."""


@dataclasses.dataclass(frozen=True)
class Plain(Likelihood):
    """An ordinary JAX function, under `vmap`."""

    function: LogDensityFn

    def __call__(self, position: PyTree) -> jax.Array:
        return real_scalar(self.function(position), "the log-likelihood")

    def along(self, curve: Curve, offsets: jax.Array) -> jax.Array:
        if len(offsets) == 1:
            return self(curve(offsets[0]))[None]
        return jax.vmap(lambda offset: self(curve(offset)))(offsets)


def as_likelihood(function: LogDensityFn) -> Likelihood:
    require_callable(function, "loglikelihood_fn")
    return function if isinstance(function, Likelihood) else Plain(function)
