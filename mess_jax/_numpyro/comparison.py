"""Compare our reading of a model with NumPyro's density, site by site."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import float_dtype
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._results.advice import warn

# Positions are tried until every site has had a finite density at this many.
_ENOUGH = 4
# The most positions that are tried.
_MOST = 200

# A function that takes noise for each site's coordinate, and returns each site's
# log-density terms twice: as we compute them, and as NumPyro does.
Terms = Callable[[dict[str, jax.Array]], dict[str, tuple[jax.Array, jax.Array]]]


def require_same_density(
    terms: Terms, sizes: dict[str, int], singular: set[str]
) -> None:
    """Raise unless our log density agrees with NumPyro's at some random positions.

    Each site is compared separately, so that a large data set cannot hide a misread
    prior. Unlike us, NumPyro cannot factorise a covariance that is singular up to
    rounding. So the sites in `singular` are allowed to have no finite density in
    NumPyro.
    """
    names: list[str] = []

    def summed(noise: dict[str, jax.Array]) -> jax.Array:
        names.extend(found := terms(noise))
        rows = [[x.sum(), y.sum(), jnp.abs(y).sum()] for x, y in found.values()]
        return jnp.array(rows, float_dtype())

    compiled, rng, rows = jit_for_a_few_calls(summed), np.random.default_rng(0), []
    for _ in range(_MOST):
        noise = {
            k: rng.standard_normal(n).astype(float_dtype()) for k, n in sizes.items()
        }
        rows.append(np.asarray(compiled(noise), float))
        ours, theirs, size = np.transpose(rows)
        is_exempt = np.isin(names, list(singular))[:, None] & np.isfinite(ours)
        if np.all(np.sum(np.isfinite(theirs) | is_exempt, axis=1) >= _ENOUGH):
            break
    eps = float(np.finfo(float_dtype()).eps)
    with np.errstate(invalid="ignore"):
        gaps = np.abs(ours - theirs)
    is_wrong = np.isfinite(theirs) & ~(gaps <= eps**0.25 + 100 * eps * size)
    for index, name in enumerate(names):
        num_compared = np.isfinite(theirs[index]).sum()
        # Rounding spoils a few comparisons, whereas a misread model spoils most.
        if 2 * is_wrong[index].sum() >= max(num_compared, 1):
            raise ValueError(
                f"Expected NumPyro's log density at `{name}`, got one that is off by "
                f"{gaps[index, is_wrong[index]].max():.4g}, so the model was misread. "
                "Check that it draws no random numbers of its own and keeps no state; "
                "otherwise pass its likelihood and prior to `sample` directly."
            )
        if not num_compared and not is_exempt[index].any():
            _report_no_density(name, theirs[index])


def _report_no_density(name: str, values: np.ndarray) -> None:
    """Report a site whose log density was never finite.

    This only warns if some values were -inf, since the density may be positive
    elsewhere. Otherwise it raises.
    """
    text = (
        f"The log density of `{name}` is not finite at any of {len(values)} draws from "
        "the prior. Check its data for NaN and for values outside its support, and its "
        "parameters for values outside their domain."
    )
    if not np.isneginf(values).any():
        raise ValueError(text)
    warn(f"{text} If it is finite somewhere, pass that as `initial_position`.")
