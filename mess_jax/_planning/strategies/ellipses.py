"""The paper's kernel: ellipses round the prior."""

import math

from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.sweep import Sweep
from mess_jax._planning.decisions import forecast_sweeps
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.trials import Cost, Strategy, WarmUp

TRIAL_EVALUATIONS = 128 * 6  # of a pilot: a first window, of several rounds a step


def _cost(pilots: Pilots) -> Cost | None:
    if not pilots.request.prior.is_gaussian:
        return None
    # Beside a solver they go after its cheap models.
    is_solver = pilots.request.program.likelihood.simulator is not None
    sweeps = forecast_sweeps(pilots.chains.value.rounded)
    return Cost(
        1,
        is_solver * pilots.num_chains * TRIAL_EVALUATIONS,
        1 + math.log(sweeps),
        beside_sweep=pilots.budget.block_draw_work,
        sweeps_per_sample=sweeps,
    )


def _warm_up(pilots: Pilots) -> WarmUp:
    yield from ()
    return {"": Sweep((EllipseMove(choose_options(pilots)),))}


PRIOR_ELLIPSES = Strategy("prior ellipses", _cost, _warm_up)
