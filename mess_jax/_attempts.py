"""Restart a job that turns out to need float64, or a larger torus for its field."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from mess_jax._moves.plan import Plan
from mess_jax._running.numerics import Numerics, OutgrownError, with_x64
from mess_jax._running.request import Request
from mess_jax._running.scope import job_scope

Made = TypeVar("Made")


def attempt(
    request_for: Callable[[Numerics], Request],
    run: Callable[[Request, Request], Made],
    numerics: Numerics,
) -> Made:
    """Run a job, and restart it each time that it raises `OutgrownError`.

    `request_for` checks the user's arguments under given numerical settings. `run` gets
    two requests: the one to carry out, and the first one, which still has the user's
    own dtypes.
    """
    with job_scope():
        own = request_for(numerics._replace(is_widened=False))
        while True:
            with with_x64() if numerics.is_widened else contextlib.nullcontext():
                try:
                    request = own if numerics == own.numerics else request_for(numerics)
                except (TypeError, ValueError):
                    if not numerics.is_widened:
                        raise
                    # One of the user's functions works only in float32.
                    numerics = numerics._replace(is_widened=False, may_widen=False)
                    continue
                try:
                    return run(request, own)
                except OutgrownError as error:
                    numerics = _enlarged(request, error)


def _enlarged(request: Request, error: OutgrownError) -> Numerics:
    """Return the settings for the next attempt: float64, or more padding."""
    numerics = request.numerics._replace(spent=request.overhead + error.evaluations)
    if error.padding is None:
        return numerics._replace(is_widened=True)
    if isinstance(request.plan, Plan):
        raise ValueError(
            "The torus for which the plan was made is too small for these "
            "hyperparameters. Make a plan for this model."
        ) from None
    return numerics._replace(padding=error.padding)
