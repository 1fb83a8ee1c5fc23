"""The compiled code of a run."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from mess_jax._base.arrays import PyTree, flatten, tree_size
from mess_jax._base.compiling import jit_for_a_few_calls, quick_compile_options
from mess_jax._base.mapping import map_rows, vectorized
from mess_jax._base.precision import users_precision
from mess_jax._base.segments import Segmented
from mess_jax._base.tracing import may_raise_or_hang
from mess_jax._base.trees import concatenate, rows_like, stack, take
from mess_jax._base.value import Value
from mess_jax._moves.base import Carried, Chain, Model, Point, Step
from mess_jax._moves.guarded import Reach, reach_for
from mess_jax._moves.sources import Source
from mess_jax._moves.transported import of_normals
from mess_jax._moves.transports import Transport
from mess_jax._running import blocks, memory, placement
from mess_jax._running.threads import ForEach, side_by_side
from mess_jax.likelihoods.base import Likelihood
from mess_jax.priors.base import Prior

# The most noise in the block of an unbatched chain, so that it stays in the CPU's
# cache.
_BLOCK_BYTES = 2**21
# The most steps in the block of an unbatched chain.
_MAX_BLOCK_SIZE = 1024
# The most noise in the blocks of all chains together, on a CPU.
_ALL_BLOCKS_BYTES = 2**29
# On an accelerator, the blocks of all chains take at most 1/16 of its memory.
_BLOCKS_SHARE = 16
# The most steps in the block of a batch. Over this many steps, the chains' numbers of
# rounds even out.
_BATCHED_BLOCK_SIZE = 128
# The most steps in a block on a pool, where each step copies the block's draws.
_POOLED_BLOCK_SIZE = 32
# Up to this many unknowns, compiling takes much of a call's time, so the code is
# compiled with less optimisation.
_MAX_QUICK_SIZE = 2048


class Program:
    """Jitted functions of one likelihood. The first argument of each is the prior."""

    def __init__(
        self, likelihood: Likelihood, prior: Prior, calls_python: bool
    ) -> None:
        self.likelihood, self.calls_python = likelihood, calls_python
        # A large model runs for long enough to repay the optimising of its code.
        self._compiles_quickly = tree_size(prior.mean) <= _MAX_QUICK_SIZE
        # These functions make their solves from the caller's thread, and so enter them
        # in its ledger. Steps do that only on a pool, since it takes longer.
        waits = likelihood.is_on_host and likelihood.sharding is None
        self.evaluate = self._jit(Model.evaluate, waits=waits)
        self.locate = self._jit(Model.locate)
        self.value_at = self._jit(Model.value_at, waits=waits)
        self.from_white = self._jit(lambda model, white: model.prior.from_white(white))
        self.gradient = self._jit(_gradient, waits=waits)
        self.gradients = self._jit(_gradients, waits=waits)
        self.curvature = self._jit(_curvature)
        self.covariance = self._jit(lambda model, units: model.prior.signature(units))
        self.white_moments = self._jit(_white_moments, level=0)
        self.to_standard = self._jit(_to_standard, level=0)
        self.log_weights = self._jit(_log_weights, waits=waits)
        self.weight_gradients = self._jit(_weight_gradients, waits=waits)
        self.draw_start = self._jit(_draw_start, level=0)
        self.start = self._jit(_start, level=0, waits=likelihood.has_pool)
        self.draw_block = self._jit(blocks.draw_block, static_argnums=4)
        self.advance = self._jit(blocks.advance, waits=likelihood.has_pool)
        # The footprint is returned as a shape, so that `jit` caches it.
        self._footprint = self._jit(
            lambda model, step: jnp.zeros(step.footprint(model))
        )
        self._wide_value = jit_for_a_few_calls(
            functools.partial(_wide_value, likelihood)
        )
        self._mapped = jax.jit(
            _mapped, static_argnums=0, compiler_options=self._options(level=1)
        )
        traced = self.evaluate.trace(prior, flatten(prior.mean))
        self.chain_like = traced.out_info
        # A solver may raise or hang at points far out in the prior, so a likelihood
        # that has one is kept from them. Any other likelihood may be called anywhere.
        self.has_solver = may_raise_or_hang(traced.jaxpr)

    @property
    def accelerator(self) -> jax.Device | None:
        return placement.accelerator(self.likelihood)

    def reach_around(self, known: np.ndarray) -> Reach:
        """Return the limit for a search that starts at those standard normal values."""
        return Reach(reach_for(known) if self.has_solver else np.inf)

    def for_each(
        self, function: Callable[[Any], Any], items: Iterable[Any]
    ) -> list[Any]:
        """Apply a Python function to each item, side by side if there is a pool."""
        if self.likelihood.has_pool:
            return side_by_side(function, items)
        return list(map(function, items))

    def mapper_of(self, function: object) -> ForEach:
        """Return `for_each` if the function waits for solves, and else `map`."""
        return self.for_each if isinstance(function, Segmented) else map

    def for_rows(
        self, function: Callable[..., PyTree], shared: tuple[PyTree, ...], *rows: PyTree
    ) -> PyTree:
        """Compute ``function(*shared, *row)`` for each row, as NumPy arrays.

        `function` is one of the program's jitted functions. An accelerator takes as
        many rows at once as fit in its memory, unless the likelihood calls Python.
        """
        count = len(jax.tree.leaves(rows)[0])
        if self.calls_python or not self.accelerator:
            each = self.mapper_of(function)
            return stack(
                each(lambda i: function(*shared, *take(rows, i)), range(count))
            )
        # A function that was jitted with options cannot be called in another `jit`.
        function = inspect.unwrap(function)
        width = memory.fitting_width(
            1 << (count - 1).bit_length(),  # so that few widths are compiled
            lambda x: [self._mapped.trace(function, shared, rows_like(rows, x))],
            self.accelerator,
        )
        batches = np.arange(count + -count % width).reshape(-1, width) % count
        found = (self._mapped(function, shared, take(rows, x)) for x in batches)
        return take(concatenate(map(jax.device_get, found)), slice(count))

    def values_in_float64(self, prior: Prior, rows: np.ndarray) -> np.ndarray | None:
        """Return the float64 log-likelihoods of flat positions, or None on failure.

        The user's function may work only in float32, for instance if it fixes the dtype
        of a loop's carry.
        """
        try:
            with jax.enable_x64(True):
                wide = (self._wide_value(prior.mean, x.astype(float)) for x in rows)
                return np.array(list(wide), float)
        except Exception:  # the user's function may refuse in any way
            return None

    def row_like(self, step: Step, chains: Chain) -> jax.ShapeDtypeStruct:
        """Return the shape of the row that `advance` keeps for one chain's step."""
        size = tree_size([chains.point.position, step.observe(chains)])
        rows = chains.point.position
        return jax.ShapeDtypeStruct((size // len(rows),), rows.dtype)

    def block_size(
        self, prior: Prior, step: Step, num_chains: int, is_batched: bool
    ) -> int:
        """Return the number of steps in a block, which is a power of two.

        The chains of a batch wait for one another at the end of a block, so their
        blocks are not shortened to fit in the cache.
        """
        white_bytes = (prior.white_size or 0) * prior.dtype.itemsize
        noise_bytes = self._footprint.eval_shape(prior, step).size
        room = _ALL_BLOCKS_BYTES
        if self.accelerator:
            room = memory.device_memory(self.accelerator) // _BLOCKS_SHARE
        each, most = room // num_chains, _BATCHED_BLOCK_SIZE
        if not is_batched:
            each, most = min(each, _BLOCK_BYTES), _MAX_BLOCK_SIZE
        if self.likelihood.has_pool:
            most = _POOLED_BLOCK_SIZE
        fitting = each // max(noise_bytes, white_bytes)
        return min(most, 1 << max(fitting.bit_length() - 1, 0))

    def _options(self, level: int) -> dict[str, int] | None:
        return quick_compile_options(level) if self._compiles_quickly else None

    def _jit(
        self,
        function: Callable[..., PyTree],
        level: int = 1,
        waits: bool = False,
        **options: Any,
    ) -> Any:
        """Jit a function of a `Model`, so that it takes the prior in its place.

        If it `waits` for solves, it runs in segments.
        """
        likelihood, is_remote = self.likelihood, bool(self.accelerator)

        def on_model(prior: Prior, *arguments: PyTree) -> PyTree:
            with users_precision():
                return function(Model(likelihood, prior, is_remote), *arguments)

        on_model.__name__ = function.__name__
        quick = self._options(level)
        jitted = jax.jit(on_model, compiler_options=quick, **options)
        return Segmented(jitted, quick) if waits else jitted


def _wide_value(likelihood: Likelihood, like: PyTree, position: jax.Array) -> jax.Array:
    wide = jax.tree.map(lambda leaf: leaf.astype(position.dtype), like)
    with users_precision():
        return likelihood(ravel_pytree(wide)[1](position))


def _mapped(
    function: Callable[..., PyTree],
    shared: tuple[PyTree, ...],
    rows: tuple[PyTree, ...],
) -> PyTree:
    return map_rows(lambda row: function(*shared, *row), rows)


def _gradient(
    model: Model, place: Partial, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the log-likelihood and its gradient. `place` maps x to a flat position."""
    return jax.value_and_grad(
        lambda x: model.likelihood(model.unravel(place(model, x)))
    )(x)


def _gradients(model: Model, place: Partial, rows: jax.Array) -> jax.Array:
    """Return the gradient at each row. Any workers get all the rows together."""
    return vectorized(lambda x: _gradient(model, place, x)[1])(rows)


def _curvature(
    model: Model, place: Partial, x: jax.Array, rows: jax.Array
) -> jax.Array:
    """Multiply the rows by the negative Hessian of the log-likelihood."""
    product = jax.linearize(lambda x: _gradient(model, place, x)[1], x)[1]
    return -vectorized(product)(rows)


def _white_moments(model: Model, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    return model.each_row(model.prior.white_moments, rows)


def _to_standard(
    model: Model, transport: Transport, positions: jax.Array, rng_key: jax.Array
) -> jax.Array:
    rows = positions, jax.random.split(rng_key, len(positions))
    return model.each_row(lambda row: transport.inverse(model, *row), rows)


def _log_weights(model: Model, transport: Transport, rows: jax.Array) -> Value:
    """Return the log-likelihood plus the transport's log weight, for each row.

    The rows are evaluated like the proposals of a round, so they use any workers and
    devices that the likelihood has.
    """
    likelihood = of_normals(model, transport).likelihood
    values = likelihood.along(lambda i: rows[i], jnp.arange(len(rows)))
    return values._replace(payload=None)


def _weight_gradients(model: Model, transport: Transport, rows: jax.Array) -> jax.Array:
    def log_weight(z: jax.Array) -> jax.Array:
        return of_normals(model, transport).likelihood.at(z).total(rows.dtype)

    if model.is_on_accelerator:
        return vectorized(jax.grad(log_weight))(rows)
    return jax.lax.map(jax.grad(log_weight), rows)


def _draw_start(_: Model, source: Source, rng_key: jax.Array, index: int) -> jax.Array:
    return source.centre + sum(source.draw(jax.random.fold_in(rng_key, index))[0])


def _start(
    model: Model, step: Step, key: jax.Array, point: Point, index: int
) -> Carried:
    return step.start(model, point, jax.random.fold_in(key, index))
