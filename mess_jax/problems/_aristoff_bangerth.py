"""The Poisson benchmark of Aristoff and Bangerth (arXiv:2102.07263)."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse

from mess_jax import likelihoods, priors
from mess_jax._base.arrays import positive
from mess_jax.likelihoods.base import stands_for
from mess_jax.problems._base import Problem, vector

# Along each side of the domain, the numbers of mesh cells, of squares on which the
# coefficient is constant, and of readings.
_CELLS, _SQUARES, _READINGS = 32, 8, 13
_SOURCE, _NOISE_SD = 10.0, 0.05
_PRIOR_MEAN, _PRIOR_SD = 4.0, 2.0


class AristoffBangerth(Problem):
    """Recover the coefficient a of ``-div(a grad u) = 10`` from 169 readings of u.

    On the unit square, u = 0 at the boundary, and a is constant on each of 8 x 8
    squares. The unknowns are the logarithms of those 64 values, with x running fastest.
    Their prior is N(4, 2^2), which is what the paper's density for the values implies.

    Parameters
    ----------
    readings
        u at (i, j) / 14 for i and j from 1 to 13, with y running fastest.
    noise_sd
        The standard deviation of their noise.

    Examples
    --------
    >>> problem = problems.AristoffBangerth.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(self, readings: npt.ArrayLike, *, noise_sd: float = _NOISE_SD) -> None:
        self.readings = vector(np.ravel(readings), "readings", _READINGS**2, "point")
        self._noise_sd = positive(noise_sd, "noise_sd")
        self.prior = priors.diagonal(np.full(_SQUARES**2, _PRIOR_MEAN), _PRIOR_SD**2)
        self._simulator = likelihoods.simulator(self.solve, self.misfit)

    @staticmethod
    def solve(position: np.ndarray) -> np.ndarray:
        """Compute the noise-free readings, by bilinear elements on a 32 x 32 mesh."""
        assemble, read = _operators()
        size = (_CELLS - 1) ** 2
        with np.errstate(over="ignore"):
            bands = (assemble @ np.exp(np.asarray(position, float))).reshape(size, -1).T
        try:
            load = np.full(size, _SOURCE / _CELLS**2)
            return read @ scipy.linalg.solveh_banded(bands, load, True, True, True)
        except (scipy.linalg.LinAlgError, ValueError):
            return np.full(_READINGS**2, np.nan)

    def misfit(self, outputs: jax.Array) -> jax.Array:
        """The log-likelihood of what `solve` returns."""
        errors = outputs - self.readings.astype(outputs.dtype)
        return -0.5 * jnp.sum(errors**2) / self._noise_sd**2

    @stands_for(lambda self: self._simulator)
    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return self._simulator(position)

    @classmethod
    def simulate(cls, seed: int = 0, *, noise_sd: float = _NOISE_SD) -> Self:
        """Simulate noisy readings of a plate with one soft and one stiff inclusion."""
        truth = np.zeros((_SQUARES, _SQUARES))
        truth[1:3, 1:3], truth[5:7, 5:7] = np.log(0.1), np.log(10)
        noise = np.random.default_rng(seed).standard_normal(_READINGS**2)
        readings = cls.solve(truth.ravel()) + positive(noise_sd, "noise_sd") * noise
        return cls(readings, noise_sd=noise_sd)._with_truth(truth.ravel())


@functools.cache
def _operators() -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """Return the two sparse matrices that `solve` applies.

    The first maps the 64 values of the coefficient to the lower bands of the stiffness
    matrix. The second maps u at the inner nodes to the readings.
    """
    # The number of inner nodes along a side. They are numbered with x running fastest.
    side = _CELLS - 1
    y, x = np.indices((_CELLS, _CELLS)).reshape(2, -1)
    square = y * _SQUARES // _CELLS * _SQUARES + x * _SQUARES // _CELLS
    corners = [(x + i - 1, y + j - 1) for j in (0, 1) for i in (0, 1)]
    entries = []
    for first, (x0, y0) in enumerate(corners):
        for x1, y1 in corners[first:]:
            is_inner = (np.minimum(np.minimum(x0, x1), y0) >= 0) & (
                np.maximum(np.maximum(x0, x1), y1) < side
            )
            column, band = y0 * side + x0, (y1 - y0) * side + x1 - x0
            stiffness = np.array([4, -1, -2])[np.abs(x1 - x0) + y1 - y0] / 6
            places = column * (side + 2) + band
            entries.append([part[is_inner] for part in (stiffness, places, square)])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    points = np.arange(1, _READINGS + 1)[:, None] * _CELLS / (_READINGS + 1)
    hats = np.maximum(1 - np.abs(points - np.arange(1, _CELLS)), 0)
    return (
        scipy.sparse.csr_array(
            (values, (rows, columns)), (side**2 * (side + 2), _SQUARES**2)
        ),
        scipy.sparse.csr_array(
            np.einsum("ix,jy->ijyx", hats, hats).reshape(-1, side**2)
        ),
    )
