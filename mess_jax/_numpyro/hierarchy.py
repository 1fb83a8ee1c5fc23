"""A hierarchical prior with NumPyro distributions in its hyperprior, as a posterior.

The distributions are read as the sites of a small NumPyro model. That gives each a
coordinate with a Gaussian prior, and gives the ratio of its true density to that prior.
The chains move in those coordinates, and the ratio joins the likelihood.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpyro

from mess_jax._base.arrays import PyTree, float_dtype
from mess_jax._base.mapping import map_rows
from mess_jax._base.value import Value
from mess_jax._numpyro.model import NumPyroModel
from mess_jax.likelihoods.base import Curve, Likelihood, Posterior
from mess_jax.likelihoods.predictor import Glm
from mess_jax.likelihoods.terms import Pointwise
from mess_jax.likelihoods.wrappers import Batched, Delegating, Mapped, Sharded
from mess_jax.priors.hierarchy import Hierarchical
from mess_jax.priors.hyperpriors import Parts, WithDistributions


class Coordinates:
    """Maps the hyperparameters' Gaussian coordinates to their natural values.

    `prior` is the hierarchical prior in terms of those coordinates.
    """

    def __init__(self, parts: Parts, prior_fn: Callable[[PyTree], PyTree]) -> None:
        def model() -> None:
            for name, distribution in parts.distributions.items():
                numpyro.sample(name, distribution)

        self.parts, self.sites = parts, NumPyroModel(model)
        hyperprior = parts.with_priors(self.sites.prior.tree)
        self.prior = Hierarchical.of(hyperprior, lambda x: prior_fn(self.natural(x)))

    def of_sites(self, hyper: PyTree) -> dict[str, PyTree]:
        """Return the entries of `hyper` that belong to distributions, by name."""
        values = self.parts.split(hyper)
        return {name: values[name] for name in self.parts.distributions}

    def replaced(self, hyper: PyTree, sites: dict[str, PyTree]) -> PyTree:
        return self.parts.join(self.parts.split(hyper) | sites)

    def natural(self, hyper: PyTree) -> PyTree:
        return self.replaced(hyper, self.sites.constrain(self.of_sites(hyper)))

    def position(self, position: PyTree) -> PyTree:
        """Return a whole position, with its hyperparameters at their natural values."""
        return position | {"hyper": self.natural(position["hyper"])}

    def log_ratio(self, hyper: PyTree) -> jax.Array:
        """Return the log of the true hyperprior's density over the Gaussian one's."""
        return self.sites.likelihood(self.of_sites(hyper))

    def added_to(self, terms: jax.Array, hyper: PyTree) -> jax.Array:
        """Add `log_ratio` to the first term, so that the terms still give the total."""
        return terms.at[(0,) * terms.ndim].add(
            self.log_ratio(hyper).astype(terms.dtype)
        )


# The cache gives a second call of `sample` the same functions, and so compiled code.
@functools.lru_cache(maxsize=8)
def _coordinates(
    parts: Parts, prior_fn: Callable[[PyTree], PyTree], _dtype: object
) -> Coordinates:
    return Coordinates(parts, prior_fn)


@dataclasses.dataclass(frozen=True)
class NaturalHierarchy(Posterior):
    """The user's likelihood and prior, both of which deal in natural values."""

    given: Likelihood
    coordinates: Coordinates

    is_random, is_invertible, improper = False, True, ()

    @classmethod
    def of(cls, likelihood: Likelihood, prior: WithDistributions) -> Posterior:
        return cls(likelihood, _coordinates(prior.parts, prior.prior_fn, prior.dtype))

    def __post_init__(self) -> None:
        vars(self).update(
            likelihood=_in_coordinates(self.given, self.coordinates),
            prior=self.coordinates.prior,
            num_determined=self.coordinates.sites.num_determined,
            glm=self.given.glm,
        )

    def constrain(self, position: PyTree, rng_key: jax.Array | None = None) -> PyTree:
        return self.coordinates.position(position)

    def unconstrain(self, values: PyTree, has_chains: bool = False) -> PyTree:
        coordinates = self.coordinates
        try:
            sites = coordinates.of_sites(values["hyper"])
        except (IndexError, KeyError, TypeError, ValueError):
            raise ValueError(
                'Expected a position with the keys "hyper" and "latent", whose "hyper" '
                f"has {list(coordinates.parts.by_name)}. Start from "
                "`prior.sample(key)`."
            ) from None
        sites = coordinates.sites.unconstrain(sites, has_chains)
        return values | {"hyper": coordinates.replaced(values["hyper"], sites)}

    def log_constant(self) -> float:
        return self.coordinates.sites.log_constant()

    def observed_terms(self, values: PyTree) -> dict[str, jax.Array]:
        source = self.given.pointwise or self.given.glm
        return {"observed": source.terms(values)} if source else {}

    def held_at_edges(self, values: PyTree) -> dict[str, jax.Array]:
        return self.coordinates.sites.held_at_edges(values)

    def warnings(self, positions: PyTree, is_slow: bool) -> Iterator[str]:
        sites = self.coordinates.of_sites(positions["hyper"])
        return self.coordinates.sites.warnings(sites, is_slow)


def _in_coordinates(likelihood: Likelihood, coordinates: Coordinates) -> Likelihood:
    """Rewrite a likelihood of natural values, and keep what it declares of itself."""
    if isinstance(likelihood, Batched | Sharded):
        inner = _in_coordinates(likelihood.inner, coordinates)
        return dataclasses.replace(likelihood, inner=inner)
    if isinstance(likelihood, Glm):
        return _GlmInCoordinates(**vars(likelihood), coordinates=coordinates)
    if type(likelihood) is Pointwise:
        return Pointwise(_TermsInCoordinates(likelihood, coordinates))
    return _InCoordinates(likelihood, coordinates)


@dataclasses.dataclass(frozen=True)
class _GlmInCoordinates(Glm):
    coordinates: Coordinates = dataclasses.field(kw_only=True)

    def given_to_user(self, hyper: PyTree) -> PyTree:
        return self.coordinates.natural(hyper)

    def of_predictor(self, predictor: jax.Array, hyper: PyTree) -> jax.Array:
        terms = Pointwise(lambda x: Glm.of_predictor(self, x, hyper)).terms(predictor)
        return self.coordinates.added_to(terms, hyper)


@dataclasses.dataclass(frozen=True)
class _TermsInCoordinates:
    inner: Pointwise
    coordinates: Coordinates

    def __call__(self, position: PyTree) -> jax.Array:
        terms = self.inner.terms(self.coordinates.position(position))
        return self.coordinates.added_to(terms, position["hyper"])


@dataclasses.dataclass(frozen=True)
class _InCoordinates(Delegating):
    """A likelihood of natural values that is neither a `glm` nor `pointwise`.

    It declares no structure, since a map that is affine in the natural values is not
    affine in their coordinates.
    """

    coordinates: Coordinates

    forward_fn = pointwise = simulator = glm = None
    __call__, recall = Likelihood.__call__, Likelihood.recall

    def at(self, point: PyTree) -> Value:
        return self._mapped.at(point)

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        return self._mapped.along(curve, offsets)

    def check(self, draw: Callable[[], PyTree]) -> int:
        return self.inner.check(lambda: self.coordinates.position(draw()))

    @property
    def _mapped(self) -> Mapped:
        return Mapped(self.inner, self._read, _plus, map_rows)

    def _read(self, position: PyTree) -> tuple[PyTree, jax.Array]:
        """Return the point that the inner likelihood takes, and the log ratio."""
        natural, forward = self.coordinates.position(position), self.inner.forward_fn
        log_ratio = self.coordinates.log_ratio(position["hyper"])
        return forward(natural) if forward else natural, log_ratio


def _plus(value: Value, log_ratio: jax.Array) -> Value:
    """Add the log ratio to a value, without rounding away the digits that it holds."""
    log_ratio = log_ratio.astype(float_dtype(value.rounded))
    if value.remainder is None:
        return value._replace(rounded=value.rounded + log_ratio)
    rounded = value.rounded + log_ratio
    lost = jnp.nan_to_num((value.rounded - rounded) + log_ratio, posinf=0, neginf=0)
    return value._replace(rounded=rounded, remainder=value.remainder + lost)
