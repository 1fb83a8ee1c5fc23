"""Steady flow through an aquifer, after hIPPYlib's Poisson example.

The head solves -div(exp(m) grad u) = 0 on the unit square, and is 1 at the top and 0 at
the bottom. The prior covariance of m is (0.5 - 0.1 Laplacian)^-2.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from scipy import sparse

from mess_jax import priors

NOISE, _FINEST = 0.005, 256
_WELLS = np.random.default_rng(1).uniform(0.05, 0.95, (300, 2))
_RANGE, _SD = np.sqrt(8 / 5), np.sqrt(5 / np.pi)  # of that prior, in the whole plane


class Solver:
    """Finite volumes on side x side cells, with the adjoint by one more solve."""

    def __init__(self, side: int) -> None:
        self._side, cells = side, sparse.eye_array(side)
        steps = sparse.eye_array(side + 1, side) - sparse.eye_array(
            side + 1, side, k=-1
        )
        # A row for each face: the horizontal ones with both edges, then the vertical.
        faces = [sparse.kron(steps, cells), sparse.kron(cells, steps.tocsr()[1:-1])]
        self._drops = sparse.vstack(faces, "csr")
        self._drops.eliminate_zeros()
        self._touches = abs(self._drops)
        self._lengths = self._touches.sum(axis=1) / 2  # between the heads on its sides
        self._edge = np.zeros(len(self._lengths))
        self._edge[side**2 : side**2 + side] = 1
        places = (_WELLS * side - 0.5).clip(0, side - 1)
        hats = (1 - np.abs(places.T[..., None] - np.arange(side))).clip(min=0)
        self._wells = sparse.csr_array(scipy.linalg.khatri_rao(*hats.swapaxes(1, 2)).T)

    def __call__(self, m: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The heads at the wells, and the transpose of their derivative."""
        side, drops, lengths = self._side, self._drops, self._lengths
        conductances = np.exp(self._touches @ m / (2 * lengths)) / lengths
        bands = np.zeros((side + 1, side**2))
        bands[0] = conductances @ self._touches
        bands[1].reshape(side, side)[:, :-1] = -conductances[side**2 + side :].reshape(
            side, -1
        )
        bands[side, :-side] = -conductances[side : side**2]
        factor = scipy.linalg.cholesky_banded(bands, lower=True), True
        heads = scipy.linalg.cho_solve_banded(
            factor, -(conductances * self._edge) @ drops
        )
        flows = conductances * (drops @ heads + self._edge)

        def transposed(weights: np.ndarray) -> np.ndarray:
            adjoint = scipy.linalg.cho_solve_banded(factor, weights @ self._wells)
            return -(flows * (drops @ adjoint) / (2 * lengths)) @ self._touches

        return self._wells @ heads, transposed


class Aquifer:
    """The unknowns are standard normals, one for each cosine of m."""

    def __init__(self, side: int, finest: int = _FINEST) -> None:
        self._side, self._solve = side, Solver(side)
        self.prior: Any = priors.diagonal(np.zeros(side**2), 1.0)
        rng = np.random.default_rng(0)
        truth = _cosines(_sizes(finest) * rng.normal(size=finest**2))
        self._readings = Solver(finest)(truth)[0] + NOISE * rng.normal(size=len(_WELLS))

    def __call__(self, x: Any) -> tuple[float, Any]:
        """The log-likelihood and its gradient."""
        value, gradient, _ = self._misfit(self.field(x), NOISE)
        return value, _sizes(self._side) * _cosines(gradient, scipy.fft.dctn)

    def field(self, x: Any) -> np.ndarray:
        return _cosines(_sizes(self._side) * x)

    def watched(self, x: Any) -> np.ndarray:
        """Sixteen cells less their mean, of which the readings say nothing."""
        places = (2 * np.arange(4) + 1) * self._side // 8
        cells = self.field(x).reshape(self._side, -1)[np.ix_(places, places)].ravel()
        return cells - cells.mean()

    def _misfit(self, m: np.ndarray, noise: float) -> tuple[float, np.ndarray, float]:
        """The log-likelihood, and its derivatives in m and in the log noise."""
        heads, transposed = self._solve(m)
        errors = (self._readings - heads) / noise
        value = -errors @ errors / 2 - len(errors) * np.log(noise / NOISE)
        return value, transposed(errors / noise), errors @ errors - len(errors)


class OnMesh(Aquifer):
    """The same readings with an unknown noise, and a Matern prior on a mesh."""

    def __init__(self, side: int, finest: int = _FINEST) -> None:
        super().__init__(side, finest)
        centres = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
        mesh = priors.triangulate(centres, 1 / side)
        self._cells = mesh.interpolate(centres)
        self.prior = {
            "field": priors.matern(mesh, _RANGE, _SD),
            "log_noise": priors.diagonal(np.log(0.01), 1.0),
        }

    def __call__(self, x: Any) -> tuple[float, Any]:
        value, gradient, slope = self._misfit(self.field(x), np.exp(x["log_noise"]))
        return value, {"field": gradient @ self._cells, "log_noise": slope}

    def field(self, x: Any) -> np.ndarray:
        return self._cells @ x["field"]

    def watched(self, x: Any) -> np.ndarray:
        return np.append(super().watched(x), x["log_noise"])


def _sizes(side: int) -> np.ndarray:
    squares = (np.pi * np.indices((side, side))) ** 2
    return side / (0.5 + 0.1 * squares.sum(axis=0)).ravel()


def _cosines(flat: np.ndarray, transform: Callable = scipy.fft.idctn) -> np.ndarray:
    return transform(flat.reshape(round(len(flat) ** 0.5), -1), norm="ortho").ravel()
