"""Make the sites of a field independent, given an auxiliary variable.

Let the field f have a prior with mean zero and precision P, and let D be a diagonal
matrix such that 1/D - P is positive definite. Then f = g + e, where e is N(0, D) and
independent of g, so that the sites are independent given g. Given f, e has mean D P f,
and the residual r = e - D P f is N(0, D - D P D) whatever f is.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, flatten, is_concrete, precision_remedy
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.indexing import corner
from mess_jax._base.nodes import pytree, static
from mess_jax._moves.base import Model
from mess_jax.likelihoods.terms import Pointwise
from mess_jax.priors.arguments import typical_positions
from mess_jax.priors.base import Prior
from mess_jax.priors.kinds import Blocks, Circulant
from mess_jax.priors.precisions import PrecisionOperator

# D is scaled so that the largest eigenvalue of D P is about this. That eigenvalue must
# stay below 0.99, where the range of `_ROOT` ends.
MARGIN = 0.97
# The largest error in the prior's log density that rounding its precision may cause.
_MAX_ERROR = 0.2
# A Chebyshev series that equals sqrt(1 - a), to rounding error, for a from 0 to 0.99.
_ROOT = np.polynomial.Chebyshev.interpolate(lambda a: np.sqrt(1 - a), 150, [0, 0.99])


def site_fields(model: Model) -> tuple[int, ...]:
    """Return the indices of the leaves in which the likelihood is pointwise."""
    if (pointwise := model.likelihood.pointwise) is None:
        return ()
    return pointwise.fields(
        model.prior.mean, typical_positions(model.prior, model.prior.mean)
    )


def block_of(prior: Prior, leaf: int) -> int:
    """Return the index of the prior's block that holds that leaf of the position."""
    counts = [len(jax.tree.leaves(block.mean)) for block in prior.blocks()]
    index = int(np.searchsorted(np.cumsum(counts), leaf, side="right"))
    if counts[index] > 1:
        raise UnsuitedError(
            "The field's prior is correlated with other arrays of the position. Give "
            "it a prior of its own."
        )
    return index


@pytree
class Field:
    """The prior of one leaf of the position, with the variances D that split it."""

    mean: jax.Array  # flat
    precision: PrecisionOperator
    variances: jax.Array  # D
    leaf: int = static()

    @classmethod
    def of(cls, prior: Prior, leaf: int, margin: float = MARGIN) -> Self:
        block = prior.blocks()[block_of(prior, leaf)]
        if (precision := block.precision()) is None:
            raise UnsuitedError(
                "The field's prior has no precision matrix. Use a prior of full rank, "
                "or make a plan for this model."
            )
        rng = np.random.default_rng(0)
        rows = rng.standard_normal((4, block.white_size or 0), block.dtype)
        variances = _split_variances(block, precision, margin, rows)
        if is_concrete(variances) and not np.all(np.isfinite(variances)):
            raise UnsuitedError(
                f"The field's prior is too close to singular for {block.dtype}. Add a "
                f"jitter{precision_remedy(block.dtype)}, or make a plan for this model."
            )
        return cls(flatten(block.mean), precision, variances, leaf)

    def pull(self, values: jax.Array) -> jax.Array:
        """Return D P f, the mean of e given the field's values."""
        return self.variances * self.precision.times(values - self.mean)

    def draw_residual(self, rng_key: jax.Array) -> jax.Array:
        """Draw r by a polynomial in P, so that no second matrix is factorised."""
        root = jnp.sqrt(self.variances)
        white = jax.random.normal(rng_key, root.shape, root.dtype)

        def mapped(vector: jax.Array) -> jax.Array:
            return 2 / 0.99 * root * self.precision.times(root * vector) - vector

        def clenshaw(
            carry: tuple[jax.Array, jax.Array], coefficient: jax.Array
        ) -> tuple[tuple[jax.Array, jax.Array], None]:
            last, before = carry
            return (coefficient * white + 2 * mapped(last) - before, last), None

        coefficients: Any = _ROOT.coef.astype(root.dtype)
        zeros = jnp.zeros_like(white)
        (last, before), _ = jax.lax.scan(clenshaw, (zeros, zeros), coefficients[:0:-1])
        return root * (coefficients[0] * white + mapped(last) - before)


@jax.jit
def _split_variances(
    block: Prior, precision: PrecisionOperator, margin: float, rows: jax.Array
) -> jax.Array:
    """Return D, or NaN if the rounded precision does not match the prior's draws."""

    def error(white: jax.Array) -> jax.Array:
        draw = block.color(white)
        # If the precision is right, this is the projection of `white` that determines
        # the draw, and so it is orthogonal to the rest of `white`.
        kept = block.whiten_gradient(precision.times(draw))
        return jnp.abs(jnp.sum(kept * (kept - white)))

    is_exact = jax.lax.map(error, rows).max() < _MAX_ERROR
    variances = margin / (precision.diagonal() * precision.top_eigenvalue())
    return jnp.where(is_exact & (variances > 0).all(), variances, jnp.nan)


def is_padded(prior: Prior, leaf: int) -> bool:
    """Whether that leaf's prior is a stationary field that is embedded in a torus."""
    block = prior.blocks()[block_of(prior, leaf)]
    shape = jax.tree.leaves(block.mean)[0].shape
    return isinstance(block, Circulant) and shape == block.shape


def prior_for_sites(model: Model, leaf: int) -> Prior:
    """Return the prior under which the site moves of that leaf run."""
    return on_torus(model, leaf).prior if is_padded(model.prior, leaf) else model.prior


def on_torus(model: Model, leaf: int) -> Model:
    """Return the same posterior, with the torus's padding as further unknowns."""
    blocks: list[Any] = model.prior.blocks()
    index = block_of(model.prior, leaf)
    blocks[index] = blocks[index].on_torus()
    likelihood = _Cropped(model.likelihood.pointwise.terms, model, leaf)
    return model.with_parts(likelihood, Blocks(blocks))


@dataclasses.dataclass(frozen=True)
class _Cropped(Pointwise):
    """A pointwise likelihood of a padded field, which ignores the padding."""

    model: Model
    leaf: int

    def terms(self, position: PyTree) -> jax.Array:
        return self.function(cropped(self.model, self.leaf, position))

    def fields(self, like: PyTree, draw: Callable[[], PyTree]) -> tuple[int, ...]:
        return site_fields(self.model)


def cropped(model: Model, leaf: int, position: PyTree) -> PyTree:
    """Remove the torus's padding from one leaf of a position."""
    means, structure = jax.tree.flatten(model.prior.mean)
    leaves = jax.tree.leaves(position)
    leaves[leaf] = leaves[leaf][corner(means[leaf].shape)]
    return jax.tree.unflatten(structure, leaves)
