"""A fit to the posterior, and how it is joined to a prior."""

import dataclasses
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import (
    Array,
    PyTree,
    describe,
    flatten,
    is_concrete,
    precision_remedy,
)
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.migrations import Stored
from mess_jax._base.precision import dot, full_precision
from mess_jax._kernel.options import Options
from mess_jax._moves.sources import FittedSource, MixedSource, Source
from mess_jax.priors.base import Prior

if TYPE_CHECKING:
    from mess_jax._moves.base import Step

# The largest rounding error allowed in the fit's coordinates, in units of the fit's
# standard deviations.
_MAX_ERROR = 0.02


class Law(Protocol):
    """A distribution, such as a mixture, that replaces a fit's single Student-t."""

    @property
    def name(self) -> str:
        """The kind of distribution, as a run's summary gives it."""

    @property
    def description(self) -> str:
        """The kind and the size of the distribution, as a plan prints them."""

    def step(self, source: FittedSource, options: Options) -> "Step":
        """Return the step that uses this distribution, in the source's coordinates."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reference(Stored):
    """The prior with a low-rank correction, as made by `fit_reference`.

    It is a pytree. `mean` and `rank` are its public interface.

    Attributes
    ----------
    mean
        The fitted mode or mean, as a position.

    Examples
    --------
    >>> mess_jax.fit_reference(key, lambda x: -50 * (x - 1) ** 2, cov=1.0).rank
    1
    """

    mean: PyTree
    # The rows, of shape (rank, n), define linear functions of the position that are
    # standard normal under the prior.
    _functionals: jax.Array
    # The scales of those functionals under the fit, of shape (rank,).
    _scales: jax.Array
    _degrees_of_freedom: int | None = dataclasses.field(metadata={"static": True})
    # The distribution of the functionals, in units of the scales, if it is not a single
    # Student-t.
    _mixture: Law | None = None

    @property
    def rank(self) -> int:
        """The number of directions in which the fit replaces the prior."""
        return len(self._scales)

    def __repr__(self) -> str:
        return f"Reference(mean of {describe(self.mean)}, rank {self.rank})"


def make_source(prior: Prior, reference: object, prior_share: float = 0.0) -> Source:
    """Return the source of ellipses for a prior and an optional reference.

    A reference that was fitted under another prior either gives an exact sampler under
    this one, or is refused.
    """
    require_gaussian(prior)
    if reference is None:
        return Source(prior)
    if not isinstance(reference, Reference):
        raise TypeError(
            f"Expected `reference` to be what `fit_reference` returned, got "
            f"{reference!r}. Only `sample` can fit one by name, such as 'laplace'."
        )
    require_square_root(prior)
    try:
        prior = prior.like(reference.mean)
    except ValueError as error:
        raise UnsuitedError(
            f"Expected a reference that matches the prior, got {reference}. Fit it "
            "with this prior."
        ) from error
    source = _join(prior, reference)
    if is_concrete(source) and not jnp.isfinite(source.scales).all():
        raise UnsuitedError(
            "Expected a reference that matches the prior, got one that was fitted in "
            "directions in which this prior has no variance, or less than "
            f"{prior.dtype} can resolve. Fit it with this prior"
            f"{precision_remedy(prior.dtype)}."
        )
    if prior_share:
        return MixedSource(
            **vars(source), prior_share=jnp.asarray(prior_share, prior.dtype)
        )
    return source


def require_gaussian(prior: Prior) -> None:
    if not prior.is_gaussian:
        raise UnsuitedError(
            "A hierarchical prior is not Gaussian, so it takes neither a reference nor "
            "plain ellipses. Use `sample`, or pass `mess` a plan that `make_plan` made "
            "for this model."
        )


def require_square_root(prior: Prior) -> None:
    require_gaussian(prior)
    if prior.white_size is None:
        raise UnsuitedError(
            "A reference needs the prior's covariance, and `priors.from_sampler` gives "
            "only draws. Use another kind of prior, such as `priors.from_factor`, or "
            "sample without a reference."
        )


@jax.jit
def _join(prior: Prior, reference: Reference) -> FittedSource:
    """Combine a prior and a fit. The scales are NaN if rounding makes that inexact."""
    # Exactness needs functionals that are orthonormal under *this* prior.
    functionals = reference._functionals.astype(prior.dtype)
    with full_precision():
        directions = jax.lax.map(
            lambda row: prior.color(prior.whiten_gradient(row)),
            functionals,
            batch_size=8,
        )
        cholesky = jnp.linalg.cholesky(functionals @ directions.T)
        # The factor is inverted separately, since on a CPU, XLA cannot feed an FFT into
        # a triangular solve.
        identity = jnp.eye(len(cholesky), dtype=cholesky.dtype)
        inverse = jax.scipy.linalg.solve_triangular(cholesky, identity, lower=True)
        functionals, directions = inverse @ functionals, inverse @ directions
        location = functionals @ (flatten(reference.mean) - flatten(prior.mean))
        shift = location @ directions
    scales = reference._scales.astype(prior.dtype) / jnp.diag(cholesky)
    # A smoother prior makes the functionals nearly dependent, and magnifies rounding.
    widths = jnp.maximum(scales, 1)[None] / jnp.minimum(scales, 1)[:, None]
    error = jnp.linalg.norm((dot(functionals, directions.T) - identity) * widths)
    is_exact = (error < _MAX_ERROR) | (jnp.abs(inverse).max() < 2)
    return FittedSource(
        prior,
        shift,
        functionals,
        directions,
        location,
        jnp.where(is_exact, scales, jnp.nan),
        reference._degrees_of_freedom,
    )


def mixture_of(reference: Reference | None) -> Law | None:
    return reference._mixture if isinstance(reference, Reference) else None


def reference_arrays(reference: Reference) -> dict[str, Array]:
    """Return a reference as named arrays, for a checkpoint."""
    parts = enumerate(jax.tree.leaves(reference._mixture))
    arrays: dict[str, Array] = {
        "reference_mean": flatten(reference.mean),
        "reference_functionals": reference._functionals,
        "reference_scales": reference._scales,
        "reference_tails": np.array(reference._degrees_of_freedom or 0),
    }
    return arrays | {f"reference_transport_{index}": part for index, part in parts}


def reference_from(arrays: dict[str, np.ndarray], prior: Prior) -> Reference:
    """Rebuild a reference from the arrays that `reference_arrays` returned."""
    count = sum(name.startswith("reference_transport_") for name in arrays)
    parts = [jnp.asarray(arrays[f"reference_transport_{i}"]) for i in range(count)]
    return Reference(
        ravel_pytree(prior.mean)[1](jnp.asarray(arrays["reference_mean"])),
        jnp.asarray(arrays["reference_functionals"]),
        jnp.asarray(arrays["reference_scales"]),
        int(arrays["reference_tails"]) or None,
        Stored.kinds["StudentMixture"]._make([*parts[:4], tuple(parts[4:])])
        if parts
        else None,
    )
