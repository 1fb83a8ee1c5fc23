"""Run a NumPyro model with chosen values at its latent sites."""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions, handlers
from numpyro.distributions import Distribution

from mess_jax._base.precision import full_precision

Site = dict[str, Any]
Trace = dict[str, Site]
# NumPyro keeps one stack of handlers for the whole process, so threads take turns.
_HANDLERS = threading.RLock()


@full_precision()
def run(
    model: Callable[[], object],
    choose: Callable[[Site], jax.Array | None],
    key: jax.Array | None = None,
) -> Trace:
    """Run the model with `choose(site)` at each latent site, and return its trace.

    Where `choose` returns None, the site is drawn from its own distribution.
    """
    seen: set[str] = set()

    def substitute(site: Site) -> jax.Array | None:
        if site["type"] != "sample":
            return None
        seen.add(name := site["name"])
        if site["is_observed"]:
            return None
        # Under `obs_mask`, NumPyro makes a latent site for the missing data, and gives
        # a flat, improper prior to the entries that it does not use. With the mask
        # removed, those entries are predictions, and nothing else changes.
        twin = name.removesuffix("unobserved") + "observed"
        if name.endswith("_unobserved") and twin in seen:
            site["fn"] = _unmasked(site["fn"])
        return choose(site) if is_latent(site) else jnp.zeros(_shape(site))

    seeded = handlers.seed(model, jax.random.key(0) if key is None else key)
    substituted = handlers.substitute(seeded, substitute_fn=substitute)
    with _HANDLERS:
        return handlers.trace(substituted).get_trace()


def run_at(model: Callable[[], object], values: dict[str, jax.Array]) -> Trace:
    return run(model, lambda site: values[site["name"]])


def is_latent(site: Site) -> bool:
    """True if the site is to be sampled. One with no entries needs no sampling."""
    is_sampled = site["type"] == "sample" and not site["is_observed"]
    return is_sampled and math.prod(_shape(site)) > 0


def latent_values(trace: Trace) -> dict[str, jax.Array]:
    return {name: site["value"] for name, site in trace.items() if is_latent(site)}


@full_precision()
def log_densities(trace: Trace) -> dict[str, jax.Array]:
    """Return NumPyro's own log-density terms for each sample site, with any scale."""
    found = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            terms = site["fn"].log_prob(site["value"])
            found[name] = terms if site["scale"] is None else site["scale"] * terms
    return found


def _shape(site: Site) -> tuple[int, ...]:
    return (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())


def _unmasked(distribution: Distribution) -> Distribution:
    wrappers = distributions.ExpandedDistribution, distributions.MaskedDistribution
    if isinstance(distribution, wrappers):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution
