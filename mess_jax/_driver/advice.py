"""Warnings, in plain words, about a run whose draws should not be trusted."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax import diagnostics

from mess_jax._core.options import Options
from mess_jax._driver.program import Model
from mess_jax._driver.record import Draws, Totals
from mess_jax._driver.summary import MIN_DRAWS, entry_name, named_leaves

_MAX_R_HAT = 1.01
_MIN_ESS_PER_CHAIN = 100
_SCREENED_ENTRIES = 16
_SCREENED_DRAWS = 2000
_NARROW = 4  # failed rounds, weighted by how much each shrinks the bracket
_DEAR = 100  # steps for an effective sample


class SamplingWarning(UserWarning):
    """The draws are incomplete or doubtful. The message says what to do."""


class Mixing(NamedTuple):
    messages: dict[str, str]  # by their kind
    ess: float = math.inf  # the lowest, where it could be measured


def about_steps(totals: Totals, options: Options) -> Iterator[str]:
    if totals.rejected:
        yield (
            f"{totals.rejected:,} of {totals.steps:,} steps found no valid point "
            f"within max_rounds={options.max_rounds}, and stayed put. That slows the "
            "chains without biasing them. Raise `max_rounds` or `num_proposals`, and "
            "check that the likelihood is deterministic and not a point mass."
        )
    if totals.nonfinite:
        yield (
            f"The log-likelihood was NaN or +inf at {totals.nonfinite:,} proposals, "
            "which were treated as impossible. If they are, return -inf there. If not, "
            "the draws are biased: fix the overflow, or use float64."
        )


def about_mixing(
    names: Sequence[str], ess: np.ndarray, r_hat: np.ndarray, num_chains: int
) -> dict[str, str]:
    """Messages by their kind. A NaN, as for a constant, gives none."""
    messages = {}
    if np.any(r_hat > _MAX_R_HAT):
        worst = int(np.nanargmax(r_hat))
        messages["r_hat"] = (
            f"The chains disagree: R-hat is {r_hat[worst]:.3f} for {names[worst]}, "
            f"above {_MAX_R_HAT}. Raise `num_warmup` and `num_samples` or `thin`. If "
            "it stays high, the posterior may have several modes."
        )
    if np.any(ess < _MIN_ESS_PER_CHAIN * num_chains):
        worst = int(np.nanargmin(ess))
        messages["ess"] = (
            f"The effective sample size is only about {ess[worst]:.0f} for "
            f"{names[worst]}, below {_MIN_ESS_PER_CHAIN} a chain, so estimates are "
            "noisy. Raise `num_samples` or `thin`."
        )
    return messages


def screen(draws: Draws) -> Mixing:
    """A check of mixing whose cost does not grow with the run.

    It looks at the log-likelihood and at some evenly spaced entries and draws, and at
    their distances from the median, since spreads can mix far worse than means.
    """
    num_chains, num_draws = draws.logdensity.shape
    if num_draws < MIN_DRAWS:
        message = (
            f"With {num_draws} draws a chain, R-hat and the effective sample size "
            "cannot be estimated. Raise `num_samples`."
        )
        return Mixing({"ess": message})
    thinned = np.linspace(0, num_draws - 1, min(num_draws, _SCREENED_DRAWS)).astype(int)
    columns = {"the log-likelihood": draws.logdensity[:, thinned]}
    leaves = named_leaves(draws.samples)
    for name, leaf in leaves.items():
        size = math.prod(leaf.shape[2:])
        share = min(size, math.ceil(_SCREENED_ENTRIES / len(leaves)))
        for flat in np.linspace(0, size - 1, share).astype(int):
            index = tuple(map(int, np.unravel_index(flat, leaf.shape[2:])))
            entry: Any = (..., *index)
            columns[entry_name(name, index)] = leaf[entry][:, thinned]
    values = np.stack(list(columns.values()), axis=-1).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        values -= np.median(values, axis=(0, 1))
        values /= np.abs(values).max(axis=(0, 1))  # NaN for a constant
    values = np.concatenate([values, np.abs(values)], axis=-1)
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]]).astype(np.float32)
    ess, r_hat = map(np.array, _estimate(halves))
    is_constant = np.ptp(halves, axis=(0, 1)) == 0
    ess[is_constant] = r_hat[is_constant] = np.nan
    lowest = np.nanmin(ess, initial=np.inf)
    # Draws that are close to independent only bound the effective sample size.
    is_measured = lowest < halves[..., 0].size / 4
    return Mixing(
        about_mixing(2 * list(columns), ess, r_hat, num_chains),
        lowest if is_measured else math.inf,
    )


def about_reference(mixing: Mixing, totals: Totals, model: Model) -> Iterator[str]:
    """Suggest a reference if slices are narrow and effective samples dear."""
    rounds = totals.rounds / totals.steps
    narrowness = (rounds - 1) * math.log2(1 + model.options.num_proposals)
    if narrowness > _NARROW and totals.steps > _DEAR * mixing.ess:
        method = "moments" if model.likelihood.is_on_host else "laplace"
        yield (
            f"Steps took {rounds:.1f} rounds, and an effective sample about "
            f"{totals.steps / max(mixing.ess, 1):,.0f} steps, so the posterior looks "
            "much narrower than the prior. If it has one mode, "
            f"reference='{method}' may be far faster."
        )


@jax.jit
def _estimate(draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (
        diagnostics.effective_sample_size(draws),
        diagnostics.potential_scale_reduction(draws),
    )
