"""The exact posteriors of the stored runs, against which their further draws are held.

Each function gives the largest z-score of draws that have axes (chain, draw).
"""

import functools

import jax
import numpy as np
from scipy import stats

from mess_jax._base.trees import take
from tests import harness
from tests.released import cases, format_3_runs, format_4_runs, format_5_runs, planned
from tests.released.planned import GAPS, READINGS

_FIELD = np.exp(-GAPS / 2)


def _of_plane(loglikelihood):
    return functools.partial(harness.plane_score, loglikelihood=loglikelihood)


def _of_linear(cov, operator, data, noise_variance, mean=0.0):
    mean = np.broadcast_to(mean, len(cov))
    exact = harness.gaussian_posterior(mean, cov, operator, data, noise_variance)
    return lambda draws: harness.moment_score(draws, *exact)


def _on_a_grid(draws, grid, logs):
    """Of draws of a scalar, whose log density on that grid is known."""
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    return harness.moment_score(draws.reshape(*draws.shape[:2], 1), mean, sd)


def _of_scale(draws, grid, log_prior, covs, readings=READINGS):
    """Of draws of a scalar, given which the readings are Gaussian."""
    logs = [stats.multivariate_normal(cov=x).logpdf(readings) for x in covs]
    return _on_a_grid(draws, grid, log_prior + logs)


def _of_hierarchy(cov_at):
    """The hyperparameter is standard normal, and the noise has a variance of 1 / 4."""

    def score(draws):
        grid = np.linspace(-5, 5, 101)
        covs = [cov_at(hyper) + np.eye(6) / 4 for hyper in grid]
        return _of_scale(draws["hyper"], grid, -(grid**2) / 2, covs)

    return score


def _sparse_cov(hyper):
    """The covariance of the predictor, from the factors of its three fields."""
    design = {"points": format_4_runs.MESH.interpolate(format_4_runs.PLACES)}
    cov = np.zeros((6, 6))
    for name, field in format_4_runs.fields(np.float64(hyper)).items():
        factor = np.transpose(jax.vmap(field.color)(np.eye(field.white_size)))
        factor = design.get(name, np.eye(6)) @ factor
        cov += factor @ factor.T
    return cov


def _groups(draws):
    grid = np.linspace(-8, 5, 600)
    covs = 25 + (np.exp(2 * grid)[:, None, None] + 0.25) * np.eye(6)
    log_prior = grid - np.log1p(np.exp(2 * grid) / 4)
    return _of_scale(np.log(draws["tau"]), grid, log_prior, covs)


def _regression(draws):
    """Given the level and the noise, the slope is integrated out."""
    levels, times = np.linspace(-10, 40, 1001), np.arange(6)
    errors = 20 + READINGS - levels[:, None]
    logs = [
        stats.multivariate_normal(
            cov=4 * np.outer(times, times) + x**2 * np.eye(6)
        ).logpdf(errors)
        - x**2 / 8
        for x in np.linspace(0.05, 15, 300)
    ]
    logs = np.logaddexp.reduce(logs) + stats.t(3).logpdf(levels)
    return _on_a_grid(draws["level"], levels, logs)


def _noise_of_readings(draws):
    grid = np.linspace(-7, -3, 200)
    covs = (1 / 25 + np.exp(2 * grid))[:, None, None] * np.eye(12)
    log_prior = -((grid + 5) ** 2) / 0.2
    return _of_scale(draws["noise"], grid, log_prior, covs, np.tile(READINGS, 2) / 5)


def _precise_sites(draws):
    cov = np.exp(-np.abs(np.subtract.outer(*[np.arange(520)] * 2)) / 3)
    whitened = np.diag(1 / planned.NOISE), planned.WAVE / planned.NOISE
    mean, sd = harness.gaussian_posterior(np.zeros(520), cov, *whitened, 1.0)
    return harness.moment_score(draws[..., ::50], mean[::50], sd[::50])


def _sites_with_a_level(draws):
    """By Stein's identity, E[g] = 0 and E[x g] = -1 for the log posterior's slope g."""
    field, level = draws["field"], draws["level"][..., None]
    slopes = -2 * np.sign(field + 0.01 * level - planned.WAVE) - field
    slopes += 0.4 * (np.roll(field, 1, -1) + np.roll(field, -1, -1))
    field, slopes = field[..., 25::50], slopes[..., 25::50]
    return harness.mean_score(np.dstack([slopes, field * slopes + 1]), 0)


def _field_and_level(draws):
    cov = np.eye(7)
    cov[:6, :6] = _FIELD
    score = _of_linear(cov, np.c_[np.eye(6), np.ones(6)], READINGS, 1 / 4)
    return score(np.dstack([draws["field"], draws["level"]]))


bowl = _of_linear(
    np.array(cases.COV),
    np.array([[1, -0.5, 0], [0, 0, 1]]),
    np.array([0, -1]),
    1 / 4,
    np.array(cases.MEAN),
)
broad = _of_linear(np.eye(2), np.eye(2), np.ones(2), 1 / 4)
narrow = _of_linear(np.eye(3), np.eye(3), np.ones(3), 0.02**2)
sites = _of_linear(_FIELD, np.eye(6), READINGS, 1 / 4)
_solver = _of_plane(lambda x: -50 * np.sum((planned.solver(x) - 0.5) ** 2, axis=0))
_kernel = _of_hierarchy(lambda hyper: np.exp(2 * hyper) * _FIELD)
_effects = _of_hierarchy(lambda hyper: np.exp(2 * hyper) * np.eye(6))


def _two_modes(draws):
    def loglikelihood(points):
        return jax.vmap(format_3_runs.two_modes, 1)(points)

    return harness.plane_score(draws, loglikelihood)


def _length_on_a_torus(draws):
    grid = np.linspace(1.5, 3.5, 201)
    covs = [format_5_runs.matern(GAPS, x, np) + np.eye(6) / 4 for x in grid]
    return _of_scale(draws["hyper"], grid, -((grid - 2.5) ** 2) / 0.08, covs)


def _scale_of_a_walk(draws):
    """The walk's variances have a geometric mean of the squared scale."""
    differences = np.diff(np.eye(6), axis=0)
    cov = np.linalg.pinv(differences.T @ differences, hermitian=True, rtol=1e-10)
    cov /= stats.gmean(np.diag(cov))
    score = _of_hierarchy(lambda hyper: np.exp(2 * hyper) * cov)
    return score({"hyper": np.log(draws["hyper"])})


def _second_group(draws):
    grid = np.linspace(-6, 6, 4001)
    terms = np.asarray(format_5_runs.with_outliers(grid[:, None]), float)
    return _on_a_grid(draws[..., 1], grid, terms[:, 1] - grid**2 / 2)


# By the folder of the stored run.
_SCORES = {
    "planned/prior": _of_plane(lambda x: -np.round(x[0] ** 2)),
    "planned/fit": narrow,
    "planned/sites": _sites_with_a_level,
    "planned/torus": _precise_sites,
    "planned/hierarchical": _kernel,
    "planned/hierarchical_laplace": _kernel,
    "planned/emulator": _solver,
    "planned/coarse": _solver,
    "planned/numpyro": _regression,
    "planned/numpyro_groups": _groups,
    "format_3/mixture": _two_modes,
    "format_3/sites": sites,
    "format_3/pseudo_observations": _kernel,
    "format_3/simulator": _solver,
    "format_3/evidence": broad,
    "format_3/many_chains": broad,
    "format_4/sparse": _of_hierarchy(_sparse_cov),
    "format_4/adjoint": _of_linear(np.eye(6), np.tri(6), READINGS, 0.05**2),
    "format_4/readings": _noise_of_readings,
    "format_4/dense_row": _of_linear(
        np.linalg.inv(format_4_runs.with_a_hub()), np.eye(6, 150), READINGS, 1 / 4
    ),
    "format_4/centred": _effects,
    "format_4/around_laplace": broad,
    "format_4/around_ep": sites,
    "format_4/around_moments": broad,
    "format_4/many_chains": broad,
    "format_4/mixture": _two_modes,
    "format_4/flow": _two_modes,
    "format_4/mixture_of_normals": _effects,
    "format_4/torus": _field_and_level,
    "format_4/pseudo_observations": _kernel,
    "format_4/glm": sites,
    "format_4/emulator": _solver,
    "format_4/coarse": _solver,
    "format_5/plain": broad,
    "format_5/ellipses": broad,
    "format_5/pool": broad,
    "format_5/widened": broad,
    "format_5/grown_torus": _length_on_a_torus,
    "format_5/additive": _scale_of_a_walk,
    "format_5/groups": _second_group,
}
_SCORES |= {f"format_5/{x}": _SCORES[f"format_4/{x}"] for x in format_5_runs.CASES}


def score(folder, draws):
    """The stored runs had one step of warm-up, so the first tenth is left out."""
    count = jax.tree.leaves(draws)[0].shape[1]
    later = take(draws, np.s_[:, count // 10 :])
    return _SCORES[f"{folder.parent.name}/{folder.name}"](later)
