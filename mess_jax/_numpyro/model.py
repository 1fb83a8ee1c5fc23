"""A NumPyro model as a likelihood and a prior."""

import dataclasses
from collections.abc import Callable, Iterator
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from mess_jax import priors
from mess_jax._base.arrays import PyTree, flatten, float_dtype
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.mapping import vectorized
from mess_jax._base.stale import refresh_data
from mess_jax._base.trees import checksum
from mess_jax._numpyro import edges, starts
from mess_jax._numpyro.comparison import require_same_density
from mess_jax._numpyro.coordinates import (
    Angle,
    AsItIs,
    SolverInput,
    Standardized,
    Warped,
)
from mess_jax._numpyro.far_position import far_position
from mess_jax._numpyro.gaussians import as_prior, is_in_domain
from mess_jax._numpyro.products import Products, WithProduct
from mess_jax._numpyro.sites import Sites
from mess_jax._numpyro.traces import (
    Site,
    Trace,
    latent_values,
    log_densities,
    run,
    run_at,
)
from mess_jax.likelihoods.base import Likelihood, Plain, Posterior
from mess_jax.likelihoods.terms import Inferred
from mess_jax.priors.arguments import resolve_prior

_RARE = 0.005  # the share of the draws that may lie at an edge without a warning


class NumPyroModel(Posterior):
    """A NumPyro model, split into a likelihood and a Gaussian or hierarchical prior.

    The prior's latent field is made of Gaussian sites at the ends of the model's
    hierarchy, which `Sites.field` chooses. Every other site gets a coordinate with a
    Gaussian prior. Where that is not the site's true prior, the likelihood is
    multiplied by the ratio of the two densities.
    """

    def __init__(self, model: Callable[[], object]) -> None:
        refresh_data(model)
        self._model, self._sites = model, Sites(model)
        sites = self._sites
        self._field = sites.field()
        # For each latent site, the object of `coordinates.py` that gives its value.
        self._ways: dict[str, Any] = {}
        for name in sites.parents:
            if name in self._field or not sites.parents[name]:
                self._ways[name] = AsItIs()
            elif name in sites.normal:
                self._ways[name] = Standardized()
        self._ways |= {name: Angle() for name in sorted(sites.angles)}
        self._ways |= sites.warps([k for k in sites.values if k not in self._ways])
        self._products = Products(
            lambda values: self._terms(run_at(model, values)),
            sites.values,
            self._field,
            {k for k, x in sites.bounded_by.items() if x.intersection(self._field)},
        )
        self.is_random, self.improper = sites.is_random, sorted(sites.improper)
        self.is_invertible = not sites.angles
        self.num_determined = {
            k: x.size - sites.free[k].size for k, x in sites.values.items()
        }
        self.prior = self._make_prior()
        self._widen_warps()
        sizes = {name: self._zeros(name).size for name in self._ways}
        require_same_density(self._both_densities, sizes, sites.gaussian - sites.normal)
        self.likelihood = self._make_likelihood()

    def constrain(
        self, position: PyTree, rng_key: jax.Array | None = None
    ) -> dict[str, jax.Array]:
        # With no key given, each position seeds its own random numbers.
        if rng_key is None and self.is_random:
            rng_key = jax.random.key(checksum(flatten(position)))
        return {
            name: site["value"]
            for name, site in self._trace(self._merged(position), rng_key).items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and not site["is_observed"])
        }

    def unconstrain(self, values: PyTree, has_chains: bool = False) -> PyTree:
        sites, supports = self._sites, {}

        def read(
            given: dict[str, jax.Array],
        ) -> tuple[PyTree, list[dict[str, jax.Array]]]:
            trace = run_at(self._model, given)
            supports.update({name: str(trace[name]["fn"].support) for name in given})
            coordinates = {
                k: way.coordinate(given[k], trace[k]["fn"])
                for k, way in self._ways.items()
            }
            for name in self._products.names:
                coordinates[name] = given[name], self._products.product(name, given)
            singular = sites.gaussian - sites.normal
            faults = starts.find_faults(trace, coordinates, singular)
            return self._split(coordinates), faults

        given = starts.read_start(values, sites.values, has_chains)
        position, faults = jax.jit(vectorized(read) if has_chains else read)(given)
        starts.require_no_faults(faults, supports)
        return position

    def log_constant(self) -> float:
        if names := sorted(self._sites.improper | self._sites.scaled):
            raise ValueError(
                f"The evidence needs normalised priors, and those of {names} are flat, "
                "masked or scaled. Give each a proper distribution, or leave "
                "`evidence` out."
            )
        total = 0.0
        for name in sorted(self._ways.keys() - self._in_prior):
            zeros = self._zeros(name)
            # Dividing by the standard normal pseudo-prior left out its constant.
            total += zeros.size * np.log(2 * np.pi) / 2
            total += self._ways[name].log_constant(zeros.shape)
        return float(total)

    def observed_terms(self, values: PyTree) -> dict[str, jax.Array]:
        found = {}
        for name, site in run_at(self._model, values).items():
            is_observed = site["type"] == "sample" and site["is_observed"]
            # The sites of `numpyro.factor` are auxiliary, and are not observations.
            if is_observed and not site["infer"].get("is_auxiliary"):
                law = site["fn"]
                # Split a single term for all the data into one for each observation, so
                # that cross-validation can leave observations out.
                if isinstance(law, distributions.Independent) and not law.batch_shape:
                    law = law.base_dist
                found[name] = law.log_prob(site["value"])
        return found

    def held_at_edges(self, values: PyTree) -> dict[str, jax.Array]:
        trace = run_at(self._model, values)
        return {
            name: edges.is_held(values[name], trace[name]["fn"])
            for name, way in self._of(Warped).items()
            if way.is_continued
        }

    def warnings(self, positions: PyTree, is_slow: bool) -> Iterator[str]:
        if is_slow and self.improper:
            yield (
                f"The sites {self.improper} have flat priors. If the data do not bound "
                "one, as with a phase, the posterior is improper. Give it a proper "
                "prior."
            )
        rows = self._merged(positions)
        suspects = {
            name: way
            for name, way in self._of(Warped).items()
            if way.may_be_at_edge(rows[name], name in self._sites.real)
        }

        def is_at_edge(coordinates: dict[str, PyTree]) -> dict[str, jax.Array]:
            trace = self._trace(coordinates)
            return {
                name: way.is_at_edge(coordinates[name], trace[name]["fn"])
                for name, way in suspects.items()
            }

        found = jit_for_a_few_calls(vectorized(is_at_edge))(rows) if suspects else {}
        for name, flags in found.items():
            if np.mean(np.asarray(flags), axis=0).max() > _RARE:
                yield suspects[name].edge_warning(name, self.prior.dtype)

    def _merged(self, position: PyTree) -> dict[str, PyTree]:
        """Return a position's coordinates as one dictionary, by the sites' names."""
        return position["hyper"] | position["latent"] if self._field else position

    def _split(self, coordinates: dict[str, PyTree]) -> PyTree:
        """Arrange the sites' coordinates as a position. This inverts `_merged`."""
        latent = {name: coordinates[name] for name in self._field}
        hyper = {name: x for name, x in coordinates.items() if name not in latent}
        return {"hyper": hyper, "latent": latent} if latent else hyper

    def _zeros(self, name: str) -> np.ndarray:
        """Return zeros in the shape of a site's coordinate."""
        shape = self._sites.free[name].shape + (2,) * (name in self._sites.angles)
        return np.zeros(shape, float_dtype())

    def _trace(
        self, coordinates: dict[str, PyTree], rng_key: jax.Array | None = None
    ) -> Trace:
        """Run the model at these coordinates, and return its trace.

        A site that is missing from `coordinates` gets zeros. Callers leave out only
        sites on which their results do not depend.
        """

        def choose(site: Site) -> jax.Array:
            name = site["name"]
            coordinate = coordinates.get(name, jnp.asarray(self._zeros(name)))
            return self._ways[name].value(coordinate, site["fn"])

        return run(self._model, choose, rng_key)

    def _make_prior(self) -> priors.Prior:
        def given(
            hyper: dict[str, jax.Array], names: list[str]
        ) -> dict[str, priors.Prior]:
            trace = self._trace(hyper)
            blocks: dict[str, Any] = {
                name: as_prior(trace[name], name in self._field) for name in names
            }
            for name in (k for k in self._products.names if k in names):
                values = latent_values(trace)
                blocks[name] = self._products.prior(name, blocks[name], values)
            return blocks

        rest = [name for name in self._ways if name not in self._field]
        roots = [name for name in rest if isinstance(self._ways[name], AsItIs)]
        blocks = {k: priors.diagonal(self._zeros(k), 1.0) for k in rest}
        blocks |= jax.jit(lambda: given({}, roots))()
        for block in blocks.values():
            block.require_resolved(block.dtype)
        if not self._field:
            return resolve_prior(0.0, None, blocks)
        return priors.hierarchical(blocks, lambda hyper: given(hyper, self._field))

    def _widen_warps(self) -> None:
        """Widen real-valued sites' warps to reach the posterior, and finalise all.

        Other warps need no widening, since a logarithm or a logit already reaches far.
        """
        warps = {k: x for k, x in self._of(Warped).items() if k in self._sites.real}

        def log_stretch(position: PyTree) -> jax.Array | int:
            coordinates = self._merged(position)
            return sum(way.log_stretch(coordinates[k]) for k, way in warps.items())

        if warps and (far := far_position(self._total, log_stretch, self.prior)):
            for name, way in warps.items():
                self._ways[name] = way.reaching(self._merged(far)[name])
        continued = self._sites.continued - self._sites.scaled - self._sites.improper
        for name, way in self._of(Warped).items():
            changes = {"is_final": True, "is_continued": name in continued}
            self._ways[name] = dataclasses.replace(way, **changes)

    def _terms(self, trace: Trace) -> dict[str, jax.Array]:
        """Return the log densities of the sites that the prior does not account for."""
        return log_densities(
            {k: x for k, x in trace.items() if k not in self._in_prior}
        )

    @property
    def _in_prior(self) -> list[str]:
        """The names of the sites whose true densities are part of the prior."""
        return list(self._of(AsItIs | Standardized))

    def _of(self, kind: type | UnionType) -> dict[str, Any]:
        return {name: way for name, way in self._ways.items() if isinstance(way, kind)}

    def _site_terms(
        self, coordinates: dict[str, PyTree], trace: Trace
    ) -> dict[str, jax.Array]:
        """Return `_terms`, computed from any products that the coordinates hold."""
        if products := {k: x[1] for k, x in coordinates.items() if type(x) is tuple}:
            return self._products.result(latent_values(trace), products)
        return self._terms(trace)

    def _parts(self, position: PyTree) -> list[jax.Array]:
        """Return arrays whose entries sum to the log-likelihood."""
        coordinates = self._merged(position)
        trace = self._trace(coordinates)
        parts = self._site_terms(coordinates, trace)
        for name, way in sorted(self._ways.items()):
            arguments = coordinates[name], trace[name]["fn"]
            if name in parts:
                pseudo = -jnp.sum(coordinates[name] ** 2) / 2
                density = jnp.sum(parts[name]) + way.log_jacobian(*arguments)
                parts[name] = density - pseudo
            elif self._sites.parents[name]:
                parts[name] = jnp.where(is_in_domain(trace[name]), 0, -jnp.inf)
            if isinstance(way, SolverInput):
                is_absurd = way.is_absurd(*arguments)
                parts[name] = jnp.where(is_absurd, -jnp.inf, parts[name])
        return [jnp.asarray(terms, float_dtype()) for terms in parts.values()]

    def _total(self, position: PyTree) -> jax.Array:
        return sum(map(jnp.sum, self._parts(position)), jnp.zeros((), float_dtype()))

    def _make_likelihood(self) -> Likelihood:
        """Make the likelihood, pointwise in the largest Gaussian site if possible."""
        sites = (self._sites.values[k] for k in self._field or self._of(AsItIs))
        like = max(sites, key=lambda x: x.size, default=None)
        if like is None or like.size == 1:
            return Plain(self._total)
        parts = jax.eval_shape(self._parts, self.prior.mean)
        if like.shape not in [part.shape for part in parts]:
            return Plain(self._total)

        def terms(position: PyTree) -> jax.Array:
            parts = self._parts(position)
            own = sum(part for part in parts if part.shape == like.shape)
            rest = sum(jnp.sum(part) for part in parts if part.shape != like.shape)
            return jnp.asarray(own).at[(0,) * like.ndim].add(rest)

        return Inferred(terms, self._total)

    def _both_densities(
        self, noise: dict[str, jax.Array]
    ) -> dict[str, tuple[jax.Array, jax.Array]]:
        """Return each site's log-density terms as we and as NumPyro compute them.

        Both are taken at one position, which `noise` determines.
        """
        prior: Any = self.prior
        coordinates, means, squares = {}, {}, {}

        def place(blocks: dict[str, priors.Prior]) -> None:
            for name, block in blocks.items():
                # Rounding a near-singular factor in two ways would look like an error.
                block = block.base if isinstance(block, WithProduct) else block
                # Move in a smooth direction, which even a singular covariance resolves.
                white = block.whiten_gradient(noise[name])
                white *= jnp.abs(noise[name][0]) / jnp.linalg.norm(white)
                means[name], squares[name] = block.mean, jnp.sum(white**2)
                coordinates[name] = block.from_white(white).reshape(block.mean.shape)

        place((prior.hyperprior if self._field else prior).tree)
        if self._field:
            place(prior.given(dict(coordinates)).tree)
        trace = self._trace(coordinates)
        ours = self._site_terms(coordinates, trace)
        trace = run_at(self._model, latent_values(trace))
        theirs = log_densities(trace)
        for name in self._in_prior:
            law = trace[name]["fn"]
            peak = jnp.sum(law.log_prob(self._ways[name].value(means[name], law)))
            # The peak gives the constant of the density, if NumPyro has one there.
            ours[name] = jnp.where(jnp.isfinite(peak), peak, 0) - squares[name] / 2
        return {name: (jnp.asarray(ours[name]), x) for name, x in theirs.items()}
