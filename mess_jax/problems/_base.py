"""What the problems share: their interface and the checks of their data."""

import abc
from typing import Self

import jax
import numpy as np
import numpy.typing as npt

from mess_jax._base.arrays import PyTree, describe, real_array
from mess_jax._base.labels import labels_of, require_same_order
from mess_jax.priors import Prior


class Problem(abc.ABC):
    """A prior and a log-likelihood, which together define a posterior.

    Sample it with ``sample(key, problem.loglikelihood, prior=problem.prior)``.

    Attributes
    ----------
    prior
        The Gaussian prior of the unknowns.
    truth
        The values of the unknowns from which the data were simulated, or None if the
        data were not made by `simulate`.

    Examples
    --------
    >>> isinstance(problems.SoluteTransport(), problems.Problem)
    True
    """

    prior: Prior
    truth: np.ndarray | None = None

    @abc.abstractmethod
    def loglikelihood(self, position: PyTree) -> jax.Array:
        """The log-likelihood of a vector of unknowns, up to a constant."""

    @classmethod
    @abc.abstractmethod
    def simulate(cls, seed: int = 0) -> Self:
        """Make the problem with data drawn from the model.

        The random numbers come from NumPy's `default_rng(seed)`.
        """

    def _with_truth(self, truth: np.ndarray) -> Self:
        self.truth = truth
        return self


def vector(
    value: npt.ArrayLike, name: str, size: int | None = None, each: str = ""
) -> np.ndarray:
    """Return `value` as a finite float vector, of length `size` if that is given.

    `each` says what an entry stands for, in the error message.
    """
    array = real_array(value, name).astype(float)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.size == 0 or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(
            f"Expected `{name}` to be {wanted}, got {describe(array)}. Give one value "
            f"for each {each or 'observation'}."
        )
    return array


def rows(value: npt.ArrayLike, name: str) -> np.ndarray:
    """Return a float matrix with a row for each observation. A vector is one column."""
    array = real_array(value, name).astype(float)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"Expected `{name}` to be a matrix, got {describe(array)}. Give one row "
            "for each observation, and flatten images."
        )
    return array.reshape(len(array), -1)


def same_rows(inputs: npt.ArrayLike, values: npt.ArrayLike, name: str) -> None:
    """Refuse two tables that list the same observations in different orders."""
    wanted, found = labels_of(inputs), labels_of(values)
    if wanted and found and sorted(wanted) == sorted(found):
        require_same_order(found, wanted, f"`{name}`", "the inputs'")


def signs(labels: npt.ArrayLike, size: int) -> np.ndarray:
    """Convert labels given as 0/1, -1/+1 or booleans to -1/+1."""
    array = vector(labels, "labels", size)
    found = set(np.unique(array).tolist())
    if not (found <= {0, 1} or found <= {-1, 1}):
        raise ValueError(
            "Expected `labels` to be 0/1, -1/+1 or booleans, got the values "
            f"{sorted(found)[:5]}. Pass a comparison, such as `labels == 3`."
        )
    return np.where(array > 0, 1.0, -1.0)
