"""A mixture whose components are invertible maps of a standard Student-t variable.

Each map applies any coupling layers (Dinh, Sohl-Dickstein and Bengio, 2017), and then
an affine map. So one class serves as a mixture of Student-t laws, a normalising flow,
or a mixture of flows. Its methods take rows of NumPy or JAX arrays, and the matching
module `xp`, which is `numpy` or `jax.numpy`.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mess_jax._base.arrays import Array, cast
from mess_jax._base.migrations import Stored
from mess_jax._kernel.options import Options
from mess_jax._methods.mixtures.move import MixtureStep
from mess_jax._moves.base import Step
from mess_jax._moves.sources import FittedSource

# The largest log scale of one coupling layer. It is bounded so that float32 can invert
# a few layers in a row.
_MAX_LOG_SCALE = 2.0


class StudentMixture(NamedTuple):
    """A mixture of K components in r dimensions."""

    log_weights: Array  # (K,)
    means: Array  # (K, r)
    # (K, r, r), triangular roots of the scale matrices. A row of standard variables is
    # multiplied by one on the right.
    roots: Array
    inverse_roots: Array
    # The two matrices and two biases of the coupling layers' perceptrons, each with
    # first axes (layer, K). A mixture with no coupling layers has none.
    layers: tuple[Array, ...] = ()

    @property
    def degrees_of_freedom(self) -> int:
        return 4 + self.means.shape[1]

    @property
    def name(self) -> str:
        return "a normalising flow" if self.layers else "a mixture"

    @property
    def description(self) -> str:
        kind, (count, rank) = (
            "a flow with" if self.layers else "a mixture of",
            self.means.shape,
        )
        return f"{kind} {count} components of rank {rank}"

    def forward(self, base: Array, xp: ModuleType) -> Array:
        """Apply each component's map to the rows. The result has axes (K, row, r)."""
        points = base[None]
        for index in range(self._depth):
            shift, log_scale = self._coupling(index, points, xp)
            points = points * xp.exp(log_scale) + shift
        return self.means[:, None] + points @ self.roots

    def inverse(self, points: Array, xp: ModuleType) -> tuple[Array, Array]:
        """Invert each component's map at the rows.

        Return the standard variables, with axes (K, row, r), and the log of each
        component's weight times its density, with axes (K, row).
        """
        base = (points[None] - self.means[:, None]) @ self.inverse_roots
        diagonals = xp.diagonal(self.inverse_roots, axis1=1, axis2=2)
        logs = (self.log_weights + xp.sum(xp.log(diagonals), axis=1))[:, None]
        for index in reversed(range(self._depth)):
            shift, log_scale = self._coupling(index, base, xp)
            base = (base - shift) * xp.exp(-log_scale)
            logs = logs - xp.sum(log_scale, axis=2)
        freedom, rank = self.degrees_of_freedom, points.shape[1]
        constant = math.lgamma((freedom + rank) / 2) - math.lgamma(freedom / 2)
        constant -= rank / 2 * math.log(freedom * math.pi)
        tails = (freedom + rank) / 2 * xp.log1p(xp.sum(base**2, axis=2) / freedom)
        return base, logs + constant - tails

    def logdensity(self, points: Array, xp: ModuleType) -> Array:
        logs = self.inverse(points, xp)[1]
        top = logs.max(axis=0)
        return top + xp.log(xp.sum(xp.exp(logs - top[None]), axis=0))

    @staticmethod
    def pick(log_weights: Array, uniforms: Array, xp: ModuleType) -> Array:
        """Pick a component for each uniform, given log weights with axes (K, row)."""
        sums = xp.cumsum(xp.exp(log_weights - log_weights.max(axis=0)[None]), axis=0)
        return xp.argmax(sums >= (1 - uniforms[None]) * sums[-1:], axis=0)

    def component(self, index: Array) -> "StudentMixture":
        """Return one component, as a mixture of its own."""
        arrays = (array[index][None] for array in self[:4])
        layers = tuple(array[:, index][:, None] for array in self.layers)
        return StudentMixture._make([*arrays, layers])

    def step(self, source: FittedSource, options: Options) -> Step:
        """Return the step around this law, in the coordinates of that source."""
        return MixtureStep(source, cast(self, source.prior.dtype), options)

    def in_terms_of(self, location: np.ndarray, scales: np.ndarray) -> "StudentMixture":
        """The law of ``(point - location) / scales``."""
        return self._replace(
            means=(self.means - location) / scales,
            roots=self.roots / scales,
            inverse_roots=scales[:, None] * self.inverse_roots,
        )

    @property
    def _depth(self) -> int:
        return len(self.layers[0]) if self.layers else 0

    def _coupling(
        self, index: int, points: Array, xp: ModuleType
    ) -> tuple[Array, Array]:
        """Return the shift and the log scale that one coupling layer applies.

        Half of the entries are left unchanged, and they determine the shift and the log
        scale of the others.
        """
        first, first_bias, second, second_bias = (x[index] for x in self.layers)
        rank = points.shape[2]
        bit = index // 2 % max((rank - 1).bit_length(), 1)
        stays = ((np.arange(rank) >> bit) + index)[None, None] % 2 == 0
        hidden = xp.tanh(xp.where(stays, points, 0) @ first + first_bias[:, None])
        shift, size = xp.split(hidden @ second + second_bias[:, None], 2, axis=2)
        log_scale = _MAX_LOG_SCALE * xp.tanh(size / _MAX_LOG_SCALE)
        return xp.where(stays, 0, shift), xp.where(stays, 0, log_scale)


# A named tuple cannot derive from `Stored`, so the class is registered here.
Stored.kinds["StudentMixture"] = StudentMixture
