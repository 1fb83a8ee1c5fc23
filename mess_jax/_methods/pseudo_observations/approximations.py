"""Ways to fit a field's pseudo-observations, at and near given hyperparameters."""

from collections.abc import Callable

import jax
import numpy as np

from mess_jax._base.arrays import Array, flatten
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.tracing import Flow
from mess_jax._fitting.derivatives import Derivatives, after
from mess_jax._fitting.mode import descend
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import BATCH, Subspace, color, whiten
from mess_jax._methods.pseudo_observations.conditional import MAX_RANK, FitAt, bounded
from mess_jax._methods.references.ep import SiteTerms
from mess_jax._methods.references.laplace import fit_laplace
from mess_jax._methods.references.propagation import propagate
from mess_jax._moves.base import Model
from mess_jax._moves.fields import site_fields
from mess_jax._running import placement
from mess_jax._running.program import Program
from mess_jax._warmup.stages import Arrays, Stages
from mess_jax.priors.base import Prior

MAX_OBSERVED = 2048  # the most pseudo-observations of sites for dense linear algebra
# A site's prior variance counts as faint if it is below this share of its value at the
# central hyperparameters.
_FAINT = 0.02


class Approximation:
    """A method of fitting pseudo-observations, whose name is `method`."""

    method: str
    # This factor multiplies the precisions. Below 1, the approximate posterior has the
    # same mean but is wider.
    strength = 1.0
    is_sparse = False
    # The arrays that one fit leaves for the next.
    state: dict[str, np.ndarray] = {}  # noqa: RUF012

    def about(
        self, hyper: np.ndarray, counter: Counter
    ) -> tuple[np.ndarray | None, np.ndarray, FitAt]:
        """Fit the pseudo-observations at the hyperparameters `hyper`.

        Return what they observe, in the form of `Observations.rows`; their values and
        log root precisions; and a function that fits those at other hyperparameters.
        """
        raise NotImplementedError

    def recorded(self, stages: Stages, fit: Callable[[Counter], Arrays]) -> Arrays:
        """Make a fit as a stage of planning, which a checkpoint keeps with `state`."""

        def with_state(counter: Counter) -> Arrays:
            calls_python = stages.request.program.calls_python
            # The fit's matrices are too small to gain from threads.
            with placement.share_cores(placement.num_cores(), calls_python):
                return fit(counter) | self.state

        label = f"pseudo-observations by {self.method}"
        arrays = dict(stages.fitted(label, with_state))
        self.state = {name: arrays.pop(name) for name in self.state}
        return arrays


def sole_field(model: Model) -> int | None:
    """Return the index of the only latent leaf that pointwise terms read, or None."""
    if not (fields := site_fields(model)):
        return None
    leaves, structure = jax.tree.flatten(model.prior.mean)
    hyper = None if model.prior.is_gaussian else model.prior.mean["hyper"]
    first = len(jax.tree.leaves(hyper))
    latent = dict(enumerate(leaves[first:], first))

    def terms(latent: dict[int, jax.Array]) -> dict[str, dict[int, jax.Array]]:
        position = jax.tree.unflatten(structure, [*leaves[:first], *latent.values()])
        return {"terms": {0: model.likelihood.pointwise.terms(position)}}

    read = Flow.of(terms, latent).sources("terms")[0] if len(latent) > 1 else {first}
    return min(read) if len(read) == 1 and min(read) in fields else None


class SiteApproximation(Approximation):
    """Expectation propagation on the observed sites."""

    method = "EP"

    def __init__(self, model: Model, leaf: int) -> None:
        prior = model.prior
        self._model, self._terms = model, SiteTerms(model, leaf)

        def moments(hyper: jax.Array, places: jax.Array) -> tuple[jax.Array, jax.Array]:
            latent = prior.at(hyper)
            return flatten(latent.mean), latent.covariance_among(places)

        self._moments = jax.jit(moments)

    def find_observed(self, hyper: Array, counter: Counter) -> Arrays:
        """Find the sites whose terms vary. One probe serves all later fits."""
        position = np.append(hyper, flatten(self._model.prior.mean["latent"]))
        sites = self._terms.find_observed(position, np.ones(len(position)), counter)
        # The indices are counted from the start of the latent part.
        return {"sites": self._terms.places[sites] - len(hyper)}

    def observe(self, sites: np.ndarray) -> None:
        if not 0 < len(sites) <= MAX_OBSERVED:
            raise UnsuitedError(
                f"It takes up to {MAX_OBSERVED:,} observed sites, not {len(sites):,}."
            )
        self._sites = sites

    def about(
        self, hyper: np.ndarray, counter: Counter
    ) -> tuple[np.ndarray, np.ndarray, FitAt]:
        sites = self._sites
        mean, cov = self._prior_at(hyper, sites)
        centre = self._fit(hyper, mean, cov, sites, counter)
        least = _FAINT * np.diag(cov)

        def fit_at(moved: np.ndarray) -> np.ndarray:
            mean, cov = self._prior_at(moved, sites)
            # In the neck of a funnel, the prior is so narrow that the terms have no
            # effect that EP could measure. Such sites keep the central fit.
            is_faint = (np.diag(cov) < least) & (np.diag(cov) < np.exp(-2 * centre[1]))
            return np.where(
                is_faint, centre, self._fit(moved, mean, cov, sites, counter)
            )

        return sites.astype(np.int32), centre, fit_at

    def _prior_at(
        self, hyper: np.ndarray, sites: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole latent prior's mean, and its covariance among the sites."""
        dtype = self._model.prior.dtype
        moments = self._moments(hyper.astype(dtype), sites)
        mean, cov = (np.asarray(x, float) for x in moments)
        if not np.isfinite(cov).all():
            raise UnsuitedError("The covariance would not factorise there.")
        jitter = len(cov) * np.finfo(dtype).eps * np.diag(cov) + 1e-30
        return mean, cov + np.diag(jitter)

    def _fit(
        self,
        hyper: np.ndarray,
        mean: np.ndarray,
        cov: np.ndarray,
        sites: np.ndarray,
        counter: Counter,
    ) -> np.ndarray:
        own = len(hyper) + sites - self._terms.places[0]
        pseudo = propagate(cov, self._terms.about(np.append(hyper, mean), own, counter))
        weights = pseudo.weights(cov)
        posterior = mean[sites] + cov @ weights
        precisions = self.strength * pseudo.precisions
        return bounded(posterior, weights, precisions, np.diag(cov))


class LaplaceApproximation(Approximation):
    """Pseudo-observations from the likelihood's slope and curvature at the mode.

    They observe the field in the directions that the data inform at the first `hyper`.
    """

    method = "Laplace"

    def __init__(
        self, program: Program, prior: Prior, given: Callable[[np.ndarray], Prior]
    ) -> None:
        self._program, self._prior, self._given = program, prior, given

    def about(
        self, hyper: np.ndarray, counter: Counter
    ) -> tuple[np.ndarray, np.ndarray, FitAt]:
        def at(hyper: np.ndarray) -> Derivatives:
            held = hyper.astype(self._prior.dtype)
            whole = self._prior, jax.tree_util.Partial(after, held)
            return Derivatives(self._program, self._given(held), counter, whole)

        first = at(hyper)
        fit = fit_laplace(jax.random.key(0), first, None)
        rows, scales = fit.functionals[:MAX_RANK], fit.scales[:MAX_RANK]
        # Each dual vector changes the value of its own row by one, and no other's.
        duals = color(first.prior, whiten(first.prior, rows))
        # The rows are padded to a multiple of `BATCH` with rows of no weight, which
        # avoids most recompilations.
        spare = -len(rows) % BATCH

        def read(model: Derivatives, mode: np.ndarray) -> np.ndarray:
            slopes = duals @ model.value_and_gradient(mode)[1]
            curvatures = np.sum(model.curvature_at(mode)(duals) * duals, axis=1)
            found = bounded(rows @ mode, slopes, self.strength * curvatures, 1.0)
            return np.pad(found, ((0, 0), (0, spare)))

        def fit_at(moved: np.ndarray) -> np.ndarray:
            model = at(moved)
            return read(model, _find_mode(model, rows, scales, fit.mean))

        return np.pad(rows, ((0, spare), (0, 0))), read(first, fit.mean), fit_at


def _find_mode(
    model: Derivatives, rows: np.ndarray, scales: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """Find the mode, starting from the mode `near` at nearby hyperparameters.

    `scales` are the standard deviations along `rows` of the posterior at `near`.
    """
    roots = np.sqrt(np.maximum(scales**-2 - 1, 0))
    seen = roots[:, None] * whiten(model.prior, rows)
    if not np.isfinite(seen).all():
        raise UnsuitedError("The covariance would not factorise there.")
    left, values, basis = np.linalg.svd(seen, full_matrices=False)
    gaps = roots * (rows @ (near - model.mean))
    start = (gaps @ left * values / (1 + values**2)) @ basis
    return model.position(
        descend(model, start, Subspace(rows, basis), (1 + values**2) ** -0.5)
    )
