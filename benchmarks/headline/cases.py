"""The posteriors, what is tracked of each, and what is known of the answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import data, measure, models, peers
from benchmarks.headline import simulated
from mess_jax import likelihoods, priors


class Case(NamedTuple):
    posterior: models.Posterior
    keep: Callable[[Any], jax.Array]
    cov: Any = None  # of the prior, if the peers can use it
    # Maps draws to statistics, their true means, and the errors of those.
    known: Callable[[np.ndarray], tuple[np.ndarray, Any, Any]] | None = None

    def score(self, draws: np.ndarray) -> float:
        """The largest z-score against what is known."""
        assert self.known
        values, expected, error = self.known(np.asarray(draws, float))
        variance = values.var(axis=(0, 1)) / measure.ess(values) + np.square(error)
        return float(
            np.max(np.abs(values.mean(axis=(0, 1)) - expected) / variance**0.5)
        )


def _of(name: str, keep: Callable = models.some_entries) -> Case:
    problem = data.problem(name)
    posterior = models.whitened(problem.loglikelihood, problem.prior)
    return Case(posterior, keep, peers.covariance(problem))


def _solute() -> Case:
    places = data.solute_components(data.problem("solute transport"))
    roots = np.array([0.1764, 0.0888, 0.0448, 0.0238, 0.0509, 0.0211, 0.00176, 0.0166])
    case = _of("solute transport", lambda x: x[places])
    return case._replace(known=lambda draws: (draws**2, roots**2, 0.02 * roots**2))


def _deconvolution() -> Case:
    truth = data.problem("deconvolution").truth
    case = _of("deconvolution", lambda x: x)
    return case._replace(
        known=lambda x: (1.0 * (x @ truth > 0)[..., None], 0.584, 0.005)
    )


def _regression() -> Case:
    problem: Any = data.problem("GP regression")
    mean = problem.cov @ np.linalg.solve(
        problem.cov + 0.09 * np.eye(200), problem.targets
    )
    expected = models.some_entries(np.asarray(mean))
    return _of("GP regression")._replace(known=lambda draws: (draws, expected, 0))


def _usps() -> Case:
    """With the likelihood as a user would write it, for every sampler alike."""
    problem: Any = data.problem("USPS classification")
    terms = likelihoods.pointwise(lambda x: jax.nn.log_sigmoid(problem.labels * x))
    return Case(models.whitened(terms, problem.prior), models.some_entries, problem.cov)


def _simulated(name: str) -> Case:
    loglikelihood, cov = simulated.MODELS[name]()
    prior = (priors.dense if cov.ndim == 2 else priors.diagonal)(
        np.zeros(len(cov)), cov
    )
    keep = models.some_entries if len(cov) > 10 else lambda x: x
    return Case(models.whitened(loglikelihood, prior), keep, jnp.asarray(cov))


def _eight_schools() -> Case:
    posterior = models.eight_schools(*data.eight_schools())
    return Case(posterior, lambda x: x, jnp.ones(10))


CASES: dict[str, Callable[[], Case]] = {
    "Logistic regression": functools.partial(_of, "logistic regression"),
    "Eight schools": _eight_schools,
    "Solute transport": _solute,
    "Deconvolution": _deconvolution,
    "GP regression": _regression,
    "Cox process": functools.partial(_of, "Cox process"),
    "USPS": _usps,
    "Cox grid": lambda: Case(models.cox_on_a_grid(126), models.some_entries),
    "Busy Cox grid": lambda: Case(models.cox_on_a_grid(12_600), models.some_entries),
    "Coal": lambda: Case(models.coal(), models.hyper_and_entries),
    "Counts": lambda: Case(models.counts(), models.hyper_and_entries),
    "Cancer": lambda: Case(models.cancer(), models.hyper_and_entries),
} | {name: functools.partial(_simulated, name) for name in simulated.MODELS}
