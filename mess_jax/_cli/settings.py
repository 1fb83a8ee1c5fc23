"""Turn the flags into the keywords of `sample`."""

import argparse
import math
from typing import Any

from mess_jax._base.arrays import integer
from mess_jax._cli.arguments import BY_HAND
from mess_jax._storage.directory import Begun

_DRAWS = 1000
# The settings of the main job, which the command runs when it has no arguments. It runs
# the paper's kernel on the paper's posterior, for long enough to converge.
MAIN_JOB: dict[str, int] = {"num_proposals": 4, "num_warmup": 2000, "thin": 100}
# If any of these flags is given, the run is not the main job.
_OF_OTHER_JOBS = "problem", "dimension", "data", "plan", "max_evaluations", *BY_HAND


def is_main_job(arguments: argparse.Namespace, begun: Begun | None) -> bool:
    """Return whether the command asks for the main job.

    It does unless a flag changes the model or the sampler, or the checkpoint holds a
    planned run or one that an earlier release began.
    """
    if any(getattr(arguments, name) is not None for name in _OF_OTHER_JOBS):
        return False
    return begun is None or (begun.plan is None and not begun.is_by_earlier_release)


def settings_of(
    arguments: argparse.Namespace, begun: Begun | None, is_main: bool
) -> dict[str, Any]:
    """Return the keywords of `sample` that set the sampler and the run's length.

    `begun` describes the run that the command's checkpoint holds, if any.
    """
    given = {k: v for k in BY_HAND if (v := getattr(arguments, k)) is not None}
    draws = None if arguments.draws is None else integer(arguments.draws, "--draws")
    if draws and "steps" in given:
        raise ValueError(
            "Expected one of --steps and --draws, got both. Each sets the run's length."
        )
    if is_main:
        return MAIN_JOB | {"plan": None, "num_samples": draws or _DRAWS}
    # If the checkpoint holds an unplanned run, resume it as such even when no flag sets
    # the sampler by hand, so that the command that began the run still works.
    is_by_hand = bool(given) or (begun is not None and begun.plan is None)
    settings: dict[str, Any] = given | {"plan": arguments.plan or "auto"}
    if is_by_hand and arguments.plan is None:
        is_slow = arguments.problem in ("darcy-flow", "aristoff-bangerth")
        steps = 2000 if is_slow else 40_000
        settings = BY_HAND | {"steps": steps} | given | {"plan": None}
    settings["num_warmup"] = settings.pop("warmup", None)
    if (steps := settings.pop("steps", None)) is None or draws:
        return settings | {"num_samples": draws or _DRAWS}
    if "thin" not in settings:
        raise ValueError(
            "Expected --thin beside --plan and --steps, since the plan would choose "
            "the steps for each draw. Pass it, or pass --draws in place of --steps."
        )
    kept = math.ceil(integer(steps, "--steps") / integer(settings["thin"], "--thin"))
    return settings | {"num_samples": kept}
