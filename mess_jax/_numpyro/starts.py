"""Check a start that is given as the values of a model's sites."""

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, is_concrete, real_tree
from mess_jax._numpyro.traces import Trace, log_densities

_FAULTS = (
    "outside its support, {support}. Move it inside",
    "on the edge of its support, {support}, where no chain can move. Move it inside",
    "where its density is zero or undefined. Check the start of the sites that set "
    "its parameters",
)


def read_start(
    values: PyTree, like: dict[str, jax.ShapeDtypeStruct], has_chains: bool
) -> dict[str, jax.Array]:
    """Return the start as an array for each site, after checking its shape."""
    missing = sorted(like.keys() - (values.keys() if isinstance(values, dict) else ()))
    if missing:
        raise ValueError(
            f"Expected a start with a value for each of the sites {list(like)}, got "
            f"none for {missing}. Pass a dictionary like one draw of the samples."
        )
    given = {name: real_tree(values[name], f'start["{name}"]') for name in like}
    chains = (np.shape(next(iter(given.values())))[:1] or (1,)) if has_chains else ()
    for name, value in given.items():
        if np.shape(value) != (shape := chains + like[name].shape):
            raise ValueError(
                f"Expected the start of `{name}` to have shape {shape}, got "
                f"{np.shape(value)}. Give `initial_position` the shapes of one draw, "
                "and `initial_positions` a first axis for the chain too."
            )
    return given


def find_faults(
    trace: Trace, coordinates: dict[str, PyTree], singular: set[str]
) -> list[dict[str, jax.Array]]:
    """Flag the `_FAULTS` of each site that has a density, in the model's order."""
    found = []
    for name, terms in log_densities(trace).items():
        has_no_density = name not in singular and ~jnp.isfinite(terms).all()
        faults: list[jax.Array | bool] = [False, False, has_no_density]
        if name in coordinates:
            support, value = trace[name]["fn"].support, trace[name]["value"]
            faults[0] = ~jnp.all(support(value))
            faults[1] = ~jnp.isfinite(jax.tree.leaves(coordinates[name])[0]).all()
        found.append({name: jnp.array(faults)})
    return found


def require_no_faults(
    faults: list[dict[str, jax.Array]], supports: dict[str, str]
) -> None:
    for ((name, flags),) in (x.items() for x in faults if is_concrete(x)):
        for kind in np.flatnonzero(np.reshape(flags, (-1, len(_FAULTS))).any(axis=0)):
            fault = _FAULTS[kind].format(support=supports.get(name))
            raise ValueError(f"The start puts `{name}` {fault}.")
