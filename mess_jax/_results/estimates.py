"""What a run estimates beside its draws."""

from typing import NamedTuple

import numpy as np

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.trees import split_like, take
from mess_jax._results.estimators import variance_of_mean
from mess_jax._running.averages import Sums
from mess_jax._running.request import FEW_CHAINS


class Evidence(NamedTuple):
    """The marginal likelihood Z: the mean of the likelihood under the prior.

    Attributes
    ----------
    log_z
        The natural logarithm of Z.
    standard_error
        The Monte Carlo standard error of `log_z`.
    """

    log_z: float
    standard_error: float


class Expectations(NamedTuple):
    """The posterior moments of a function of the position.

    They are averages over all chains and all steps after the warm-up. Each attribute
    is a pytree of float64 arrays, like what the function returns.

    Attributes
    ----------
    mean, sd
        The function's posterior mean and standard deviation.
    standard_error
        The Monte Carlo standard error of `mean`, which allows for autocorrelation.
    """

    mean: PyTree
    sd: PyTree
    standard_error: PyTree


@np.errstate(all="ignore")
def summarize_sums(sums: Sums, like: PyTree, num_superchains: int = 0) -> Expectations:
    """Turn the chains' running sums into posterior moments and standard errors.

    The errors come from batch means, or from the chains' own means if there are many
    chains.
    """
    num_chains, count = len(sums.count), max(int(sums.count[0]), 0)
    origin, shifts = sums.shift[0].astype(float), np.ptp(sums.shift.astype(float), 0)
    unit = np.maximum(sums.unit.max(axis=0), shifts)  # so that no square overflows
    scatter: Array | float
    variances: Array | float
    means, variances, centres, scatter = [], 0.0, [], 0.0
    for index in range(num_chains):
        own = Sums(*(np.asarray(x, float) for x in take(sums, index)))
        own = own.with_batch_closed(np).in_units_of(unit, np)
        (first, second), shift = own.total / count, (own.shift - origin) / unit
        means.append(shift + first)
        centres.append(shift + own.centre)
        variances, scatter = variances + second - first**2, scatter + own.scatter
    mean, between = np.mean(means, axis=0), np.var(means, axis=0)
    sd = np.sqrt(np.maximum(variances / num_chains + between, 0))
    if num_chains > FEW_CHAINS:
        error = np.sqrt(variance_of_mean(np.array(means), num_superchains))
    else:
        scatter += own.weight * np.sum((centres - mean) ** 2, axis=0)
        error = np.sqrt(scatter / ((num_chains * count) ** 2 - num_chains * own.weight))
    found = origin + unit * mean, unit * sd, unit * error
    return Expectations(*(split_like(like, x) for x in found))
