"""Migrations that let a release open the pickles and checkpoints of earlier ones."""

import importlib
import re
import sys
import types
from typing import Any, ClassVar

import numpy as np

# The old path of each module that pickles may name, and its current path.
_MOVED = {
    "_core.kernel": "_kernel.step",
    "_core.reference": "_moves.reference",
    "_core.step": "_kernel.slicing",
    "_driver.advice": "_results.advice",
    "_driver.archive": "_storage.archive",
    "_driver.result": "_results.result",
    "_driver.summary": "_results.summary",
    "_likelihoods.base": "likelihoods.base",
    "_likelihoods.host": "likelihoods.on_host",
    "_likelihoods.wrappers": "likelihoods.wrappers",
    "_moves.delayed": "_methods.delayed_acceptance.move",
    "_moves.hamiltonian": "_methods.paths.move",
    "_moves.hierarchical": "_methods.pseudo_observations.move",
    "_moves.laplace": "_methods.paths.laplace_transport",
    "_moves.mixture": "_methods.mixtures.law",
    "_moves.others": "_methods.sites.others",
    "_moves.sites": "_methods.sites.move",
    "_moves.torus": "_methods.sites.torus",
    "_priors.dense": "priors.banded",
    "_priors.kinds": "priors.kinds",
    "_slice.options": "_kernel.options",
    "_transitions.matrix": "_kernel.matrix",
}
# Stored classes that moved without the rest of their module, or were replaced. Each old
# module and class name maps to the current module and class name.
_MOVED_CLASSES = {
    ("_kernel", "SweepState"): ("_mess", "SweepState"),
    ("_moves.noncentred", "NonCentred"): ("_moves.transported", "Transported"),
    ("_moves.transport", "Transport"): ("_methods.mixtures.law", "StudentMixture"),
    ("_moves.transports", "Centred"): ("_methods.paths.centred", "Centred"),
    ("priors.sparse", "SparsePrecision"): ("priors.pickled", "SparsePrecision"),
    ("priors.sparse", "_Chunks"): ("priors.pickled", "Discarded"),
}
# Fields that a stored class has gained, with the values that older releases assumed.
_ADDED: dict[str, dict[str, object]] = {
    "HamiltonianMove": {"acceptance": 0.85},
    "HierarchicalMove": {
        "is_sparse": False,
        "knots": (1.5, 4.0, 10.0),
        "joint_share": 0.1,
        "degrees_of_freedom": 8,
        "max_error": 0.1,
        "group_blocks": (),
    },
    "Occasional": {"otherwise": None},
    "Plan": {"fingerprint": None, "padding": None},
    "SiteMove": {"margin": 0.97, "num_proposals": 4, "max_rounds": 12},
}
# Fields that a stored class has lost.
_DROPPED = {"Plan": ("uses_numpy",)}
# Fields that a stored class has renamed.
_RENAMED = {
    "EllipseMove": {"leap_share": "independence_share"},
    "HierarchicalMove": {
        "pivots": "origins",
        "anchor": "expansion_point",
        "gauge": "whitening_matrix",
    },
    "Plan": {"doubts": "warnings"},
    "Reference": {"_transport": "_mixture"},
    "TorusMove": {"sweep": "move"},
}
# Moves that now repeat another move, with the field that held the count.
_HELD_COUNTS = {
    "CoarseMove": "num_ellipses",
    "EmulatedMove": "num_steps",
    "HierarchicalMove": "num_ellipses",
}
# The names of the files that planning wrote in checkpoint formats 2 and 3.
OLD_STAGES = "pilot-{:04d}.npz", "planning-{:04d}.npz"


def current_name(name: str) -> str:
    """Return the current name of a stored class."""
    return {old[1]: new[1] for old, new in _MOVED_CLASSES.items()}.get(name, name)


def upgraded(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Convert the stored fields of the class `name` to its current fields."""
    renamed, dropped = _RENAMED.get(name, {}), _DROPPED.get(name, ())
    fields = {k: x for k, x in fields.items() if k not in dropped}
    if name == "Result" and "_is_nested" in fields:  # there were always eight
        fields["_num_superchains"] = 8 * fields.pop("_is_nested")
    fields = _ADDED.get(name, {}) | {renamed.get(k, k): x for k, x in fields.items()}
    if name == "Transported" and "fit" not in fields:
        return _with_path_apart(fields["move"])
    is_old = name in _HELD_COUNTS and "move" not in fields
    return _with_inner_move(name, fields) if is_old else fields


def _made(name: str, *fields: object) -> object:
    """Construct the stored class called `name` from its fields."""
    return Stored.kinds[name](*fields)


def _with_path_apart(move: object) -> dict[str, object]:
    """Return the fields of a `Transported` move, given its stored path move.

    An old path move held its centring, and an ellipse that began some of its steps. The
    centring becomes the `fit`, and the ellipse becomes an `Occasional` move before the
    path.
    """
    if "ellipse" not in (held := vars(move)):
        return {"move": move, "fit": None}
    first = _made("Occasional", held.pop("ellipse"), held.pop("ellipse_share"))
    centring = held.pop("centring")
    fit = None if centring is None else _made("Centred", centring)
    return {"move": _made("Sweep", (first, move)), "fit": fit}


def _with_inner_move(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Convert the old fields of a move in `_HELD_COUNTS` to its current fields.

    These moves used to hold the settings of a kernel of their own. Those settings
    become an inner move, which is wrapped in `Repeated`.
    """
    count = int(fields.pop(_HELD_COUNTS[name]))
    if name == "EmulatedMove":
        scales, _ = fields["reference"]._scales, fields.pop("jitter", None)
        lengths = fields.pop("step_size"), fields.pop("num_leapfrogs") * np.float32(1)
        no_rank = np.zeros((0, len(scales))), np.zeros(0)
        move = _made("HamiltonianMove", scales, *no_rank, *lengths)
    elif name == "CoarseMove":
        fit = fields["reference"], fields.pop("prior_share", 0.02)
        move = _made(
            "EllipseMove", _made("Options", 1, "uniform", "auto", 0.05, 100), *fit
        )
    else:
        move = _made("EllipseMove", fields.pop("options"))
    share = fields.pop("short_share", (name == "EmulatedMove") / 3)
    return fields | {"move": _made("Repeated", move, count, share)}


def upgraded_carried(
    carried: dict[str, np.ndarray], version: int
) -> dict[str, np.ndarray]:
    """Upgrade the arrays that a checkpoint's chains carry from one step to the next.

    Before format 4, the running sums were in units of 1, and moves carried other
    auxiliary variables. Those are dropped, and a run draws them anew given the
    position.
    """
    if version >= 4:
        return carried
    sums = {name: x for name, x in carried.items() if name.startswith("sums_")}
    return sums and {"sums_unit": np.ones_like(sums["sums_shift"])} | sums


def is_carried_stale(version: int) -> bool:
    """Whether a run of that format must draw its moves' auxiliary variables anew.

    A run in format 4 may have used a different square root of a fixed sparse precision.
    Its stored standard normals would then map to a different position now.
    """
    return version == 4


def upgraded_draws(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Upgrade a segment of draws. Formats before 5 did not record divergences."""
    return {"diverging": np.zeros(arrays["logdensity"].shape, bool)} | arrays


def upgraded_label(label: str, arrays: dict[str, np.ndarray]) -> str:
    """Return the current form of the label of a stored stage of planning.

    An old label could begin with a number or end with the name of a sweep, and both are
    dropped. It also called Hamiltonian paths "steps". A stage ran paths if its `arrays`
    hold a gradient.
    """
    label = re.sub(
        r"^\d+ (?!steps|paths)|(?<= steps) of .*", "", label, flags=re.DOTALL
    )
    has_paths = "carried_gradient" in arrays
    return re.sub(r"(?<=\d) steps$", " paths", label) if has_paths else label


def from_old_planning(
    stages: list[tuple[dict[str, Any], Any]],
) -> tuple[Any, list[tuple[str, Any, bool]]]:
    """Return an earlier release's pilot chains, and its stages that can be reused.

    `stages` has the header and the contents of each stored stage. The reusable stages
    are the batches of solves and the emulators, each returned as (label, stage,
    is_done). The pilots' count of evaluations leaves out the stages labelled "solves".
    """
    counts = [stage.snapshot.evaluations for _, stage in stages]
    spent, kept = counts[-1] if stages[0][0]["version"] == 2 else sum(counts), []
    for header, stage in stages:
        if (label := header["label"]) in ("solves", "coarse solves", "an emulator"):
            spent -= len(stage.arrays["rows"]) if label == "solves" else 0
            snapshot = stage.snapshot._replace(evaluations=0)
            is_done = "solves" not in label
            kept.append((label, stage._replace(snapshot=snapshot), is_done))
    return stages[-1][1].snapshot._replace(evaluations=spent), kept


class Stored:
    """A class whose name and fields are stored in checkpoints and pickles."""

    # Every stored class, by its name.
    kinds: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        Stored.kinds[cls.__name__] = cls

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(type(self).__name__, state))


def install_old_paths() -> None:
    """Make the old paths of modules and classes importable, so that pickles open."""
    for old, new in _MOVED.items():
        package = f"mess_jax.{old.partition('.')[0]}"
        sys.modules.setdefault(package, types.ModuleType(package))
        sys.modules[f"mess_jax.{old}"] = importlib.import_module(f"mess_jax.{new}")
    for (old, name), (new, successor) in _MOVED_CLASSES.items():
        path = f"mess_jax.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        setattr(
            module, name, getattr(importlib.import_module(f"mess_jax.{new}"), successor)
        )
