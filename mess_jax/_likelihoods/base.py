"""How the kernel asks a likelihood for the values at M angles."""

import abc
import dataclasses
from collections.abc import Callable

import jax

from mess_jax._arrays import LogDensityFn, PyTree, real_scalar, require_callable
from mess_jax._trees import map_rows

Curve = Callable[[jax.Array], PyTree]


class Likelihood(abc.ABC):
    """A log-likelihood that knows how to evaluate a round of proposals."""

    @property
    def forward_fn(self) -> Callable[[PyTree], PyTree] | None:
        """An affine map through which alone the likelihood sees a position.

        If there is one, the curves handed to `along` lie in its image.
        """
        return None

    @property
    def is_on_host(self) -> bool:
        """Whether Python evaluates it, while JAX waits."""
        return False

    @property
    def sharding(self) -> jax.sharding.Sharding | None:
        """Where a chain must live, if the likelihood chooses its own devices."""
        return None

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
        return map_rows(lambda offset: self(curve(offset)), offsets)


def as_likelihood(function: LogDensityFn) -> Likelihood:
    require_callable(function, "loglikelihood_fn")
    return function if isinstance(function, Likelihood) else Plain(function)
