"""Convert plans, chains and draws to JSON and named arrays, and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.migrations import Stored, current_name, upgraded_carried
from mess_jax._base.value import Value
from mess_jax._moves.base import Chain, Point
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference, reference_arrays, reference_from
from mess_jax._moves.transported import standard_prior
from mess_jax._running.record import Draws, Snapshot, Totals
from mess_jax._running.request import Request
from mess_jax.priors.base import Prior

Arrays = dict[str, Any]


def encode_plan(plan: Plan) -> tuple[object, Arrays]:
    """Return a plan as a tree that JSON can store, and its arrays by name.

    Each dataclass is encoded by its name and fields, so a new move needs no code here.
    """
    arrays: Arrays = {}

    def encode(node: object, path: str) -> object:
        if isinstance(node, Reference):
            arrays.update(prefixed(f"{path}.", reference_arrays(node)))
            return {"type": "Reference", "path": path}
        if dataclasses.is_dataclass(node) and not callable(node):
            fields = {k: encode(v, f"{path}.{k}") for k, v in vars(node).items()}
            return {"type": type(node).__name__, "fields": fields}
        if isinstance(node, tuple):
            return [encode(item, f"{path}.{i}") for i, item in enumerate(node)]
        if isinstance(node, jax.Array | np.ndarray | np.floating):
            arrays[path] = node
            return {"type": "array", "path": path}
        return {"type": "function"} if callable(node) else node

    return encode(plan, "plan"), arrays


def decode_plan(tree: object, arrays: Arrays, request: Request) -> Plan:
    def decode(node: object, fitted: Prior) -> Any:
        """Decode a node. Any reference in it was fitted under the prior `fitted`."""
        if isinstance(node, list):
            return tuple(decode(item, fitted) for item in node)
        if not isinstance(node, dict):
            return node
        if node["type"] == "Reference":
            return reference_from(unprefixed(f"{node['path']}.", arrays), fitted)
        if node["type"] == "array":
            return jnp.asarray(arrays[node["path"]])
        # The only function that a plan can hold is the user's own transition.
        if node["type"] == "function":
            return request.options["transition"]
        if (name := current_name(node["type"])) == "Transported":
            fitted = standard_prior(request.prior)
        fields = {key: decode(x, fitted) for key, x in node["fields"].items()}
        # Restore the object as unpickling does, so that its fields are migrated.
        stored = object.__new__(Stored.kinds[name])
        stored.__setstate__(fields)
        return stored

    return decode(tree, getattr(request.prior, "hyperprior", request.prior))


def encode_snapshot(snapshot: Snapshot) -> tuple[dict[str, Any], Arrays]:
    (position, image), (logdensity, remainder, _), carried = snapshot.chains
    header = {
        "step": snapshot.step,
        "totals": snapshot.totals._asdict(),
        "evaluations": snapshot.evaluations,
    }
    arrays = {"position": position, "logdensity": logdensity}
    arrays |= _numbered("image", image) | _numbered("remainder", remainder)
    return header, arrays | prefixed("carried_", carried)


def decode_snapshot(header: dict[str, Any], arrays: Arrays, like: Chain) -> Snapshot:
    structure: Any = jax.tree.structure(like.point.image)
    image = [arrays[f"image_{index}"] for index in range(structure.num_leaves)]
    chains = Chain(
        Point(arrays["position"], structure.unflatten(image)),
        Value(arrays["logdensity"], arrays.get("remainder_0")),
        upgraded_carried(unprefixed("carried_", arrays), header["version"]),
    )
    totals = Totals(**header["totals"])
    return Snapshot(header["step"], chains, totals, header.get("evaluations", 0))


def name_draws(draws: Draws) -> Arrays:
    statistics = {"logdensity": draws.logdensity} | draws.info._asdict()
    statistics["diverging"] = draws.diverging
    return _numbered("samples", draws.samples) | statistics


def _numbered(prefix: str, tree: PyTree) -> Arrays:
    return {f"{prefix}_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(tree))}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def unprefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {
        k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)
    }
