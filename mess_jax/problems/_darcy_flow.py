"""Steady flow through a porous square: a PDE inverse problem with a SciPy solver."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import splu

from mess_jax import likelihoods, priors
from mess_jax._base.arrays import integer, positive
from mess_jax.likelihoods.base import stands_for
from mess_jax.problems._base import Problem, rows, same_rows, vector

_LENGTH_SCALE = 0.25
# Up to this many cells along a side, a banded solver is quicker than a sparse one.
_MAX_BANDED = 100
_NOISE_SD = 0.004
_SIMULATED_DIMENSION = 128


class DarcyFlow(Problem):
    """Recover a log-permeability field u from readings of the pressure p.

    ``-div(exp(u) grad p) = 1`` on the unit square, with p = 0 on its boundary, is
    solved by finite volumes. The prior is Matern 3/2 with variance 1 and length 0.25.

    Parameters
    ----------
    locations
        A row of two coordinates, in (0, 1), for each reading.
    readings
        The pressures measured there.
    dimension
        The number of cells along each side. A position has the shape
        ``(dimension, dimension)``.
    noise_sd
        The standard deviation of the readings' noise.

    Attributes
    ----------
    python_loglikelihood
        A small, picklable NumPy function, for `likelihoods.host` with an executor.

    Examples
    --------
    >>> problem = problems.DarcyFlow.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self,
        locations: npt.ArrayLike,
        readings: npt.ArrayLike,
        *,
        dimension: int = 16,
        noise_sd: float = _NOISE_SD,
    ) -> None:
        same_rows(locations, readings, "readings")
        self.locations = rows(locations, "locations")
        if self.locations.shape[1] != 2 or np.any(np.abs(self.locations - 0.5) >= 0.5):
            raise ValueError(
                "Expected `locations` to be pairs of coordinates between 0 and 1, got "
                f"shape {self.locations.shape} and values from {self.locations.min()} "
                f"to {self.locations.max()}. Rescale the domain to the unit square."
            )
        self.readings = vector(readings, "readings", len(self.locations), "location")
        self.prior = _prior(integer(dimension, "dimension", minimum=2))
        self.python_loglikelihood = _Misfit(
            self.locations, self.readings, positive(noise_sd, "noise_sd")
        )

    @property
    def solve(self) -> Callable[[np.ndarray], np.ndarray]:
        """A picklable function from a field of any size to its noise-free readings."""
        return functools.partial(_solve, self.locations)

    def coarse_solver(self, factor: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return a cheaper `solve`, which works on a coarser grid.

        It first averages the field over blocks of `factor` x `factor` cells.
        """
        if len(self.prior.mean) % integer(factor, "factor"):
            raise ValueError(
                f"Expected a `factor` that divides the grid's {len(self.prior.mean)} "
                f"cells, got {factor}. Choose another, or another `dimension`."
            )
        return functools.partial(_solve, self.locations, factor=factor)

    def misfit(self, pressures: jax.Array) -> jax.Array:
        """The log-likelihood of what `solve` returns, for `likelihoods.simulator`."""
        errors = pressures - self.readings.astype(pressures.dtype)
        return -0.5 * (errors**2).sum() / self.python_loglikelihood.noise_sd**2

    @stands_for(lambda self: likelihoods.host(self.python_loglikelihood))
    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return likelihoods.host(self.python_loglikelihood)(position)

    @classmethod
    def simulate(
        cls, seed: int = 0, *, dimension: int = 16, noise_sd: float = _NOISE_SD
    ) -> Self:
        """Simulate nine readings of a field on 128 x 128 cells.

        The readings are the same for every `dimension`.
        """
        rng = np.random.default_rng(seed)
        fine = _prior(_SIMULATED_DIMENSION)
        white = rng.standard_normal(fine.white_size or 0).astype(fine.dtype)
        flat = np.asarray(fine.color(jax.numpy.asarray(white)))
        field = flat.reshape(fine.mean.shape)
        locations = 0.2 + 0.3 * np.indices((3, 3)).reshape(2, -1).T
        noise = positive(noise_sd, "noise_sd") * rng.standard_normal(len(locations))
        readings = _read(_pressure(field), locations) + noise
        problem = cls(locations, readings, dimension=dimension, noise_sd=noise_sd)
        centres = (np.indices((dimension, dimension)) + 0.5) / dimension
        truth = map_coordinates(
            field, centres * len(field) - 0.5, order=1, mode="nearest"
        )
        return problem._with_truth(truth)


@dataclasses.dataclass(frozen=True, eq=False)
class _Misfit:
    locations: np.ndarray
    readings: np.ndarray
    noise_sd: float

    def __call__(self, field: np.ndarray) -> float:
        errors = _read(_pressure(field), self.locations) - self.readings
        return -0.5 * float(errors @ errors) / self.noise_sd**2


def _solve(locations: np.ndarray, field: np.ndarray, factor: int = 1) -> np.ndarray:
    blocks = field.reshape(-1, factor, len(field) // factor, factor)
    return _read(_pressure(blocks.mean(axis=(1, 3))), locations)


def _prior(dimension: int) -> priors.Prior:
    def matern(distance: np.ndarray) -> np.ndarray:
        scaled = np.sqrt(3) * distance / _LENGTH_SCALE
        return (1 + scaled) * np.exp(-scaled)

    return priors.stationary(matern, (dimension, dimension), spacing=1 / dimension)


def _pressure(field: np.ndarray) -> np.ndarray:
    """Solve for the pressure in each cell, given the log-permeability field."""
    size = len(field)
    # A face conducts like its two half cells in series. The outside has no resistance.
    resistance = np.pad(np.exp(-field.astype(float)) / 2, 1)
    down = 1 / (resistance[:-1, 1:-1] + resistance[1:, 1:-1])
    across = 1 / (resistance[1:-1, :-1] + resistance[1:-1, 1:])
    diagonal = (down[:-1] + down[1:] + across[:, :-1] + across[:, 1:]).ravel()
    beside = -np.pad(across[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1]
    below = -down[1:-1].ravel()
    load = np.full(size**2, size**-2.0)
    if size <= _MAX_BANDED:
        bands = np.zeros((size + 1, size**2), order="F")
        bands[0], bands[1, :-1], bands[size, :-size] = diagonal, beside, below
        with contextlib.suppress(scipy.linalg.LinAlgError, ValueError):
            return scipy.linalg.solveh_banded(bands, load, lower=True).reshape(size, -1)
    matrix = scipy.sparse.diags_array(
        [below, beside, diagonal, beside, below],
        offsets=[-size, -1, 0, 1, size],
        format="csc",
    )
    try:
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:  # The matrix is singular.
        return np.full((size, size), np.nan)
    return factors.solve(load).reshape(size, size)


def _read(pressure: np.ndarray, locations: np.ndarray) -> np.ndarray:
    """Interpolate the pressure linearly at the locations.

    A border of mirrored cells of opposite sign makes the pressure zero on the boundary.
    """
    padded = np.pad(pressure, 1, mode="edge")
    padded[[0, -1], :] *= -1
    padded[:, [0, -1]] *= -1
    return map_coordinates(padded, locations.T * len(pressure) + 0.5, order=1)
