"""Define the command line's flags, and build the problem that they describe."""

import argparse
import inspect
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mess_jax import problems
from mess_jax._kernel.options import DEFAULT_NUM_PROPOSALS, SOLVERS, TRANSITIONS
from mess_jax._planning.table import METHODS
from mess_jax._running.request import PLANNERS

PROBLEMS: dict[str, type[problems.Problem]] = {
    "solute-transport": problems.SoluteTransport,
    "blind-deconvolution": problems.BlindDeconvolution,
    "gp-regression": problems.GPRegression,
    "gp-classification": problems.GPClassification,
    "cox-process": problems.CoxProcess,
    "logistic-regression": problems.LogisticRegression,
    "darcy-flow": problems.DarcyFlow,
    "aristoff-bangerth": problems.AristoffBangerth,
}
PAPERS_PROBLEM = "solute-transport"

# The defaults of the flags that set the sampler by hand, used if any of them is given.
BY_HAND: dict[str, int | str | None] = {
    "num_proposals": DEFAULT_NUM_PROPOSALS,
    "transition": "angular",
    "solver": "auto",
    "reference": None,
    "steps": None,
    "warmup": 2000,
    "thin": 10,
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m mess_jax",
        description="Sample a posterior by multiproposal elliptical slice sampling, in "
        "float64. Solute transport has the paper's data; the others simulate theirs. "
        "With no arguments, it runs the paper's kernel on solute transport, and shows "
        "what M buys. Any other run is planned, unless a flag sets the sampler by "
        "hand.",
        allow_abbrev=False,
    )

    by_hand = parser.add_argument_group(
        "to set the sampler by hand",
        "Beside --plan, these have no defaults, and the plan obeys any that are given.",
    )

    def add(*names: str, text: str, **options: Any) -> None:
        name = names[-1].lstrip("-").replace("-", "_")
        default = options.get("default", BY_HAND.get(name))
        suffix = "" if default is None else f" (default: {default})"
        if options.get("type") is int:
            options["metavar"] = "N"
        (by_hand if name in BY_HAND else parser).add_argument(
            *names, help=text + suffix, **options
        )

    add(
        "problem",
        nargs="?",
        choices=PROBLEMS,
        metavar="PROBLEM",
        text=f"{', '.join(PROBLEMS)} (default: {PAPERS_PROBLEM})",
    )
    add("-d", "--dimension", type=int, text="matrix order, grid side, or unknowns")
    add("--data", type=Path, metavar="FILE", text="an .npz of the problem's arguments")
    add(
        "--plan",
        choices=PLANNERS,
        text="let pilot runs choose the sampler. 'auto' takes Hamiltonian paths where "
        "they pay, and 'ellipses' keeps to the paper's step",
    )
    add("-M", "--num-proposals", type=int, text="proposals a round")
    add("--transition", choices=TRANSITIONS, text="how to choose among valid proposals")
    add("--solver", choices=SOLVERS, text="of the transition's LP")
    add("--reference", choices=METHODS, text="slice around such a fit")
    add("--steps", type=int, text="a chain, after warm-up (40000; for a solver, 2000)")
    add("--warmup", type=int, text="steps dropped first")
    add("--thin", type=int, text="steps for each draw kept")
    add("--draws", type=int, text="kept a chain, in place of --steps (planned: 1000)")
    add("--max-evaluations", type=int, text="of the likelihood, in the whole job")
    add("--chains", type=int, default=4, text="independent chains")
    add("--seed", type=int, default=0, text="of the sampler; the data do not change")
    add("--output", type=_new_file, metavar="FILE", text="save the draws as .npz")
    add("--plot", type=_new_file, metavar="FILE", text="save a picture of the run")
    add("--checkpoint", type=Path, metavar="DIR", text="save progress, and resume it")
    return parser


def _new_file(name: str) -> Path:
    """Check that the file can be written, so that a bad path fails before the run."""
    path = Path(name).expanduser()
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(
            f"cannot write {name}; name a file in an existing, writable directory"
        )
    return path.absolute()


def make_problem(
    name: str, dimension: int | None, data: Path | None
) -> problems.Problem:
    kind = PROBLEMS[name]
    has_data = data is not None or kind is problems.SoluteTransport
    make = kind if has_data else kind.simulate
    keywords = {} if data is None else _read(data)
    if dimension is not None:
        if "dimension" not in inspect.signature(make).parameters:
            raise ValueError(
                f"The size of {name} is fixed here. Leave --dimension out."
            )
        keywords["dimension"] = dimension
    try:
        inspect.signature(make).bind(**keywords)
    except TypeError as error:
        raise ValueError(
            f"Expected {data} to hold the arguments of {kind.__name__} "
            f"({', '.join(inspect.signature(make).parameters)}), got {list(keywords)}: "
            f"{error}. Name the arrays in `numpy.savez` accordingly."
        ) from None
    return make(**keywords)


def _read(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return {name: _array_in(archive, name) for name in archive}
    except (EOFError, OSError, TypeError, ValueError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or "it is not an .npz file of numbers"
        raise ValueError(
            f"Cannot read {path}: {', '.join(getattr(error, '__notes__', [reason]))}. "
            "Save arrays of numbers with `numpy.savez`."
        ) from error


def _array_in(archive: np.lib.npyio.NpzFile, name: str) -> np.ndarray:
    try:
        return archive[name]
    except ValueError as error:
        if "Object arrays" in str(error):
            error.add_note(
                f"its array `{name}` holds Python objects, as a table of mixed columns "
                "does until `.to_numpy(float)` converts it"
            )
        raise
