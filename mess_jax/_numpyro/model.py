"""A NumPyro model as a likelihood and a prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density

from mess_jax import priors
from mess_jax._base.arrays import PyTree, float_dtype, real_tree
from mess_jax._base.compiling import map_over_keys
from mess_jax._base.tracing import refresh_converted_arrays
from mess_jax._numpyro.gaussians import as_prior
from mess_jax._numpyro.products import Products, WithProduct
from mess_jax._numpyro.reach import far_position
from mess_jax._numpyro.sites import (
    AsItIs,
    Sites,
    Standardized,
    Trace,
    Warped,
    is_latent,
    run,
)
from mess_jax.likelihoods.base import Likelihood, Plain, Posterior
from mess_jax.likelihoods.terms import Pointwise
from mess_jax.priors.arguments import resolve_prior, typical_positions

_NUM_CHECKS = 4


class NumPyroModel(Posterior):
    """The Gaussian sites at the ends of the hierarchy are its field.

    Every other site gets a Gaussian coordinate. Where that is not its true prior, the
    ratio of the two joins the likelihood.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        refresh_converted_arrays()
        self._model, self._sites = model, Sites(model)
        sites = self._sites
        self._field = sites.field()
        self._ways: dict[str, Any] = {}
        for name in sites.parents:
            if name in self._field or not sites.parents[name]:
                self._ways[name] = AsItIs()
            elif sites.is_normal[name]:
                self._ways[name] = Standardized()
        self._ways |= sites.warps(
            [name for name in sites.values if name not in self._ways]
        )
        self._products = Products(
            lambda values: self._terms(run(model, lambda site: values[site["name"]])),
            sites.values,
            self._field,
        )
        self.prior = self._make_prior()
        self._widen_warps()
        self._require_same_density()
        self.likelihood = self._make_likelihood()

    def constrain(self, position: PyTree) -> dict[str, jax.Array]:
        trace = self._trace(self._merged(position))
        return {
            k: site["value"]
            for k, site in trace.items()
            if is_latent(site) or site["type"] == "deterministic"
        }

    def unconstrain(self, values: Any) -> PyTree:
        if not isinstance(values, dict) or self._ways.keys() - values.keys():
            raise ValueError(
                "Expected a start with a value for each of the sites "
                f"{list(self._ways)}. Pass a dictionary like one draw of the samples."
            )
        given = real_tree({name: values[name] for name in self._ways}, "the start")
        trace = run(self._model, lambda site: given[site["name"]])
        coordinates = {
            k: way.coordinate(given[k], trace[k]["fn"]) for k, way in self._ways.items()
        }
        for name in self._products.names:
            coordinates[name] = given[name], self._products.product(name, given)
        return self._split(coordinates)

    def _merged(self, position: PyTree) -> dict[str, Any]:
        return position["hyper"] | position["latent"] if self._field else position

    def _split(self, coordinates: dict[str, Any]) -> PyTree:
        latent = {name: coordinates[name] for name in self._field}
        hyper = {name: x for name, x in coordinates.items() if name not in latent}
        return {"hyper": hyper, "latent": latent} if latent else hyper

    def _trace(self, coordinates: dict[str, Any]) -> Trace:
        """Sites that have no coordinate get zeros, on which nothing wanted depends."""

        def choose(site: dict[str, Any]) -> jax.Array:
            like = self._sites.free[name := site["name"]]
            coordinate = coordinates.get(name, jnp.zeros(like.shape, like.dtype))
            return self._ways[name].value(coordinate, site["fn"])

        return run(self._model, choose)

    def _make_prior(self) -> priors.Prior:
        def given(hyper: dict[str, Any], names: list[str]) -> dict[str, Any]:
            trace = self._trace(hyper)
            blocks: dict[str, Any] = {name: as_prior(trace[name]) for name in names}
            for name in (k for k in self._products.names if k in names):
                blocks[name] = self._products.prior(name, blocks[name], _values(trace))
            return blocks

        rest = [name for name in self._ways if name not in self._field]
        roots = [name for name in rest if isinstance(self._ways[name], AsItIs)]
        blocks = {
            k: priors.diagonal(np.zeros(self._sites.free[k].shape, float_dtype()), 1.0)
            for k in rest
        }
        blocks |= jax.jit(lambda: given({}, roots))()
        for block in blocks.values():
            block.require_resolved(block.dtype)
        if not self._field:
            return resolve_prior(0.0, None, blocks)
        return priors.hierarchical(blocks, lambda hyper: given(hyper, self._field))

    def _widen_warps(self) -> None:
        """Those on the whole line; elsewhere a logarithm or a logit reaches far."""
        warps = {
            name: way
            for name, way in self._ways.items()
            if isinstance(way, Warped) and self._sites.is_real[name]
        }

        def log_stretch(position: PyTree) -> Any:
            coordinates = self._merged(position)
            return sum(way.log_stretch(coordinates[k]) for k, way in warps.items())

        if warps and (far := far_position(self._total, log_stretch, self.prior)):
            for name, way in warps.items():
                self._ways[name] = way.reaching(self._merged(far)[name])

    def _terms(self, trace: Trace) -> dict[str, jax.Array]:
        """The log densities of the sites that the prior does not account for."""
        found = {}
        for name, site in trace.items():
            is_in_prior = isinstance(self._ways.get(name), AsItIs | Standardized)
            if site["type"] == "sample" and not is_in_prior:
                terms = site["fn"].log_prob(site["value"])
                found[name] = terms if site["scale"] is None else site["scale"] * terms
        return found

    def _parts(self, position: PyTree) -> list[jax.Array]:
        """Arrays whose entries sum to the log-likelihood."""
        coordinates = self._merged(position)
        trace = self._trace(coordinates)
        if products := {k: x[1] for k, x in coordinates.items() if type(x) is tuple}:
            parts = self._products.result(_values(trace), products)
        else:
            parts = self._terms(trace)
        for name in sorted(parts.keys() & self._ways.keys()):
            pseudo = -jnp.sum(coordinates[name] ** 2) / 2
            jacobian = self._ways[name].log_jacobian(
                coordinates[name], trace[name]["fn"]
            )
            parts[name] = jnp.sum(parts[name]) + jacobian - pseudo
        return [jnp.asarray(terms, float_dtype()) for terms in parts.values()]

    def _total(self, position: PyTree) -> jax.Array:
        return sum(map(jnp.sum, self._parts(position)), jnp.zeros((), float_dtype()))

    def _make_likelihood(self) -> Likelihood:
        """Pointwise in the largest Gaussian site, if its observations prove to be."""
        names = self._field or [
            k for k, way in self._ways.items() if isinstance(way, AsItIs)
        ]
        like = max(
            (self._sites.values[k] for k in names), key=lambda x: x.size, default=None
        )
        shapes = [part.shape for part in jax.eval_shape(self._parts, self.prior.mean)]
        if like is None or like.size == 1 or like.shape not in shapes:
            return Plain(self._total)

        def terms(position: PyTree) -> jax.Array:
            parts = self._parts(position)
            own = sum(part for part in parts if part.shape == like.shape)
            rest = sum(jnp.sum(part) for part in parts if part.shape != like.shape)
            return jnp.asarray(own).at[(0,) * like.ndim].add(rest)

        likelihood = Pointwise(terms)
        try:
            likelihood.check(typical_positions(self.prior, self.prior.mean))
        except ValueError:
            return Plain(self._total)
        return likelihood

    def _require_same_density(self) -> None:
        """NumPyro's log density less ours must be the same at a few positions."""
        gaps, sizes = np.asarray(map_over_keys(self._compare, _NUM_CHECKS), float)
        is_finite = np.isfinite(gaps) & np.isfinite(sizes)
        eps = float(np.finfo(float_dtype()).eps)
        allowed = (eps**0.25 + 100 * eps * sizes)[is_finite]
        gaps = gaps[is_finite]
        if np.any(np.abs(gaps[:, None] - gaps) > allowed[:, None] + allowed):
            raise ValueError(
                "Expected the same log density as NumPyro's up to a constant, got "
                f"differences from {gaps.min():.4g} to {gaps.max():.4g}, so the model "
                "was misread. Check that it draws no random numbers of its own and "
                "keeps no state; otherwise pass its likelihood and prior to `sample` "
                "directly."
            )

    def _compare(self, rng_key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The difference at one position, and the size of what was subtracted."""
        prior: Any = self.prior
        coordinates, ours = {}, jnp.zeros((), prior.dtype)

        def place(blocks: dict[str, Any], key: jax.Array) -> None:
            nonlocal ours
            for index, (name, block) in enumerate(blocks.items()):
                # Two roundings of a near-singular factor would seem a misreading.
                block = block.base if isinstance(block, WithProduct) else block
                # A smooth direction, which even a singular covariance resolves.
                normal = jax.random.normal(
                    jax.random.fold_in(key, index), (block.mean.size,), block.dtype
                )
                white = block.whiten_gradient(normal)
                white *= jnp.abs(normal[0]) / jnp.linalg.norm(white)
                coordinates[name] = block.mean + block.color(white).reshape(
                    block.mean.shape
                )
                means[name], ours = block.mean, ours - jnp.sum(white**2) / 2

        means: dict[str, Any] = {}
        hyper_key, field_key = jax.random.split(rng_key)
        place((prior.hyperprior if self._field else prior).tree, hyper_key)
        if self._field:
            place(prior.given(dict(coordinates)).tree, field_key)
        trace = self._trace(coordinates)
        parts = self._parts(self._split(coordinates))
        for name, way in self._ways.items():
            distribution = trace[name]["fn"]
            if isinstance(way, AsItIs):  # the constant of its density
                parts.append(distribution.log_prob(means[name]))
            else:
                parts.append(-way.log_jacobian(coordinates[name], distribution))
        theirs = log_density(handlers.seed(self._model, 0), (), {}, _values(trace))[0]
        size = sum(jnp.sum(jnp.abs(part)) for part in parts)
        return theirs - ours - sum(map(jnp.sum, parts)), jnp.asarray(size)


def _values(trace: Trace) -> dict[str, jax.Array]:
    return {name: site["value"] for name, site in trace.items() if is_latent(site)}
