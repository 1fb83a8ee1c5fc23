"""Find the modes of a few hyperparameters, with the field integrated out.

A field may explain the data as signal or as noise, and each explanation is a mode. So
the search first climbs from the hyperprior's mean. It then covers the hyperprior with
points, and climbs from those that are farthest from any higher point. All points are in
terms of the hyperprior's standard normals.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.stats import qmc

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.newton import climb
from mess_jax._fitting.peaks import by_isolation
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations.approximations import Approximation

# The first trust-region radius of a climb from a new start, and of one that refines a
# point.
_RADII = 0.7, 0.2
# With more hyperparameters than this, only one climb is made.
MAX_SEARCHED = 16
# The least number of points that cover the hyperprior, for each hyperparameter.
_POINTS = 16
_WIDER = 1.5  # the spread of those points, in the hyperprior's standard deviations
# The most times that a climb goes on after the field is fitted anew.
_MAX_REFITS = 4
# A climb keeps evaluations for this many Newton steps, which measure the mode's width.
_LEAST_NEWTON = 3
_MORE_CLIMBS = 3  # the most climbs after the first
# A climb that comes this near to a known mode, in the hyperprior's standard deviations,
# is taken to end there.
_SAME = 0.5
# A point whose log density is this far below the best mode's has negligible mass. Its
# marginal likelihood need not be precise, and the field is not fitted anew there.
MAX_FALL = 30.0
# A mode is dropped if its mass is below this share of the heaviest mode's.
_NEGLIGIBLE = 0.001


def evaluations_of_a_search(size: int) -> int:
    """Guess the evaluations of a whole search among `size` hyperparameters."""
    return 4000 * size


def _points_of_a_step(size: int) -> int:
    """Count the points that one Newton step evaluates, with its fit of the field."""
    return (size + 2) ** 2


class Mode(NamedTuple):
    """A mode of the hyperparameters, at `row`, with the log density `height`."""

    row: np.ndarray
    axes: np.ndarray  # steps of one standard deviation
    height: float
    state: dict[str, np.ndarray]  # the state of the field's fit at this mode

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.axes)[1]


class ModeSearch:
    """A search for the modes of the hyperparameters' marginal posterior.

    The marginal likelihood is approximated around a fit of the field, which is kept in
    `fit.state`, so the search fits the field anew as it moves. It uses two functions:

    - ``log_evidence(row, floor)`` approximates the log marginal likelihood at a point,
      and leaves the fit as it is. A result below `floor` need not be precise.
    - ``settle(row)`` fits the field anew at a point.

    Both charge their evaluations to `counter`. A point near the fit takes `cost`.
    """

    def __init__(
        self,
        fit: Approximation,
        log_evidence: Callable[[np.ndarray, float], float],
        settle: Callable[[np.ndarray], None],
        counter: Counter,
        cost: int,
    ) -> None:
        self._counter, self._cost = counter, cost
        self._fit, self._evaluate, self._settle = fit, log_evidence, settle
        self._highest = -np.inf  # the highest point so far
        self.modes: list[Mode] = []  # all that were found, the heaviest first

    def run(self, size: int) -> list[Mode]:
        """Return the modes that have mass, and leave the fit at the heaviest.

        Only one climb is made if the counter has no room for several more.
        """
        self._add_mode(self._descend(np.zeros(size), _RADII[0]))
        has_room = self._counter.left > 2 * _MORE_CLIMBS * self._counter.spent
        for start in self._starts(size) if size <= MAX_SEARCHED and has_room else ():
            best = self.modes[0]
            self._fit.state = best.state
            row = self._descend(start, _RADII[0])
            if not self._is_known(row) and self._height(row) > best.height - MAX_FALL:
                with contextlib.suppress(UnsuitedError):  # the field may not fit there
                    self._add_mode(row)
        self._fit.state = self.modes[0].state
        least = self.modes[0].log_mass + np.log(_NEGLIGIBLE)
        return [mode for mode in self.modes if not mode.log_mass < least]

    def _starts(self, size: int) -> np.ndarray:
        """Choose the points that are farthest from any higher one."""
        count = 1 << (_POINTS * size - 1).bit_length()
        engine = qmc.Sobol(size, seed=0)
        normals = qmc.MultivariateNormalQMC(np.zeros(size), engine=engine)
        rows = np.vstack([self.modes[0].row, _WIDER * normals.random(count)])
        heights = np.array([np.inf, *map(self._height, rows[1:])])
        order = by_isolation(rows, heights)
        return rows[order[np.isfinite(heights[order])][:_MORE_CLIMBS]]

    def _add_mode(self, row: np.ndarray) -> None:
        """Refine a point to a mode, and record that mode if it is new.

        The field is fitted anew between the steps, until they become short. If
        evaluations are few, the steps end early, and the mode is rough.
        """
        self._settle(row)
        newton = _points_of_a_step(len(row))
        for _ in range(_MAX_REFITS):
            if self._num_points < (_LEAST_NEWTON + 1) * newton:
                break
            before, row = row, self._descend(row, _RADII[1])
            self._settle(row)
            if np.linalg.norm(row - before) < _RADII[1]:
                break
        row, axes = climb(
            self._log_evidence, row, self._settle, self._num_points / newton
        )
        if not self._is_known(row):
            self.modes.append(Mode(row, axes, self._height(row), self._fit.state))
            self.modes.sort(key=lambda mode: -mode.log_mass)

    def _descend(self, row: np.ndarray, radius: float) -> np.ndarray:
        """Climb from a row by COBYQA (Ragonneau, 2022), and stop near a known mode."""

        def stop_if_known(intermediate_result: OptimizeResult) -> None:
            if self._is_known(intermediate_result.x):
                raise StopIteration

        spare = self._num_points - _LEAST_NEWTON * _points_of_a_step(len(row))
        most = int(np.clip(spare / 4, 2 * len(row) + 2, 500 * len(row)))
        return minimize(
            lambda x: -self._height(x),
            row,
            method="COBYQA",
            options={
                "initial_tr_radius": radius,
                "final_tr_radius": radius / 10,
                "maxfev": most,
            },
            callback=stop_if_known,
        ).x

    @property
    def _num_points(self) -> float:
        """The number of further points that the search can afford."""
        return self._counter.left / self._cost

    def _log_evidence(self, row: np.ndarray) -> float:
        log_prior = -row @ row / 2
        floor = self._highest - MAX_FALL - log_prior
        # If few evaluations are left, an infinite floor keeps the field from taking any
        # further Newton step at this point.
        is_short = self._num_points < 2 * _LEAST_NEWTON * _points_of_a_step(len(row))
        found = self._evaluate(row, np.inf if is_short else floor)
        self._highest = max(self._highest, found + log_prior)
        return found

    def _height(self, row: np.ndarray) -> float:
        return self._log_evidence(row) - row @ row / 2

    def _is_known(self, row: np.ndarray) -> bool:
        """Whether the row is near a known mode.

        The distance is measured both in the hyperprior's standard deviations and in the
        mode's own, and either may show that the row is near.
        """
        return any(
            np.linalg.norm(gap := row - mode.row) < _SAME
            or np.linalg.norm(np.linalg.solve(mode.axes.T, gap)) < 2
            for mode in self.modes
        )
