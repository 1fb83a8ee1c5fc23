"""The precisions of `car`, `icar` and `random_walk`."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, laplacian

from mess_jax._base.labels import Labels, all_labels, labels_of
from mess_jax._sparse.analysis import Analysis
from mess_jax._sparse.factors import CholeskyFactor
from mess_jax._sparse.structure import Structure, reused
from mess_jax.priors import matrices, sparse

# The limit on the number of areas times the number of sum-to-zero constraints. Each
# connected part with more than one area has one constraint.
_MAX_CONSTRAINED = 2**26
# To scale an intrinsic field, exact variances are computed for a limited number of
# areas in each part. The limit is `_SCALING_WORK` divided by the number of entries in
# the Cholesky factor, but at least `_LEAST_SCALED`.
_SCALING_WORK = 2e9
_LEAST_SCALED = 768
# The number of draws from which the variances of all areas are roughly estimated.
_NUM_DRAWS = 128


def leroux(adjacency: Any) -> Structure:
    """Check an adjacency matrix W, and return the structure of its Leroux precision.

    The structure's two matrices are D - W and the identity, where the diagonal matrix D
    holds the row sums of W.
    """
    rows = np.array(adjacency, object) if isinstance(adjacency, list) else adjacency
    if len(shape := np.shape(rows)) == 2 and shape[0] != shape[1]:
        raise ValueError(
            "Expected `adjacency` to have a row and a column for each area, got shape "
            f"{shape}. Turn a list of borders into such a matrix: for named areas by "
            "`pandas.crosstab(a, b).reindex(index=areas, columns=areas, fill_value=0)`"
            ", and for numbered ones by `scipy.sparse.coo_array`. If each border is "
            "listed once, add the transpose to that matrix."
        )
    weights = sparse.checked_matrix(adjacency, "adjacency", has_diagonal=False)
    if weights.data.min(initial=0) < 0:
        raise ValueError(
            "Expected `adjacency` to have weights of at least 0, got "
            f"{weights.data.min()}. Pass the neighbours, and not a precision matrix."
        )
    weights = weights.astype(float)
    triangles = scipy.sparse.tril(weights, -1), scipy.sparse.triu(weights, 1)
    if not all(each.sum() for each in triangles):
        weights = weights + weights.T  # each pair was given once
    remedy = "Give both triangles alike or only one, and do not standardise the rows."
    labels = labels_of_areas(adjacency)
    weights = matrices.symmetrized(weights, "adjacency", remedy, labels)
    weights.eliminate_zeros()
    return Structure.of(laplacian(weights), scipy.sparse.eye_array(weights.shape[0]))


def labels_of_areas(adjacency: object) -> Labels:
    """Return the areas' labels, if any, in the order that `leroux` uses."""
    return labels_of(adjacency) or all_labels(adjacency, 1)


@reused
def intrinsic(graph: Structure) -> Structure:
    """Return the scaled precision of an intrinsic autoregression on a graph.

    `graph` comes from `leroux`. Its matrix D - W is scaled in each connected part so
    that the geometric mean of the variances is 1, as in Freni-Sterrantino et al.
    (2018). The field is constrained to sum to 0 over each part, except that an area
    with no neighbours has a precision of 1 and no constraint.
    """
    ends, size = (graph.rows, graph.columns), graph.size
    matrix = scipy.sparse.csr_array(
        (graph.values * (graph.terms == 0), ends), (size, size)
    )
    matrix.eliminate_zeros()
    _, parts = connected_components(matrix, directed=False)
    sizes = np.bincount(parts)
    sums = scipy.sparse.csr_array((np.ones(size), (parts, np.arange(size))))[sizes > 1]
    if sums.shape[0] * size > _MAX_CONSTRAINED:
        raise ValueError(
            f"Expected the areas times their connected parts to be at most "
            f"{_MAX_CONSTRAINED:,}, got {size:,} x {sums.shape[0]:,}. Use `priors.car`."
        )
    matrix = matrix + scipy.sparse.diags_array(1.0 * (sizes == 1)[parts])
    return _scaled(matrix, sums, parts)


@reused
def of_differences(length: int, order: int, is_cyclic: bool) -> Structure:
    """Return the scaled precision of a walk whose differences are white noise.

    The walk is constrained to be orthogonal to whatever those differences do not see.
    """
    differences = scipy.sparse.eye_array(length, format="csr")
    for _ in range(order):
        later = np.arange(1, differences.shape[0] + is_cyclic) % differences.shape[0]
        differences = differences[later] - differences[: len(later)]
    constraints = np.ones((1, length))
    if order == 2 and not is_cyclic:
        # Two ramps span the same lines as a level and a trend do. Each weighs one end
        # most, which keeps the factorisation of `_sparse/factors.py` well conditioned.
        ramp = np.linspace(0, 1, length)
        constraints = np.array([ramp, 1 - ramp])
    return _scaled(differences.T @ differences, constraints, np.zeros(length, int))


def _scaled(
    matrix: scipy.sparse.sparray, constraints: Any, parts: np.ndarray
) -> Structure:
    """Scale an intrinsic precision, for variances with a geometric mean of 1.

    This is the scaling of Sorbye and Rue (2014). `parts` numbers the independent parts.
    """
    structure = Structure.of(matrix, constraints=constraints)
    scales = scipy.sparse.diags_array(
        np.exp(_mean_log_variances(structure, parts))[parts]
    )
    return Structure.of(scales @ matrix, constraints=constraints)


def _mean_log_variances(structure: Structure, parts: np.ndarray) -> np.ndarray:
    """Return the mean of the log variances in each connected part.

    Each exact variance takes a linear solve, which is too costly for all the areas of a
    large part. In that case, random draws estimate every variance to about 12%, and the
    exact variances of a sample of areas correct the mean of the estimates. The sample
    is spread evenly over the ranks of the estimates, so it is representative whatever
    the graph and its numbering. The standard error of the resulting scale is at most
    0.23% of the field's standard deviation.
    """
    factor, size, sizes = (
        CholeskyFactor(structure, np.ones(1)),
        len(parts),
        np.bincount(parts),
    )
    most = max(int(_SCALING_WORK / Analysis(structure).num_entries), _LEAST_SCALED)
    counts, rough = np.minimum(sizes, most), np.zeros(size)
    if sizes.max() > most:
        rng = np.random.default_rng(0)
        for _ in range(_NUM_DRAWS):
            rough += factor.backward(rng.standard_normal(size)) ** 2
        rough = np.log(rough / _NUM_DRAWS)
    members, firsts = np.lexsort([rough, parts]), np.cumsum(sizes) - sizes
    logs = np.bincount(parts, rough) / sizes
    # The parts are independent, so one solve gives the variance of an area in each.
    for index in range(counts.max()):
        areas = members[firsts + (2 * (index % counts) + 1) * sizes // (2 * counts)]
        picks = np.bincount(areas, minlength=size).astype(float)
        variances = np.bincount(parts, factor.forward(picks) ** 2)
        logs += (index < counts) * (np.log(variances) - rough[areas]) / counts
    return logs
