"""Move chains through a block of steps, in compiled code.

Steps are grouped in blocks, whose noise is drawn at once. For a dense prior that takes
one matrix product, where the kernel alone needs a matrix-vector product in each step.
Step `i` of a chain uses the chain's key folded with `i`, and blocks start at multiples
of their size. So the draws do not depend on where a run is paused.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.indexing import row, set_row
from mess_jax._base.mapping import map_rows, vectorized
from mess_jax._base.trees import select, take
from mess_jax._base.work import count_work
from mess_jax._kernel.shrink import Round
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._moves.base import Chain, Model, Report, Step

# When at most one in this many chains of a batch is unfinished, those chains finish as
# a smaller batch.
_STRAGGLERS = 4
# An accelerator takes at most this many rounds, and this much work, before it tests
# whether the chains have finished. The last of those rounds may be wasted.
_ROUNDS_AT_ONCE, _WORK_AT_ONCE = 16, 1e9
# A wasted round of a solver is costly. So in that count of work, a `while` loop of the
# likelihood is assumed to make this many iterations.
_LONG_LOOP = 1000

Block = tuple[PyTree, PyTree]  # what the steps share, and a row of noise for each
# A Python integer on the host, or a traced one in compiled code.
Integer = TypeVar("Integer", int, jax.Array)


class Span(NamedTuple, Generic[Integer]):
    """Steps `start` to `stop`, within one block, of which some are kept."""

    start: Integer
    stop: Integer
    first_kept: Integer  # the first step from `start` on whose draw is kept
    thin: Integer
    max_rounds: Integer  # the limit on the rounds of every slice


class Lane(NamedTuple):
    """A chain, with the positions and statistics recorded for it in a block."""

    chain: Chain
    kept: jax.Array  # flat positions, each with what the step observes
    table: jax.Array  # a row for each step, which `read_table` takes apart


# A chain's lane, the number of its current step, and that step's latest round.
_State = tuple[Lane, jax.Array, Round]


def draw_block(
    model: Model, step: Step, keys: jax.Array, base: jax.Array, size: int
) -> Block:
    """Draw, for each chain's key, the noise of the block that starts at step `base`."""

    def draw(key: jax.Array) -> Block:
        return step.draw(model, map_rows(lambda x: jax.random.fold_in(key, x), steps))

    steps = base + jnp.arange(size, dtype=base.dtype)
    return map_rows(draw, keys)


def advance(
    model: Model, step: Step, blocks: Block, chains: Chain, bounds: jax.Array
) -> Lane:
    """Move some chains through the `Span` whose fields are in `bounds`."""
    span, size = Span(*bounds), jax.tree.leaves(blocks[1])[0].shape[1]
    model = dataclasses.replace(model, max_rounds=span.max_rounds)
    driver = _Driver(model, step, span, size)
    if step.is_one_slice and len(chains.point.position) > 1:
        return driver.by_rounds(blocks, chains)
    return map_rows(lambda each: driver.by_steps(*each), (blocks, chains))


class _Driver:
    def __init__(
        self, model: Model, step: Step, span: Span[jax.Array], size: int
    ) -> None:
        self._model, self._step, self._span, self._size = model, step, span, size
        self._base = span.start - span.start % size

    def by_steps(self, block: Block, chain: Chain) -> Lane:
        """Run one chain step by step. Under `vmap`, each step waits for all chains."""

        def one_step(index: jax.Array, lane: Lane) -> Lane:
            arguments = self._model, lane.chain, *self._noise(block, index)
            return self._record(lane, index, *self._step.apply(*arguments))

        span = self._span
        return jax.lax.fori_loop(span.start, span.stop, one_step, self._begin(chain))

    def by_rounds(self, blocks: Block, chains: Chain) -> Lane:
        """Run many chains round by round, so that none waits for another's step.

        A chain that has found its draw begins its next step at once (Dance et al.,
        2025).
        """
        span, blocks = self._span, jax.tree.map(_with_own_stream, blocks)

        def search_at(block: Block, chain: Chain, index: jax.Array) -> Any:
            return self._step.search(self._model, chain, *self._noise(block, index))

        def begin(block: Block, chain: Chain) -> _State:
            first = search_at(block, chain, span.start).slice.before_first()
            return self._begin(chain, spare=1), span.start, first

        def one_round(block: Block, state: _State) -> _State:
            lane, index, last = state
            search = search_at(block, lane.chain, jnp.minimum(index, span.stop - 1))
            slice_ = search.slice
            last = select(last.number == 0, slice_.before_first(), last)
            last = slice_.next_round(last)
            is_over = ~last.is_searching(slice_.max_rounds)
            moves = is_over & (index < span.stop)
            chain, report = search.finish(last)
            # Every round overwrites the rows of its step, until that step ends. A chain
            # that has finished the span writes past its last step, so the lane has a
            # spare row.
            lane = self._record(lane, index, select(moves, chain, lane.chain), report)
            last = last._replace(number=jnp.where(is_over, 0, last.number))
            return lane, index + moves.astype(index.dtype), last

        def until(num_left: int, blocks: Block, states: _State) -> _State:
            rounds: Any = functools.partial(vectorized(one_round), blocks)
            if self._model.is_on_accelerator:
                rounds = _several_at_once(rounds, states)
            return jax.lax.while_loop(
                lambda states: jnp.sum(states[1] < span.stop) > num_left, rounds, states
            )

        # The slowest chains finish as a smaller batch, so that the rest do not wait.
        count = len(chains.point.position) // _STRAGGLERS
        states = until(count, blocks, vectorized(begin)(blocks, chains))
        if not count:
            return states[0]
        slowest = jnp.argsort(states[1])[:count]
        ends = until(0, *take((blocks, states), slowest))[0]
        return jax.tree.map(lambda x, end: x.at[slowest].set(end), states[0], ends)

    def _begin(self, chain: Chain, spare: int = 0) -> Lane:
        # The steps update the image under the likelihood's affine map along with the
        # position. It is computed afresh at the start of each block.
        fresh, size = self._model.locate(chain.point.position), self._size + spare
        point = select(self._span.start == self._base, fresh, chain.point)
        kept = jnp.zeros((size, len(self._kept_of(chain))), point.position.dtype)
        table = jnp.zeros((size, len(MESSInfo._fields) + len(Report._fields)), float)
        return Lane(chain._replace(point=point), kept, table)

    def _noise(self, block: Block, index: jax.Array) -> tuple[PyTree, PyTree]:
        shared, noise = block
        return shared, jax.tree.map(lambda leaf: row(leaf, index - self._base), noise)

    def _record(
        self, lane: Lane, index: jax.Array, chain: Chain, report: Report
    ) -> Lane:
        # Each step writes to the slot of the next kept draw, so the kept step is the
        # last to write there.
        since, thin = index - self._span.first_kept, self._span.thin
        slot = jnp.maximum(jax.lax.div(since + thin - 1, thin), 0)
        columns = jax.tree.leaves((chain.value.rounded, report))
        record = jnp.stack([jnp.asarray(x, lane.table.dtype) for x in columns])
        kept = set_row(lane.kept, slot, self._kept_of(chain))
        return Lane(chain, kept, set_row(lane.table, index - self._base, record))

    def _kept_of(self, chain: Chain) -> jax.Array:
        return flatten([chain.point.position, self._step.observe(chain)])


def _several_at_once(
    one_round: Callable[[_State], _State], like: _State
) -> Callable[[_State], _State]:
    """Return a function that takes a fixed number of rounds, if they are cheap.

    An accelerator waits for the host whenever a loop tests its condition, unless the
    compiler knows the loop's length. A round leaves a finished chain as it is.
    """
    work = count_work(jax.make_jaxpr(one_round)(like), _LONG_LOOP)
    count = int(np.clip(_WORK_AT_ONCE // work, 1, _ROUNDS_AT_ONCE))
    # The planner reads the work of one round from this program. `count_work` counts the
    # body of a `while` loop once, whereas it would multiply that of a `scan`.
    return lambda states: jax.lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, one_round(carry[1])),
        (jnp.int32(0), states),
    )[1]


def _with_own_stream(noise: jax.Array) -> jax.Array:
    """Replace rbg keys by Threefry keys, since `vmap` uses the first rbg key for all.

    With rbg, a chain's later rounds would depend on how far another chain has come.
    """
    is_key = jnp.issubdtype(noise.dtype, jax.dtypes.prng_key)
    if not (is_key and "rbg" in str(jax.random.key_impl(noise))):
        return noise
    data = jax.random.key_data(noise)[..., :2]
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def read_table(table: Any) -> tuple[Any, Report]:
    """Split a table's last axis into the log-likelihoods and the reports."""
    logdensity, *columns = (table[..., i] for i in range(table.shape[-1]))
    split = len(MESSInfo._fields)
    return logdensity, Report(MESSInfo(*columns[:split]), *columns[split:])
