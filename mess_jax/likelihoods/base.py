"""How the kernel asks a likelihood for the values at M angles."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from mess_jax._base.arrays import LogDensityFn, PyTree, real_scalar, require_callable
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.mapping import map_rows
from mess_jax._base.precision import users_precision
from mess_jax._base.value import Value

Method = TypeVar("Method")
Curve = Callable[[jax.Array], PyTree]


class Likelihood(abc.ABC):
    """A log-likelihood that knows how to evaluate a round of proposals."""

    # An affine map such that the likelihood depends only on a position's image. If
    # there is one, the points handed to the methods lie in its image.
    forward_fn: Any = None
    is_on_host: bool = False  # whether Python evaluates it, while JAX waits
    has_gradient: bool = True  # unless it is known that JAX cannot differentiate it
    num_workers: Any = 1  # the evaluations in Python that can be under way at once
    looks_ahead: Any = False  # whether idle workers evaluate the rounds that may follow
    simulator: Any = None  # the likelihood as a solver and a function of its outputs
    pointwise: Any = None  # the likelihood as a sum over the sites of a position
    glm: Any = None  # the likelihood as terms of a linear predictor
    sharding: Any = None  # where a chain must live, if the likelihood chooses devices

    def __call__(self, position: PyTree) -> jax.Array:
        """The log-likelihood of one position."""
        return self.at(position).rounded

    @abc.abstractmethod
    def at(self, point: PyTree) -> Value:
        """The value at one point."""

    @abc.abstractmethod
    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        """The value at `curve(offset)` for each of M offsets."""

    def ahead(
        self, curve: Curve, offsets: jax.Array, is_wanted: jax.Array
    ) -> tuple[Value, jax.Array]:
        """Run `along` on the wanted rows of offsets, and flag the rows it completed.

        Only the first row is sure to be needed, so only its errors are raised.
        """
        raise NotImplementedError

    def recall(self, point: PyTree, logdensity: jax.Array) -> Value:
        """Recover the full value at a point from the rounded part that a state kept."""
        return Value(logdensity)

    def with_columns(self, labels: tuple) -> "Likelihood":
        """Line any design up with the labels of the prior's arrays."""
        return self

    def check(self, draw: Callable[[], PyTree]) -> int:
        """Test the user's claims at positions from `draw`. Return the evaluations."""
        return 0


@dataclasses.dataclass(frozen=True)
class Plain(Likelihood):
    """An ordinary JAX function, under `vmap`."""

    function: LogDensityFn

    def at(self, point: PyTree) -> Value:
        with explaining_tracers(), users_precision():
            return Value(real_scalar(self.function(point), "the log-likelihood"))

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        return map_rows(lambda offset: self.at(curve(offset)), offsets)


class Posterior(abc.ABC):
    """A likelihood and a prior that a front end made of a model in its own terms."""

    likelihood: Likelihood
    prior: Any
    is_random: bool  # whether `constrain` uses its key
    is_invertible: bool  # whether `constrain` loses nothing of a position
    improper: list[str]  # the unknowns whose priors are not normalised
    # For each unknown, how many of its entries follow from its constraints.
    num_determined: dict[str, int]

    @abc.abstractmethod
    def constrain(self, position: PyTree, rng_key: jax.Array | None = None) -> PyTree:
        """Convert a position to the variables of the user's model."""

    @abc.abstractmethod
    def unconstrain(self, values: PyTree, has_chains: bool = False) -> PyTree:
        """Invert `constrain`, and refuse values at which no chain can start."""

    @abc.abstractmethod
    def log_constant(self) -> float:
        """Return the log constant that `likelihood` omits. Raise if it is undefined."""

    @abc.abstractmethod
    def observed_terms(self, values: PyTree) -> dict[str, jax.Array]:
        """The log-likelihood of each observation, given what `constrain` returned."""

    @abc.abstractmethod
    def held_at_edges(self, values: PyTree) -> dict[str, jax.Array]:
        """Flag the entries of one draw whose true values the dtype cannot hold."""

    @abc.abstractmethod
    def warnings(self, positions: PyTree, is_slow: bool) -> Iterator[str]:
        """Yield warnings about rows of positions; `is_slow` if the chains were slow."""


def unpack(function: Any, cov: Any, prior: PyTree) -> tuple[Likelihood, PyTree]:
    """The likelihood, and the `prior` argument that goes with it."""
    if not isinstance(function, Posterior):
        return as_likelihood(function), prior
    if cov is not None or prior is not None:
        raise ValueError(
            "Expected no `cov` or `prior` beside a model from `from_numpyro`, which "
            "has its own prior. Leave them out."
        )
    return function.likelihood, function.prior


def as_likelihood(function: LogDensityFn) -> Likelihood:
    require_callable(function, "loglikelihood_fn")
    if inspect.ismethod(function) and hasattr(function, "stands_for"):
        return as_likelihood(function.stands_for(function.__self__))
    return function if isinstance(function, Likelihood) else Plain(function)


def stands_for(make: Callable[[Any], LogDensityFn]) -> Callable[[Method], Method]:
    """Mark a method as the same function as the wrapper ``make(self)``."""

    def mark(method: Any) -> Any:
        method.stands_for = make
        return method

    return mark
