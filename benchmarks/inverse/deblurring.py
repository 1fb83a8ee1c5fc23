"""Linear deblurring with an unknown noise level, and its answer in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from mess_jax import priors

_LENGTH, _BLUR, _NOISE, _LOG_NOISE = 0.1, 0.02, 0.05, np.log(0.1)


def _matern(distance: Any, xp: Any = jnp) -> Any:
    scaled = np.sqrt(3) * distance / _LENGTH
    return (1 + scaled) * xp.exp(-scaled)


class Deblurring:
    """A field of side x side cells, and count x count readings that average it."""

    def __init__(self, side: int, count: int) -> None:
        self._side, self._places = side, (2 * np.arange(4) + 1) * side // 8
        cells, centres = ((np.arange(x) + 0.5) / x for x in (side, count))
        weights = np.exp(-((np.subtract.outer(centres, cells) / _BLUR) ** 2) / 2)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        field = priors.stationary(_matern, (side, side), 1 / side)
        self.prior = {"field": field, "log_noise": priors.diagonal(_LOG_NOISE, 1.0)}
        noise = np.random.default_rng(0).normal(0, _NOISE, (count, count))
        self._readings = (
            self._blurred(np.asarray(field.sample(jax.random.key(1)))) + noise
        )

    def loglikelihood(self, x: Any) -> jax.Array:
        errors = (self._blurred(x["field"]) - self._readings) / jnp.exp(x["log_noise"])
        return -jnp.sum(errors**2) / 2 - errors.size * x["log_noise"]

    def watched(self, x: Any) -> jax.Array:
        """Sixteen cells, and the log noise."""
        return jnp.append(
            x["field"][np.ix_(self._places, self._places)], x["log_noise"]
        )

    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of those, from one eigendecomposition and quadrature."""
        side, weights, rows = self._side, self._weights, []
        lags = np.abs(np.fft.fftfreq(2 * side, 1 / 2))
        spectrum = scipy.fft.rfft2(_matern(np.hypot.outer(lags, lags), np))
        for first, second in np.ndindex(self._readings.shape):
            waves = scipy.fft.rfft2(
                np.outer(weights[first], weights[second]), (2 * side,) * 2
            )
            cov = scipy.fft.irfft2(spectrum * waves)[:side, :side]
            rows.append(
                np.append(cov[np.ix_(self._places, self._places)], self._blurred(cov))
            )
        cross, among = np.split(np.array(rows), [16], axis=1)
        variances, axes = np.linalg.eigh(among)
        readings, cross = self._readings.ravel() @ axes, axes.T @ cross
        grid = _LOG_NOISE + np.linspace(-4, 3, 2000)
        totals = variances + np.exp(2 * grid)[:, None]
        energies = (
            np.sum(readings**2 / totals + np.log(totals), 1) + (grid - _LOG_NOISE) ** 2
        )
        shares = np.exp((energies.min() - energies) / 2)
        means = np.column_stack([readings / totals @ cross, grid])
        spreads = np.pad(1 - (1 / totals) @ cross**2, ((0, 0), (0, 1)))
        mean = np.average(means, 0, shares)
        return mean, np.sqrt(np.average(spreads + (means - mean) ** 2, 0, shares))

    def _blurred(self, field: Any) -> Any:
        return self._weights @ field @ self._weights.T
