"""The interface through which the kernel evaluates a likelihood at M proposals."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from mess_jax._base.arrays import LogDensityFn, PyTree, real_scalar, require_callable
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.labels import Labels
from mess_jax._base.mapping import map_rows
from mess_jax._base.precision import users_precision
from mess_jax._base.value import Value

Method = TypeVar("Method")
# A function from an offset, such as an angle on an ellipse, to the point there.
Curve = Callable[[jax.Array], PyTree]


class Likelihood(abc.ABC):
    """A log-likelihood that knows how to evaluate a round of proposals."""

    # Subclasses override the attributes of type `Any` with read-only properties, which
    # a type checker would refuse for a more exact type.

    # An affine map such that the likelihood depends on a position only through its
    # image, or None. If there is a map, the points that the methods take are images
    # under it. Only `__call__` and `check` still deal in positions.
    forward_fn: Any = None
    # Whether Python evaluates the likelihood, while JAX waits.
    is_on_host: bool = False
    # False if it is known that JAX cannot differentiate the likelihood.
    has_gradient: bool = True
    # The number of evaluations in Python that can run at once.
    num_workers: Any = 1
    # Whether an executor runs those evaluations.
    has_pool: Any = False
    # The likelihood as a `Simulator` (a solver and a function of its outputs), or None.
    simulator: Any = None
    # The likelihood as a `Pointwise` (a sum of one term for each site), or None.
    pointwise: Any = None
    # The likelihood as a `Glm` (a sum of terms of a linear predictor), or None.
    glm: Any = None
    # The sharding that a chain's arrays must have if the likelihood chooses the
    # devices, or None.
    sharding: Any = None

    def __call__(self, position: PyTree) -> jax.Array:
        """Return the log-likelihood of one position."""
        return self.at(position).rounded

    @abc.abstractmethod
    def at(self, point: PyTree) -> Value:
        """Return the log-likelihood at one point."""

    @abc.abstractmethod
    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        """Return the log-likelihood at `curve(offset)` for each of M offsets."""

    def recall(self, point: PyTree, logdensity: jax.Array) -> Value:
        """Recover the full value at a point from the rounded part that a state kept."""
        return Value(logdensity)

    def with_columns(self, labels: tuple[Labels, ...]) -> "Likelihood":
        """Return the likelihood with any design's columns in the order of `labels`.

        `labels` holds the labels of each of the prior's latent arrays.
        """
        return self

    def check(self, draw: Callable[[], PyTree]) -> int:
        """Test what the user declared about the likelihood, at positions from `draw`.

        Return the number of evaluations that the test took.
        """
        return 0


@dataclasses.dataclass(frozen=True)
class Plain(Likelihood):
    """A log-likelihood that is an ordinary JAX function, vectorised by `vmap`."""

    function: LogDensityFn

    def at(self, point: PyTree) -> Value:
        with explaining_tracers(), users_precision():
            return Value(real_scalar(self.function(point), "the log-likelihood"))

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        return map_rows(lambda offset: self.at(curve(offset)), offsets)


class Posterior(abc.ABC):
    """A likelihood and a prior that a front end, such as `from_numpyro`, has built.

    The methods translate between the sampler's positions and the variables of the
    user's model.
    """

    likelihood: Likelihood
    prior: Any
    # Whether `constrain` uses its random key.
    is_random: bool
    # Whether a position can be recovered from what `constrain` returns.
    is_invertible: bool
    # The names of the unknowns whose priors are improper.
    improper: Sequence[str]
    # The user's own `Glm`, which takes what `constrain` returns, or None.
    glm: Any = None
    # For each unknown, the number of its entries that its constraints determine.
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
        """Return each observation's log-likelihood, given the result of `constrain`."""

    @abc.abstractmethod
    def held_at_edges(self, values: PyTree) -> dict[str, jax.Array]:
        """Flag the entries of one draw whose true values the dtype cannot hold."""

    @abc.abstractmethod
    def warnings(self, positions: PyTree, is_slow: bool) -> Iterator[str]:
        """Yield warnings about the draws, which are the rows of `positions`.

        `is_slow` says whether the chains mixed slowly.
        """


def unpack(
    function: LogDensityFn | Posterior, cov: object, prior: PyTree
) -> tuple[Likelihood, PyTree]:
    """Return the likelihood and the prior that an entry point's arguments give.

    A `Posterior` supplies both. Otherwise the argument `prior` is returned as it is.
    """
    if not isinstance(function, Posterior):
        return as_likelihood(function), prior
    if cov is not None or prior is not None:
        raise ValueError(
            "Expected no `cov` or `prior` beside a model from `from_numpyro`, which "
            "has its own prior. Leave them out."
        )
    return function.likelihood, function.prior


def as_likelihood(function: LogDensityFn) -> Likelihood:
    """Return a user's function as a `Likelihood`, wrapping it if it is not one."""
    require_callable(function, "loglikelihood_fn")
    if inspect.ismethod(function) and hasattr(function, "stands_for"):
        return as_likelihood(function.stands_for(function.__self__))
    return function if isinstance(function, Likelihood) else Plain(function)


def stands_for(make: Callable[[Any], LogDensityFn]) -> Callable[[Method], Method]:
    """Return a decorator that marks a method as equivalent to ``make(self)``.

    Given the bound method, `as_likelihood` uses the wrapper ``make(self)`` in its
    place.
    """

    def mark(method: Any) -> Any:
        method.stands_for = make
        return method

    return mark
