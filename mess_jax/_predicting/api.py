"""`predict`, which loops over the draws and the prior's independent blocks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import (
    Array,
    PyTree,
    precision_remedy,
    require_untraced,
    tree_size,
    typed_key,
)
from mess_jax._base.memory import require_room
from mess_jax._base.stale import refresh_data
from mess_jax._fitting.subspace import numpy_rng
from mess_jax._predicting.conditional import Conditional
from mess_jax._predicting.matching import flat_rows, sampled_places, split_draws
from mess_jax._results.advice import warn
from mess_jax._running import placement
from mess_jax._running.progress import Progress
from mess_jax._running.scope import job_scope
from mess_jax.priors.banded import Dense
from mess_jax.priors.base import Prior, is_prior
from mess_jax.priors.hierarchy import latent_blocks
from mess_jax.priors.kinds import gather_blocks

# The most entries that a square root of the covariance may have: 23,170 x 23,170.
_MAX_ENTRIES = 2**29
# The draws are computed in batches of about this many entries.
_AT_ONCE = 2**22
# A warning is given if the samples lie more than about this many times as far from the
# prior's mean as the prior's own draws do.
_TOO_FAR = 3


def predict(
    rng_key: jax.Array, samples: PyTree, prior: PyTree, *, progress: bool = True
) -> np.ndarray:
    """Draw a Gaussian process at new sites, once for each posterior draw.

    The new sites are drawn jointly, by conditioning a prior draw (Matheron's rule; see
    Wilson et al., 2020). The likelihood must not depend on them. A `SamplingWarning`
    says if the draws could not have come from this prior.

    Parameters
    ----------
    rng_key
        A JAX key.
    samples
        ``result.samples`` of a run that had no `transform`.
    prior
        The run's prior, with the new sites after the sampled ones: at the end of an
        array of the same name, along any of its axes, or in a further array. If the
        samples are a single array, the prior may also describe one flat vector. A
        dense prior takes up to 23,170 sites.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    numpy.ndarray
        The draws, with axes (chain, draw, new site). The new sites are in the order of
        the flattened prior.

    Examples
    --------
    >>> sites = np.array([0.0, 1.0, 0.5])  # the last is new
    >>> cov = np.exp(-abs(sites[:, None] - sites))
    >>> result = mess_jax.sample(key, jnp.sum, cov=cov[:2, :2])
    >>> mess_jax.predict(key, result.samples, mess_jax.priors.dense(0.0, cov)).shape
    (4, 1000, 1)
    """
    require_untraced(rng_key, samples, prior)
    rng = numpy_rng(typed_key(rng_key))
    prior = prior if is_prior(prior) else gather_blocks(prior, "`prior`")
    refresh_data(prior)
    hyper, draws = split_draws(samples, prior)
    field = _Field(prior, draws)
    rows, shape = flat_rows(draws), jax.tree.leaves(draws)[0].shape[:2]
    dtype = np.result_type(np.float32, rows)
    require_room(
        len(rows) * field.num_new * dtype.itemsize,
        f"Predicting {len(rows):,} draws at {field.num_new:,} sites",
        "Pass fewer draws, such as every tenth.",
    )
    found = np.empty((len(rows), field.num_new), dtype)
    eps = float(max(np.finfo(dtype).eps, np.finfo(prior.dtype).eps))
    distances, done = np.zeros(len(rows)), 0
    # Draws with the same hyperparameters share their factorisations.
    values, labels = np.unique(hyper, axis=0, return_inverse=True)
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))
    # JAX and NumPy take turns. Limit the threads of linear algebra, since those of the
    # idle library would busy-wait and slow the other.
    with (
        job_scope(),
        placement.share_cores(min(len(values), placement.num_cores()) or 1, False),
        Progress(0, len(rows), progress, "Predicting", "draw") as bar,
    ):
        for value, members in zip(values, groups, strict=False):
            conditionals = field.conditionals(value, rows[members], eps)
            distances[members] = sum(each.distances for each in conditionals)
            count = -(-len(members) * field.width // _AT_ONCE)
            for part in np.array_split(range(len(members)), min(count, len(members))):
                new = np.hstack([each.draw(rng, part) for each in conditionals])
                found[members[part]] = field.require_finite(new, value)
                bar.update(done := done + len(part))
    warn(*_about_distances(distances, field.num_known))
    return found.reshape(*shape, field.num_new)


class _Field:
    """The independent blocks of the prior that contain new sites.

    The other blocks are left out, since they do not affect the new sites.
    """

    def __init__(self, prior: Any, draws: PyTree) -> None:
        self._prior = prior

        mean = prior.mean if prior.is_gaussian else prior.latent_mean
        places = sampled_places(draws, mean)
        # For each block with new sites, this holds the columns of a flat draw that
        # belong to the block, and the indices of those sites within the block.
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        start, self.width = 0, 1
        for index, block in enumerate(latent_blocks(prior)):
            stop = start + tree_size(block.mean)
            columns = np.flatnonzero((places >= start) & (places < stop))
            if len(columns) < stop - start:
                _require_within_limits(block, len(columns))
                self._known[index] = columns, places[columns] - start
                self.width = max(self.width, stop - start, block.white_size or 0)
            start = stop
        self.num_new = start - len(places)
        self.num_known = sum(len(columns) for columns, _ in self._known.values())

        def needed(hyper: Array) -> list[Prior]:
            return [
                x for i, x in enumerate(prior.at(hyper).blocks()) if i in self._known
            ]

        self._blocks = needed if prior.is_gaussian else jax.jit(needed)

    def conditionals(
        self, hyper: np.ndarray, rows: np.ndarray, eps: float
    ) -> list[Conditional]:
        """Condition each block on the draws in `rows`, at these hyperparameters."""
        # Wait here, where Ctrl-C can interrupt, and not inside NumPy, where it cannot.
        blocks = jax.block_until_ready(self._blocks(hyper.astype(self._prior.dtype)))
        pairs = zip(blocks, self._known.values(), strict=True)
        try:
            return [Conditional(x, at, rows[:, own], eps) for x, (own, at) in pairs]
        except np.linalg.LinAlgError:
            raise self._invalid(hyper) from None

    def require_finite(self, new: np.ndarray, hyper: np.ndarray) -> np.ndarray:
        if not np.isfinite(new).all():
            raise self._invalid(hyper)
        return new

    def _invalid(self, hyper: np.ndarray) -> ValueError:
        return ValueError(
            "Expected a valid covariance of all sites, got none at the hyperparameters "
            f"{hyper}. Add a jitter{precision_remedy(self._prior.dtype)}."
        )


def _require_within_limits(block: Prior, num_known: int) -> None:
    if (width := block.white_size) is None:
        raise ValueError(
            "Expected a prior with a covariance, got one from `priors.from_sampler`. "
            "Use `priors.dense`."
        )
    is_dense = isinstance(block, Dense)
    rows, width = (width, width) if is_dense else (num_known, max(num_known, width))
    if rows * width > _MAX_ENTRIES:
        raise ValueError(
            f"Expected to need a square root of the covariance with at most "
            f"{_MAX_ENTRIES:,} entries, got {rows:,} x {width:,}. Predict the new "
            "sites in parts, each from the sampled sites near it."
        )


def _about_distances(distances: np.ndarray, size: int) -> Iterator[str]:
    """Yield a warning if the draws are implausibly far from the prior's mean.

    Under the prior, `distances` are chi-squared with at most `size` degrees of freedom.
    """
    if len(distances) and (typical := np.median(distances)) > _TOO_FAR**2 * size + 100:
        yield (
            "The draws are all but impossible under this prior: they lie "
            f"{np.sqrt(typical / size):,.0f} times as far from its mean as its own do. "
            "Check that it has the run's kernel, units and order of sites. If it does, "
            "the data contradict that prior."
        )
