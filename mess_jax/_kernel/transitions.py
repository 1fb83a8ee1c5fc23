"""Pick the next state among the proposals that lie on the slice.

The candidates are the valid proposals and the current state. A rule leaves the
posterior invariant if its transition matrix is doubly stochastic and depends only on
the *set* of candidates. So the matrix must use nothing that reveals which candidate is
the current state.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mess_jax._base.arrays import PyTree, real_scalar
from mess_jax._base.mapping import vectorized
from mess_jax._base.precision import users_precision
from mess_jax._kernel.ellipse import TWO_PI, Ellipse
from mess_jax._kernel.matrix import solve

_Count = TypeVar("_Count", int, jax.Array)

# `_argsort` ranks up to this many keys by comparing all pairs, and sorts any more.
_MAX_COUNTED_KEYS = 17
# A user's distances are computed in batches of rows, so that the pairs in a batch hold
# about this many entries of positions at most.
_MAX_PAIR_ENTRIES = 2**16


class Candidate(NamedTuple):
    """A point as a distance function sees it: an angle in (0, 2 pi] and a position."""

    angle: jax.Array
    position: PyTree


class Proposals(NamedTuple):
    """The proposals of a step's last round, and the ellipse on which they lie."""

    offsets: jax.Array  # the M angles, measured from the current state
    valid: jax.Array  # whether each proposal lies on the slice
    angle: jax.Array  # the angle of the current state
    ellipse: Ellipse  # its points are flat vectors, which `unravel` makes positions
    unravel: Callable[[jax.Array], PyTree]


class Rule(Protocol):
    def __call__(
        self, uniform: jax.Array, proposals: Proposals, /
    ) -> tuple[jax.Array, jax.Array]:
        """Return the chosen proposal's index, and whether a solver fell back."""


def first_valid(_: jax.Array, proposals: Proposals) -> tuple[jax.Array, jax.Array]:
    """Pick the first valid proposal. Proposals are exchangeable, so this is uniform."""
    return jnp.argmax(proposals.valid), jnp.array(False)


def half_turn(uniform: jax.Array, proposals: Proposals) -> tuple[jax.Array, jax.Array]:
    """Pick the candidate that is halfway round from the current state, by rank.

    With the candidates in order of angle, this moves on by half their number. If the
    number is odd, a fair coin rounds that half up or down. This solves the transition's
    linear program for the angular distance and for any norm; see docs/algorithm.md.
    """
    labels, rank, count = _sort_candidates(proposals)
    half = _half(count, (uniform < 0.5).astype(count.dtype))
    return labels[(rank + half) % count] - 1, jnp.array(False)


@functools.cache
def half_turn_table(num_proposals: int) -> np.ndarray:
    """Tabulate the choice of `half_turn`, so that many ellipses can look it up.

    The proposals are numbered from 1 in order of angle. Bit 0 of an index is a fair
    coin, and bit j says whether proposal j is valid. The entry is the number of the
    chosen proposal, or 0 for the current state if no proposal is valid.
    """
    table = np.zeros(2 << num_proposals, np.int32)
    for index in range(len(table)):
        labels = [0, *(j for j in range(1, num_proposals + 1) if index >> j & 1)]
        table[index] = labels[_half(len(labels), index & 1) % len(labels)]
    return table


def _half(count: _Count, coin: _Count) -> _Count:
    return (count + coin) // 2


Distances = Callable[[jax.Array, Proposals], jax.Array]


@dataclasses.dataclass(frozen=True)
class Solved:
    """A rule that solves for the transition matrix, and draws from the state's row."""

    distances: Distances
    solver: str
    epsilon: float

    def __call__(
        self, uniform: jax.Array, proposals: Proposals
    ) -> tuple[jax.Array, jax.Array]:
        labels, rank, count = _sort_candidates(proposals)
        offsets = jnp.pad(proposals.offsets, (1, 0))[labels]
        valid = jnp.arange(len(labels), dtype=count.dtype) < count
        distances = self.distances(jnp.where(valid, offsets, offsets[0]), proposals)
        matrix, used_fallback = solve(
            distances, valid, self.solver, self.epsilon, snap=True
        )
        row = matrix[rank].astype(uniform.dtype)
        # Rounding in the running sum must never select an entry that is zero.
        mass = jnp.where(row > 0, jnp.cumsum(row), 0)
        column = jnp.argmax(mass >= (1 - uniform) * mass.max())
        return labels[column] - 1, used_fallback


def _sort_candidates(proposals: Proposals) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Sort the candidates by increasing angle, with the invalid proposals last.

    Returns their labels in that order, the rank of the current state, and the number of
    valid candidates, which includes the current state. Label 0 is the current state and
    label j + 1 is proposal j.
    """
    offsets = jnp.where(proposals.valid, proposals.offsets, jnp.inf)
    labels = _argsort(jnp.pad(offsets, (1, 0)))
    rank = jnp.sum(offsets < 0, dtype=jnp.int32)
    return labels, rank, 1 + jnp.sum(proposals.valid, dtype=jnp.int32)


def _argsort(keys: jax.Array) -> jax.Array:
    """Return the indices that sort the keys, with ties kept in order.

    A few keys are ranked by counting those that precede each, because a sort would stop
    XLA from compiling the loop around it into one CPU function.
    """
    if len(keys) > _MAX_COUNTED_KEYS:
        return jnp.argsort(keys)
    index = jnp.arange(len(keys), dtype=jnp.int32)
    precedes = jnp.where(
        index[None] < index[:, None],
        keys[None] <= keys[:, None],
        keys[None] < keys[:, None],
    )
    ranks = jnp.sum(precedes, axis=1, dtype=jnp.int32)
    return jnp.where(ranks[None] == index[:, None], index[None], 0).max(axis=1)


def angular_distances(offsets: jax.Array, _: Proposals) -> jax.Array:
    gaps = jnp.abs(offsets[:, None] - offsets[None])
    return jnp.minimum(gaps, TWO_PI - gaps)


def euclidean_distances(offsets: jax.Array, proposals: Proposals) -> jax.Array:
    """Compute chord lengths from three inner products, without forming positions."""
    _, radius, axis = proposals.ellipse
    middle = (offsets[:, None] + offsets[None]) / 2
    sine, cosine = jnp.sin(middle), jnp.cos(middle)
    tangent_squared = (
        sine**2 * jnp.sum(radius**2)
        - 2 * sine * cosine * jnp.sum(radius * axis)
        + cosine**2 * jnp.sum(axis**2)
    )
    half_gaps = (offsets[:, None] - offsets[None]) / 2
    return 2 * jnp.abs(jnp.sin(half_gaps)) * jnp.sqrt(jnp.maximum(tangent_squared, 0))


@dataclasses.dataclass(frozen=True)
class CustomDistances:
    """Computes the user's `distance_fn(a, b)` for all pairs of candidates."""

    distance_fn: Callable[[Candidate, Candidate], ArrayLike]

    def __call__(self, offsets: jax.Array, proposals: Proposals) -> jax.Array:
        # Measure angles from the lowest one. If measured from the current state's, that
        # angle alone would be free of rounding, which shows on a narrow slice.
        angles = (proposals.angle + offsets[0]) + (offsets - offsets[0])
        angles = jnp.clip(angles, jnp.finfo(angles.dtype).tiny, TWO_PI)
        points = jax.vmap(proposals.ellipse.at)(offsets)
        candidates = Candidate(angles, jax.vmap(proposals.unravel)(points))

        def distance(a: Candidate, b: Candidate) -> jax.Array:
            with users_precision():
                return real_scalar(self.distance_fn(a, b), "the distance function")

        def row(a: Candidate) -> jax.Array:
            return vectorized(functools.partial(distance, a))(candidates)

        return vectorized(row, max(1, _MAX_PAIR_ENTRIES // points.size))(candidates)
