"""The observed response of a `glm`, and its terms under a family of distributions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import describe, is_concrete, is_distribution, read_numbers
from mess_jax._base.labels import all_labels
from mess_jax._base.tables import is_pandas, unwrapped


class Response:
    """A copy of the user's response, with NaN in the rows that were not observed.

    `index` holds the rows' labels if the response was a table that gives each row its
    own, and otherwise their numbers.
    """

    def __init__(self, observed: Any, num_rows: int) -> None:
        if not is_concrete(observed := unwrapped(observed)):
            raise TypeError("Expected fixed `observed` data. Call `glm` outside `jit`.")
        self._labels, values = all_labels(observed), _with_nans(observed)
        if values.shape not in ((num_rows,), (num_rows, 1)):
            raise ValueError(
                f"Expected `observed` to have one number for each of the {num_rows:,} "
                f"rows of `design`, got {describe(values)}. Keep the rows with a "
                "missing response in both. formulaic drops them unless you pass "
                '`na_action="ignore"`.'
            )
        self.values, self.index = values.ravel(), np.arange(num_rows)
        if self._labels and len(set(self._labels)) == num_rows:
            index = np.asarray(observed.index) if hasattr(observed, "iloc") else None
            is_plain = index is not None and index.dtype != object
            self.index = np.asarray(index if is_plain else self._labels)
        self.is_observed = ~np.isnan(self.values)
        self.require(~np.isinf(self.values), "finite")
        if not self.is_observed.any():
            raise ValueError(
                "Expected `observed` to have a number, but every row is missing. To "
                "predict at new rows, leave `observed` out."
            )

    def terms(self, distribution: Any) -> jax.Array:
        """Return each row's log density, which is 0 if the row was not observed."""
        terms = distribution.log_prob(self._filled(distribution))
        return (
            terms if self.is_observed.all() else jnp.where(self.is_observed, terms, 0)
        )

    def are_possible(self, distribution: Any) -> jax.Array:
        """Flag the rows that are missing, or lie in the distribution's support."""
        return ~self.is_observed | distribution.support(np.nan_to_num(self.values))

    def require(self, are_valid: np.ndarray, what: str) -> None:
        """Raise an error that names the first row that is not valid."""
        for row in (rows := np.flatnonzero(~are_valid))[:1]:
            is_named = self._labels and self._labels[row] != str(row)
            label = (
                f" (labelled {self._labels[row]})" if self._labels and is_named else ""
            )
            others = f", and so do {len(rows) - 1:,} more" if len(rows) > 1 else ""
            raise ValueError(
                f"Expected `observed` to be {what}, but row {row}{label} fails with "
                f"{self.values[row]:.10g}{others}. Correct it, mark it as missing with "
                "NaN, or choose another family."
            )

    def _filled(self, distribution: Any) -> jax.Array:
        """Return the response, with some possible value in each missing row."""
        support, values = distribution.support, jnp.asarray(np.nan_to_num(self.values))
        if not self.is_observed.all():
            possible = jax.lax.stop_gradient(support.feasible_like(values))
            values = jnp.where(self.is_observed, values, possible)
        # Some discrete families use the response as an index.
        is_small = np.nanmax(np.abs(self.values)) < 2**31
        return values.astype(int) if support.is_discrete and is_small else values


def for_rows(distribution: Any, num_rows: int) -> Any:
    """Check that a family gave one scalar distribution for each row, and return it."""
    if not is_distribution(distribution):
        raise TypeError(
            "Expected the function of `glm` to return a NumPyro distribution beside "
            f"`observed`, got {type(distribution).__name__}. If it returns the terms "
            "of the log-likelihood itself, leave `observed` out."
        )
    if distribution.event_shape or distribution.batch_shape not in ((), (num_rows,)):
        raise ValueError(
            f"Expected the family to give a scalar distribution for each of "
            f"{num_rows:,} rows, got the batch shape {distribution.batch_shape} and "
            f"the event shape {distribution.event_shape}. Give each of its parameters "
            "one entry for each row, and leave out any `to_event`."
        )
    return (
        distribution if distribution.batch_shape else distribution.expand((num_rows,))
    )


def _with_nans(observed: Any) -> np.ndarray:
    """Read the response as floats, with NaN for any None, NA or masked entry."""
    if np.ma.isMaskedArray(observed):
        values = read_numbers(observed.data, "observed").astype(float)
        return np.where(np.ma.getmaskarray(observed), np.nan, values)
    if is_pandas(observed) and hasattr(observed, "iloc"):
        # A column of numbers with None or NA in it may have the dtype `object`.
        observed = observed.convert_dtypes()
    elif isinstance(observed, list | tuple):
        observed = [np.nan if x is None else x for x in observed]
    elif hasattr(observed, "toarray"):  # formulaic's sparse output
        observed = observed.toarray()
    return read_numbers(observed, "observed").astype(float)
