"""What makes a run the same run, so that a checkpoint is never resumed by another.

Functions and priors are compared by values they compute, within rounding, which lets
a checkpoint move between machines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._arrays import PyTree, flatten
from mess_jax._core.reference import Reference
from mess_jax._driver.program import Program
from mess_jax._driver.record import Schedule, Snapshot
from mess_jax._priors.kinds import Prior


class Run(NamedTuple):
    """The arguments of `sample`, checked."""

    program: Program
    prior: Prior
    rng_key: jax.Array
    schedule: Schedule
    initial_position: jax.Array | None  # flat
    reference: Reference | str | None  # a fit, or the method by which to make one


def settings(run: Run) -> dict[str, Any]:
    """The part of a run's identity that is compared exactly."""
    options = vars(run.program.model.options)
    return {
        "rng_key": jax.random.key_data(run.rng_key).tolist(),
        "num_chains": run.schedule.num_chains,
        "num_warmup": run.schedule.num_warmup,
        "thin": run.schedule.thin,
        **{name: "custom" if callable(x) else x for name, x in options.items()},
        "reference": "given" if isinstance(run.reference, Reference) else run.reference,
        "position": _layout(run.prior.mean),
        "samples": _layout(run.program.draw_like),
        "image": _layout(run.program.chain_like.point.image),
    }


def signatures(run: Run, probe: np.ndarray) -> dict[str, np.ndarray]:
    """The part that is compared within rounding. `probe` is any flat position."""
    values = run.program.signatures(run.prior, probe)
    given = run.initial_position
    values["initial_position"] = np.zeros(0) if given is None else given
    if isinstance(run.reference, Reference):
        values |= reference_arrays(run.reference)
    return jax.device_get(values)


def reference_arrays(reference: Reference) -> dict[str, Any]:
    return {
        "reference_mean": flatten(reference.mean),
        "reference_functionals": reference._functionals,
        "reference_scales": reference._scales,
        "reference_tails": np.array(reference._degrees_of_freedom or 0),
    }


def reference_from(arrays: dict[str, np.ndarray], prior: Prior) -> Reference:
    return Reference(
        ravel_pytree(prior.mean)[1](jnp.asarray(arrays["reference_mean"])),
        jnp.asarray(arrays["reference_functionals"]),
        jnp.asarray(arrays["reference_scales"]),
        int(arrays["reference_tails"]) or None,
    )


def find_difference(
    run: Run, stored_settings: dict[str, Any], stored: dict[str, np.ndarray]
) -> str | None:
    """In what a stored run differs from this one, if anything."""
    for name, value in settings(run).items():
        if stored_settings[name] != value:
            return f"it has {name} = {stored_settings[name]}, and this call {value}"
    for name, ours in signatures(run, stored["probe"]).items():
        if not _is_close(stored[name], ours):
            return f"it has another {name.replace('_', ' ')}"
    return None


def find_changed_likelihood(run: Run, snapshot: Snapshot) -> str | None:
    for position, stored in zip(
        snapshot.chains.point.position, snapshot.chains.logdensity, strict=True
    ):
        value = np.asarray(run.program.evaluate(run.prior, position))
        eps = float(max(np.finfo(position.dtype).eps, np.finfo(value.dtype).eps))
        # The stored value came from a batch, whose sums may be ordered differently.
        if not abs(value - stored) <= 50 * eps**0.5 + 1000 * eps * abs(stored):
            return (
                f"it stores a log-likelihood of {stored:.9g} at a position where the "
                f"given function returns {value:.9g}"
            )
    return None


def _is_close(stored: np.ndarray, ours: np.ndarray) -> bool:
    if stored.shape != ours.shape or stored.size == 0:
        return stored.shape == ours.shape
    stored, ours, dtype = stored + 0.0, ours + 0.0, stored.dtype
    tolerance = 1e-4 if dtype in (np.float32, np.complex64) else 1e-8
    typical = np.median(np.abs(np.nan_to_num(stored, posinf=0, neginf=0)))
    return np.allclose(ours, stored, tolerance, tolerance * typical, equal_nan=True)


def _layout(tree: PyTree) -> list[list[Any]]:
    return [
        [
            jax.tree_util.keystr(path, simple=True, separator="."),
            list(leaf.shape),
            str(leaf.dtype),
        ]
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
