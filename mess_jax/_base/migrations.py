"""All that lets a release open the pickles and checkpoints of earlier ones."""

import importlib
import re
import sys
import types
from typing import Any

import numpy as np

# Modules that pickles name by an earlier path.
_MOVED = {
    "_core.kernel": "_kernel",
    "_core.reference": "_moves.reference",
    "_core.step": "_moves.base",
    "_driver.advice": "_results.advice",
    "_driver.archive": "_storage.archive",
    "_driver.result": "_results.result",
    "_driver.summary": "_results.summary",
    "_likelihoods.base": "likelihoods.base",
    "_likelihoods.host": "likelihoods.on_host",
    "_likelihoods.wrappers": "likelihoods.wrappers",
    "_priors.dense": "priors.banded",
    "_priors.kinds": "priors.kinds",
    "_transitions.matrix": "_slice.matrix",
}
# Stored classes that have a successor of another name, with both their modules.
_SUCCESSORS = {
    "NonCentred": ("_moves.noncentred", "_moves.transported", "Transported"),
    "Transport": ("_moves.transport", "_moves.mixture", "StudentMixture"),
}
# Fields that a stored class has gained, with the values that its release assumed.
_ADDED: dict[str, dict[str, Any]] = {
    "CoarseMove": {"prior_share": 0.02},
    "EmulatedMove": {"jitter": (0.3, 1.3), "short_share": 1 / 3},
    "HierarchicalMove": {
        "knots": (1.5, 4.0, 10.0),
        "joint_share": 0.1,
        "degrees_of_freedom": 8,
        "max_error": 0.1,
    },
    "Plan": {"fingerprint": None, "uses_numpy": False},
    "SiteMove": {"margin": 0.97, "num_proposals": 4, "max_rounds": 12},
}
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
}
# The files of planning in checkpoint formats 2 and 3.
OLD_STAGES = "pilot-{:04d}.npz", "planning-{:04d}.npz"


def current_name(name: str) -> str:
    """The name that a stored class has now."""
    return _SUCCESSORS[name][2] if name in _SUCCESSORS else name


def upgraded(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored class of that name, as it has them now."""
    renamed, fields = _RENAMED.get(name, {}), dict(fields)
    if name == "Result" and "_is_nested" in fields:  # there were always eight
        fields["_num_superchains"] = 8 * fields.pop("_is_nested")
    if name == "HamiltonianMove":  # some paths used to begin with an ellipse
        fields = {k: x for k, x in fields.items() if not k.startswith("ellipse")}
    if name == "Transported" and "centring" not in fields:  # its path used to hold it
        fields["centring"] = vars(fields["move"]).pop("centring", None)
    return _ADDED.get(name, {}) | {renamed.get(k, k): x for k, x in fields.items()}


def upgraded_carried(carried: dict[str, Any]) -> dict[str, Any]:
    """What stored chains carry. Before format 4, running sums were in units of 1."""
    if "sums_shift" not in carried:
        return carried
    return {"sums_unit": np.ones_like(carried["sums_shift"])} | carried


def upgraded_label(label: str) -> str:
    """A stage's label. It used to begin with a number, or to end with a sweep."""
    is_window = " steps of " in label
    return (
        label.partition(" of ")[0]
        if is_window
        else re.sub(r"^\d+ (?!steps)", "", label)
    )


def from_old_planning(stages: list[tuple[dict, Any]]) -> tuple[Any, list[tuple]]:
    """Read an earlier release's stages for its pilots, and what is still of use.

    That is each batch of solves and each emulator, as its label, its stage, and whether
    it is done. The pilots' count of evaluations leaves those solves out.
    """
    counts = [stage.snapshot.evaluations for _, stage in stages]
    spent, kept = counts[-1] if stages[0][0]["version"] == 2 else sum(counts), []
    for header, stage in stages:
        if (label := header["label"]) in ("solves", "coarse solves", "an emulator"):
            spent -= len(stage.arrays["rows"]) if label == "solves" else 0
            snapshot = stage.snapshot._replace(evaluations=0)
            kept.append(
                (label, stage._replace(snapshot=snapshot), "solves" not in label)
            )
    return stages[-1][1].snapshot._replace(evaluations=spent), kept


class Stored:
    """A class whose name and fields are stored in checkpoints and pickles."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(type(self).__name__, state))


def install_old_paths() -> None:
    for old, new in _MOVED.items():
        package = f"mess_jax.{old.partition('.')[0]}"
        sys.modules.setdefault(package, types.ModuleType(package))
        sys.modules[f"mess_jax.{old}"] = importlib.import_module(f"mess_jax.{new}")
    for name, (old, new, successor) in _SUCCESSORS.items():
        module = sys.modules[f"mess_jax.{old}"] = types.ModuleType(f"mess_jax.{old}")
        setattr(module, name, getattr(sys.modules[f"mess_jax.{new}"], successor))
