"""A model's latent sites: their kinds, and what each depends on."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from mess_jax._base.arrays import PyTree
from mess_jax._base.compiling import map_over_keys
from mess_jax._base.tracing import Flow, bodies, equations
from mess_jax._numpyro import edges
from mess_jax._numpyro.coordinates import SolverInput, Warped
from mess_jax._numpyro.gaussians import as_prior, base_of
from mess_jax._numpyro.traces import Site, Trace, is_latent, log_densities, run, run_at

# A site with at most this many entries is small. If it could belong either to the field
# or to the hyperparameters, it goes with the hyperparameters.
_SMALL = 20
# The number of prior draws whose quartiles centre and scale the warps.
_NUM_DRAWS = 101
# The `growth` of the warp for an improper prior on the real line. It puts a value of
# 1e4 at 3.3 standard deviations of the coordinate.
_FLAT_GROWTH = 3.0
# The caps on a warp's location and scale, for the logarithm or logit of a site with a
# vague prior.
_MAX_LOCATION, _MAX_SCALE = 10.0, 3.0
_KEY = "the random key"  # the name of the key among the traced inputs
_SUMS = ("add", "add_any", "concatenate", "scatter", "scatter-add", "stack", "sub")


class Sites:
    """The latent sites of a model, read from traces that run no arithmetic.

    Attributes
    ----------
    values, free
        The shapes of each site's value, and of its unconstrained value.
    parents
        For each Gaussian site, the sites on which its parameters depend.
    bounded_by
        For each other site, the sites on which its support depends.
    is_random
        Whether a deterministic site draws random numbers.
    """

    def __init__(self, model: Callable[[], object]) -> None:
        self._model = model
        self.gaussian: set[str] = set()
        self.normal: set[str] = set()
        self.real: set[str] = set()
        self.angles: set[str] = set()
        self.improper: set[str] = set()
        self.scaled: set[str] = set()
        # The sites whose densities are continued past their dtype's range (`edges.py`).
        self.continued: set[str] = set()
        self._undrawable: set[str] = set()
        self.values, self.free = jax.eval_shape(self._survey)
        if not self.values:
            raise ValueError(
                "Expected a model with a latent site, got none. Leave `obs` out of the "
                "sites to be sampled."
            )
        inputs = self.free | {_KEY: jax.eval_shape(lambda: jax.random.key(0))}
        flow = Flow.of(self._outline, inputs)
        # This flow treats each loop or call as one operation. It must stay so, since it
        # decides which sites are the field, and stored plans depend on that.
        self.parents = {k: x - {_KEY} for k, x in flow.sources("parameters").items()}
        self.bounded_by = flow.sources("values")
        self._feed_solvers = _solver_inputs(flow.part("densities"))
        flow = flow.looking_inside()
        self.is_random = any(_KEY in x for x in flow.sources("deterministic").values())
        for name in (k for k, x in flow.sources("densities").items() if _KEY in x):
            raise ValueError(
                f"Expected a fixed density, but that of `{name}` depends on random "
                "numbers that the model draws, as with `numpyro.prng_key()` or a "
                "`scan` that runs beyond its `condition`. Make them a latent site, or "
                "sample without the forecast and then forecast with `Predictive`."
            )

    def field(self) -> list[str]:
        """List the sites that make up the latent field of a hierarchical prior.

        The candidates are the Gaussian sites on which no Gaussian site's parameters
        depend. The field has those whose parameters depend on other sites, or that the
        model scales by other sites. If there are any such, it also has the large
        candidates.
        """
        parents: set[str] = set().union(*self.parents.values())
        ends = [name for name in self.parents if name not in parents]
        shaped = {name for name in ends if self.parents[name]} | self._scaled(ends)
        large = {name for name in ends if self.values[name].size > _SMALL}
        return [name for name in ends if shaped and name in shaped | large]

    def warps(self, names: list[str]) -> dict[str, Warped]:
        """Return the sites' warps, centred and scaled by quartiles of prior draws."""

        def draw(key: jax.Array) -> dict[str, jax.Array]:
            def choose(site: Site) -> jax.Array | None:
                is_drawn = site["name"] not in self._undrawable
                return None if is_drawn else init_to_uniform(site, 1)

            trace = run(self._model, choose, key)
            return {k: _unconstrained(trace[k]) for k in names}

        warps: dict[str, Warped] = {}
        for name, draws in (map_over_keys(draw, _NUM_DRAWS) if names else {}).items():
            finite = np.nan_to_num(draws, posinf=1e30, neginf=-1e30)
            low, middle, high = np.quantile(finite, [0.25, 0.5, 0.75], axis=0)
            scale = np.where(high > low, (high - low) / 1.45, 1)
            if not (is_real := name in self.real):
                middle = np.clip(middle, -_MAX_LOCATION, _MAX_LOCATION)
                scale = np.minimum(scale, _MAX_SCALE)
            growth = _FLAT_GROWTH if is_real and name in self._undrawable else 1.0
            location, scale = (np.asarray(x, draws.dtype) for x in (middle, scale))
            warps[name] = Warped(location, scale, growth)
            if name in self._feed_solvers:
                warps[name] = SolverInput(location, scale, growth, is_real)
        return warps

    def _outline(self, free: dict[str, jax.Array]) -> dict[str, dict[str, PyTree]]:
        """Run the model on a key and unconstrained values, and collect its results."""

        def choose(site: Site) -> jax.Array:
            return biject_to(site["fn"].support)(free[site["name"]])

        trace = run(self._model, choose, free[_KEY])
        return {
            "parameters": {k: as_prior(trace[k]) for k in self.gaussian},
            "values": {k: trace[k]["value"] for k in self.values},
            "densities": log_densities(trace),
            "deterministic": {
                k: x["value"] for k, x in trace.items() if x["type"] == "deterministic"
            },
        }

    def _scaled(self, names: list[str]) -> set[str]:
        """Return the sites that the model multiplies by a scale or a Cholesky factor.

        Such a site is combined, by anything other than a sum, with sites that have few
        entries in all, and fewer than it has.
        """

        def observations(values: dict[str, jax.Array]) -> list[jax.Array]:
            trace = run_at(self._model, values).values()
            observed = [
                x["fn"] for x in trace if x["type"] == "sample" and x["is_observed"]
            ]
            return [x for x in jax.tree.leaves(observed) if isinstance(x, jax.Array)]

        names = [name for name in names if self.values[name].size > 1]
        factors: dict[str, set[str]] = {name: set() for name in names}
        operands = Flow.of(observations, self.values).operands if names else []
        for equation, sources in operands:
            for name in names if equation.primitive.name not in _SUMS else ():
                if {name} in sources:
                    factors[name] |= set().union(*sources) - {name}
        counts = {k: sum(self.values[x].size for x in factors[k]) for k in names}
        return {k for k in names if 0 < counts[k] < min(self.values[k].size, _SMALL)}

    def _survey(self) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
        """Sort the sites by kind, and return their values and unconstrained values."""
        trace = run(self._model, _any_value)
        _refuse_subsampling(trace)
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        for name, site in latent.items():
            support = site["fn"].support
            while isinstance(support, distributions.constraints.independent):
                support = support.base_constraint
            layers = _layers(site["fn"])
            is_flat = isinstance(layers[-1], distributions.ImproperUniform)
            is_masked = distributions.MaskedDistribution in map(type, layers)
            is_angle = is_flat and name.removesuffix("_unwrapped") + "_factor" in trace
            is_angle &= name.endswith("_unwrapped")
            is_gaussian, kind = as_prior(site) is not None, type(base_of(site["fn"]))
            for names, is_member in [
                (self.gaussian, is_gaussian),
                (self.normal, is_gaussian and kind is distributions.Normal),
                (self.real, type(support) is type(distributions.constraints.real)),
                (self.angles, is_angle),
                (self.improper, (is_flat or is_masked) and not is_angle),
                (self.continued, edges.is_continued(site["fn"])),
                (self.scaled, site["scale"] is not None),
                (self._undrawable, not is_gaussian and not _can_draw(site["fn"])),
            ]:
                names.update([name] * is_member)
        values = {name: site["value"] for name, site in latent.items()}
        return values, {name: _unconstrained(site) for name, site in latent.items()}


def _any_value(site: Site) -> jax.Array:
    """Return some value in a site's support, or raise if it is not continuous."""
    name, support = site["name"], site["fn"].support
    if support is None:
        raise ValueError(
            f"Expected the distribution of `{name}` to have a support, got None. Give "
            "its class one, such as `support = constraints.real`."
        )
    if support.is_discrete:
        raise ValueError(
            f"Expected continuous latent sites, got the discrete `{name}`. Sum it out, "
            "for instance with a mixture distribution, or observe it. For gaps in "
            "discrete data, use `handlers.mask` in place of `obs_mask`."
        )
    return init_to_uniform(site, 1)


def _refuse_subsampling(trace: Trace) -> None:
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"Expected all the data, got the plate `{name}`, which subsamples "
                "them. Remove its `subsample_size`."
            )


def _solver_inputs(flow: Flow) -> set[str]:
    """Return the sites that reach a loop of unknown length, or a call to Python."""
    found: set[str] = set()
    for equation, sources in flow.operands:
        inside = (x for body in bodies(equation) for x in equations(body))
        names = [x.primitive.name for x in (equation, *inside)]
        if any(name == "while" or name.endswith("_callback") for name in names):
            found = found.union(*sources)
    return found


def _layers(distribution: Distribution) -> list[Distribution]:
    """List the distribution and those that it wraps, from the outside in."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution, *(_layers(inner) if inner is not None else ())]


def _can_draw(distribution: Distribution) -> bool:
    try:
        jax.eval_shape(functools.partial(distribution.sample, jax.random.key(0)))
    except NotImplementedError:
        return False
    return True


def _unconstrained(site: Site) -> jax.Array:
    return biject_to(site["fn"].support).inv(site["value"])
