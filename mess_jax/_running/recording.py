"""Turn the chains' positions into the draws that a run keeps."""

import dataclasses
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.indexing import row, set_row
from mess_jax._base.mapping import map_rows
from mess_jax._base.precision import users_precision
from mess_jax._base.trees import num_bytes, split_like, zeros
from mess_jax._running.placement import first_rows
from mess_jax.likelihoods.base import Posterior

# This is added to a draw's number before that is folded into the chain's key. It is
# beyond every step's number, so a draw and a step never share a key.
_FIRST_DRAW = 2**30
# The most bytes of transformed draws that one call may return for each chain. A batch
# of more than 8 chains shares 8 times this.
_BUFFER_BYTES = 2**25
# `Watching` aims to keep at most this many positions, and this many entries in all.
_WATCHED_DRAWS, _WATCHED_ENTRIES = 1024, 2**23

Transform = Callable[[PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class InUsersTerms:
    """Converts a position to the variables of a front end's model, such as NumPyro's.

    It then applies the user's own function `then`, if there is one.
    """

    front: Posterior
    then: Transform | None

    def __call__(self, position: PyTree, rng_key: jax.Array | None = None) -> PyTree:
        rng_key = jax.random.key(0) if rng_key is None else rng_key
        value = self.front.constrain(position, rng_key)
        return value if self.then is None else self.then(value)


class AtEachStep(InUsersTerms):
    """Like `InUsersTerms`, but the position seeds any random numbers of the model."""

    def __call__(self, position: PyTree, rng_key: jax.Array | None = None) -> PyTree:
        assert self.then is not None
        return self.then(self.front.constrain(position))


class RowRecorder:
    """Applies a NumPy function to the compiled code's rows, and keeps the result."""

    def __init__(
        self, function: Callable[[np.ndarray], PyTree], row: jax.ShapeDtypeStruct
    ) -> None:
        self._function = function
        self.like = function(np.zeros(row.shape, row.dtype))

    def room(self, num_chains: int) -> int:
        return sys.maxsize

    def compile(self, rows: Array, keys: jax.Array) -> Callable[..., PyTree]:
        return lambda rows, _, ends: self._function(first_rows(rows, np.ptp(ends)))


class Watching:
    """Wraps a recorder, and also keeps a sample of the untransformed positions."""

    def __init__(self, recorder: "Recorder", size: int, num_draws: int) -> None:
        """`size` is a position's length, and `num_draws` counts all chains' draws."""
        self._recorder, self._size, self.room = recorder, size, recorder.room
        most = np.clip(_WATCHED_ENTRIES // size, 1, _WATCHED_DRAWS)
        self._stride = -(-num_draws // most)
        self.positions: list[np.ndarray] = []

    def compile(self, rows: Array, keys: jax.Array) -> Callable[..., PyTree]:
        keep = self._recorder.compile(rows, keys)

        def watch(rows: jax.Array, keys: jax.Array, draws: np.ndarray) -> PyTree:
            slots = slice(-draws[0] % self._stride, None, self._stride)
            chosen = first_rows(rows, np.ptp(draws))[:, slots, : self._size]
            self.positions.append(chosen.reshape(-1, self._size).copy())
            return keep(rows, keys, draws)

        return watch


class Recorder:
    """Turns flat positions, with axes (chain, slot, entry), into draws.

    `is_whole` is True if the user gave no transform, so the draws show every unknown.
    """

    def __init__(
        self, transform: Callable[..., PyTree] | None, position: PyTree
    ) -> None:
        self._transform, self.is_whole = transform, transform is None
        self.front: Posterior | None = None
        if isinstance(transform, InUsersTerms):
            self.front, self.is_whole = transform.front, transform.then is None
        self._position = jax.eval_shape(lambda: position)
        self.like = jax.eval_shape(self.keep, position)
        self._keep_all = jax.jit(self._keep_rows)

    def room(self, num_chains: int) -> int:
        """Return how many draws per chain one call on `num_chains` chains may keep."""
        if self._transform is None:
            return sys.maxsize
        most = _BUFFER_BYTES * min(num_chains, 8) // num_chains
        return max(most // max(num_bytes(self.like), 1), 1)

    def keep(self, position: PyTree, *rng_key: jax.Array) -> PyTree:
        if self._transform is not None:
            with users_precision():
                position = self._transform(position, *rng_key)
        return jax.tree.map(jnp.asarray, position)

    def compile(self, rows: Array, keys: jax.Array) -> Callable[..., PyTree]:
        """Return a function that makes draws from rows, keys and a range of draws."""
        if self._transform is None:
            return lambda rows, _, ends: self.split(first_rows(rows, np.ptp(ends)))
        return self._keep_all.lower(rows, keys, np.zeros(2, np.int32)).compile()

    def split(self, rows: Array) -> PyTree:
        """Unflatten the positions that lie along the last axis."""
        return split_like(self._position, rows)

    def _keep_rows(self, rows: jax.Array, keys: jax.Array, bounds: jax.Array) -> PyTree:
        flat, unravel = ravel_pytree(zeros(self._position))
        first, count = bounds[0], bounds[1] - bounds[0]
        is_random = bool(self.front and self.front.is_random)

        def keep_chain(rows: jax.Array, key: jax.Array) -> PyTree:
            def fill(slot: jax.Array, draws: PyTree) -> PyTree:
                number = _FIRST_DRAW + first + slot
                fresh = [jax.random.fold_in(key, number)] if is_random else []
                draw = self.keep(unravel(row(rows, slot)[: len(flat)]), *fresh)
                return jax.tree.map(lambda a, b: set_row(a, slot, b), draws, draw)

            room = zeros(self.like, min(len(rows), self.room(len(keys))))
            return jax.lax.fori_loop(jnp.int32(0), count, fill, room)

        return map_rows(lambda lane: keep_chain(*lane), (rows, keys))
