"""Choose M from where the likelihood runs, and from the work of a round."""

import math
from typing import Any

from mess_jax._base.work import ROUND_WORK, overhead
from mess_jax._planning.pilots import Pilots
from mess_jax._slice.options import Options, check_options

# The work that an accelerator does in the time of a round's launches, which is spent
# whatever M is. It is an estimate: tens of microseconds, as fast as 200 cores.
_FREE_WORK, _MAX_ON_ACCELERATOR = 1e7, 64
_AHEAD = 8  # rounds of look-ahead, which save more waiting than a larger M does
# Rounds at M = 1 of a slice 1% as wide as its ellipse. Wider ones make a run short.
_ROUNDS = 8


def choose_options(pilots: Pilots, is_fitted: bool) -> tuple[Options, list[str]]:
    """The options, and any reason. M pays as far as proposals run side by side."""
    request = pilots.request
    likelihood = request.program.likelihood
    width = likelihood.num_workers
    reason: str | None
    if "num_proposals" in request.options:
        size, reason = request.options["num_proposals"], "it was asked for"
    elif likelihood.sharding is not None:
        size, reason = likelihood.sharding.num_devices, "one for each device"
    elif likelihood.is_on_host:
        size = max(width // request.num_chains, 1)
        reason = f"{request.num_chains} chains share {width} worker{'s' * (width > 1)}"
        if likelihood.looks_ahead and size > 1:
            size = max(size // _AHEAD, 1)
            reason += ", and the spare ones evaluate later rounds"
    elif request.program.accelerator:
        size = side_by_side(request.num_chains, pilots.budget.evaluation_work)
        reason = f"{request.num_chains:,} chains leave the device room for that"
    elif is_fitted:  # most first proposals are valid
        size, reason = 1, None
    else:
        size = cheapest_size(*_work_of_a_round(pilots))
        reason = "that takes the least work to find a narrow slice"
    # Where most of the ellipse is valid, half turns mix variances slowly.
    transition = "uniform" if is_fitted else "angular"
    chosen: dict[str, Any] = {"num_proposals": size, "transition": transition}
    reasons = [f"M = {size}: {reason}."] if reason else []
    return check_options(**chosen | request.options), reasons


def side_by_side(num_chains: int, evaluation_work: float) -> int:
    """The M, a power of two, that fills what the chains leave of an accelerator."""
    room = _FREE_WORK / (num_chains * evaluation_work)
    return 2 ** int(math.log2(min(max(room, 1), _MAX_ON_ACCELERATOR)))


def cheapest_size(fixed: float, each: float) -> int:
    """The M with the least work a step, for a round's fixed work and a proposal's.

    A failed round shrinks the logarithm of the bracket by about the M-th harmonic
    number, less a half.
    """

    def work(size: int) -> float:
        shrinking = 2 * sum(1 / k for k in range(1, size + 1)) - 1
        return math.ceil(_ROUNDS / shrinking) * (fixed + size * each)

    return min((1, 2, 4, 8), key=work)


def _work_of_a_round(pilots: Pilots) -> tuple[float, float]:
    """What any round takes, and what each proposal adds."""
    request, budget = pilots.request, pilots.budget
    point = request.program.chain_like.point
    traced = request.program.value_at.trace(request.prior, point).jaxpr
    fixed = overhead(traced)
    return ROUND_WORK + fixed, max(budget.evaluation_work - fixed, 0)
