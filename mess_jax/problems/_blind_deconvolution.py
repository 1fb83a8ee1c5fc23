"""Blind deconvolution, as in section 6.2 of the paper.

The model follows Senn et al., arXiv:2601.09677, with its three variances held fixed.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from mess_jax import priors
from mess_jax._base.arrays import Array
from mess_jax.problems._base import Problem, vector

_SIZE = 24
_SITES = np.arange(_SIZE)
_BLUR_SITES = np.arange(7, 17)
_KNOWN_SITES = np.arange(10, 14)
_SHIFTS = (_SIZE // 2 + _SITES[:, None] - _SITES) % _SIZE


class BlindDeconvolution(Problem):
    """Recover ten values of a blur from a blurred, noisy signal on a ring of 24 sites.

    The signal is integrated out. Blur and signal could swap signs together, so the
    posterior tends to have two modes.

    Parameters
    ----------
    observations
        The 24 blurred values.
    known_signal
        The signal itself at sites 10 to 13.

    Attributes
    ----------
    blur_cov, signal_mean, signal_cov, noise_cov
        The parameters of the Gaussian distributions of the blur, the signal and the
        noise. The signal's mean and covariance are conditional on its known values.

    Examples
    --------
    >>> problem = problems.BlindDeconvolution.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self, observations: npt.ArrayLike, known_signal: npt.ArrayLike
    ) -> None:
        self.observations = vector(observations, "observations", _SIZE, "site")
        self.known_signal = vector(known_signal, "known_signal", 4, "of sites 10 to 13")
        self.blur_cov, signal_cov, self.noise_cov = _covariances()
        gain, self.signal_cov = _condition(signal_cov, _KNOWN_SITES)
        self.signal_mean = gain @ self.known_signal
        self.prior = priors.dense(0.0, self.blur_cov)

    @staticmethod
    def convolution(blur: Array) -> jax.Array:
        """The 24 x 24 matrix that applies a blur to a signal."""
        return jnp.pad(blur, (_BLUR_SITES[0], _SIZE - 1 - _BLUR_SITES[-1]))[_SHIFTS]

    def loglikelihood(self, position: jax.Array) -> jax.Array:
        matrix = self.convolution(position)
        density = jax.scipy.stats.multivariate_normal.logpdf(
            self.observations,
            matrix @ self.signal_mean,
            matrix @ self.signal_cov @ matrix.T + self.noise_cov,
        )
        return jnp.asarray(density)

    @classmethod
    def simulate(cls, seed: int = 6) -> Self:
        """Draw blur, signal and noise. The default seed gives two clear modes."""
        rng = np.random.default_rng(seed)
        blur, signal, noise = (
            np.linalg.cholesky(cov) @ rng.standard_normal(len(cov))
            for cov in _covariances()
        )
        observations = np.asarray(cls.convolution(blur)) @ signal + noise
        return cls(observations, signal[_KNOWN_SITES])._with_truth(blur)


def _correlation(length: float, power: float) -> np.ndarray:
    gaps = np.abs(_SITES[:, None] - _SITES)
    return np.exp(-((np.minimum(gaps, _SIZE - gaps) / length) ** power))


def _condition(cov: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Condition a zero-mean Gaussian on its entries at the indices `known`.

    Returns the matrix that maps their values to the conditional mean, and the
    conditional covariance.
    """
    gain = np.linalg.solve(cov[np.ix_(known, known)], cov[known]).T
    return gain, cov - gain @ cov[known]


def _covariances() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariances of the blur (zero outside its sites), signal and noise."""
    _, blur = _condition(6.58 * _correlation(2, 1.98), np.delete(_SITES, _BLUR_SITES))
    rough = _correlation(1.5, 1)
    return blur[np.ix_(_BLUR_SITES, _BLUR_SITES)], 0.001 * rough, 0.00916453 * rough
