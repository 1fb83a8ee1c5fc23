"""Running sums of a function of the position, which a chain carries.

Each step adds the function's mean over the valid proposals of its last round (Fagan,
Bhandari and Cunningham, 2016). That mean is the function's expected value after a
uniform transition, which would also leave the posterior invariant. So the estimate is
unbiased whichever transition the chain uses.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, PyTree, float_dtype, tree_size
from mess_jax._base.mapping import map_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import select
from mess_jax._kernel.shrink import Round
from mess_jax._moves.base import Carried, Chain, Model, Moved, Wrapper
from mess_jax._moves.search import Search
from mess_jax._running.recording import Recorder

_PREFIX = "sums_"
# A batch ends once it is longer than 1/8 of all earlier batches together, so that the
# batch means suit a run of any length.
_BATCHES = 8


class Sums(NamedTuple):
    """Running sums of (value - `shift`) / `unit`, and of its square.

    In `total`, `batch` and `lost`, row 0 is for that quantity and row 1 for its square.
    """

    # The steps so far; negative during the warm-up. It hides a tuple's method, so a
    # type checker would refuse a more exact type.
    count: Any
    closed: Array  # the steps in finished batches
    shift: Array  # the first value, so that a large mean costs no digits
    unit: Array  # the largest |value - shift|, so that squares stay in range
    total: Array  # the sums over the finished batches
    batch: Array  # the sums over the current batch
    lost: Array  # what `batch` has lost to rounding (Kahan, 1965)
    # The total weight, the mean and the sum of squared deviations of the batch means.
    # Each batch is weighted by its squared length, with the updates of West (1979).
    weight: Array
    centre: Array
    scatter: Array

    def plus(self, values: jax.Array, is_valid: jax.Array) -> "Sums":
        """Add one step, whose value is the mean of the valid rows of `values`."""
        shift = jnp.where(self.count <= 0, values[jnp.argmax(is_valid)], self.shift)
        gaps = jnp.where(is_valid[:, None], values - shift[None], 0)
        unit = jnp.maximum(self.unit, jnp.abs(gaps).max(axis=0))
        sums, gaps = self.in_units_of(unit, jnp), gaps / unit[None]
        terms = jnp.stack([gaps.sum(axis=0), (gaps**2).sum(axis=0)])
        terms = terms / is_valid.sum().astype(gaps.dtype) + sums.lost
        batch = sums.batch + terms
        lost = terms - (batch - sums.batch)
        sums = select(self.count < 0, self, sums._replace(batch=batch, lost=lost))
        sums = sums._replace(count=self.count + 1, shift=shift)
        is_full = (sums.count - sums.closed) * _BATCHES > sums.closed
        return select(is_full, sums.with_batch_closed(jnp), sums)

    def in_units_of(self, unit: Array, xp: ModuleType) -> "Sums":
        """Rescale the sums to another unit. `xp` is `numpy` or `jax.numpy`."""
        ratio = self.unit / unit
        powers = xp.stack([ratio, ratio**2])
        return self._replace(
            unit=unit,
            total=powers * self.total,
            batch=powers * self.batch,
            lost=powers * self.lost,
            centre=ratio * self.centre,
            scatter=ratio**2 * self.scatter,
        )

    def with_batch_closed(self, xp: ModuleType) -> "Sums":
        """Add the current batch to the totals and the moments, and begin a new one."""
        length = xp.maximum(self.count - self.closed, 0).astype(self.batch.dtype)
        gap = self.batch[0] / xp.maximum(length, 1) - self.centre
        weight = self.weight + length**2
        share = length**2 / xp.maximum(weight, 1)
        return self._replace(
            closed=self.count,
            total=self.total + self.batch,
            batch=xp.zeros_like(self.batch),
            weight=weight,
            centre=self.centre + share * gap,
            scatter=self.scatter + self.weight * share * gap**2,
        )


def empty_sums(function: Recorder, num_chains: int, num_warmup: int) -> Carried:
    size, dtype = tree_size(function.like), float_dtype()
    counts = (np.full(num_chains, count, np.int32) for count in (-num_warmup, 0))
    one, two = (size,), (2, size)
    shapes = one, one, two, two, two, (), one, one
    arrays = (np.zeros((num_chains, *shape), dtype) for shape in shapes)
    sums = Sums(*counts, *arrays)
    return _named(sums._replace(unit=sums.unit + np.finfo(dtype).tiny))


def split_sums(chains: Chain) -> tuple[Chain, Carried]:
    """Return the chains without their running sums, and those sums."""
    sums = {k: x for k, x in chains.carried.items() if k.startswith(_PREFIX)}
    rest = {k: x for k, x in chains.carried.items() if k not in sums}
    return chains._replace(carried=rest), sums


def read_sums(chains: Chain) -> Sums:
    return Sums(*(chains.carried[_PREFIX + name] for name in Sums._fields))


def _named(sums: Sums) -> Carried:
    return {_PREFIX + name: array for name, array in sums._asdict().items()}


@pytree
class Averaging(Wrapper):
    """Wraps a step to update the running sums, and leaves its draws unchanged."""

    function: Recorder = static()

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        if (search := self.search(model, chain, shared, noise)) is not None:
            return search.run()
        moved, report = self.move.apply(model, chain, shared, noise)
        rows = moved.point.position[None], jnp.ones(1, bool)
        return self._add(model, moved, *rows), report

    def search(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> Search | None:
        if (search := self.move.search(model, chain, shared, noise)) is None:
            return None

        def finish(last: Round) -> Moved:
            moved, report = search.finish(last)
            # The function sees the new state in place of any proposal off the slice.
            positions = jnp.where(
                last.valid[:, None],
                map_rows(search.position_at, last.offsets),
                moved.point.position[None],
            )
            is_counted = last.valid | ~last.valid.any()
            return self._add(model, moved, positions, is_counted), report

        return search._replace(finish=finish)

    @property
    def is_one_slice(self) -> bool:
        return self.move.is_one_slice

    def _add(
        self, model: Model, chain: Chain, positions: jax.Array, is_valid: jax.Array
    ) -> Chain:
        sums = read_sums(chain)

        def values(position: jax.Array) -> jax.Array:
            leaves = jax.tree.leaves(self.function.keep(model.unravel(position)))
            return jnp.concatenate([x.ravel().astype(sums.shift.dtype) for x in leaves])

        sums = sums.plus(map_rows(values, positions), is_valid)
        return chain._replace(carried=chain.carried | _named(sums))
