"""A prior given by a full covariance matrix, stored so that draws are cheap."""

import dataclasses
import functools
import itertools
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, PyTree, cast, is_concrete
from mess_jax._base.labels import Labels
from mess_jax._base.lanes import unless
from mess_jax._base.precision import dot
from mess_jax.priors.base import Prior, log_size
from mess_jax.priors.matrices import covariance_factor, precision_of, traced_factor
from mess_jax.priors.precisions import DenseOperator
from mess_jax.priors.resolution import factor_deviations

# The factor is split into as many bands of at least `_MIN_BAND_ROWS` rows as fit, up to
# `_MAX_BANDS`. A smaller factor is one band.
_MIN_BAND_ROWS = 192
_MAX_BANDS = 4
# The fewest rows of a covariance for which a low-rank shortcut is sought.
_MIN_SHORTCUT_SIZE = 256
# The rank of the shortcut is the number of rows divided by `_ROWS_PER_RANK`, up to
# `_MAX_RANK`.
_ROWS_PER_RANK = 16
_MAX_RANK = 128


class _Shortcut(NamedTuple):
    """A square root of a covariance that is of low rank plus a jitter.

    The square root is ``floor * I + basis.T @ diag(excess) @ basis``. If `is_valid` is
    false, the covariance is not known to have that form, and the other fields are zero.
    """

    is_valid: bool | jax.Array
    floor: float | jax.Array
    excess: Array
    basis: Array


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["mean", "bands", "shortcut"],
    meta_fields=["labels"],
    drop_fields=["cov"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Prior):
    """A prior with a full covariance, stored as a lower triangular factor.

    The factor is split into bands of rows. Each band stops at its last diagonal entry,
    which leaves out most of the zeros.

    The matrix of a smooth kernel plus a jitter is, to rounding error, a matrix of low
    rank plus a multiple of the identity. A draw then uses the cheaper square root in
    `shortcut`. The choice between the two is made when the compiled code runs, so that
    new hyperparameters never change the shapes of the prior's arrays.
    """

    mean: PyTree
    bands: tuple[jax.Array, ...]  # Each band is stored transposed.
    shortcut: _Shortcut | None
    labels: Labels = None
    # The covariance, which is kept only if it is traced. It is not a pytree leaf, so no
    # loop carries it.
    cov: jax.Array | None = None

    @classmethod
    def of(cls, mean: PyTree, cov: Any, labels: Labels) -> Self:
        """Factor a concrete or traced covariance, and return the prior."""
        size = len(cov)
        if is_concrete(cov):
            factor, kept = covariance_factor(cov), None
        else:
            factor, kept = traced_factor(cov)
        num_bands = min(max(size // _MIN_BAND_ROWS, 1), _MAX_BANDS)
        edges = itertools.pairwise(np.linspace(0, size, num_bands + 1).astype(int))
        bands = tuple(factor[start:stop, :stop].T for start, stop in edges)
        shortcut = _find_shortcut(cov) if size >= _MIN_SHORTCUT_SIZE else None
        return cls(mean, bands, shortcut, labels, kept)

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return factor_deviations(self.factor())

    def precision(self) -> DenseOperator | None:
        return precision_of(self.factor(), self.dtype)

    def covariance_among(self, places: jax.Array) -> jax.Array:
        if self.cov is not None:
            return self.cov.astype(self.dtype)[places][:, places]
        rows = jnp.asarray(self.factor(), self.dtype)[places]
        return dot(rows, rows.T)

    def factor(self) -> Any:
        """Return the whole lower triangular factor, as a NumPy array if concrete."""
        xp: ModuleType = np if is_concrete(self.bands) else jnp
        size = self.white_size
        padded = [xp.pad(x, ((0, size - len(x)), (0, 0))) for x in self.bands]
        return xp.hstack(padded).T

    def rows_of_factor(self, places: np.ndarray) -> np.ndarray:
        """Return the given rows of a concrete factor, up to column `places.max()`."""
        width = places.max() + 1
        rows = np.zeros((len(places), width), self.dtype)
        for band in map(np.asarray, self.bands):
            own = places - (len(band) - band.shape[1])
            is_inside = (own >= 0) & (places < len(band))
            rows[is_inside, : len(band)] = band[:width, own[is_inside]].T
        return rows

    @property
    def white_size(self) -> int:
        return len(self.bands[-1])

    def color(self, white: jax.Array) -> jax.Array:
        bands, shortcut = cast((self.bands, self.shortcut), white.dtype)

        def by_bands() -> jax.Array:
            return jnp.concatenate([dot(white[: len(band)], band) for band in bands])

        def by_shortcut() -> jax.Array:
            _, floor, excess, basis = shortcut
            return floor * white + dot(excess * dot(white, basis.T), basis)

        if shortcut is None:
            return by_bands()
        return jax.lax.cond(shortcut.is_valid > 0, by_shortcut, by_bands)

    def whiten(self, draw: jax.Array) -> jax.Array:
        """Return the shortest vector that `color` maps to a flat draw.

        If `color` uses the shortcut, this inverts the shortcut. Otherwise it uses
        forward substitution, or least squares if the factor is singular.
        """
        factor = jnp.asarray(self.factor(), draw.dtype)
        shortcut = cast(self.shortcut, draw.dtype)
        tiny = 100 * jnp.finfo(draw.dtype).eps

        def by_bands() -> jax.Array:
            floors = tiny * jnp.linalg.norm(factor, axis=1)
            return unless(
                jnp.all(jnp.abs(jnp.diagonal(factor)) > floors),
                jax.scipy.linalg.solve_triangular(factor, draw, lower=True),
                lambda: Prior.whiten(self, draw),
            )

        def by_shortcut() -> jax.Array:
            _, floor, excess, basis = shortcut
            roots = floor + jnp.append(excess, 0)
            inverses = jnp.where(roots > tiny * roots.max(), 1 / roots, 0)
            along = (inverses[:-1] - inverses[-1]) * dot(draw, basis.T)
            return inverses[-1] * draw + dot(along, basis)

        if shortcut is None:
            return by_bands()
        return jax.lax.cond(shortcut.is_valid > 0, by_shortcut, by_bands)

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(white), log_size(jnp.diagonal(self.factor()), white)


def _find_shortcut(cov: Any) -> _Shortcut:
    """Try to write a covariance as a matrix of low rank plus a jitter.

    The result is marked invalid if the covariance is traced, or if that form does not
    reproduce it to rounding error.
    """
    size = len(cov)
    rank = min(size // _ROWS_PER_RANK, _MAX_RANK)
    none = _Shortcut(False, 0, np.zeros(rank), np.zeros((rank, size)))
    if not is_concrete(cov):
        return none
    eps = np.finfo(cov.dtype if cov.dtype.kind == "f" else float).eps
    cov, tolerance = cov.astype(np.float64), max(4 * float(eps), 1e-13)
    basis = np.random.default_rng(0).standard_normal((size, rank))
    # Run subspace iteration on the covariance minus its jitter. A subspace whose
    # dimension exceeds the low rank contains a direction whose only variance is the
    # jitter, so the smallest eigenvalue within the subspace is the jitter.
    basis = np.linalg.qr(cov @ basis)[0]
    for _ in range(2):
        product = cov @ basis
        least = np.linalg.eigvalsh(basis.T @ product)[0]
        basis = np.linalg.qr(product - least * basis)[0]
    values, rotation = np.linalg.eigh(basis.T @ cov @ basis)
    basis = (basis @ rotation).T
    jitter = max((np.trace(cov) - values.sum()) / (size - rank), 0)
    values = np.maximum(values, jitter)
    rebuilt = (basis.T * (values - jitter)) @ basis + jitter * np.eye(size)
    deviations = np.sqrt(np.abs(np.diag(cov)))
    if np.any(np.abs(rebuilt - cov) > tolerance * np.outer(deviations, deviations)):
        return none
    return _Shortcut(True, np.sqrt(jitter), np.sqrt(values) - np.sqrt(jitter), basis)
