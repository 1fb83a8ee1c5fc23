"""A path for variables that a transport has made nearly standard normal."""

import dataclasses
from typing import Any

import numpy as np

from mess_jax._base.arrays import cast
from mess_jax._methods.paths.move import QUARTER_TURN, HamiltonianMove
from mess_jax._moves.base import Chain
from mess_jax._warmup.decisions import LONG_PATH

# These paths vary only slightly in length and step size, since the curvature hardly
# varies after whitening.
_JITTERS: Any = {"length_jitter": 0.3, "step_jitter": 0.7, "fine_share": 0.02}


@dataclasses.dataclass
class StandardPath:
    """A Hamiltonian path that has no fit of its own, so that only its step is tuned.

    If a quarter turn takes n steps, the path takes n + `excess` (n - 1) steps, up to a
    limit.
    """

    step_size: float = 0.5
    acceptance: float = HamiltonianMove.acceptance
    excess: float = 0.0

    @property
    def length(self) -> float:
        count = QUARTER_TURN / self.step_size
        return min(count + self.excess * (count - 1), LONG_PATH)

    def move(self, size: int, dtype: np.dtype) -> HamiltonianMove:
        ones, count = np.ones((1, size)), self.length
        arrays = cast((ones[0], ones[:0], ones[:0, 0], self.step_size, count), dtype)
        return HamiltonianMove(*arrays, **_JITTERS | {"acceptance": self.acceptance})

    def learn(self, chains: Chain) -> dict[str, float]:
        """Adopt the pilots' median step size, and return their next window's tuning."""
        factor = float(np.median(chains.carried["step_factor"]))
        self.step_size = min(self.step_size * factor, QUARTER_TURN)
        return {"step_factor": 1.0, "learning_rate": 0.3}
