"""Hand a run to ArviZ, which is optional."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import vectorized
from mess_jax._base.stale import refresh_data
from mess_jax._base.trees import stack, take
from mess_jax._results.summary import named_leaves, unused_name
from mess_jax._running.numerics import in_float64, with_x64
from mess_jax._running.record import Draws
from mess_jax.likelihoods.base import Posterior

_AXES = ("chain", "draw")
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
UNPICKLED = (
    "needs the model. After unpickling, pass it or its likelihood as `log_likelihood`"
)


class Terms(NamedTuple):
    """The terms of the log-likelihood at each draw.

    If unobserved terms are left out, the remaining ones are flattened.
    """

    values: np.ndarray
    rows: np.ndarray | None = None  # the remaining terms' indices among all terms


def log_likelihoods(draws: Draws, source: Any, is_widened: bool) -> dict[str, Terms]:
    """Return the log-likelihood terms of each observed site.

    `source` is a front end's model, a likelihood that has terms, or a string that says
    why there is neither. If the run needed float64, the terms are computed in float64.
    """
    if not is_widened:
        return _log_likelihoods(draws, source, 0.0)
    with with_x64():
        wide = draws._replace(samples=jax.device_get(in_float64(draws.samples)))
        return _log_likelihoods(wide, source, _OF_ROUNDED_DRAWS)


def _log_likelihoods(draws: Draws, source: Any, slack: float) -> dict[str, Terms]:
    if source is None or isinstance(source, str):
        raise ValueError(f"The `log_likelihood` group {source or NOT_POINTWISE}.")
    refresh_data(source)
    is_front = isinstance(source, Posterior)

    @jax.jit
    @vectorized
    def terms_of(x: PyTree) -> dict[str, jax.Array]:
        return source.observed_terms(x) if is_front else {"observed": source.terms(x)}

    found = stack(
        terms_of(take(draws.samples, i)) for i in range(len(draws.logdensity))
    )
    if not found:
        raise ValueError(
            "The `log_likelihood` group needs an observed site, and the model has "
            "none. Give the data as `obs=`, and not through `factor`."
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
    is_observed = {name: terms.any(axis=(0, 1)) for name, terms in flat.items()}
    return {
        k: Terms(found[k]) if x.all() else Terms(flat[k][..., x], np.flatnonzero(x))
        for k, x in is_observed.items()
        if x.any()
    }


def _sums_up(terms: dict[str, np.ndarray], draws: Draws, slack: float) -> bool:
    """Whether the terms sum to the stored log-likelihoods, within rounding."""
    gaps = np.abs(terms["observed"].sum(axis=-1) - draws.logdensity)
    return not np.any(
        gaps > slack + 1e-4 * (1 + np.abs(terms["observed"]).sum(axis=-1))
    )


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


def to_arviz(draws: Draws, terms: dict[str, Terms] | None) -> Any:
    try:
        import arviz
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
    groups: Any = {"posterior": (posterior, dims), "sample_stats": (statistics, None)}
    renamed = {name.replace("/", "."): x for name, x in (terms or {}).items()}
    if renamed:
        groups["log_likelihood"] = {k: x.values for k, x in renamed.items()}, None
    # The groups are converted one by one, since a parameter may share its name with a
    # statistic.
    datasets = {
        group: arviz.dict_to_dataset(arrays, dims=axes)
        for group, (arrays, axes) in groups.items()
    }
    for name, (_, rows) in renamed.items():
        if rows is not None:
            group = datasets["log_likelihood"]
            datasets["log_likelihood"] = group.assign_coords(
                {group[name].dims[-1]: rows}
            )
    if is_old:
        return arviz.InferenceData(**datasets)
    import xarray

    return xarray.DataTree.from_dict(datasets)
