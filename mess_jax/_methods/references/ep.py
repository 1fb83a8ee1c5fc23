"""The fit by expectation propagation, for pointwise likelihoods."""

import jax
import numpy as np

from mess_jax._base.arrays import flatten, tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.mapping import vectorized
from mess_jax._fitting.result import Counter, Fit, complete_fit
from mess_jax._fitting.subspace import Subspace, color, whiten
from mess_jax._methods.references.propagation import NUM_NODES, Terms, propagate
from mess_jax._moves.base import Model
from mess_jax._moves.fields import site_fields

# The most observed sites that the fit takes.
MAX_SITES = 4096
# The most entries in a matrix with a row for each observed site and a column for each
# unknown.
_MAX_ENTRIES = 2**27
# The fit leaves out its weakest directions, as long as the root sum of squares of their
# precisions, relative to the prior's, is no more than this.
_NEGLIGIBLE = 0.3
# The factor by which a fit is widened if it did not converge.
_WIDENING = 1.5


class SiteTerms:
    """The log-likelihood terms of a field's sites, as functions of NumPy arrays.

    The rest of the position is held fixed. `places` are the indices of the field's
    sites in a flat position.
    """

    def __init__(self, model: Model, leaf: int) -> None:
        leaves = jax.tree.leaves(model.prior.mean)
        self.places = tree_size(leaves[:leaf]) + np.arange(leaves[leaf].size)
        self._dtype = model.prior.dtype

        def terms(position: jax.Array, sites: jax.Array, rows: jax.Array) -> jax.Array:
            def at(values: jax.Array) -> jax.Array:
                moved = model.unravel(position.at[self.places[0] + sites].set(values))
                return model.likelihood.pointwise.terms(moved).ravel()[sites]

            return vectorized(at)(rows)

        self._terms = jax.jit(terms)

    def about(self, position: np.ndarray, sites: np.ndarray, counter: Counter) -> Terms:
        """Return some sites' terms as a function of their offsets from `position`."""
        position = np.asarray(position, self._dtype)

        def terms(offsets: np.ndarray) -> np.ndarray:
            counter.spend(len(offsets))
            values = (position[self.places[sites]] + offsets).astype(self._dtype)
            return np.asarray(self._terms(position, sites, values), float)

        return terms

    def find_observed(
        self, position: np.ndarray, deviations: np.ndarray, counter: Counter
    ) -> np.ndarray:
        """Return the observed sites, which are those whose terms vary.

        `deviations` holds a standard deviation for each entry of the whole position,
        and sets the range over which each term is probed.
        """
        sites, deviations = np.arange(len(self.places)), deviations[self.places]
        offsets = np.linspace(-6, 6, NUM_NODES)[:, None] * deviations
        probes = self.about(position, sites, counter)(offsets)
        return sites[np.any(probes != probes[0], axis=0) & (deviations > 0)]


def fit_ep(model: Model, start: np.ndarray | None, counter: Counter) -> Fit:
    """Fit a Gaussian to the first pointwise field, by expectation propagation.

    All other unknowns are held at `start`, or at their prior means if `start` is None.
    """
    if not (fields := site_fields(model)):
        raise UnsuitedError(
            "Expectation propagation needs a likelihood from `likelihoods.pointwise`. "
            "Use that, or method='laplace' or 'moments'."
        )
    prior, terms = model.prior, SiteTerms(model, fields[0])
    mean = np.asarray(flatten(prior.mean))
    position = np.array(mean if start is None else start)
    position[terms.places] = mean[terms.places]
    sites = terms.find_observed(position, prior.deviations(prior.dtype), counter)
    observed = terms.places[sites]
    most = min(MAX_SITES, _MAX_ENTRIES // max(len(mean), prior.white_size or 0))
    if not 0 < len(sites) <= most:
        raise UnsuitedError(
            f"Expectation propagation takes from 1 to {most:,} observed sites under "
            f'this prior, got {len(sites):,}. Use plan="auto", whose site moves need '
            "no fit."
        )
    picks = np.zeros((len(observed), len(mean)))
    picks[np.arange(len(observed)), observed] = 1
    root = whiten(prior, picks)
    cov = root @ root.T
    pseudo = propagate(cov, terms.about(position, sites, counter))

    roots = np.sqrt(pseudo.precisions)
    weights = pseudo.weights(cov)
    values, vectors = np.linalg.eigh(roots[:, None] * cov * roots)
    kept = np.flatnonzero(np.sqrt(np.cumsum(values**2)) > _NEGLIGIBLE)[::-1]
    rows = vectors.T[kept] * roots / np.sqrt(values[kept, None])
    scales, warnings = (1 + values[kept]) ** -0.5, []
    if not pseudo.has_converged:
        scales = np.minimum(_WIDENING * scales, 1)
        warnings.append(
            "Expectation propagation did not converge, as happens when terms have "
            "several modes, so its last fit was widened."
        )
    if len(terms.places) < len(mean):
        warnings.append(
            "Expectation propagation fits the field alone, with the other unknowns "
            "held at `initial_position` or their prior means."
        )
    white = weights @ root
    shifted = mean + color(prior, white[None])[0]
    subspace = Subspace(rows @ picks, rows @ root)
    rng = np.random.default_rng(0)
    fit = complete_fit(prior, rng, shifted, white, weights @ picks, subspace, scales)
    return fit._replace(warnings=tuple(warnings))
