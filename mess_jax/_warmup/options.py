"""Choose M, the number of proposals in a round, to suit the hardware and the model."""

import math
from typing import Any

from mess_jax._base.arrays import counted
from mess_jax._base.work import ROUND_WORK
from mess_jax._kernel.options import (
    DEFAULT_NUM_PROPOSALS,
    OF_THE_TRANSITION,
    Options,
    check_options,
)
from mess_jax._warmup.pilots import Pilots

# The work that an accelerator could do in the time that it takes to launch a round,
# which is spent whatever M is. It is an estimate: tens of microseconds, at the speed of
# 200 cores.
_FREE_WORK = 1e7
# The largest M that is chosen from the work of an evaluation.
_MAX_SIZE = 64


def choose_options(pilots: Pilots, is_fitted: bool) -> tuple[Options, list[str]]:
    """Return the kernel's options, and any reason to give for the choice of M.

    A larger M helps only as far as the proposals are evaluated in parallel. `is_fitted`
    says that the ellipses are drawn from a fit to the posterior, and not from the
    prior.
    """
    request = pilots.request
    likelihood = request.program.likelihood
    width, work = request.num_workers, pilots.budget.evaluation_work
    reason: str | None
    if "num_proposals" in request.options:
        size, reason = request.options["num_proposals"], "it was asked for"
    elif likelihood.sharding is not None:
        size, reason = likelihood.sharding.num_devices, "one for each device"
    elif likelihood.is_on_host:
        size = max(width // request.num_chains, 1)
        reason = f"{request.num_chains} chains share {counted(width, 'worker')}"
    elif request.program.accelerator:
        size = side_by_side(_FREE_WORK / request.num_chains, work)
        reason = f"{request.num_chains:,} chains leave the device room for that"
    elif is_fitted:  # most first proposals are valid
        size, reason = 1, None
    else:
        size = min(side_by_side(8 * ROUND_WORK, work), DEFAULT_NUM_PROPOSALS)
        reason = "more proposals would add work, and seldom save a round"
    has_transition = not OF_THE_TRANSITION.isdisjoint(request.options)
    if size == 1 and has_transition and "num_proposals" not in request.options:
        size = DEFAULT_NUM_PROPOSALS
        reason = "the transition that was asked for needs proposals to choose among"
    # Where most of the ellipse is valid, the angular transition takes about half a
    # turn, which mixes variances slowly.
    transition = "uniform" if is_fitted and not has_transition else "angular"
    chosen: dict[str, Any] = {"num_proposals": size, "transition": transition}
    reasons = [f"M = {size}: {reason}."] if reason else []
    return check_options(**chosen | request.options), reasons


def side_by_side(free_work: float, evaluation_work: float) -> int:
    """Return the largest M, a power of two, whose evaluations fit in `free_work`."""
    return 2 ** int(math.log2(min(max(free_work / evaluation_work, 1), _MAX_SIZE)))
