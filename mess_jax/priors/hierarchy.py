"""A Gaussian prior whose parameters are unknown, and have a prior of their own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import (
    PyTree,
    cast,
    flatten,
    is_concrete,
    is_tracing,
    shape_like,
    tree_size,
)
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import full_precision
from mess_jax._base.tracing import equations
from mess_jax._sparse.formats import TracedPatternError
from mess_jax.priors import embedding, resolution
from mess_jax.priors.base import Prior
from mess_jax.priors.kinds import Sampler, gather_blocks, standard_normal
from mess_jax.priors.markov import Autoregressive, Markov

# The latent prior must be valid, and its field accurate, for hyperparameters within
# this many posterior standard deviations of their centre. A Gaussian has one part in
# 2,000 of its mass beyond this distance on each side.
NEAR = 3.3

# The sizes that are tried in turn for a stationary field's torus, as multiples of the
# side of its grid.
_PADDINGS = (2, 3, 4)
_USE_JAX = (
    "JAX cannot trace `prior_fn`, which calls NumPy or SciPy on a hyperparameter. Use "
    "`jax.numpy`, and for a sparse precision `jax.experimental.sparse.BCOO`.\n\n"
)
# A padding is accepted if it is valid for this fraction of the hyperprior's draws.
_VALID_SHARE = 0.9


def hyperprior_of(prior: Prior) -> Prior:
    """Return the prior of the hyperparameters, which is empty for a Gaussian prior."""
    if isinstance(prior, Hierarchical):
        return prior.hyperprior
    return standard_normal(0, prior.dtype)


def with_padding(prior: Prior, padding: int | None) -> Prior:
    """Return a hierarchical prior with the padding of its torus set to `padding`.

    Any other prior is returned unchanged, as is every prior if `padding` is None.
    """
    if padding is None or not isinstance(prior, Hierarchical):
        return prior
    return dataclasses.replace(prior, padding=padding)


def latent_blocks(prior: Prior) -> list[Prior]:
    """Return the independent parts of the latent prior, without computing them.

    Each array in the parts is replaced by its shape and dtype.
    """
    return jax.eval_shape(lambda: prior.at(flatten(hyperprior_of(prior).mean)).blocks())


@pytree
class Hierarchical(Prior):
    """The joint prior of hyperparameters and a part that is Gaussian given them.

    A position is ``{"hyper": ..., "latent": ...}``, flattened in that order.
    """

    hyperprior: Prior
    # The latent prior's mean at the hyperprior's mean. It sets the layout of "latent".
    latent_mean: PyTree
    prior_fn: Callable[[PyTree], PyTree] = static()
    padding: int = static(default=_PADDINGS[0])

    is_gaussian = False

    @classmethod
    def of(cls, hyperprior: Prior, prior_fn: Callable[[PyTree], PyTree]) -> Self:
        """Check `prior_fn`, choose the padding of any torus, and return the prior."""
        prior = cls(hyperprior, None, prior_fn)
        trace = jax.make_jaxpr(prior._build, return_shape=True)
        traced, latent = trace(hyperprior.mean)
        if latent.white_size is None:
            raise ValueError(
                "Expected `prior_fn` to return a prior that gives its covariance, got "
                "one from `priors.from_sampler`. Use `priors.from_factor`."
            )
        blocks = jax.eval_shape(lambda x: x.blocks(), latent)
        is_sparse = any(isinstance(x, Markov | Autoregressive) for x in blocks)
        if is_sparse and not is_tracing():
            # A call with concrete values checks the matrices that `prior_fn` builds.
            prior_fn(hyperprior.mean)
        mean = jax.jit(lambda hyper: prior._build(hyper).mean)(hyperprior.mean)
        prior = dataclasses.replace(prior, latent_mean=cast(mean, hyperprior.dtype))
        has_torus = any(each.primitive.name == "fft" for each in equations(traced))
        for padding in _PADDINGS if has_torus and is_concrete(prior) else ():
            prior = dataclasses.replace(prior, padding=padding)
            if np.isfinite(prior._some_draws()).all(axis=1).mean() >= _VALID_SHARE:
                break
        return prior

    @property
    def mean(self) -> PyTree:
        return {"hyper": self.hyperprior.mean, "latent": self.latent_mean}

    @property
    def white_size(self) -> None:
        return None

    def at(self, hyper: Any) -> Prior:
        return self.given(ravel_pytree(self.hyperprior.mean)[1](hyper))

    def given(self, hyper: PyTree) -> Prior:
        """Return the prior of the latent part, given a pytree of hyperparameters.

        If the hyperparameters make that prior invalid, its draws are NaN.
        """
        return self._build(hyper).like(self.latent_mean)

    @property
    def num_normals(self) -> int | None:
        size = self.hyperprior.white_size
        return size and size + self.num_latent

    def from_white(self, white: jax.Array) -> jax.Array:
        hyper, latent, rest = self._parts(white)
        return jnp.append(hyper, latent.from_white(rest))

    def to_white(self, position: jax.Array, noise: jax.Array) -> jax.Array:
        hyper, latent = jnp.split(position, [tree_size(self.hyperprior.mean)])
        first, rest = jnp.split(noise, [len(noise) - self.num_latent])
        return jnp.append(
            self.hyperprior.to_white(hyper, first),
            self.at(hyper).to_white(latent, rest),
        )

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, latent, rest = self._parts(white)
        mean, log_scale = latent.white_moments(rest)
        before = len(white) - len(rest), 0
        return jnp.pad(mean, before), jnp.pad(log_scale, before)

    @functools.cached_property
    def num_latent(self) -> int:
        """The number of standard normals that make the latent part."""
        return jax.eval_shape(self.given, self.hyperprior.mean).white_size

    def _parts(self, white: jax.Array) -> tuple[jax.Array, Prior, jax.Array]:
        """Return the flat hyperparameters, the latent prior and the latent normals.

        The first entries of `white` determine the hyperparameters, and so the latent
        prior. The remaining entries are the latent normals.
        """
        first, rest = jnp.split(white, [self.hyperprior.white_size or 0])
        hyper = self.hyperprior.from_white(first)
        return hyper, self.at(hyper), rest

    def draw(self, rng_key: jax.Array) -> jax.Array:
        hyper_key, latent_key = jax.random.split(rng_key)
        hyper = self.hyperprior.sample(hyper_key)
        latent = self.given(hyper).sample(latent_key)
        return flatten([hyper, latent]) - flatten(self.mean)

    def sample(self, rng_key: jax.Array) -> PyTree:
        # `prior_fn` is always traced, so that it behaves as it will in the sampler.
        return jax.jit(lambda key: Prior.sample(self, key))(rng_key)

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return np.nan_to_num(np.sqrt(np.nanmean(self._some_draws() ** 2, axis=0)))

    def signature(self, units: jax.Array) -> jax.Array:
        return Sampler.signature(self, units)  # type: ignore[arg-type]

    def like(self, position: PyTree) -> Self:
        if not isinstance(position, dict) or set(position) != {"hyper", "latent"}:
            raise ValueError(
                'Expected a position with the keys "hyper" and "latent", got '
                f"{jax.tree.structure(position)}. Start from `prior.sample(key)`."
            )
        hyperprior = self.hyperprior.like(position["hyper"])
        mean = shape_like(
            self.latent_mean, position["latent"], "the latent mean", "the position"
        )
        return dataclasses.replace(self, hyperprior=hyperprior, latent_mean=mean)

    def require_order(self, position: PyTree) -> None:
        self.hyperprior.require_order(position["hyper"])

    def checked_at(self, hyper: np.ndarray) -> Prior:
        """Build the latent prior from concrete values, so that its arrays are checked.

        An invalid prior then raises an error that says what is wrong, whereas a traced
        one can only give NaN.
        """
        given = ravel_pytree(self.hyperprior.mean)[1](jnp.asarray(hyper, self.dtype))
        try:
            return gather_blocks(self.prior_fn(given), "what `prior_fn` returns")
        except ValueError as error:
            values = np.array2string(hyper, precision=3, threshold=8)
            where = f"`prior_fn` gives no valid prior at the hyperparameters {values}."
            error.args = (f"{where} {error}",)
            raise

    def _build(self, hyper: PyTree) -> Prior:
        """Call `prior_fn` with a fixed torus, and join its result into one prior."""
        torus = embedding.fixed_torus(self.padding)
        with torus, explaining_tracers(_USE_JAX), full_precision():
            try:
                blocks = self.prior_fn(hyper)
            except TracedPatternError:
                # Adding BCOO matrices makes even fixed indices traced, so try again
                # with operations on concrete values evaluated at once.
                with jax.ensure_compile_time_eval():
                    blocks = self.prior_fn(hyper)
        return gather_blocks(blocks, "what `prior_fn` returns")

    def _some_draws(self) -> np.ndarray:
        """Return reproducible flat draws minus the mean, one in each row."""
        keys = jax.random.split(jax.random.key(0), 2 * resolution.NUM_PROBES)
        draws = jax.jit(lambda keys: jax.lax.map(self.draw, keys))(keys)
        return np.asarray(draws, float)
