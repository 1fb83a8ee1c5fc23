"""The interface of a move, and the model and the chain that it works on.

A `Move` holds the choices that a plan stores. Binding a move to a model gives a `Step`,
which may be of the same class. A step's random numbers, called its noise, do not depend
on the chain's state, so they are drawn before the step is applied. The kernel draws the
noise of one step at a time, and the runner that of hundreds at once.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from mess_jax._base.arrays import Array, PyTree, flatten
from mess_jax._base.mapping import map_rows
from mess_jax._base.migrations import Stored
from mess_jax._base.trees import num_bytes, select, take
from mess_jax._base.value import Value
from mess_jax._kernel.options import Options
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._moves.reference import Reference
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.base import Likelihood
from mess_jax.likelihoods.wrappers import Mapped
from mess_jax.priors.base import Prior

# The name under which a chain carries its gradient, for the warm-up to read.
GRADIENT = "gradient"


class Report(NamedTuple):
    """A step's `MESSInfo`, and the further counts that the runner adds up."""

    info: MESSInfo
    num_evaluations: Array
    num_exhausted: Any = np.int32(0)  # slices that used up their rounds
    num_divergent: Any = np.int32(0)  # Hamiltonian paths that diverged


class Point(NamedTuple):
    """A flat position, and its image if the likelihood has an affine map."""

    position: jax.Array
    image: PyTree


# The variables that a chain carries beside its position, under names that the moves
# choose.
Carried = dict[str, PyTree]


class Chain(NamedTuple):
    """A chain's state: its point, its log-likelihood and its carried variables."""

    point: Point
    value: Value
    carried: Carried


Moved = tuple[Chain, Report]  # what a step returns


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A posterior on flat vectors. Positions are laid out like the prior's mean."""

    likelihood: Likelihood
    prior: Prior
    is_on_accelerator: bool = False
    # A further limit on the rounds of every slice, for use when the budget of
    # evaluations is nearly spent.
    max_rounds: int | jax.Array | None = None

    def with_parts(self, likelihood: Likelihood, prior: Prior) -> "Model":
        """Return another posterior, such as a conditional one, with the same limits."""
        return dataclasses.replace(self, likelihood=likelihood, prior=prior)

    def through(
        self,
        forward: Callable[[PyTree], tuple[jax.Array, jax.Array]],
        prior: Prior,
        affine: Callable[[PyTree], PyTree] | None = None,
    ) -> "Model":
        """Return the posterior after a change of variables.

        `prior` is the prior of the new variables, and `forward` maps them to a flat
        position and a log weight. If `affine` is given, that map is applied first, and
        `forward` takes its result. The new likelihood's values include the log weight,
        as made by `Value.weighted`.
        """

        def place(point: PyTree) -> tuple[PyTree, tuple[jax.Array, ...]]:
            position, log_weight = forward(point)
            # Where hyperparameters give no valid prior, the likelihood sees the mean.
            is_valid = jnp.isfinite(jnp.sum(position) + log_weight)
            position = jnp.where(is_valid, position, flatten(self.prior.mean))
            return self.seen(self.locate(position)), (is_valid, log_weight, position)

        def adjust(value: Value, rest: tuple[jax.Array, ...]) -> Value:
            return value.where(rest[0], jnp.nan).weighted(*rest[1:])

        likelihood = Mapped(self.likelihood, place, adjust, self.each_row, affine)
        return self.with_parts(likelihood, prior)

    def rounds_allowed(self, options: Options) -> int | jax.Array:
        if self.max_rounds is None:
            return options.max_rounds
        return jnp.minimum(self.max_rounds, options.max_rounds)

    def unravel(self, position: PyTree) -> PyTree:
        return ravel_pytree(self.prior.mean)[1](position)

    def locate(self, position: jax.Array) -> Point:
        """Pair a flat position with its image under the likelihood's affine map."""
        forward_fn = self.likelihood.forward_fn
        return Point(position, forward_fn and forward_fn(self.unravel(position)))

    def seen(self, point: Point) -> PyTree:
        """Return the likelihood's argument: a point's image, or else its position."""
        return self.unravel(point.position) if point.image is None else point.image

    def value_at(self, point: Point) -> Value:
        return self.likelihood.at(self.seen(point))

    def evaluate(self, position: jax.Array) -> Chain:
        point = self.locate(position)
        return Chain(point, self.value_at(point), {})

    def each_row(self, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        """Apply `function` to each row, and stack the results.

        The rows are vectorised, except under a hierarchical prior on a CPU, which would
        then have to hold a covariance for each row. There they run one at a time.
        """
        if self.prior.is_gaussian or self.is_on_accelerator:
            return map_rows(function, rows)
        is_single = len(jax.tree.leaves(rows)[0]) == 1
        return (map_rows if is_single else jax.lax.map)(function, rows)


class Step(abc.ABC):
    """A transition that leaves one model's posterior invariant."""

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        """Draw any auxiliary variables from their distribution given the position."""
        return {}

    @abc.abstractmethod
    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        """Draw the noise of one step for each key.

        Return the values that all those steps share, and the noise, which has a row for
        each key.
        """

    @abc.abstractmethod
    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        """Take one step, using one row of the noise from `draw`."""

    def begin(self, model: Model, position: jax.Array, key: jax.Array) -> Chain:
        """Make a chain at a position, and draw the variables that it carries."""
        chain = model.evaluate(position)
        return chain._replace(carried=self.start(model, chain.point, key))

    def by_key(self, model: Model, chain: Chain, key: jax.Array) -> Moved:
        """Draw the noise of one step, and take it."""
        shared, noise = self.draw(model, key[None])
        return self.apply(model, chain, shared, take(noise, 0))

    def search(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Any:
        """Run `apply` up to its final slice, and return the `Search` of that slice.

        Return None if the step does not end with a slice.
        """
        return None

    @property
    def is_one_slice(self) -> bool:
        """Whether the step is a single slice.

        If so, `search` does not evaluate the likelihood, and is cheap to repeat.
        """
        return False

    def observe(self, chain: Chain) -> list[jax.Array]:
        """Return the arrays that a warm-up records beside the position."""
        return []

    @property
    def transport(self) -> Transport:
        """The step's transport, chosen to make the posterior nearly Gaussian."""
        return Transport()

    def footprint(self, model: Model) -> int:
        """Count the bytes that a step's noise takes."""
        keys = jax.random.key(0)[None]
        return num_bytes(jax.eval_shape(lambda: self.draw(model, keys)[1]))


def metropolis(
    model: Model,
    chain: Chain,
    proposal: jax.Array,
    gain: jax.Array,
    log_level: jax.Array,
) -> Moved:
    """Accept or reject a proposal by the Metropolis-Hastings rule.

    `gain` is the log acceptance ratio without the likelihood's part, which is added
    here. `log_level` is the log of a uniform random number.
    """
    new = model.evaluate(proposal)._replace(carried=chain.carried)
    new = new._replace(value=new.value.like(chain.value))
    rounded = new.value.rounded
    gain = new.value.minus(chain.value).astype(proposal.dtype) + gain
    is_valid = (gain > log_level) & jnp.isfinite(rounded)
    report = report_of(is_valid, proposal.dtype, jnp.int32(1))
    info = report.info._replace(num_nonfinite=(~(rounded < jnp.inf)).astype(jnp.int32))
    return select(is_valid, new, chain), report._replace(info=info)


def report_of(
    is_accepted: jax.Array, dtype: DTypeLike, num_evaluations: jax.Array
) -> Report:
    """Make the report of a Metropolis step, counting each evaluation as a round."""
    info = MESSInfo(
        theta=jnp.zeros((), dtype),
        num_rounds=num_evaluations,
        num_valid=is_accepted.astype(jnp.int32),
        num_nonfinite=jnp.int32(0),
        is_accepted=is_accepted,
        used_fallback=jnp.array(False),
    )
    return Report(info, num_evaluations)


class Method(NamedTuple):
    """What a statistician would call a move, for progress bars and summaries."""

    name: str
    details: str = ""  # words that follow the name, where there is room for them
    unit: str = "rounds"  # what `MESSInfo.num_rounds` counts

    def cost(self, mean: float) -> str:
        """Put the mean of `MESSInfo.num_rounds` over a run's steps into words."""
        return f"{mean:,.1f} {self.unit} per step"


class Move(Stored, abc.ABC):
    """A dataclass that holds every choice on which a step's draws depend."""

    @abc.abstractmethod
    def bind(self, model: Model) -> Step:
        """Return the step for this model, or raise if the move does not suit it.

        Any work that depends on the prior alone is done here, once.
        """

    @abc.abstractmethod
    def max_evaluations(self, max_rounds: int) -> int:
        """Return the most evaluations of a step, if no slice exceeds `max_rounds`."""

    @abc.abstractmethod
    def __str__(self) -> str:
        """Describe the move in a line of a printed plan."""

    @property
    @abc.abstractmethod
    def method(self) -> Method:
        """The name of the move's sampling method, for progress bars and summaries."""

    @property
    def is_elliptical(self) -> bool:
        """Whether the move is made of the paper's step, and so takes its options."""
        return True

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        """Return a copy with the user's options and reference, where they apply."""
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Wrapper(Move, Step):
    """A move that applies an inner move to the posterior that `within` returns."""

    move: Any  # a `Move`, and once it is bound a `Step`

    # Whether a user's reference is passed to the inner move. A reference is a fit to
    # the position, so this suits only an inner move that works on the position itself.
    takes_reference = False

    def within(self, model: Model) -> Model:
        """Return the posterior on which the inner move works."""
        return model

    def bind(self, model: Model) -> Step:
        return dataclasses.replace(self, move=self.move.bind(self.within(model)))

    def max_evaluations(self, max_rounds: int) -> int:
        return self.move.max_evaluations(max_rounds)

    def __str__(self) -> str:
        return str(self.move)

    @property
    def method(self) -> Method:
        return self.move.method

    @property
    def is_elliptical(self) -> bool:
        return self.move.is_elliptical

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        fit = reference if self.takes_reference else None
        return dataclasses.replace(self, move=self.move.overridden(options, fit))

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        return self.move.start(self.within(model), point, rng_key)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        return self.move.draw(self.within(model), rng_keys)

    def observe(self, chain: Chain) -> list[jax.Array]:
        return self.move.observe(chain)

    def footprint(self, model: Model) -> int:
        return self.move.footprint(self.within(model))
