"""Effective sample size and R-hat, after Vehtari et al. (2021).

The estimators take NumPy arrays with axes (chain, draw, column), and give NaN for a
constant column. BlackJAX's versions are not used, since they compile for each shape,
rank ties by their order and report 0 for a constant. ArviZ's are not used since ArviZ
is optional, but the tests compare with them.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

# The fewest draws of a chain from which R-hat and the ESS are estimated.
MIN_DRAWS = 8
_ENTRIES_AT_ONCE = 2**21
# A column counts as constant if its range is within this many rounding steps, which a
# few operations on a constant may add.
_ROUNDINGS = 16


def ess(draws: np.ndarray) -> np.ndarray:
    """Estimate the mean's ESS by split chains and Geyer's initial monotone sequence."""
    draws = _split(draws)
    num_chains, length, _ = draws.shape
    centred = draws - draws.mean(axis=1, keepdims=True)
    size = scipy.fft.next_fast_len(2 * length, real=True)
    power = np.mean(np.abs(scipy.fft.rfft(centred, size, axis=1)) ** 2, axis=0)
    covariances = scipy.fft.irfft(power, size, axis=0)[:length] / length
    within, total = _variances(draws)
    correlations = 1 - (within - covariances) / total
    correlations[0] = 1
    end = max(length - 2, 2) // 2 * 2
    even, pairs = correlations[:end:2], correlations[:end:2] + correlations[1:end:2]
    is_kept = np.logical_and.accumulate(pairs > 0, axis=0)
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=0) * is_kept, axis=0) - 1
    is_first_dropped = np.diff(is_kept, axis=0, prepend=True)
    time += np.sum(np.maximum(even, 0) * is_first_dropped, axis=0)
    count = num_chains * length
    sizes = count / np.maximum(time, 1 / np.log10(count))
    return np.where(np.isnan(total), np.nan, sizes)


def r_hat(draws: np.ndarray) -> np.ndarray:
    within, total = _variances(_split(draws))
    with np.errstate(divide="ignore"):
        return np.sqrt(total / within)


def variance_of_mean(means: np.ndarray, num_superchains: int = 0) -> np.ndarray:
    """Estimate the variance of the mean over many chains from their own means' spread.

    Chains that share a start are correlated, so use the spread of the superchains'
    means where that gives a larger variance.
    """
    variance = means.var(axis=0, ddof=1) / len(means)
    if not num_superchains:
        return variance
    groups = [means[first::num_superchains] for first in range(num_superchains)]
    between = variance_of_mean(np.array([group.mean(axis=0) for group in groups]))
    return np.maximum(variance, between)


def ess_across_chains(draws: np.ndarray, num_superchains: int = 0) -> np.ndarray:
    """Estimate the ESS by `variance_of_mean`, which works for chains of any length."""
    count = draws.shape[0] * draws.shape[1]
    noise = variance_of_mean(draws.mean(axis=1), num_superchains)
    with np.errstate(all="ignore"):
        sizes = draws.var(axis=(0, 1), ddof=1) / noise
    sizes = np.minimum(sizes, count * np.log10(count))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, sizes, np.nan)


def nested_r_hat(draws: np.ndarray, num_superchains: int) -> np.ndarray:
    """Compute the nested R-hat of Margossian et al. (2024)."""
    groups = [draws[first::num_superchains] for first in range(num_superchains)]
    between = np.var([group.mean(axis=(0, 1)) for group in groups], axis=0, ddof=1)
    freedom = min(draws.shape[1] - 1, 1)
    within = [
        x.mean(axis=1).var(axis=0, ddof=1) + x.var(axis=1, ddof=freedom).mean(axis=0)
        for x in groups
    ]
    with np.errstate(all="ignore"):
        ratios = between / np.mean(within, axis=0)
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.sqrt(1 + ratios), np.nan)


class Convergence(NamedTuple):
    """Rank-based convergence diagnostics for each column."""

    bulk: np.ndarray  # the ESS of the normal scores of the ranks
    tail: np.ndarray  # the lower of the ESS of the 5% and the 95% quantile
    # The ESS of the distance from the median, which can mix far worse than the draws.
    spread: np.ndarray
    r_hat: np.ndarray
    # The lowest of the three ESS, estimated as if no chains had shared a start.
    if_independent: np.ndarray

    @property
    def least(self) -> np.ndarray:
        return np.fmin.reduce([self.bulk, self.tail, self.spread])


def convergence(draws: np.ndarray, num_superchains: int = 0) -> Convergence:
    """Compute the diagnostics of each column. With superchains, R-hat is nested."""
    scores = normal_scores(draws)
    folded = normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    series = [scores, folded]
    for level in np.quantile(draws, [0.05, 0.95], axis=(0, 1)):
        # If a quantile of a discrete quantity is its largest value, every draw is at or
        # below it. So the draws strictly below it are counted instead.
        is_top = level == draws.max(axis=(0, 1))
        series.append(np.where(is_top, draws < level, draws <= level) * 1.0)
    if num_superchains:
        sizes = [ess_across_chains(x, num_superchains) for x in series]
        apart = list(map(ess_across_chains, series))
        ratios = [nested_r_hat(x, num_superchains) for x in series[:2]]
    else:
        sizes = apart = list(map(ess, series))
        ratios = list(map(r_hat, series[:2]))
    bulk, spread, *tails = sizes
    found = bulk, np.fmin(*tails), spread, np.fmax(*ratios), np.fmin.reduce(apart)
    has_nan = np.isnan(draws).any(axis=(0, 1))
    return Convergence(*(np.where(has_nan, np.nan, x) for x in found))


def slowness(draws: np.ndarray) -> np.ndarray:
    """Score each column cheaply by how badly its mean or its spread mixes.

    The score is the share of the variance between batches of successive draws.
    """
    num_batches, scores = min(draws.shape[1] // 2, 8), [np.zeros(0)]
    draws = draws[:, draws.shape[1] % num_batches :]
    width = max(_ENTRIES_AT_ONCE // (draws.shape[0] * draws.shape[1]), 1)
    for start in range(0, draws.shape[2], width):
        part = without_rounding_noise(draws[..., start : start + width])
        part = part.reshape(len(part) * num_batches, -1, part.shape[2])
        with np.errstate(all="ignore"):
            part -= part.mean(axis=(0, 1))
            shares = [x.mean(1).var(0) / x.var(axis=(0, 1)) for x in (part, abs(part))]
        scores.append(np.nan_to_num(np.fmax(*shares)))
    return np.concatenate(scores)


def without_rounding_noise(draws: np.ndarray) -> np.ndarray:
    """Copy to float64, and make constant any column that varies by rounding alone."""
    if draws.dtype not in (np.float32, np.float64):
        return draws.astype(float)
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    with np.errstate(invalid="ignore", over="ignore"):
        is_noise = high - low <= _ROUNDINGS * np.spacing(np.abs(high))
    return np.where(is_noise, high, draws).astype(float)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return the normal quantiles of the ranks. Ties share their mean rank."""
    columns = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    count, order = columns.shape[1], np.argsort(columns, axis=1)
    ordered, places = np.take_along_axis(columns, order, 1), np.arange(count)
    is_first = np.ones(columns.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(is_first, places, 0), axis=1)
    last = np.where(np.roll(is_first, -1, axis=1), places, count)
    last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    table = scipy.special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(columns.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.T.reshape(draws.shape)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]], dtype=float)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the within-chain variance and the estimate of the overall variance."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    total = within * (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1)
    return within, np.where(np.ptp(draws, axis=(0, 1)) > 0, total, np.nan)
