"""A model's latent sites: what each depends on, and how it is given coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from mess_jax._base.compiling import map_over_keys
from mess_jax._base.tracing import Flow
from mess_jax._numpyro.gaussians import as_prior, base_of

_SMALL = 20  # entries of a site that goes with the hyperparameters if in doubt
_NUM_DRAWS = 101
_FLAT_GROWTH = 3.0  # under an improper prior on the line, 1e4 is 3.3 deviations away
_MAX_LOCATION, _MAX_SCALE = 10.0, 3.0  # of a vague prior's logarithm or logit

Trace = dict[str, dict[str, Any]]


def run(
    model: Callable[[], Any], choose: Callable[[dict], Any], key: Any = None
) -> Trace:
    """The model's trace, with `choose(site)` at latent sites unless it is None."""

    def substitute(site: dict[str, Any]) -> Any:
        return choose(site) if is_latent(site) else None

    seeded = handlers.seed(model, jax.random.key(0) if key is None else key)
    return handlers.trace(
        handlers.substitute(seeded, substitute_fn=substitute)
    ).get_trace()


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


class AsItIs:
    """A Gaussian site, whose value is its coordinate and whose prior is ours."""

    def value(self, coordinate: Any, distribution: Any) -> jax.Array:
        """A coordinate may be a pair, as `products.py` explains."""
        return coordinate[0] if type(coordinate) is tuple else coordinate

    def coordinate(self, value: jax.Array, distribution: Any) -> jax.Array:
        return value


class Standardized:
    """A normal site on which others hang, made standard to avoid a funnel."""

    def value(self, coordinate: jax.Array, distribution: Any) -> jax.Array:
        return base_of(distribution).loc + base_of(distribution).scale * coordinate

    def coordinate(self, value: jax.Array, distribution: Any) -> jax.Array:
        return (value - base_of(distribution).loc) / base_of(distribution).scale

    def log_jacobian(self, coordinate: jax.Array, distribution: Any) -> jax.Array:
        return jnp.sum(
            jnp.broadcast_to(jnp.log(base_of(distribution).scale), coordinate.shape)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Warped:
    """Any other site, taken to the line and given a standard normal pseudo-prior.

    A hyperbolic sine stretches the tails, so that heavy ones stay within reach.
    """

    location: Any
    scale: Any
    growth: float = 1.0

    def value(self, coordinate: jax.Array, distribution: Any) -> jax.Array:
        return biject_to(distribution.support)(self._free(coordinate))

    def coordinate(self, value: jax.Array, distribution: Any) -> jax.Array:
        free = biject_to(distribution.support).inv(value)
        return jnp.arcsinh((free - self.location) / self.scale) / self.growth

    def log_jacobian(self, coordinate: jax.Array, distribution: Any) -> jax.Array:
        transform, free = biject_to(distribution.support), self._free(coordinate)
        outer = transform.log_abs_det_jacobian(free, transform(free))
        return jnp.sum(outer) + self.log_stretch(coordinate)

    def log_stretch(self, coordinate: jax.Array) -> jax.Array:
        stretched = self.growth * coordinate
        return jnp.sum(jnp.logaddexp(stretched, -stretched))

    def reaching(self, coordinate: np.ndarray) -> "Warped":
        """Wide enough to be nearly linear as far as that coordinate's value."""
        distance = np.abs(np.sinh(self.growth * coordinate))
        return Warped(self.location, self.scale * np.maximum(distance, 1))

    def _free(self, coordinate: jax.Array) -> jax.Array:
        return self.location + self.scale * jnp.sinh(self.growth * coordinate)


class Sites:
    """The latent sites of a model, read from traces that run no arithmetic."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        self.is_gaussian: dict[str, bool] = {}
        self.is_normal: dict[str, bool] = {}
        self.is_real: dict[str, bool] = {}
        self._is_flat: dict[str, bool] = {}
        self.values, self.free = jax.eval_shape(self._survey)
        if not self.values:
            raise ValueError(
                "Expected a model with a latent site, got none. Leave `obs` out of the "
                "sites to be sampled."
            )

        def parameters(values: dict[str, Any]) -> dict[str, Any]:
            trace = run(model, lambda site: values[site["name"]])
            return {k: as_prior(trace[k]) for k in values if self.is_gaussian[k]}

        self.parents = Flow(parameters, self.values).sources()

    def field(self) -> list[str]:
        """The Gaussian sites that the others shape, and the large ones beside them."""
        parents = set().union(*self.parents.values())
        ends = [name for name in self.parents if name not in parents]
        shaped = {name for name in ends if self.parents[name]} | self._scaled(ends)
        large = {name for name in ends if self.values[name].size > _SMALL}
        return [name for name in ends if shaped and name in shaped | large]

    def _scaled(self, names: list[str]) -> set[str]:
        """Those that fewer unknowns multiply, as a scale or a Cholesky factor does."""

        def observations(values: dict[str, Any]) -> dict[str, Any]:
            trace = run(self._model, lambda site: values[site["name"]])
            return {
                name: [
                    x for x in jax.tree.leaves(site["fn"]) if isinstance(x, jax.Array)
                ]
                for name, site in trace.items()
                if site["type"] == "sample" and site["is_observed"]
            }

        flow = Flow(observations, self.values)
        counts = {k: sum(self.values[x].size for x in flow.factors(k)) for k in names}
        return {k for k in names if 0 < counts[k] < min(self.values[k].size, _SMALL)}

    def warps(self, names: list[str]) -> dict[str, Warped]:
        """Centred and scaled by the quartiles of draws from the prior."""

        def draw(key: jax.Array) -> dict[str, jax.Array]:
            def choose(site: dict[str, Any]) -> Any:
                return init_to_uniform(site, 1) if self._is_flat[site["name"]] else None

            trace = run(self._model, choose, key)
            return {k: _unconstrained(trace[k]) for k in names}

        warps = {}
        for name, draws in (map_over_keys(draw, _NUM_DRAWS) if names else {}).items():
            low, middle, high = np.quantile(
                np.nan_to_num(draws, posinf=1e30, neginf=-1e30),
                [0.25, 0.5, 0.75],
                axis=0,
            )
            scale = np.where(high > low, (high - low) / 1.45, 1)
            if not self.is_real[name]:
                middle = np.clip(middle, -_MAX_LOCATION, _MAX_LOCATION)
                scale = np.minimum(scale, _MAX_SCALE)
            is_wide = self._is_flat[name] and self.is_real[name]
            location, scale = (np.asarray(x, draws.dtype) for x in (middle, scale))
            warps[name] = Warped(location, scale, _FLAT_GROWTH if is_wide else 1.0)
        return warps

    def _survey(self) -> tuple[dict[str, Any], dict[str, Any]]:
        def choose(site: dict[str, Any]) -> Any:
            if site["fn"].support.is_discrete:
                raise ValueError(
                    "Expected continuous latent sites, got the discrete "
                    f"`{site['name']}`. Sum it out, for instance with a mixture "
                    "distribution, or observe it."
                )
            return init_to_uniform(site, 1)

        trace = run(self._model, choose)
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (
                None,
                site["args"][0],
            ):
                raise ValueError(
                    f"Expected all the data, got the plate `{name}`, which subsamples "
                    "them. Remove its `subsample_size`."
                )
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        for name, site in latent.items():
            base, support = base_of(site["fn"]), site["fn"].support
            self.is_gaussian[name] = as_prior(site) is not None
            self.is_normal[name] = (
                self.is_gaussian[name] and type(base) is distributions.Normal
            )
            while isinstance(support, distributions.constraints.independent):
                support = support.base_constraint
            self.is_real[name] = type(support) is type(distributions.constraints.real)
            self._is_flat[name] = not _can_draw(base)
        values = {name: site["value"] for name, site in latent.items()}
        return values, {name: _unconstrained(site) for name, site in latent.items()}


def _can_draw(distribution: Any) -> bool:
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return not isinstance(distribution, distributions.ImproperUniform)


def _unconstrained(site: dict[str, Any]) -> jax.Array:
    return biject_to(site["fn"].support).inv(site["value"])
