"""A likelihood with a term for each entry of a linear predictor."""

import dataclasses
import functools
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import (
    PyTree,
    eagerly,
    flatten,
    is_concrete,
    is_distribution,
    is_list_of_numbers,
    real_array,
)
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.indexing import UNCHECKED
from mess_jax._base.labels import Labels, all_labels, labels_of, places_among
from mess_jax._base.precision import dot
from mess_jax._base.tables import unwrapped
from mess_jax._base.value import Value
from mess_jax._sparse.formats import as_scipy, is_sparse
from mess_jax._sparse.structure import reused
from mess_jax.likelihoods.base import Likelihood, Plain
from mess_jax.likelihoods.response import Response, for_rows
from mess_jax.likelihoods.terms import Pointwise


class Design:
    """The design of a linear predictor, with one matrix for each latent array.

    It holds checked copies of the user's dense or sparse matrices.
    """

    def __init__(self, matrices: PyTree, observed: object = None) -> None:
        """The rows of `observed` are checked to be in the order of the design's."""
        if not is_concrete(matrices):
            raise TypeError("Expected a fixed `design`. Call `glm` outside `jit`.")
        given, structure = jax.tree.flatten(matrices, _is_matrix)
        self.labels = [all_labels(matrix, 1) for matrix in given]
        # For each matrix, whether a prior needed its columns in another order. Draws
        # that have lost their labels cannot then be matched to it by position.
        self.were_lined_up = [False] * len(given)
        given = list(map(unwrapped, given))
        tables = (labels_of(x) for x in (unwrapped(observed), *given))
        self.row_labels = next(filter(None, tables), None)
        _require_same_rows([*given, unwrapped(observed)])
        matrices = jax.tree.unflatten(structure, map(_checked, given))
        self._parts = jax.tree.leaves(matrices)
        shapes = [part.shape for part in self._parts]
        if len({x[:1] for x in shapes}) != 1 or any(len(x) != 2 for x in shapes):
            raise ValueError(
                "Expected `design` to hold matrices with the same number of rows, got "
                f"shapes {shapes}. Give each a row for each term, in the same order."
            )
        self.widths = jax.tree.map(lambda matrix: matrix.shape[1], matrices)
        parts = list(map(scipy.sparse.csr_array, self._parts))
        self.matrix = scipy.sparse.hstack(parts, format="csr")

    @reused
    def with_columns(self, labels: tuple[Any, ...]) -> "Design":
        """Return the design with its columns in the order of the prior's labels.

        `labels` holds the labels of each latent array. An entry that has no column in
        the design gets a column of zeros.
        """
        parts, names = list(self._parts), list(self.labels)
        for index, pair in enumerate(zip(self.labels, labels, strict=False)):
            if pair[0] is None:
                _require_rows_in_order(parts[index], self.row_labels, pair[1])
            if (places := places_among(*pair, "design")) is not None:
                entries = np.ones(len(places)), (np.arange(len(places)), places)
                shape = len(places), len(pair[1])
                parts[index] = parts[index] @ scipy.sparse.csr_array(entries, shape)
                names[index] = pair[1]
        if all(map(operator.is_, parts, self._parts)):
            return self
        design = Design(jax.tree.unflatten(jax.tree.structure(self.widths), parts))
        design.labels, design.row_labels = names, self.row_labels
        return design

    def __call__(self, latent: jax.Array) -> jax.Array:
        """Return the linear predictor, given the flattened latent arrays."""
        parts = jnp.split(latent, np.cumsum(jax.tree.leaves(self.widths))[:-1])
        return functools.reduce(jnp.add, map(_product, self._parts, parts))


@dataclasses.dataclass(frozen=True)
class Glm(Likelihood):
    """A log-likelihood that is a sum of one term for each entry of a linear predictor.

    `forward_fn` maps a position to the pair of its predictor and its hyperparameters,
    which are None unless the prior is hierarchical. `at` takes such a pair.
    """

    design: Design
    # The user's function, which returns the terms, or a distribution of `response`.
    terms_fn: Callable[[jax.Array, PyTree], Any]
    response: Response | None = None

    @property
    def glm(self) -> "Glm":
        return self

    def forward_fn(self, position: PyTree) -> tuple[jax.Array, PyTree]:
        latent, hyper = latent_of(position)
        sizes = jax.tree.map(np.size, latent)
        if jax.tree.flatten(sizes) != jax.tree.flatten(self.design.widths):
            raise ValueError(
                "Expected `design` to have a matrix for each latent array, with a "
                f"column for each entry, got widths {self.design.widths} for sizes "
                f"{sizes}. Give both the same keys and type, and priors whole means."
            )
        return self.design(flatten(latent)), hyper

    def __call__(self, position: PyTree) -> jax.Array:
        return self.at(self.forward_fn(position)).rounded

    def terms(self, position: PyTree) -> jax.Array:
        return self.terms_at(*self.forward_fn(position))

    def terms_at(self, predictor: jax.Array, hyper: PyTree) -> jax.Array:
        return self._given(hyper).terms(predictor)

    def at(self, point: tuple[jax.Array, PyTree]) -> Value:
        return self._given(point[1]).at(point[0])

    along = Plain.along

    def with_columns(self, labels: tuple[Labels, ...]) -> "Glm":
        own, design = self.design, self.design.with_columns(labels)
        for index, names in enumerate(design.labels):
            own.were_lined_up[index] |= names != own.labels[index]
        return dataclasses.replace(self, design=design)

    def check(self, draw: Callable[[], PyTree]) -> int:
        with eagerly():
            hyper = self.forward_fn(draw())[1]
            if self.response is not None:
                self._require_support(self.response, draw)
        return self._given(hyper).check(lambda: self.forward_fn(draw())[0])

    def given_to_user(self, hyper: PyTree) -> PyTree:
        """Return the hyperparameters in the form that the user's function takes."""
        return hyper

    def of_predictor(self, predictor: jax.Array, hyper: PyTree) -> Any:
        """Return the terms, before any check of their shape."""
        found = self.terms_fn(predictor, self.given_to_user(hyper))
        if self.response is not None:
            return self.response.terms(for_rows(found, len(predictor)))
        if is_distribution(found):
            raise ValueError(
                "Expected `observed` beside a family that returns a distribution. "
                "Without it, the `glm` serves only `posterior_predictive`."
            )
        return found

    def _given(self, hyper: PyTree) -> Pointwise:
        """Return the likelihood as a function of the predictor, with `hyper` fixed."""
        return Pointwise(lambda predictor: self.of_predictor(predictor, hyper))

    def _require_support(self, response: Response, draw: Callable[[], PyTree]) -> None:
        """Refuse a response that lies outside the family's support.

        A support that depends on the unknowns, as a Pareto's does, may exclude a row at
        some positions and not at others. So only rows with fixed bounds are judged.
        """

        def judge(position: PyTree) -> tuple[jax.Array, list[jax.Array]]:
            predictor, hyper = self.forward_fn(position)
            with explaining_tracers():
                found = self.terms_fn(predictor, self.given_to_user(hyper))
            family = for_rows(found, len(predictor))
            names.append(type(found).__name__)
            return response.are_possible(family), jax.tree.leaves(family.support)

        names: list[str] = []
        compiled = jit_for_a_few_calls(judge)
        (are_possible, bounds), (_, others) = found = compiled(draw()), compiled(draw())
        if is_concrete(found):
            are_valid = np.array(are_possible)
            for pair in zip(bounds, others, strict=True):
                are_valid |= np.not_equal(*pair)
            response.require(are_valid, f"in the support of the family {names[0]}")


def latent_of(position: PyTree) -> tuple[PyTree, PyTree]:
    """Split a position, or draws, into the latent part and any hyperparameters."""
    if isinstance(position, dict) and set(position) == {"hyper", "latent"}:
        return position["latent"], position["hyper"]
    return position, None


def _is_matrix(node: object) -> bool:
    return is_sparse(node) or is_list_of_numbers(node)


def _require_same_rows(matrices: list[Any]) -> None:
    """Refuse tables that have the same row labels in different orders.

    Rows are matched to the terms by their order, so the orders must agree.
    """
    indices = [matrix.index for matrix in matrices if hasattr(matrix, "iloc")]
    for index in indices[1:]:
        first = indices[0]
        if not index.equals(first) and Counter(index) == Counter(first):
            raise ValueError(
                "Expected the tables of `glm` to have their rows in one order, got "
                f"{list(first[:4])}, ... and {list(index[:4])}, ... Put them all in "
                "the order of the response, as with `table.loc[response.index]`."
            )


def _require_rows_in_order(matrix: Any, rows: Labels, entries: Labels) -> None:
    """Refuse a diagonal design if the data and the prior are in different orders.

    `rows` are the labels of the data, and `entries` are those of the prior. Such a
    design would give each row the effect that belongs to another label.
    """
    if not (rows and entries) or rows == entries or Counter(rows) != Counter(entries):
        return
    if np.array_equal(*matrix.nonzero()):
        raise ValueError(
            "Expected the rows of `glm` in the order of the prior's labels, since the "
            f"design is diagonal, got {list(rows[:4])}, ... and {list(entries[:4])}, "
            "... Use `pandas.get_dummies(table.index)` as that design, so that its "
            "columns are matched by their labels."
        )


def _checked(matrix: Any) -> np.ndarray | scipy.sparse.csr_array:
    """Return a float64 copy of a design matrix, after checking that it is finite.

    A vector becomes one column. The copy is sparse if the matrix was, or if at most a
    tenth of its entries are nonzero.
    """
    if scipy.sparse.issparse(matrix := as_scipy(matrix)):
        matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        real_array(matrix.data, "design")
        return matrix
    array = real_array(matrix, "design").astype(float)
    array = array[:, None] if array.ndim == 1 else array
    is_full = array.ndim != 2 or 10 * np.count_nonzero(array) > array.size
    return array if is_full else scipy.sparse.csr_array(array)


def _product(matrix: Any, vector: jax.Array) -> jax.Array:
    """Multiply a fixed NumPy or SciPy matrix by a vector, in JAX."""
    if not scipy.sparse.issparse(matrix):
        return dot(matrix.astype(vector.dtype), vector)
    entries, result = matrix.tocoo(), jnp.zeros(matrix.shape[0], vector.dtype)
    read = vector.at[entries.col].get(**UNCHECKED)
    products = entries.data.astype(vector.dtype) * read
    return result.at[entries.row].add(products, indices_are_sorted=True, **UNCHECKED)
