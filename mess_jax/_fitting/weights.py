"""The posterior of standard normal variables, as NumPy functions of their rows."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.subspace import in_batches
from mess_jax._moves.base import Model, Step
from mess_jax._moves.sweep import Sweep
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

MAX_NORMALS = 2**17
_BATCH = 64

# For rows of standard normals, the log of the posterior over their own density.
LogWeights = Callable[[np.ndarray], np.ndarray]


class Weights:
    """The variables are those of `Step.from_standard`, and by default the prior's.

    `batch_size` rows are evaluated at once, which keeps every worker busy.
    """

    def __init__(
        self, program: Program, prior: Prior, step: Step | None = None
    ) -> None:
        require_normals(prior)
        self._program, self._dtype = program, prior.dtype
        self._operands = prior, step or Sweep(()).bind(Model(program.likelihood, prior))
        self.calls_python = program.calls_python
        self.batch_size = _BATCH * math.ceil(program.likelihood.num_workers / _BATCH)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """NaN and +inf count as impossible."""

        def evaluate(batch: jax.Array) -> np.ndarray:
            values, rest = self._program.log_weights(*self._operands, batch)
            return sum(np.asarray(x, float) for x in (*values, rest) if x is not None)  # type: ignore[return-value]

        with np.errstate(invalid="ignore"):
            logs = in_batches(evaluate, rows, self._dtype, self.batch_size)
        return np.where(logs < np.inf, logs, -np.inf)

    def cost(self, num_rows: int) -> int:
        """The evaluations that so many rows take."""
        return num_rows + -num_rows % self.batch_size

    def gradients(self, rows: np.ndarray) -> np.ndarray:
        def evaluate(batch: jax.Array) -> jax.Array:
            return self._program.weight_gradients(*self._operands, batch)

        with differentiating():
            return in_batches(evaluate, rows, self._dtype, self.batch_size)

    def rows_at(self, positions: Any, rng: np.random.Generator) -> np.ndarray:
        """A draw of the variables given each flat position, where that is finite."""

        def draw(batch: jax.Array) -> jax.Array:
            data: Any = rng.integers(2**32, size=2, dtype=np.uint32)
            key = jax.random.wrap_key_data(data, impl="threefry2x32")
            return self._program.to_standard(*self._operands, batch, key)

        rows = in_batches(draw, positions, self._dtype)
        return rows[np.isfinite(rows).all(axis=1)]


def require_normals(prior: Prior) -> None:
    if prior.num_normals is None:
        raise UnsuitedError(
            "The prior's density is needed, and `priors.from_sampler` gives only "
            "draws. Use another kind of prior, such as `priors.from_factor`."
        )
    if prior.num_normals > MAX_NORMALS:
        raise UnsuitedError(
            f"Particles take a prior of up to {MAX_NORMALS:,} standard normals, and "
            f"this one has {prior.num_normals:,}. Use a coarser grid."
        )
