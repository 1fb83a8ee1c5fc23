"""Find the posterior's separate peaks, with no gradient.

Tempering alone loses a mode that is much narrower than another, because at a high
temperature the narrow mode holds next to no mass. A search uphill from many starts can
still find it. A point's height is its log posterior density, in the prior's standard
normals.
"""

import numpy as np
import scipy.spatial
import scipy.special

from mess_jax._fitting.weights import LogWeights

# Up to this dimension, peaks are searched for, and a mixture is fitted in all
# directions.
SMALL = 32

# The number of peaks that a search returns at most, by default.
FEW_PEAKS = 16
# The number of climbs that are run to convergence, for every `FEW_PEAKS` peaks sought.
_POLISHED = 64
# The most times that the climbs are continued from the peaks found so far.
_MAX_POLISHES = 6
# A climb that has just gained this much height has not ended.
_RISING = 1.0
# The steps that each climb takes between two prunings, for each dimension.
_STEPS = 2
# The steps that each climb takes after the last pruning, for each dimension.
_LAST_STEPS = 12
# A pruning keeps about one climb in this many.
_KEPT = 4
# To find how isolated a point is, it is compared with at most this many others.
_COMPARED = 512
_MAX_STARTS = 2**14
# The search for far modes has a quarter as many starts as the first search. They are
# drawn from the prior with its deviations multiplied by 2 to 100.
_FEWER, _WIDEST = 4, 100
# Two peaks are separate if the log density between them falls this far below the lower.
_VALLEY = 2.0
# A valley is sought at these fractions of the way from a point to a higher one.
_FRACTIONS = 0.1, 0.3, 0.6


def least_evaluations(size: int) -> int:
    """Return the fewest evaluations that a search in `size` dimensions makes."""
    return _POLISHED * _LAST_STEPS * size


def with_one_pruning(size: int, most: int) -> float:
    """Return the allowance for a search for `most` peaks that prunes its climbs once.

    Repeated prunings favour the isolated climbs far out in the prior, and so lose peaks
    that stand close together.
    """
    return _KEPT * _POLISHED * (most // FEW_PEAKS) * 1.5 * _STEPS * size


def find_peaks(
    rng: np.random.Generator,
    log_weights: LogWeights,
    known: np.ndarray,
    allowance: float,
    has_solver: bool,
    most: int = FEW_PEAKS,
) -> np.ndarray:
    """Climb from prior draws and `known` rows, and return the peaks, highest first.

    At most `most` peaks are returned. The basin of a narrow mode is small, and more so
    as the dimension grows. So as many climbs start as `allowance` evaluations permit,
    and those near a higher one are soon stopped. A space of more than `SMALL`
    dimensions is not searched.

    Heavy-tailed data can make a mode far beyond any prior draw. So a second search
    starts from wider draws, unless the likelihood has a solver, which might fail there.
    That search is run separately, since its isolated points would crowd out the others.
    """

    def height(rows: np.ndarray) -> np.ndarray:
        return log_weights(rows) - np.sum(rows**2, axis=1) / 2

    size, polished = known.shape[1], _POLISHED * (most // FEW_PEAKS)
    num_steps = _LAST_STEPS * size * (size <= SMALL)
    count = min(allowance / (1.5 * _STEPS * size), _MAX_STARTS) * bool(num_steps)
    count = polished * max(int(count / polished), 1)
    fresh = rng.standard_normal((count if num_steps or not len(known) else 0, size))
    rows = np.vstack([known, fresh[len(known) :]])
    points = _search(rng, height, rows, num_steps, polished)
    if num_steps and not has_solver:
        own = rng.spawn(1)[0]
        spreads = np.geomspace(2, _WIDEST, max(count // _FEWER, _POLISHED))
        wide = spreads[:, None] * own.standard_normal((len(spreads), size))
        far = _search(own, height, wide, num_steps, _POLISHED)
        is_far = np.linalg.norm(far.rows, axis=1) > np.linalg.norm(fresh, axis=1).max()
        if is_far.any():
            points = points.joined(far.chosen(np.flatnonzero(is_far))).peaks(height)
    # A broad mode can be far lower than a narrow one of the same mass.
    is_high = points.heights >= points.heights.max(initial=-np.inf) - 10 * (2 + size)
    return points.rows[is_high][:most]


def _search(
    rng: np.random.Generator,
    height: LogWeights,
    rows: np.ndarray,
    num_steps: int,
    polished: int,
) -> "_Climbers":
    """Climb from all rows, prune the climbs to `polished`, and return their peaks."""
    size = rows.shape[1]
    steps = np.full(len(rows), size**-0.5 / 2)
    points = _Climbers(rows, height(rows), steps, np.zeros(len(rows)))
    while num_steps and len(points.rows) > polished:
        points.climb(rng, height, _STEPS * size)
        groups = -(-len(points.rows) // (_KEPT * polished))
        points = points.most_isolated(polished * groups)
    points.climb(rng, height, num_steps)
    points = points.peaks(height)
    for _ in range(_MAX_POLISHES if num_steps else 0):
        if len(points.rows) < 2:
            break
        # Heights can be compared only once the climbs have ended.
        order = np.argsort(-points.gains, kind="stable")
        count = max(_POLISHED, int(np.sum(points.gains >= _RISING)))
        rising, ended = np.resize(order[:count], count), order[count:]
        climbers = points.chosen(rising)
        climbers.climb(rng, height, num_steps)
        points = climbers.joined(points.chosen(ended)).peaks(height)
        if not np.any(climbers.gains >= _RISING):
            break
    return points


class _Climbers:
    """Points that climb independently, each with its height and its step size.

    `gains` holds the height that each point gained in its last climb.
    """

    def __init__(
        self,
        rows: np.ndarray,
        heights: np.ndarray,
        steps: np.ndarray,
        gains: np.ndarray,
    ) -> None:
        self.rows, self.heights, self._steps, self.gains = rows, heights, steps, gains

    def chosen(self, indices: np.ndarray) -> "_Climbers":
        return _Climbers(*(x[indices] for x in vars(self).values()))

    def joined(self, other: "_Climbers") -> "_Climbers":
        parts = (vars(x).values() for x in (self, other))
        return _Climbers(*map(np.concatenate, zip(*parts, strict=True)))

    def climb(
        self, rng: np.random.Generator, height: LogWeights, num_steps: int
    ) -> None:
        """Take steps of the (1+1) evolution strategy (Rechenberg, 1973)."""
        before, rate = self.heights, (1 + self.rows.shape[1]) ** -0.5
        for _ in range(num_steps):
            jumps = self._steps[:, None] * rng.standard_normal(self.rows.shape)
            heights = height(new := self.rows + jumps)
            is_better = heights > self.heights
            self.rows = np.where(is_better[:, None], new, self.rows)
            self.heights = np.maximum(heights, self.heights)
            self._steps = self._steps * np.exp(2 * rate * (is_better - 0.2))
        with np.errstate(invalid="ignore"):
            self.gains = self.heights - before

    def most_isolated(self, count: int) -> "_Climbers":
        """Keep the `count` points that are farthest from any higher one."""
        return self.chosen(by_isolation(self.rows, self.heights)[:count])

    def peaks(self, height: LogWeights) -> "_Climbers":
        """Keep the points that a valley separates from the nearest higher point.

        This is the hill-valley test of Ursem (1999). The highest point is always kept.
        """
        order = np.argsort(-self.heights, kind="stable")
        points = self.chosen(order[np.isfinite(self.heights[order])])
        if (count := len(points.rows)) < 2:
            return points
        gaps = points.rows[np.argmin(_to_higher(points.rows, 1), 1)] - points.rows
        probes = np.vstack([points.rows + share * gaps for share in _FRACTIONS])
        floors = height(probes).reshape(-1, count).min(axis=0)
        is_peak = (floors < points.heights - _VALLEY) | (np.arange(count) == 0)
        return points.chosen(np.flatnonzero(is_peak))


def by_isolation(rows: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the rows' indices, with the farthest from any higher row first.

    This is the order of Preuss (2010). Rows whose height is not finite come last.
    """
    order = np.argsort(-heights, kind="stable")
    distances = _to_higher(rows[order], -(-len(rows) // _COMPARED)).min(axis=1)
    distances[~np.isfinite(heights[order])] = 0
    return order[np.argsort(-distances, kind="stable")]


def _to_higher(rows: np.ndarray, stride: int) -> np.ndarray:
    """Return the distances from each row to every `stride`-th row that precedes it."""
    places = np.arange(len(rows))
    distances = scipy.spatial.distance.cdist(rows, rows[::stride])
    distances[places[:, None] <= places[::stride]] = np.inf
    return distances
