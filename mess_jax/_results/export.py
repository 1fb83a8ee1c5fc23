"""Hand a run to ArviZ, which is optional."""

import functools
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.labels import are_numbers_in_order
from mess_jax._base.mapping import vectorized
from mess_jax._base.stale import refresh_data
from mess_jax._base.trees import stack, take
from mess_jax._results.labelled import labels_of_draws
from mess_jax._results.predictive import draw_predictive
from mess_jax._results.summary import named_leaves, unused_name
from mess_jax._running.numerics import in_float64, with_x64
from mess_jax._running.record import Draws
from mess_jax.likelihoods.base import Posterior
from mess_jax.likelihoods.response import Response

_AXES = ("chain", "draw")
_OBSERVED = "observed"  # the name of the data, unless a NumPyro model names them
# The number of draws at which a front end's model is checked against the stored
# log-likelihoods.
_CHECKED = 8
# How much a log-likelihood may change when a float64 run's draws are rounded to
# float32.
_OF_ROUNDED_DRAWS = 1.0
# These reasons complete an error message that begins "The `log_likelihood` group".
NOT_POINTWISE = "needs a model from `from_numpyro`, or `likelihoods.pointwise` or `glm`"
TRANSFORMED = (
    "needs every unknown, and `transform` kept something else. Sample without it"
)
_NO_FAMILY = (
    "needs a `likelihoods.glm` with a family and `observed` data. For a NumPyro model, "
    "use its own `Predictive`"
)
UNPICKLED = (
    "needs the model. After unpickling, pass it or its likelihood as `log_likelihood`"
)


class Terms(NamedTuple):
    """A number for each draw and each observation, such as its log-likelihood.

    If unobserved terms are left out, the remaining ones are flattened.
    """

    values: np.ndarray
    # The observations' labels, or their indices among all terms if some are left out.
    rows: np.ndarray | None = None


# For each of ArviZ's groups, the terms of each observed site.
Groups = dict[str, dict[str, Terms]]


def response_of(source: Any) -> Response | None:
    """Return the observed response, if the source is or has a `glm` with one."""
    return getattr(getattr(source, "glm", None), "response", None)


def _at_rows(values: np.ndarray, response: Response, are_kept: np.ndarray) -> Terms:
    """Keep some of a response's rows, under their labels."""
    kept = values if are_kept.all() else values[..., are_kept]
    return Terms(kept, response.index[are_kept])


def predictions(draws: Draws, source: Any) -> Groups:
    """Draw the response at the observed rows, and at any missing ones."""
    if (response := response_of(source)) is None:
        why = source if isinstance(source, str) else _NO_FAMILY
        why = why.replace("log_likelihood", "posterior_predictive")
        raise ValueError(f"The `posterior_predictive` group {why}.")
    # The draws seed their own predictions, so that an export can be repeated.
    key = jax.random.key(zlib.crc32(draws.logdensity.tobytes()) >> 1)
    drawn = draw_predictive(key, draws.samples, source.glm).response
    assert drawn is not None
    flags = {
        "posterior_predictive": response.is_observed,
        "predictions": ~response.is_observed,
    }
    return {
        k: {_OBSERVED: _at_rows(drawn, response, x)}
        for k, x in flags.items()
        if x.any()
    }


def log_likelihoods(
    draws: Draws, source: Any, is_widened: bool, has_other_terms: bool
) -> dict[str, Terms]:
    """Return the log-likelihood terms of each observed site.

    `source` is a front end's model, a likelihood that has terms, or a string that says
    why there is neither. If the run needed float64, the terms are computed in float64.
    If the stored log-likelihoods have other terms, only a model can be checked by them.
    """
    slack = _OF_ROUNDED_DRAWS * is_widened
    if has_other_terms and not isinstance(source, Posterior):
        slack = np.inf
    if not is_widened:
        return _log_likelihoods(draws, source, slack)
    with with_x64():
        wide = draws._replace(samples=jax.device_get(in_float64(draws.samples)))
        return _log_likelihoods(wide, source, slack)


def _log_likelihoods(draws: Draws, source: Any, slack: float) -> dict[str, Terms]:
    if source is None or isinstance(source, str):
        raise ValueError(f"The `log_likelihood` group {source or NOT_POINTWISE}.")
    refresh_data(source)
    is_front = isinstance(source, Posterior)

    @jax.jit
    @vectorized
    def terms_of(x: PyTree) -> dict[str, jax.Array]:
        return source.observed_terms(x) if is_front else {_OBSERVED: source.terms(x)}

    found = stack(
        terms_of(take(draws.samples, i)) for i in range(len(draws.logdensity))
    )
    if not found:
        raise ValueError(
            "The `log_likelihood` group needs an observed site, and the model has "
            "none. Give the data as `obs=`, and not through `factor`. Outside NumPyro, "
            "use `likelihoods.pointwise` or `glm`."
        )
    flat = {k: x.reshape(*draws.logdensity.shape, -1) for k, x in found.items()}
    agrees = functools.partial(_sums_up, flat)
    if is_front:
        agrees = functools.partial(_agrees_with_model, source)
    if not agrees(draws, slack):
        raise ValueError(
            "Expected terms that sum to the stored log-likelihoods, got others. The "
            "likelihood or its data have changed since the run: restore them."
        )
    if response := response_of(source):
        return {_OBSERVED: _at_rows(found[_OBSERVED], response, response.is_observed)}
    is_observed = {name: terms.any(axis=(0, 1)) for name, terms in flat.items()}
    return {
        k: Terms(found[k]) if x.all() else Terms(flat[k][..., x], np.flatnonzero(x))
        for k, x in is_observed.items()
        if x.any()
    }


def _sums_up(terms: dict[str, np.ndarray], draws: Draws, slack: float) -> bool:
    """Whether the terms sum to the stored log-likelihoods, within rounding."""
    gaps = np.abs(terms[_OBSERVED].sum(axis=-1) - draws.logdensity)
    return not np.any(gaps > slack + 1e-4 * (1 + np.abs(terms[_OBSERVED]).sum(axis=-1)))


def _agrees_with_model(model: Posterior, draws: Draws, slack: float) -> bool:
    """Whether the model gives the stored log-likelihood at any of the first draws.

    If the draws do not determine their positions, this cannot be checked, and the
    answer is True.
    """
    if not model.is_invertible:
        return True
    first, stored = take(draws[:2], np.s_[0, :_CHECKED])
    evaluate = vectorized(model.likelihood)
    values = jax.jit(lambda x: evaluate(model.unconstrain(x, True)))(first)
    return bool(np.any(np.abs(values - stored) < slack + 1e-2 + 1e-4 * np.abs(stored)))


def to_arviz(draws: Draws, others: Groups, response: Response | None) -> Any:
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ, which is not installed. Run `pip install arviz`."
        ) from error
    is_old = arviz.__version__.startswith("0.")
    leaves = named_leaves(draws.samples)
    posterior: dict[str, np.ndarray] = {}
    for name, leaf in leaves.items():
        # xarray keeps these two names for axes, and reads a slash as a path in a tree.
        allowed = name if is_old else name.replace("/", ".")
        if allowed != name or name in _AXES:
            allowed = unused_name(allowed, {*_AXES, *leaves, *posterior})
        posterior[allowed] = leaf
    dims = {
        name: [unused_name(f"{name}_dim_{i}", posterior) for i in range(leaf.ndim - 2)]
        for name, leaf in posterior.items()
    }
    # Not "lp" or "log_likelihood", which ArviZ reads as something else.
    statistics = {"loglikelihood": draws.logdensity, **draws.info._asdict()}
    if draws.diverging is not None:
        statistics["diverging"] = draws.diverging
    # The groups are converted one by one, since a parameter may share its name with a
    # statistic.
    datasets = {
        "posterior": arviz.dict_to_dataset(
            {name: np.asarray(leaf) for name, leaf in posterior.items()},
            dims=dims,
            coords={
                dims[name][0]: list(labels)
                for name, leaf in posterior.items()
                if (labels := labels_of_draws(leaf))
                and not are_numbers_in_order(labels)
            },
        ),
        "sample_stats": arviz.dict_to_dataset(statistics),
    }
    for group, sites in others.items():
        renamed = {name.replace("/", "."): x for name, x in sites.items()}
        dataset = arviz.dict_to_dataset({k: x.values for k, x in renamed.items()})
        rows = {
            dataset[k].dims[-1]: x.rows
            for k, x in renamed.items()
            if x.rows is not None
        }
        if renamed:
            datasets[group] = dataset.assign_coords(rows)
    if response is not None:
        values, index = _at_rows(response.values, response, response.is_observed)
        # ArviZ treats a response of integers as discrete.
        drawn = others.get("posterior_predictive", {}).get(_OBSERVED)
        if drawn and drawn.values.dtype.kind in "iu":
            values = values.astype(np.int64)
        axis = f"{_OBSERVED}_dim_0"
        datasets["observed_data"] = xarray.Dataset(
            {_OBSERVED: (axis, values)}, {axis: index}
        )
    if is_old:
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
