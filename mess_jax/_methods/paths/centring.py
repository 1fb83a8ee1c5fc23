"""Estimate how strongly the data inform each entry of a field."""

import numpy as np

from mess_jax._methods.paths.centred import Centring

# The largest precision of the data relative to the prior's, so that float32 can tell a
# weight from 1.
_MAX_PRECISION = 1e6
# The largest size of an entry's posterior mean, in standard deviations of that mean
# under the prior predictive distribution.
_MAX_CENTRE = 10


def fit_centring(
    whites: np.ndarray,
    gradients: np.ndarray,
    means: np.ndarray,
    log_scales: np.ndarray,
    have_met: bool,
) -> Centring:
    """Estimate each entry's weight and centre from the pilots' draws.

    The arrays have axes (chain, draw, entry), and `gradients` are those of the log
    posterior. Both estimates use the likelihood's own gradient, so they have hardly any
    noise where the data say little. A median over the chains ignores chains that lag.

    The gradient gives an entry's precision given all others. If entries are correlated,
    its marginal precision is lower, and chains that have met can estimate that. A
    weight from the conditional precision keeps the curvature even, and a weight from
    the marginal one lets the hyperparameters move freely. So if the chains `have_met`,
    the mean of the two weights is used.
    """
    mean, log_scale = np.median([means, log_scales], axis=(1, 2))
    typical = Centring(mean, log_scale, None, None)
    offsets, ratios = typical.departures(means, log_scales, np)
    # By Stein's identity, the mean of this product is the data's precision.
    precisions = np.sum(gradients * (gradients + whites), 1) / np.sum(ratios**2, 1)
    precision = np.clip(np.median(precisions, axis=0), 0, _MAX_PRECISION)
    weight = precision / (1 + precision)
    conditional_means = whites + gradients / (1 + precision * ratios**2)

    def with_centre(weight: np.ndarray) -> Centring:
        squares = 1 - weight + weight * ratios**2
        shifted = conditional_means + ratios * weight * offsets / squares
        centres = np.sum(ratios * shifted, 1) / np.sum(ratios**2 / squares, 1)
        most = _MAX_CENTRE * np.sqrt(weight)
        centre = np.clip(np.median(centres, axis=0), -most, most)
        return typical._replace(weight=weight, centre=centre)

    if have_met:
        shifts, stretches = with_centre(weight).at(means, log_scales, np)
        # The hyperparameters add to an entry's variance in both the non-centred and the
        # partly centred form, so the smaller of the two variances is used.
        forms = whites, shifts + stretches * whites
        variances = np.var(forms, axis=(1, 2)).min(axis=0)
        weight = (weight + np.clip(1 - variances, 0, weight)) / 2
    return with_centre(weight)
