"""Circulant embedding of a stationary covariance on a regular grid."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy.fft

from mess_jax._base.arrays import describe, float_dtype, is_concrete, real_array
from mess_jax._base.errors import UnusablePriorError

# The factor by which the shortest side of a torus grows when the embedding fails.
_GROWTH = 1.5
# The most points to which a torus may grow. `amplitudes` allows eight times the points
# of the smallest torus, if that is more.
MAX_POINTS = 2**24
# The error allowed in a traced covariance, as a fraction of the variance, in float32 or
# under `fixed_torus`.
_FIXED_TOLERANCE = 1e-4
# The padding that `fixed_torus` has set, or None outside that context.
_padding: contextvars.ContextVar[int | None] = contextvars.ContextVar(
    "padding", default=None
)


@contextlib.contextmanager
def fixed_torus(padding: int) -> Iterator[None]:
    """Within this context, embed traced covariances in a torus of a fixed size.

    Each side of the torus is about `padding` times that of the grid. If that is too
    small for a valid embedding, the amplitudes are NaN, and no error is raised.
    """
    token = _padding.set(padding)
    try:
        yield
    finally:
        _padding.reset(token)


def amplitudes(
    covariance_fn: Callable[[np.ndarray], npt.ArrayLike],
    shape: tuple[int, ...],
    spacing: np.ndarray,
) -> Any:
    """Return the square roots of the covariance's spectrum on a large enough torus.

    The torus grows until setting the negative eigenvalues to zero changes no covariance
    by more than 1e-8 of the variance (1e-6 in float32). If the covariance is traced,
    the torus cannot grow.
    """
    double = float_dtype() == np.float64
    extent = np.maximum(2 * (np.array(shape) - 1), 1) * spacing
    torus = _torus(shape, extent / spacing)
    limit = max(MAX_POINTS, 8 * math.prod(torus))
    while True:
        distances = _distances(torus, spacing)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            row = _first_row(covariance_fn, distances)
        if not is_concrete(row) and (padding := _padding.get()):
            torus = _torus(shape, padding / 2 * extent / spacing)
            row = _first_row(
                covariance_fn, _distances(torus, spacing).astype(float_dtype())
            )
        if not is_concrete(row):
            return _traced_amplitudes(row.astype(float_dtype()))
        tolerance = 1e-8 if double and row.dtype != np.float32 else 1e-6
        spectrum = scipy.fft.fftn(row.astype(np.float64)).real / row.size
        error = -spectrum[spectrum < 0].sum() / row.flat[0]
        if error <= tolerance:
            return np.sqrt(np.maximum(spectrum, 0))
        # The covariance wraps around most along the side that is shortest in distance,
        # so lengthen that side first.
        shortest = extent[np.array(shape) > 1].min()
        extent = np.maximum(extent, _GROWTH * shortest)
        larger = _torus(shape, extent / spacing)
        if math.prod(larger) > limit:
            raise UnusablePriorError(
                f"Found no valid circulant embedding for the grid {shape}: on a torus "
                f"of shape {torus} the covariance is still off by {error:.1e} of the "
                "variance. Either `covariance_fn` is not positive definite in "
                f"{len(shape)} dimensions, or it decays too slowly for this grid. "
                "Shorten its length scale, or use `priors.dense` or `from_factor`."
            )
        torus = larger


def _torus(shape: tuple[int, ...], sides: np.ndarray) -> tuple[int, ...]:
    """Round the lengths `sides` to a shape for which FFTs are fast.

    An axis along which the grid has only one point keeps a length of 1.
    """
    return tuple(
        1 if size == 1 else scipy.fft.next_fast_len(round(side), real=True)
        for size, side in zip(shape, sides, strict=True)
    )


def _distances(torus: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    """Return the shortest distance on the torus from its first point to each point."""
    lags = [
        step * np.minimum(np.arange(side), side - np.arange(side))
        for side, step in zip(torus, spacing, strict=True)
    ]
    return np.sqrt(sum(lag**2 for lag in np.ix_(*lags)))


def _first_row(
    covariance_fn: Callable[[np.ndarray], npt.ArrayLike], distances: np.ndarray
) -> Any:
    """Return the first row of the circulant covariance matrix, after checking it."""
    row = real_array(covariance_fn(distances), "covariance_fn(distance)")
    if row.shape != distances.shape:
        raise ValueError(
            f"Expected `covariance_fn` to map distances of shape {distances.shape} to "
            f"the same shape, got {describe(row)}. Make it act elementwise."
        )
    if is_concrete(row) and not 0 < np.abs(row).max() <= row.flat[0] * (1 + 1e-6):
        raise ValueError(
            "Expected `covariance_fn` to be positive and largest at distance 0, got "
            f"{row.flat[0]:.3g} there and a magnitude of {np.abs(row).max():.3g} "
            "elsewhere. Pass a covariance, not a variogram."
        )
    return row


def _traced_amplitudes(row: jax.Array) -> jax.Array:
    """Return the amplitudes of a traced covariance, whose torus cannot grow.

    If the embedding is invalid, the amplitudes are NaN. Outside `fixed_torus`, an error
    is also raised when the compiled code runs.
    """
    spectrum = jnp.fft.fftn(row).real / row.size
    error = jnp.maximum(-spectrum, 0).sum() / row.ravel()[0]
    is_fixed = _padding.get() is not None
    is_strict = row.dtype == np.float64 and not is_fixed
    tolerance = 1e-8 if is_strict else _FIXED_TOLERANCE

    def report(error: np.ndarray) -> None:
        if not np.all(np.asarray(error) <= tolerance):
            raise ValueError(
                f"The circulant embedding is off by {np.max(error):.1e} of the "
                "variance, and cannot grow because `covariance_fn` is traced. Build "
                "the prior outside `jit` and pass it in, or use a larger grid."
            )

    if not is_fixed:
        jax.debug.callback(report, error)
    return jnp.where(error <= tolerance, jnp.sqrt(jnp.maximum(spectrum, 0)), jnp.nan)
