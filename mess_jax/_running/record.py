"""What a run keeps: its schedule, its draws and the state of its chains."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.memory import require_room
from mess_jax._base.trees import num_bytes
from mess_jax._kernel.slicing import MESSInfo
from mess_jax._moves.base import Chain

# The most steps of a chain. A step's number, and the sum of two such numbers, must fit
# in a 32-bit integer.
_MAX_STEPS = 2**30


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The lengths of a run, and which of its steps give draws.

    Steps count from 0. After the warm-up, the last of every `thin` steps is kept.
    """

    num_chains: int
    num_samples: int
    num_warmup: int
    thin: int

    def __post_init__(self) -> None:
        if self.num_steps > _MAX_STEPS:
            raise ValueError(
                f"Expected at most {_MAX_STEPS:,} steps a chain, got "
                f"{self.num_steps:,}. Lower `num_samples` or `thin`, or add chains."
            )

    @property
    def num_steps(self) -> int:
        return self.steps_for(self.num_samples)

    def steps_for(self, num_draws: int) -> int:
        return self.num_warmup + num_draws * self.thin

    def draws_before(self, step: int) -> int:
        return max(step - self.num_warmup, 0) // self.thin

    def step_of(self, draw: int) -> int:
        return self.num_warmup + (draw + 1) * self.thin - 1


class Draws(NamedTuple):
    """NumPy arrays whose first axes are (chain, draw)."""

    samples: PyTree
    logdensity: np.ndarray
    info: MESSInfo
    # Whether a Hamiltonian path diverged in the step that made the draw.
    diverging: np.ndarray | None

    def between(self, start: int, stop: int) -> "Draws":
        return jax.tree.map(lambda leaf: leaf[:, start:stop], self)


class Totals(NamedTuple):
    """Sums over all chains and all steps after the warm-up, kept or not."""

    steps: int = 0
    rounds: int = 0
    nonfinite: int = 0
    rejected: int = 0  # steps in which a slice used up its rounds
    divergent: int = 0

    def plus(self, *others: "Totals") -> "Totals":
        return Totals(*map(sum, zip(self, *others, strict=True)))


class Snapshot(NamedTuple):
    """The state of all chains after the same number of steps."""

    step: int
    chains: Chain  # NumPy arrays, with the chain as the first axis
    totals: Totals = Totals()
    evaluations: int = 0  # the likelihood's evaluations in the whole job so far

    def on_host(self) -> "Snapshot":
        """Return a copy with NumPy arrays for any that a runner left on devices."""
        return self._replace(chains=jax.tree.map(np.asarray, self.chains))


def allocate_draws(chain: Chain, draw: PyTree, *shape: int) -> Draws:
    """Allocate arrays of `shape`, (chains, draws), or raise if memory is short."""
    scalars = [chain.point.position.dtype, *[np.int32] * 3, bool, bool]
    info = MESSInfo(*(jax.ShapeDtypeStruct((), dtype) for dtype in scalars))  # type: ignore[arg-type]
    like = draw, chain.value.rounded, info, info.is_accepted
    require_room(
        shape[0] * shape[1] * num_bytes(like),
        f"Keeping {shape[0]} x {shape[1]:,} draws",
        "Keep fewer with a larger `thin` and a smaller `num_samples`, or keep less of "
        "each with `transform`.",
    )
    return Draws(*jax.tree.map(lambda x: np.empty(shape + x.shape, x.dtype), like))
