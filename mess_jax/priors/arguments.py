"""Read the prior and the positions that every entry point takes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import (
    PyTree,
    eagerly,
    flatten,
    is_concrete,
    real_array,
    real_tree,
)
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.labels import labels_of, require_clear_order
from mess_jax.priors import constructors
from mess_jax.priors.base import Prior, is_prior
from mess_jax.priors.hierarchy import hyperprior_of
from mess_jax.priors.hyperpriors import WithDistributions
from mess_jax.priors.kinds import Diagonal, gather_blocks


def resolve_prior(mean: PyTree, cov: Any, prior: PyTree) -> Prior:
    """Return the prior that the arguments `mean`, `cov` and `prior` specify."""
    if (cov is None) == (prior is None):
        raise ValueError(
            "Expected exactly one of `cov` and `prior`, got "
            f"{'neither' if cov is None else 'both'}. Pass `cov=` with variances or a "
            "matrix, or `prior=` with an object from `mess_jax.priors`."
        )
    if prior is None:
        return _from_covariance(mean, cov)
    if not (isinstance(mean, int | float) and mean == 0):
        raise ValueError(
            "Expected no `mean` beside `prior`, which has its own, got both. Pass the "
            "mean to the function of `mess_jax.priors` that made the prior."
        )
    if isinstance(prior, WithDistributions):
        raise TypeError(
            "Expected Gaussian hyperpriors, since only `sample` and `make_plan` take "
            "NumPyro distributions. For your own loop, write the model in NumPyro and "
            "use `from_numpyro`, or give each hyperparameter's logarithm a Gaussian "
            "prior."
        )
    return prior if is_prior(prior) else gather_blocks(prior, "`prior`")


def _from_covariance(mean: PyTree, cov: Any) -> Prior:
    """Return a dense prior if `cov` is a matrix, and otherwise a diagonal one."""
    if any(map(is_prior, jax.tree.leaves(cov, is_leaf=is_prior))):
        raise TypeError(
            "Expected `cov` to be variances or a matrix, got a prior object. Pass it "
            "as `prior=`."
        )
    if isinstance(cov, dict):
        return constructors.diagonal(mean, cov)
    array = real_array(cov, "cov")
    make = constructors.dense if array.ndim >= 2 else constructors.diagonal
    # A scalar or a labelled table is passed on as it was given, since converting it to
    # an array would lose the scalar's weak type or the table's labels.
    is_kept = array.ndim == 0 or labels_of(cov) or labels_of(cov, 1)
    return make(mean, cov if is_kept else array)


def place(
    prior: Prior, position: PyTree, name: str = "position"
) -> tuple[Prior, PyTree]:
    """Return the prior in the layout of a user's position, and the checked position."""
    checked = check_position(position, name)
    laid_out = prior.like(checked)
    prior.require_order(position)
    if isinstance(prior.mean, jax.Array) and prior.mean.ndim == 1 and not prior.labels:
        is_unchanged = functools.partial(_is_unchanged_by, prior)
        require_clear_order(position, "the prior's arrays", is_unchanged)
    return laid_out, checked


def _is_unchanged_by(prior: Prior, order: np.ndarray) -> bool:
    """Return False if permuting a flat prior's entries is known to change the prior.

    The test multiplies the covariance by a random vector, in both orders. A prior that
    is traced, or that can only be sampled, is not tested.
    """
    with eagerly():
        if not (is_concrete(prior) and prior.white_size):
            return True
        probe = np.random.default_rng(0).standard_normal(len(order), prior.dtype)
        plain, turned = (
            np.asarray(prior.mean + prior.color(prior.whiten_gradient(jnp.asarray(x))))
            for x in (probe, probe[order])
        )
    return np.allclose(turned, plain[order], 1e-4, 1e-4 * np.abs(plain).min())


def lined_up(likelihood: Any, prior: Prior) -> Any:
    """Return the likelihood, with its design's columns in the order of the prior.

    Only a `glm` likelihood whose design has labelled columns can change. One whose rows
    have labels is checked against those of the prior.
    """
    design = likelihood.glm and likelihood.glm.design
    if not (design and (any(design.labels) or design.row_labels)):
        return likelihood
    latent = jax.eval_shape(lambda: prior.at(flatten(hyperprior_of(prior).mean)))
    blocks = jax.tree.leaves(getattr(latent, "tree", latent), is_leaf=is_prior)
    labels = []
    for block in blocks:
        count = len(jax.tree.leaves(block.mean))
        labels += [block.labels if count == 1 else None] * count
    return likelihood.with_columns(tuple(labels))


def check_position(position: PyTree, name: str = "position") -> PyTree:
    """Return a user's position as a pytree of float arrays, or raise if invalid."""
    if is_state(position):
        raise TypeError(
            f"Expected `{name}` to be a position, got a {type(position).__name__}. "
            "Pass `state.position`."
        )
    return real_tree(position, name)


def is_state(value: object) -> bool:
    """Return True if the value looks like a sampler's state, not a position."""
    return hasattr(value, "position") and hasattr(value, "logdensity")


def typical_positions(prior: Prior | None, like: PyTree) -> Callable[[], PyTree]:
    """Return a function that draws reproducible positions at which to test a function.

    The positions are laid out as `like`. They come from the prior if it is given and
    concrete, and otherwise from a standard normal distribution.
    """
    rng = np.random.default_rng(0)

    @functools.cache
    def sampler() -> Callable[[], PyTree]:
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
        unit = Diagonal(zeros, jnp.ones(()))
        source = (prior if prior and is_concrete(prior) else unit).like(zeros)
        if source.num_normals is None:
            return lambda: source.sample(jax.random.key(rng.integers(2**31)))

        def place(white: Any) -> PyTree:
            return ravel_pytree(zeros)[1](source.from_white(white))

        run = place if source.is_gaussian else jit_for_a_few_calls(place)
        return lambda: run(rng.standard_normal(source.num_normals, source.dtype))

    return lambda: sampler()()
