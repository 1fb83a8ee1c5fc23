"""Circulant embedding of a stationary covariance on a regular grid."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from mess_jax._base.arrays import describe, float_dtype, is_concrete, real_array
from mess_jax._base.errors import UnusablePriorError

_GROWTH = 1.5
MAX_POINTS = 2**24  # or eight times the smallest torus, if that is more
_FIXED_TOLERANCE = 1e-4
_padding: contextvars.ContextVar[int | None] = contextvars.ContextVar(
    "padding", default=None
)


@contextlib.contextmanager
def fixed_torus(padding: int) -> Iterator[None]:
    """Fix a traced covariance's torus at `padding` times its grid; NaN if too small."""
    token = _padding.set(padding)
    try:
        yield
    finally:
        _padding.reset(token)


def amplitudes(
    covariance_fn: Callable[[Any], Any], shape: tuple[int, ...], spacing: np.ndarray
) -> Any:
    """Square roots of the spectrum of a torus on which the covariance is valid.

    Negative eigenvalues are clipped once that changes no covariance by more than
    1e-8 of the variance (1e-6 in float32). Until then the torus grows.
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
        # The side that is shortest in space is the one that wraps around.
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
    return tuple(
        1 if size == 1 else scipy.fft.next_fast_len(round(side), real=True)
        for size, side in zip(shape, sides, strict=True)
    )


def _distances(torus: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    lags = [
        step * np.minimum(np.arange(side), side - np.arange(side))
        for side, step in zip(torus, spacing, strict=True)
    ]
    return np.sqrt(sum(lag**2 for lag in np.ix_(*lags)))


def _first_row(covariance_fn: Callable[[Any], Any], distances: np.ndarray) -> Any:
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
    """Return the amplitudes on a torus that cannot grow. Bad ones fail at run time."""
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
