"""The ways to build a sweep. A new one is a file here, and a line in the table."""

from mess_jax._planning.strategies import (
    ellipses,
    fits,
    gradients,
    hierarchy,
    mixtures,
    simulators,
    sites,
)
from mess_jax._planning.trials import Strategy
from mess_jax._running.request import Request

STRATEGIES = (
    ellipses.PRIOR_ELLIPSES,
    sites.SITE_MOVES,
    fits.LAPLACE,
    fits.EXPECTATION_PROPAGATION,
    fits.MOMENTS,
    gradients.GRADIENTS,
    mixtures.MIXTURE,
    hierarchy.PSEUDO_OBSERVATIONS,
    simulators.COARSE_MODEL,
    simulators.EMULATOR,
)


def strategies_for(request: Request) -> tuple[Strategy, ...]:
    """A reference that the user asks for leaves no choice."""
    return (
        STRATEGIES
        if request.reference is None
        else (fits.asked_for(request.reference),)
    )
