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
    model: Callable[[], Any],
    choose: Callable[[Site], Any],
    key: jax.Array | None = None,
) -> Trace:
    """The model's trace, with `choose(site)` at latent sites unless it is None."""
    seen: set[str] = set()

    def substitute(site: Site) -> Any:
        if site["type"] != "sample":
            return None
        seen.add(name := site["name"])
        if site["is_observed"]:
            return None
        # `obs_mask` leaves the entries that it does not use flat, and so improper.
        # With their own density they are predictions, and change nothing else.
        twin = name.removesuffix("unobserved") + "observed"
        if name.endswith("_unobserved") and twin in seen:
            site["fn"] = _unmasked(site["fn"])
        return choose(site) if is_latent(site) else jnp.zeros(_shape(site))

    seeded = handlers.seed(model, jax.random.key(0) if key is None else key)
    substituted = handlers.substitute(seeded, substitute_fn=substitute)
    with _HANDLERS:
        return handlers.trace(substituted).get_trace()


def run_at(model: Callable[[], Any], values: dict[str, Any]) -> Trace:
    return run(model, lambda site: values[site["name"]])


def is_latent(site: Site) -> bool:
    """True if the site is to be sampled. One with no entries needs no sampling."""
    is_sampled = site["type"] == "sample" and not site["is_observed"]
    return is_sampled and math.prod(_shape(site)) > 0


def latent_values(trace: Trace) -> dict[str, jax.Array]:
    return {name: site["value"] for name, site in trace.items() if is_latent(site)}


@full_precision()
def log_densities(trace: Trace) -> dict[str, jax.Array]:
    """NumPyro's own terms, for each site that has a density."""
    found = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            terms = site["fn"].log_prob(site["value"])
            found[name] = terms if site["scale"] is None else site["scale"] * terms
    return found


def _shape(site: Site) -> tuple[int, ...]:
    return (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())


def _unmasked(distribution: Distribution) -> Any:
    wrappers = distributions.ExpandedDistribution, distributions.MaskedDistribution
    if isinstance(distribution, wrappers):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution
