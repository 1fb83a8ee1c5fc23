"""`fit_reference`, the public entry point to every method of fitting the posterior."""

import math
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import (
    LogDensityFn,
    PyTree,
    flatten,
    integer,
    require_untraced,
    tree_size,
    typed_key,
)
from mess_jax._base.stale import refresh_data
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.peaks import find_peaks
from mess_jax._fitting.result import Counter, Fit
from mess_jax._fitting.subspace import numpy_rng, white_size
from mess_jax._fitting.tempering import search_evaluations
from mess_jax._fitting.weights import Weights
from mess_jax._kernel.options import DEFAULT_NUM_PROPOSALS, check_options
from mess_jax._methods.mixtures.tempered import Fitter
from mess_jax._methods.references.ep import fit_ep
from mess_jax._methods.references.laplace import fit_laplace
from mess_jax._methods.references.moments import (
    DEFAULT_NUM_STEPS,
    MIN_NUM_STEPS,
    fit_moments,
)
from mess_jax._moves.base import Model
from mess_jax._moves.reference import Reference, require_square_root
from mess_jax._planning.table import TEMPERED, check_method
from mess_jax._results.advice import warn
from mess_jax._running.progress import Progress
from mess_jax._running.reuse import get_program
from mess_jax._running.scope import job_scope
from mess_jax.likelihoods.base import Posterior, unpack
from mess_jax.likelihoods.checks import check_likelihood
from mess_jax.priors.arguments import lined_up, place, resolve_prior, typical_positions
from mess_jax.priors.base import Prior


def fit_reference(
    rng_key: jax.Array,
    loglikelihood_fn: LogDensityFn | Posterior,
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    method: str = "laplace",
    initial_position: PyTree = None,
    degrees_of_freedom: float | None = None,
    num_steps: int = DEFAULT_NUM_STEPS,
    num_proposals: int = DEFAULT_NUM_PROPOSALS,
    progress: bool = True,
) -> Reference:
    """Fit the posterior, so that ellipses can be drawn from the fit, not the prior.

    The sampler stays exact however poor the fit is. But a fit to one mode can keep the
    chains from finding other modes for longer than any practical run.

    Parameters
    ----------
    rng_key, loglikelihood_fn, mean, cov, prior
        As for `sample`. The prior cannot come from `priors.from_sampler`.
    method
        "laplace" takes the mode and the curvature there. "moments" needs no
        derivatives: it runs four chains, and fits at most 100 directions. "ep" is
        expectation propagation, for `likelihoods.pointwise` with up to 4096 observed
        sites; it needs no derivatives either. "mixture" and "flow" search for peaks,
        temper particles from the prior to each, and fit a mixture of Student-t laws or
        a normalising flow in at most 100 directions. They suit several modes and curved
        ridges, and need no derivatives.
    initial_position
        Where the optimiser or the chains start.
    degrees_of_freedom
        The degrees of freedom of the fit's Student-t tails: a whole number, or
        `math.inf` for Gaussian tails. By default the number grows with the rank of the
        fit. It cannot be set for a mixture or a flow, which always use that default.
    num_steps, num_proposals
        For "moments" only: the number of steps that each chain takes, and the number
        of proposals, M, in each round of a step.
    progress
        Whether the methods that take long show their progress.

    Returns
    -------
    Reference
        The fit, to be passed as the argument `reference` of `sample` or `mess`.

    Examples
    --------
    >>> fit = mess_jax.fit_reference(key, lambda x: -50 * (x - 1) ** 2, cov=1.0)
    >>> round(float(fit.mean), 2)
    0.99
    """
    require_untraced(rng_key, mean, cov, prior, initial_position)
    rng_key = typed_key(rng_key)
    likelihood, prior = unpack(loglikelihood_fn, cov, prior)
    check_method(method)
    if degrees_of_freedom is not None and degrees_of_freedom != math.inf:
        integer(degrees_of_freedom, "degrees_of_freedom")
    if degrees_of_freedom is not None and method in TEMPERED:
        raise ValueError(
            f"Expected no `degrees_of_freedom` beside method={method!r}, which sets "
            "its own tails. Leave it out."
        )
    num_steps = integer(num_steps, "num_steps", MIN_NUM_STEPS)
    options = check_options(num_proposals)
    lengths = num_steps, options.num_proposals
    if method != "moments" and lengths != (DEFAULT_NUM_STEPS, DEFAULT_NUM_PROPOSALS):
        raise ValueError(
            f"Expected no `num_steps` or `num_proposals` beside method={method!r}, "
            "which runs no chains. Leave them out, or pass method='moments'."
        )
    gaussian, start = resolve_prior(mean, cov, prior), None
    require_square_root(gaussian)
    if initial_position is not None:
        if isinstance(loglikelihood_fn, Posterior):
            initial_position = loglikelihood_fn.unconstrain(initial_position)
        gaussian, position = place(gaussian, initial_position, "initial_position")
        start = np.asarray(flatten(position))
    likelihood = lined_up(likelihood, gaussian)
    refresh_data(likelihood, gaussian)
    check_likelihood(likelihood, typical_positions(gaussian, gaussian.mean))
    program = get_program(likelihood, gaussian)

    with job_scope():
        if method == "laplace":
            model = Derivatives(program, gaussian, Counter())
            fit = fit_laplace(rng_key, model, start)
        elif method == "ep":
            fit = fit_ep(Model(likelihood, gaussian), start, Counter())
        elif method in TEMPERED:
            weights, is_flow = Weights(program, gaussian), method == "flow"
            fit = _fit_tempered(rng_key, weights, gaussian, start, is_flow, progress)
        else:
            fit = fit_moments(
                rng_key, program, gaussian, start, options, num_steps, progress
            )
    if not len(fit.scales):
        raise ValueError(
            f"All {tree_size(gaussian.mean)} unknowns have prior variance zero, so "
            "there is nothing to fit. Check the covariance."
        )
    for warning in fit.warnings:
        warn(f"{warning} Sampling with this fit is still exact, but may be slow.")
    return fit.as_reference(gaussian, degrees_of_freedom)


def _fit_tempered(
    rng_key: jax.Array,
    weights: Weights,
    prior: Prior,
    start: np.ndarray | None,
    is_flow: bool,
    is_shown: bool,
) -> Fit:
    """Search for peaks, temper particles to each, and fit a mixture or a flow."""
    rng, known = numpy_rng(rng_key), np.zeros((0, white_size(prior)))
    if start is not None:
        known = weights.rows_at(start[None], rng)
    with Progress(0, None, is_shown, "Fit", "evaluation") as progress:
        counter = Counter(show=progress.update)

        def log_weights(rows: np.ndarray) -> np.ndarray:
            counter.spend(weights.cost(len(rows)))
            return weights(rows)

        search = search_evaluations(known.shape[1], weights.calls_python)
        fitter = Fitter(rng, prior, log_weights)
        peaks = find_peaks(rng, log_weights, known, search, weights.has_solver)
        return fitter.fit(fitter.temper(peaks), is_flow)
