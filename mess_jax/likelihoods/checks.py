"""Try a likelihood at a few positions before any entry point relies on it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from mess_jax._base.arrays import PyTree, eagerly, is_concrete
from mess_jax._base.stale import reachable_arrays
from mess_jax.likelihoods.base import Likelihood

# The most positions that are tried in search of one with a finite log-likelihood.
_MAX_POSITIONS = 3


def check_likelihood(likelihood: Likelihood, draw: Callable[[], PyTree]) -> int:
    """Test the likelihood at positions from `draw`, and count the evaluations made."""
    return likelihood.check(draw) + _require_masks_heeded(likelihood, draw)


def _require_masks_heeded(likelihood: Likelihood, draw: Callable[[], PyTree]) -> int:
    """Refuse a likelihood that depends on the hidden entries of a masked array.

    JAX silently drops the mask. Whether the hidden entries then matter depends on the
    user's code, so the likelihood is evaluated with two different values in their
    place. Return the number of evaluations.
    """
    masked = [
        array
        for array in reachable_arrays(likelihood)
        if np.ma.is_masked(array)
        and array.dtype.kind in "biuf"
        and array.flags.writeable
    ]
    for number in range(1, _MAX_POSITIONS + 1) if masked else ():
        values = []
        with eagerly():
            position = draw()
            for choose in (np.min, np.max):
                with _hiding(masked, choose):
                    values.append(jax.block_until_ready(likelihood(position)))
        if not is_concrete(values):
            return 0  # A function that closes over traced values cannot be tested.
        if not np.isfinite(values).any():
            continue
        rounding = 4 * float(np.finfo(values[0].dtype).eps)
        if not np.isclose(values[0], values[1], rounding, 0):
            with eagerly(), _hiding(masked, np.min):
                if likelihood(position) != values[0]:  # it is noisy, whatever is hidden
                    return 2 * number + 1
            shapes = ", ".join(str(array.shape) for array in masked)
            raise ValueError(
                "The likelihood reads the values that are hidden in a masked array of "
                f"shape {shapes}, since JAX drops the mask. Drop those rows, or give "
                "them no term: `jnp.where(y.mask, 0, terms)`, with `y.filled(0)` as "
                "the data in the terms."
            )
        return 2 * number
    return 2 * _MAX_POSITIONS * bool(masked)


@contextlib.contextmanager
def _hiding(
    masked: list[Any], choose: Callable[[npt.ArrayLike], object]
) -> Iterator[None]:
    """Within this context, overwrite the hidden entries of each masked array.

    `choose` picks the new value from the array's visible values, or from 0 and 1 if
    there are fewer than two distinct ones.
    """
    hidden = [array.data[array.mask] for array in masked]
    try:
        for array in masked:
            visible = np.unique(array.compressed())
            array.data[array.mask] = choose(visible if len(visible) > 1 else [0, 1])
        jax.clear_caches()  # A jitted helper would keep a copy of the old data.
        yield
    finally:
        for array, values in zip(masked, hidden, strict=True):
            array.data[array.mask] = values
        jax.clear_caches()
