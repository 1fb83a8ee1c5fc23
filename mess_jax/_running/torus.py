"""Find the torus that a stationary field needs at some hyperparameters."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, tree_size
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnusablePriorError
from mess_jax._base.tracing import remembered
from mess_jax._running.numerics import OutgrownError
from mess_jax.priors.base import Prior
from mess_jax.priors.embedding import MAX_POINTS
from mess_jax.priors.hierarchy import NEAR, Hierarchical, latent_blocks
from mess_jax.priors.kinds import Circulant

# Distances from the hyperparameters' mean, in posterior standard deviations. If the
# torus is too small within `NEAR`, it grows until it is valid out to the first of these
# distances that the limit on its size allows.
_DISTANCES = 5.0, NEAR, 2.5
# The factor by which the padding grows in each attempt.
_GROWTH = 1.5


def padding_near(
    prior: Hierarchical, centre: np.ndarray, steps: np.ndarray
) -> int | None:
    """Return a larger padding if the torus cuts off the posterior, and else None.

    `centre` is the hyperparameters' posterior mean, and each row of `steps` is a step
    of one standard deviation from it.

    Where the prior is invalid for another reason, or needs too large a torus, this
    raises a `ValueError` that says why.
    """
    if not len(_invalid(prior, centre + NEAR * steps)):
        return None
    for distance in _DISTANCES[:-1] if _has_torus(prior) else ():
        with contextlib.suppress(ValueError):
            return padding_for(prior, centre + distance * steps)
    return padding_for(prior, centre + _DISTANCES[-1] * steps)


def padding_for(prior: Hierarchical, hypers: np.ndarray) -> int | None:
    """Return a larger padding that is valid at each row of `hypers`.

    The padding grows until it is valid. Return None if it need not grow, or if the
    prior has no torus.
    """
    if not len(invalid := _invalid(prior, hypers)):
        return None
    prior.checked_at(invalid[0])  # it raises if no torus would do
    while _has_torus(prior) and len(invalid):
        prior = dataclasses.replace(prior, padding=math.ceil(_GROWTH * prior.padding))
        if prior.num_latent > MAX_POINTS:
            raise UnusablePriorError(
                "The posterior reaches hyperparameters at which a stationary field is "
                f"so smooth that its torus would need over {MAX_POINTS:,} points. Use "
                "`priors.matern` or `priors.dense`, or narrow the hyperprior."
            )
        invalid = _invalid(prior, invalid)
    return None if len(invalid) else prior.padding


def require_torus_for_starts(prior: Prior, positions: np.ndarray, count: int) -> None:
    """Raise if a hierarchical prior is invalid at the starts' hyperparameters.

    The error is an `OutgrownError` if a larger torus would give finite draws, and
    otherwise explains why they are not finite.
    """
    if isinstance(prior, Hierarchical):
        hypers = positions[:, : tree_size(prior.hyperprior.mean)]
        if padding := padding_for(prior, np.median(hypers, axis=0)[None]):
            raise OutgrownError(count, padding)


def _has_torus(prior: Prior) -> bool:
    blocks = (getattr(block, "inner", block) for block in latent_blocks(prior))
    return any(isinstance(block, Circulant) for block in blocks)


def _invalid(prior: Hierarchical, hypers: np.ndarray) -> np.ndarray:
    """Return the rows of hyperparameters at which the latent prior's draws are NaN."""
    is_valid = _compiled_check(prior)
    return hypers[[not is_valid(prior, row) for row in hypers.astype(prior.dtype)]]


@remembered
def _compiled_check(_: Hierarchical) -> Callable[[Hierarchical, Array], jax.Array]:
    """Return a jitted test of whether a prior is valid at some hyperparameters.

    Each prior has its own test, whose compiled program is freed with that prior.
    """

    def is_valid(prior: Hierarchical, hyper: Array) -> jax.Array:
        latent = prior.at(hyper)
        white = jnp.ones(latent.white_size, prior.dtype)
        return jnp.isfinite(latent.from_white(white)).all()

    return jit_for_a_few_calls(is_valid)
