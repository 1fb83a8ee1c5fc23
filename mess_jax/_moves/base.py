"""The interface of a move, and the model and the chain that it works on.

A `Move` holds the choices that a plan stores. Bound to a model it gives a `Step`, which
may be of the same class. A step's randomness does not depend on the state, so it is
drawn apart from it: for one step by the kernel, and for hundreds at once by the runner.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import Array, PyTree, flatten
from mess_jax._base.mapping import map_rows
from mess_jax._base.migrations import Stored
from mess_jax._base.trees import num_bytes, select, take
from mess_jax._base.value import Value
from mess_jax._kernel.options import Options
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._moves.ahead import LookAhead
from mess_jax._moves.reference import Reference
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.base import Curve, Likelihood
from mess_jax.likelihoods.wrappers import Mapped
from mess_jax.priors.base import Prior

GRADIENT = "gradient"  # the name under which a chain carries its own, for a warm-up

_MAX_DEPTH = 16  # of look-ahead; hardly any step takes more rounds


class Report(NamedTuple):
    """A step's `MESSInfo`, and counts for the driver."""

    info: MESSInfo
    num_evaluations: Array
    num_exhausted: Any = np.int32(0)  # slices that used up their rounds
    num_divergent: Any = np.int32(0)  # Hamiltonian paths


class Point(NamedTuple):
    """A flat position, and its image if the likelihood has an affine map."""

    position: jax.Array
    image: PyTree


Carried = dict[str, PyTree]  # what the moves keep beside a position, by their own names


class Chain(NamedTuple):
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
    num_chains: int = 1  # that share the likelihood's workers
    max_rounds: Any = None  # of any slice, where a budget is nearly spent

    def with_parts(self, likelihood: Likelihood, prior: Prior) -> "Model":
        """Another posterior, such as a conditional one, under the same budget."""
        return dataclasses.replace(self, likelihood=likelihood, prior=prior)

    def through(self, forward: Callable, prior: Prior, affine: Any = None) -> "Model":
        """The posterior of other unknowns, with values as from `Value.weighted`.

        `forward` maps them to a flat position and a log weight. If they first pass
        through an `affine` map, it takes their image.
        """

        def place(point: PyTree) -> tuple[PyTree, tuple]:
            position, log_weight = forward(point)
            # Where hyperparameters give no valid prior, the likelihood sees the mean.
            is_valid = jnp.isfinite(jnp.sum(position) + log_weight)
            position = jnp.where(is_valid, position, flatten(self.prior.mean))
            return self.seen(self.locate(position)), (is_valid, log_weight, position)

        def adjust(value: Value, rest: tuple) -> Value:
            return value.where(rest[0], jnp.nan).weighted(*rest[1:])

        likelihood = Mapped(self.likelihood, place, adjust, self.each_row, affine)
        return self.with_parts(likelihood, prior)

    def rounds_allowed(self, options: Options) -> Any:
        if self.max_rounds is None:
            return options.max_rounds
        return jnp.minimum(self.max_rounds, options.max_rounds)

    def look_ahead(self, curve: Curve, num_proposals: int) -> LookAhead | None:
        """Evaluate as many rounds at once as this chain's workers can take."""
        depth = self.likelihood.num_workers // (self.num_chains * num_proposals)
        if depth < 2 or not self.likelihood.looks_ahead:
            return None
        evaluate = functools.partial(self.likelihood.ahead, curve)
        return LookAhead(evaluate, min(depth, _MAX_DEPTH))

    def unravel(self, position: PyTree) -> PyTree:
        return ravel_pytree(self.prior.mean)[1](position)

    def locate(self, position: jax.Array) -> Point:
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

    def each_row(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """Map at once, unless a CPU would have to hold a covariance for each row."""
        if self.prior.is_gaussian or self.is_on_accelerator:
            return map_rows(function, rows)
        is_single = len(jax.tree.leaves(rows)[0]) == 1
        return (map_rows if is_single else jax.lax.map)(function, rows)


class Step(abc.ABC):
    """A transition that leaves one model's posterior invariant."""

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        """Draw any auxiliary variables from their law given the position."""
        return {}

    @abc.abstractmethod
    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        """Return what some steps share, and their noise, with a row for each key."""

    @abc.abstractmethod
    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        """Take the step that one row of noise decides."""

    def begin(self, model: Model, position: jax.Array, key: jax.Array) -> Chain:
        """Make a chain at a position, with what it carries."""
        chain = model.evaluate(position)
        return chain._replace(carried=self.start(model, chain.point, key))

    def by_key(self, model: Model, chain: Chain, key: jax.Array) -> Moved:
        """Draw the noise of one step, and take it."""
        shared, noise = self.draw(model, key[None])
        return self.apply(model, chain, shared, take(noise, 0))

    def search(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Any:
        """Run `apply` up to its final `Search`, and return that, if it has one."""
        return None

    @property
    def is_one_slice(self) -> bool:
        """Whether `search` evaluates nothing itself, and so is cheap to repeat."""
        return False

    def observe(self, chain: Chain) -> list[jax.Array]:
        """Return the arrays that a warm-up records beside the position."""
        return []

    @property
    def transport(self) -> Transport:
        """The variables in which it finds the posterior nearest to Gaussian."""
        return Transport()

    def footprint(self, model: Model) -> int:
        """Count the bytes that a step's noise takes."""
        keys = jax.random.key(0)[None]
        return num_bytes(jax.eval_shape(lambda: self.draw(model, keys)[1]))


def metropolis(
    model: Model, chain: Chain, proposal: jax.Array, gain: Any, log_level: jax.Array
) -> Moved:
    """Accept or reject. `gain` is the log ratio's part beside the likelihood's."""
    new = model.evaluate(proposal)._replace(carried=chain.carried)
    new = new._replace(value=new.value.like(chain.value))
    rounded = new.value.rounded
    gain = new.value.minus(chain.value).astype(proposal.dtype) + gain
    is_valid = (gain > log_level) & jnp.isfinite(rounded)
    report = report_of(is_valid, proposal.dtype, jnp.int32(1))
    info = report.info._replace(num_nonfinite=(~(rounded < jnp.inf)).astype(jnp.int32))
    return select(is_valid, new, chain), report._replace(info=info)


def report_of(is_accepted: jax.Array, dtype: Any, num_evaluations: jax.Array) -> Report:
    """The report of a Metropolis step, each of whose evaluations counts as a round."""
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
        """Do the work that depends on the prior alone, or refuse the model."""

    @abc.abstractmethod
    def max_evaluations(self, max_rounds: int) -> int:
        """Bound a step's evaluations, if no slice takes more rounds than these."""

    @abc.abstractmethod
    def __str__(self) -> str:
        """Describe the move in a line of a printed plan."""

    @property
    @abc.abstractmethod
    def method(self) -> Method:
        """Name the sampler that the move is."""

    @property
    def is_elliptical(self) -> bool:
        """Whether it is made of the paper's step, and so can take its options."""
        return True

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        """Return the move with the user's options and reference, if it uses any."""
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Wrapper(Move, Step):
    """A move that makes another one, on the posterior that `within` gives."""

    move: Any  # a `Move`, and once it is bound a `Step`

    takes_reference = False  # whether that one moves the position, as a reference fits

    def within(self, model: Model) -> Model:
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
