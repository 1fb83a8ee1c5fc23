"""`posterior_predictive`, which draws a `glm`'s response at fitted or new rows."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import (
    LogDensityFn,
    PyTree,
    describe,
    float_dtype,
    is_distribution,
    require_untraced,
    typed_key,
)
from mess_jax._base.memory import require_room
from mess_jax._base.precision import users_precision
from mess_jax._base.stale import refresh_data
from mess_jax._base.trees import take
from mess_jax._results.labelled import labels_of_draws
from mess_jax.likelihoods.base import as_likelihood
from mess_jax.likelihoods.predictor import Glm, latent_of
from mess_jax.likelihoods.response import for_rows

# The draws are made in batches of about this many numbers.
_AT_ONCE = 2**21


class Predictive(NamedTuple):
    """Draws at the rows of a design, each with axes (chain, draw, row).

    Attributes
    ----------
    predictor
        The linear predictor, without any offset that the family adds.
    response
        A draw from the family given that predictor. It is None if the likelihood's
        function returns terms, and not a distribution.

    Examples
    --------
    >>> terms = likelihoods.glm(np.eye(2), lambda eta, _: -(eta**2))
    >>> drawn = mess_jax.posterior_predictive(key, np.ones((1, 1, 2)), terms)
    >>> drawn.predictor.shape
    (1, 1, 2)
    """

    predictor: np.ndarray
    response: np.ndarray | None


def posterior_predictive(
    rng_key: jax.Array, samples: PyTree, likelihood: LogDensityFn
) -> Predictive:
    """Draw the predictor and the response of a `glm`, once for each posterior draw.

    Beyond its result, it takes only some megabytes of memory.

    Parameters
    ----------
    rng_key
        A JAX key.
    samples
        ``result.samples`` of a run that had no `transform`, or some of those draws.
    likelihood
        The run's own `likelihoods.glm`, for its fitted and its missing rows. For new
        rows, make another from their design and a family with their offsets, and leave
        `observed` out. If the columns of both designs have labels, they are matched by
        those, and a level that the new rows lack may be left out.

    Returns
    -------
    Predictive
        The `predictor` and the `response`, each with axes (chain, draw, row).

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> family = lambda eta, _: dist.Poisson(jnp.exp(eta))
    >>> counts = likelihoods.glm(np.ones(3), family, observed=[2, 0, 3])
    >>> result = mess_jax.sample(key, counts, cov=np.ones(1))
    >>> new = likelihoods.glm(np.ones(5), family)
    >>> mess_jax.posterior_predictive(key, result.samples, new).response.shape
    (4, 1000, 5)
    """
    require_untraced(rng_key, samples)
    glm = callable(likelihood) and as_likelihood(likelihood).glm
    if not glm:
        raise TypeError(
            "Expected `likelihood` to come from `likelihoods.glm`. For a Gaussian "
            "process at new sites, use `predict`, and for a NumPyro model its own "
            "`Predictive`."
        )
    return draw_predictive(typed_key(rng_key), samples, glm)


def lined_up_with(samples: PyTree, glm: Glm) -> Glm:
    """Return the likelihood with its columns in the order of the draws' labels."""
    labels = tuple(map(labels_of_draws, jax.tree.leaves(latent_of(samples)[0])))
    if any(x and not y for x, y in zip(glm.design.were_lined_up, labels, strict=False)):
        raise ValueError(
            "The draws have lost their labels, and the design's columns are not in "
            "their order. Pass `result.samples` as it is, or sliced by chain and draw."
        )
    return glm.with_columns(labels)


def draw_predictive(rng_key: jax.Array, samples: PyTree, glm: Glm) -> Predictive:
    refresh_data(glm)
    latent, hyper = latent_of(samples)
    glm = lined_up_with(samples, glm)
    shape, matrix = _checked_shape(samples, latent, glm), glm.design.matrix
    count, dtype = math.prod(shape), float_dtype(samples)
    latent, hyper = jax.tree.map(
        lambda x: np.asarray(x).reshape(count, *x.shape[2:]), (latent, hyper)
    )

    def respond(number: jax.Array, predictor: jax.Array, hyper: PyTree) -> Any:
        with users_precision():
            found = glm.terms_fn(predictor, hyper)
        if not is_distribution(found):
            return None
        key = jax.random.fold_in(rng_key, number)
        return for_rows(found, len(predictor)).sample(key)

    # The draws are made in a loop, since NumPyro's binomial sampler can loop for ever
    # under `vmap`.
    @jax.jit
    def respond_all(*rows: PyTree) -> Any:
        return jax.lax.map(lambda row: respond(*row), rows)

    size = matrix.shape[0]
    first = np.zeros(1, np.int32), np.zeros((1, size), dtype), take(hyper, np.s_[:1])
    like = jax.eval_shape(respond_all, *first)
    kinds = [dtype, *(x.dtype for x in jax.tree.leaves(like))]
    require_room(
        count * size * sum(kind.itemsize for kind in kinds),
        f"Predicting {count:,} draws at {size:,} rows",
        "Pass fewer draws, such as every tenth, or fewer rows at a time.",
    )
    found = [np.empty((count, size), kind) for kind in kinds]
    width = int(np.clip(_AT_ONCE // max(matrix.shape), 1, count))
    for start in range(0, count, width):
        # The last batch overlaps the one before, so that all have the same shape.
        rows = np.arange(width, dtype=np.int32) + min(start, count - width)
        parts = [x[rows].reshape(width, -1) for x in jax.tree.leaves(latent)]
        found[0][rows] = np.hstack(parts, dtype=float) @ matrix.T
        for response in found[1:]:
            response[rows] = respond_all(rows, found[0][rows], take(hyper, rows))
    arrays = [x.reshape(*shape, size) for x in found]
    return Predictive(arrays[0], None if like is None else arrays[1])


def _checked_shape(samples: PyTree, latent: PyTree, glm: Glm) -> tuple[int, ...]:
    """Return the numbers of chains and of draws, if the draws suit the design."""
    shapes = {np.shape(leaf)[:2] for leaf in jax.tree.leaves(samples)}
    sizes = jax.tree.map(lambda x: math.prod(np.shape(x)[2:]), latent)
    is_alike = jax.tree.flatten(sizes) == jax.tree.flatten(glm.design.widths)
    if (
        not is_alike
        or len(shapes) != 1
        or len(shape := shapes.pop()) != 2
        or 0 in shape
    ):
        raise ValueError(
            "Expected `samples` with the axes (chain, draw, ...), and an entry for "
            f"each column of the design, which has the widths {glm.design.widths}, got "
            f"{describe(samples)}. Pass `result.samples` of a run without `transform`."
        )
    return shape
