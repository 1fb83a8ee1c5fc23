import numpy as np
import pytest

from mess_jax._methods.paths.centring import fit_centring

pytestmark = pytest.mark.long


def fitted(precision, pulls, have_met):
    """To exact draws of x = mean + scale * z, under exp(pulls @ x - x @ P @ x / 2)."""
    shape = 16, 500, len(pulls)
    means, log_scales = 0.3 * np.random.default_rng(0).standard_normal((2, 16, 500, 1))
    scales = np.exp(log_scales)
    total = np.eye(len(pulls)) + scales[..., None] ** 2 * precision
    slopes = scales * (pulls - means * precision.sum(axis=1))
    centres = np.linalg.solve(total, slopes[..., None])
    noise = np.random.default_rng(1).standard_normal((*shape, 1))
    whites = centres + np.linalg.solve(np.linalg.cholesky(total).mT, noise)
    gradients = -(total @ (whites - centres))[..., 0]
    moments = np.broadcast_to(means, shape), np.broadcast_to(log_scales, shape)
    centring = fit_centring(whites[..., 0], gradients, *moments, have_met)
    return centring, centring.at(*moments, np), centres[..., 0]


def test_it_removes_the_hyperparameters_from_independent_entries():
    precisions = np.array([0, 1, 1000.0])
    centring, (shifts, stretches), means = fitted(
        np.diag(precisions), precisions, False
    )
    np.testing.assert_allclose(centring.weight, [0, 0.5, 0.999], atol=0.02)
    assert np.all(np.std(shifts + stretches * means, axis=(0, 1)) < 0.02)


def test_entries_of_which_only_the_sum_is_known_are_centred_by_half():
    precision, pulls = np.full((10, 10), 100.0), np.zeros(10)
    assert np.all(fitted(precision, pulls, False)[0].weight > 0.95)
    weights = fitted(precision, pulls, True)[0].weight
    # Alone, an entry loses a tenth of its variance, and the moving mean adds as much.
    np.testing.assert_allclose(weights, 1 / 2, atol=0.05)
