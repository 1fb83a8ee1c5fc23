"""Notice when a job needs more digits or a larger torus than it was begun with.

Both depend on where the posterior lies, so they show only once chains have run. The
checks then raise `OutgrownError`, and the job begins again with what it needs.
"""

import contextlib
import gc
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._moves.base import Chain
from mess_jax._running.program import Program
from mess_jax.priors.base import Prior

# The number of chains whose log-likelihoods are computed again in float64.
NUM_COMPARED = 4
# The largest rounding error in a log-likelihood that is accepted for sampling.
_MAX_ERROR = 0.1
# The same limit for a run that also estimates the evidence.
_MAX_FOR_EVIDENCE = 0.03
# While the chains are still far apart, an error of this share of the range of their
# log-likelihoods is accepted too.
_SHARE_OF_RANGE = 1e-3
# The number of non-finite proposals per sweep that is tolerated. Failures as rare as
# this lie in the hyperprior's far tails.
FEW_NONFINITE = 0.005


class Numerics(NamedTuple):
    """The precision and the torus that a job needs. A checkpoint stores them."""

    is_widened: bool = False  # whether a float32 job runs in float64
    # False once one of the user's functions has failed in float64.
    may_widen: bool = True
    # The padding of a hierarchical prior's torus, or None to keep the prior's own.
    padding: int | None = None
    spent: int = 0  # the evaluations made in attempts that were given up


class OutgrownError(Exception):
    """The job must begin again with `padding`, or in float64 if that is None."""

    def __init__(self, evaluations: int, padding: int | None = None) -> None:
        super().__init__(evaluations, padding)
        self.evaluations, self.padding = evaluations, padding


@contextlib.contextmanager
def with_x64() -> Iterator[None]:
    """Turn JAX's x64 mode on, and on exit drop the traces that hold float64 data.

    While any such trace lives, JAX 0.10 hands the float64 copy of the user's data to
    float32 code too.
    """
    try:
        with jax.enable_x64(True):
            yield
    except BaseException as error:
        # A notebook keeps the last traceback, whose frames may hold such traces.
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        jax.clear_caches()
        gc.collect()


def in_float64(tree: PyTree) -> PyTree:
    """Widen the float32 arrays. JAX's x64 must be on."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, np.float64) if jnp.result_type(x) == np.float32 else x,
        tree,
    )


def can_widen(program: Program, prior: Prior, numerics: Numerics) -> bool:
    """Whether a job is in float32, and could begin again in float64.

    A job that calls Python cannot: the function has its own precision, and its solves
    are too expensive to repeat. Nor can a sharded job, since it may span processes,
    which could come to different decisions.
    """
    is_narrow = prior.dtype == np.float32 and numerics.may_widen
    is_local = program.likelihood.sharding is None
    return is_narrow and is_local and not program.calls_python


def is_too_coarse(
    program: Program, prior: Prior, chains: Chain, values: np.ndarray, evidence: bool
) -> bool:
    """Whether float32 distorts the log-likelihood at the chains' positions.

    Large terms may cancel, so the size of a value says little about its error. The
    values are therefore computed again in float64.

    `values` are recent log-likelihoods of all chains, and a wide range of them allows a
    larger error. Far from the posterior they are large and so are their errors, which
    do no harm there.
    """
    rows = np.asarray(chains.point.position)[:NUM_COMPARED]
    if (exact := program.values_in_float64(prior, rows)) is None:
        return False
    with np.errstate(invalid="ignore"):
        errors = np.abs(np.asarray(chains.value.rounded)[:NUM_COMPARED] - exact)
    allowed = _MAX_FOR_EVIDENCE if evidence else _MAX_ERROR
    return bool(np.any(errors > max(allowed, _SHARE_OF_RANGE * np.ptp(values))))
