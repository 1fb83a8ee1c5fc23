"""Evaluate the posterior of standard normal variables at the rows of a NumPy array."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.subspace import BATCH, in_batches
from mess_jax._moves.transports import Transport
from mess_jax._running import memory
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

MAX_NORMALS = 2**17
# The rows in one call of compiled code. A call of a Python likelihood takes few, so
# that little is spent on padding, and a slow solve holds up few others.
_BATCH, HOST_BATCH = 64, 8

# A function that maps rows of standard normal variables to their log weights. A weight
# is the ratio of the unnormalised posterior density to the standard normal density.
LogWeights = Callable[[np.ndarray], np.ndarray]


class Weights:
    """The log importance weights of the standard normal variables of a transport.

    Under the default transport, which is the prior's own map, they are the
    log-likelihoods. One call of compiled code evaluates `batch_size` rows, and on a
    pool all calls run side by side.
    """

    def __init__(
        self, program: Program, prior: Prior, transport: Transport | None = None
    ) -> None:
        require_normals(prior)
        self._program, self._dtype = program, prior.dtype
        self._operands = prior, transport or Transport()
        # For each compiled function, the number of rows that fit on the accelerator.
        self._widths: dict[jax.stages.Wrapped, int] = {}
        self.calls_python, self.has_solver = program.calls_python, program.has_solver
        self.batch_size = HOST_BATCH if program.likelihood.is_on_host else _BATCH

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows' log weights, with -inf in place of NaN and +inf."""
        parts = self._in_batches(self._program.log_weights, rows, self.batch_size)
        with np.errstate(invalid="ignore"):
            logs = np.sum(jax.tree.leaves(parts), axis=0)
        return np.where(logs < np.inf, logs, -np.inf)

    def cost(self, num_rows: int) -> int:
        """Return the evaluations that `num_rows` rows take, in whole batches."""
        return num_rows + -num_rows % self.batch_size

    def gradients(self, rows: np.ndarray) -> np.ndarray:
        function = self._program.weight_gradients
        with differentiating():
            return self._in_batches(function, rows, self.batch_size)

    def rows_at(
        self,
        positions: Array,
        rng: np.random.Generator,
        drops_invalid: bool = True,
    ) -> np.ndarray:
        """Draw the standard normal variables given each flat position.

        A row may come out NaN or infinite. Such rows are left out if `drops_invalid`.
        """

        def new_key() -> jax.Array:
            data: Any = rng.integers(2**32, size=2, dtype=np.uint32)
            return jax.random.wrap_key_data(data, impl="threefry2x32")

        rows = self._in_batches(self._program.to_standard, positions, BATCH, new_key)
        return rows[np.isfinite(rows).all(axis=1)] if drops_invalid else rows

    def _in_batches(
        self,
        function: jax.stages.Wrapped,
        rows: Array,
        size: int,
        *makers: Callable[[], jax.Array],
    ) -> PyTree:
        """Apply a function of the program to the rows, in batches that fit the device.

        Each of `makers` is called for every batch, to give one further argument.
        """

        def arguments(batch: np.ndarray | jax.ShapeDtypeStruct) -> tuple[PyTree, ...]:
            return *self._operands, batch, *(make() for make in makers)

        def trace(width: int) -> list[jax.stages.Traced]:
            like = jax.ShapeDtypeStruct((width, rows.shape[1]), self._dtype)
            return [function.trace(*arguments(like))]

        if device := self._program.accelerator:
            if function not in self._widths:
                self._widths[function] = memory.fitting_width(size, trace, device)
            size = self._widths[function]
        each = self._program.mapper_of(function)
        return in_batches(
            lambda x: function(*arguments(x)), rows, self._dtype, size, each
        )


def require_normals(prior: Prior) -> None:
    """Raise unless the prior is a map of at most `MAX_NORMALS` standard normals."""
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
