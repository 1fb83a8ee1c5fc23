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

NUM_COMPARED = 4  # chains whose log-likelihoods are computed again in float64
# The error of a log-likelihood that the draws can bear, and that the evidence can.
_MAX_ERROR, _MAX_FOR_EVIDENCE = 0.1, 0.03
# Chains that are still far apart can bear an error of this share of the range of their
# log-likelihoods.
_SHARE_OF_RANGE = 1e-3
FEW_NONFINITE = 0.005  # per sweep; fewer failures lie in the hyperprior's far tails


class Numerics(NamedTuple):
    """What a job has been found to need. A checkpoint stores it."""

    is_widened: bool = False  # whether a float32 job runs in float64
    may_widen: bool = True
    padding: int | None = None  # of a hierarchical prior's torus, if not its own
    spent: int = 0  # evaluations, in the attempts that were given up


class OutgrownError(Exception):
    """The job needs that padding, or else float64."""

    def __init__(self, evaluations: int, padding: int | None = None) -> None:
        super().__init__(evaluations, padding)
        self.evaluations, self.padding = evaluations, padding


@contextlib.contextmanager
def with_x64() -> Iterator[None]:
    """Turn x64 on, and then drop the traces that hold the user's data in float64.

    While any such trace lives, JAX 0.10 hands those data to float32 code too.
    """
    try:
        with jax.enable_x64(True):
            yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # a notebook keeps the last one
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

    A Python function keeps its own digits, and its solves are too dear to repeat. A
    sharded job may span processes, which could come to different decisions.
    """
    is_narrow = prior.dtype == np.float32 and numerics.may_widen
    is_local = program.likelihood.sharding is None
    return is_narrow and is_local and not program.calls_python


def is_too_coarse(
    program: Program, prior: Prior, chains: Chain, values: np.ndarray, evidence: bool
) -> bool:
    """Whether float32 distorts the log-likelihood where the chains stand.

    Large terms may cancel, so the size of a value says little of its error. `values`
    are recent ones of all chains. Far from the posterior they are large and so are
    their errors, which do no harm there.
    """
    rows = np.asarray(chains.point.position)[:NUM_COMPARED]
    if (exact := program.values_in_float64(prior, rows)) is None:
        return False
    with np.errstate(invalid="ignore"):
        errors = np.abs(np.asarray(chains.value.rounded)[:NUM_COMPARED] - exact)
    allowed = _MAX_FOR_EVIDENCE if evidence else _MAX_ERROR
    return bool(np.any(errors > max(allowed, _SHARE_OF_RANGE * np.ptp(values))))
