"""Identify a run, so that a checkpoint is never resumed by a different one.

Functions and priors are compared by values they compute, within rounding, which lets
a checkpoint move between machines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.trees import layout, take
from mess_jax._base.value import Value
from mess_jax._kernel.options import Options
from mess_jax._moves.base import Chain, Point
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference, reference_arrays
from mess_jax._running.request import Request
from mess_jax._running.reuse import some_distances
from mess_jax._storage import archive, codec
from mess_jax.likelihoods.ledger import afresh
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks

# The number of chains whose stored log-likelihoods are computed again on resuming.
_CHAINS_CHECKED = 4
# The stored value of the setting "plan" if the user passed a `Plan`.
_GIVEN = "a given one"
# The signatures that checkpoints of format 1 do not have.
_OPTIONAL = ("prior_deviations", "prior_correlation")


class Signature(NamedTuple):
    """Values to compare, each with the scale at which a change would matter."""

    value: np.ndarray
    scale: np.ndarray | float

    def matches(self, stored: np.ndarray) -> bool:
        if stored.shape != self.value.shape:
            return False
        dtype = self.value.dtype
        eps = float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0
        ours, stored = self.value.astype(complex), stored.astype(complex)
        allowed = 4 * eps * np.abs(ours) + min(eps**0.5, 1e-4) * self.scale
        with np.errstate(invalid="ignore"):
            is_close = (np.abs(ours - stored) <= allowed) & np.isfinite(ours)
        return bool(
            np.all(is_close | (ours == stored) | np.isnan(ours) & np.isnan(stored))
        )


def settings(run: Request) -> dict[str, Any]:
    """Return the part of a run's identity that is compared exactly."""
    options = dict.fromkeys(Options.__dataclass_fields__) | run.options
    return {
        "plan": _GIVEN if isinstance(run.plan, Plan) else run.plan,
        "rng_key": jax.random.key_data(run.rng_key).tolist(),
        "num_chains": run.num_chains,
        "num_warmup": run.num_warmup,
        "thin": run.thin,
        **{name: "custom" if callable(x) else x for name, x in options.items()},
        "reference": "given" if isinstance(run.reference, Reference) else run.reference,
        "position": _layout(run.prior.mean),
        "samples": _layout(run.recorder.like),
        "image": _layout(run.program.chain_like.point.image),
        "expectations": run.expectations and _layout(run.expectations.like),
    }


def find_changed_plan(run: Request, stored: Plan) -> str | None:
    """Return a message if the given and stored plans differ in choices or shapes."""

    def outline(plan: Plan) -> tuple[object, dict[str, tuple[int, ...]]]:
        tree, arrays = codec.encode_plan(
            Plan(plan.sweep, plan.thin, plan.num_warmup, ())
        )
        return tree, {name: np.shape(array) for name, array in arrays.items()}

    if not isinstance(run.plan, Plan):
        return None
    reference = stored.reference if run.reference else None
    given = run.plan.overridden(run.options, reference, run.thin, run.num_warmup)
    is_same = outline(given) == outline(stored.overridden(run.options, None))
    return None if is_same else "it has plan = another given one"


def signatures(
    run: Request, probe: np.ndarray, deviations: np.ndarray | None = None
) -> dict[str, Signature]:
    """Return the part of a run's identity that is compared within rounding.

    `probe` is any flat position. `deviations` are the units of the unknowns, which by
    default are the prior's standard deviations.
    """
    prior, mean = run.prior, np.asarray(flatten(run.prior.mean))
    deviations = prior.deviations(prior.dtype) if deviations is None else deviations
    units = np.where(deviations > 0, deviations, 1)
    plain, scaled = (
        np.asarray(run.program.covariance(prior, each.astype(mean.dtype)))
        for each in (np.ones_like(units), units)
    )
    width = np.sqrt(len(mean)) * deviations
    given = run.starts
    found = {
        "prior_mean": Signature(mean, deviations),
        "prior_covariance": Signature(plain, np.abs(plain) + width * deviations),
        "prior_deviations": Signature(deviations.astype(mean.dtype), deviations),
        "prior_correlation": Signature(scaled, np.abs(scaled) + width),
        "initial_position": Signature(np.zeros(0), 0.0)
        if given is None
        else Signature(given[0] if len(given) == 1 else given, deviations),
    }
    # A function's scale is how much it changes when the position does.
    here, there = (
        _function_values(run, position.astype(mean.dtype))
        for position in (probe, probe + 0.1 * _jumble(deviations, 0))
    )
    for name, value in here.items():
        with np.errstate(invalid="ignore"):
            change = np.abs(value.astype(complex) - there[name].astype(complex))
        found[name] = Signature(value, 10 * np.nan_to_num(change, posinf=0))
    reference = run.reference or getattr(run.plan, "reference", None)
    if isinstance(reference, Reference):
        arrays = jax.device_get(reference_arrays(reference))
        rows = np.abs(arrays["reference_functionals"] * units).max(axis=1)
        scales = [deviations, rows[:, None] / units, arrays["reference_scales"]]
        scales += [0.0] * (len(arrays) - len(scales))
        found |= zip(arrays, map(Signature, arrays.values(), scales), strict=True)
    return found


def _function_values(run: Request, flat: np.ndarray) -> dict[str, np.ndarray]:
    position = run.model.unravel(jnp.asarray(flat))
    distances = some_distances(run.options.get("transition"), position)
    with jax.numpy_dtype_promotion("standard"):
        kept = flatten(run.recorder.keep(position))
        values = {"transform": kept, "distance_function": distances}
        if run.expectations:
            values["expectations"] = flatten(run.expectations.keep(position))
    return {name: np.asarray(value) for name, value in values.items()}


def find_difference(
    run: Request, stored_settings: dict[str, Any], stored: dict[str, np.ndarray]
) -> str | None:
    """Describe how a stored run differs from this one, or return None."""
    # Format 2 appended a checksum to this setting.
    if str(stored_settings.get("plan")).startswith(_GIVEN):
        stored_settings = stored_settings | {"plan": _GIVEN}
    for name, value in settings(run).items():
        if stored_settings.get(name) != value:
            return f"it has {name} = {stored_settings.get(name)}, and this call {value}"
    # A sparse prior's deviations are estimated from draws, which change with the order
    # of elimination. So the stored estimates serve as the units of the comparison.
    blocks = *hyperprior_of(run.prior).blocks(), *latent_blocks(run.prior)
    is_estimated = any(block.is_markov for block in blocks)
    deviations = stored.get("prior_deviations") if is_estimated else None
    for name, ours in signatures(run, stored["probe"], deviations).items():
        if name in _OPTIONAL and name not in stored:
            continue
        if name not in stored and name.startswith("reference_transport"):
            return "it has another reference"
        if not ours.matches(archive.retyped(stored[name], ours.value.dtype)):
            return f"it has another {name.replace('_', ' ')}"
    return None


@afresh()
def find_changed_likelihood(run: Request, chains: Chain) -> str | None:
    """Return a message if the given functions do not reproduce the chains' values."""
    for index in range(min(len(chains.point.position), _CHAINS_CHECKED)):
        point, stored, _ = take(chains, index)
        if point.image is not None and not _is_drift(run, point):
            return "it has another linear map"
        value = run.program.value_at(run.prior, point)
        if stored.remainder is None:
            value = value._replace(remainder=None)
        if not _is_rounding(run, point, value, abs(value.exact() - stored.exact())):
            return (
                f"it stores a log-likelihood of {stored.exact():.12g} at a position "
                f"where the given function returns {value.exact():.12g}"
            )
    return None


def _is_drift(run: Request, point: Point) -> bool:
    """Whether accumulated rounding explains the error in a point's stored image."""
    deviations = run.prior.deviations(run.prior.dtype)
    first, second = _jumble(deviations, 1), _jumble(deviations, 2)

    def image(shift: np.ndarray | float) -> np.ndarray:
        position = (point.position + shift).astype(point.position.dtype)
        return np.asarray(flatten(run.program.locate(run.prior, position).image))

    fresh, far = image(0), image(first + second)
    error = np.linalg.norm(far - image(first) - image(second) + fresh)
    rounding = np.finfo(fresh.dtype).eps * np.linalg.norm([fresh, far])
    drift = np.linalg.norm(np.asarray(flatten(point.image)) - fresh)
    return not drift > 64 * (error + rounding)


def _jumble(deviations: np.ndarray, seed: int) -> np.ndarray:
    """Return a reproducible Gaussian vector with these standard deviations."""
    return deviations * np.random.default_rng(seed).standard_normal(len(deviations))


def _is_rounding(run: Request, point: Point, value: Value, difference: float) -> bool:
    """Whether rounding explains a `difference` between two log-likelihoods.

    They need not be equal, since a batch may sum the terms in another order.
    """
    eps = float(np.finfo(point.position.dtype).eps)
    is_split = value.remainder is not None
    own_eps = np.finfo(float if is_split else value.rounded.dtype).eps
    allowed = 10 * eps**0.5 + 4 * own_eps * abs(value.exact())
    if difference <= allowed:
        return True
    # Cancellation makes larger errors. Perturb the point's last digits to measure them.
    rng = np.random.default_rng(0)

    def nudge(leaf: np.ndarray) -> np.ndarray:
        steps = rng.integers(-2, 3, np.shape(leaf))
        return np.asarray(leaf * (1 + eps * steps)).astype(leaf.dtype)

    nudged = (jax.tree.map(nudge, point) for _ in range(4))
    values = np.array([run.program.value_at(run.prior, x).exact() for x in nudged])
    noise = np.abs(values[np.isfinite(values)] - value.exact()).max(initial=0)
    return bool(np.isfinite(difference) and difference <= allowed + 4 * noise)


def _layout(tree: PyTree) -> list[list[object]]:
    leaves = zip(layout(tree), jax.tree.leaves(tree), strict=True)
    return [[name, list(shape), str(leaf.dtype)] for (name, shape), leaf in leaves]
