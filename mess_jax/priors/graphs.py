"""Read the neighbours of some areas, and make the precisions of their fields."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, laplacian

from mess_jax._base.labels import Labels, all_labels, labels_of
from mess_jax._sparse.analysis import Analysis
from mess_jax._sparse.factors import CholeskyFactor
from mess_jax._sparse.structure import Structure, reused
from mess_jax.priors import matrices, sparse

_MAX_CONSTRAINED = 2**26  # areas times connected parts
_SCALING_WORK, _LEAST_SCALED = 2e9, 768  # which decide how many variances are taken
_NUM_DRAWS = 128  # that give all variances roughly


def leroux(adjacency: Any) -> Structure:
    """Return the structure of D - W and the identity, for a user's adjacency W."""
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
    weights = matrices.symmetrized(weights, "adjacency", remedy)
    weights.eliminate_zeros()
    return Structure.of(laplacian(weights), scipy.sparse.eye_array(weights.shape[0]))


def labels_of_areas(adjacency: Any) -> Labels:
    """The labels of a table's rows, in whose order `leroux` puts the areas."""
    return labels_of(adjacency) or all_labels(adjacency, 1)


@reused
def intrinsic(graph: Structure) -> Structure:
    """Scale D - W in each connected part, as in Freni-Sterrantino et al. (2018).

    A part's sum is constrained to 0. An island has a precision of 1.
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
    structure = Structure.of(matrix, constraints=sums)
    scales = np.exp(_mean_log_variances(structure, parts))
    return Structure.of(
        scipy.sparse.diags_array(scales[parts]) @ matrix, constraints=sums
    )


def _mean_log_variances(structure: Structure, parts: np.ndarray) -> np.ndarray:
    """Return the mean of the log variances in each connected part.

    An exact variance takes a solve, so a large part has too many. Some draws then give
    all of them to about 12%, and exact ones of a sample correct the mean. The sample is
    spread evenly over the rough values, so it is fair whatever the graph and its
    numbering. The standard error is at most 0.23% of the sd.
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
    for index in range(counts.max()):  # one solve serves an area of each part
        areas = members[firsts + (2 * (index % counts) + 1) * sizes // (2 * counts)]
        picks = np.bincount(areas, minlength=size).astype(float)
        variances = np.bincount(parts, factor.forward(picks) ** 2)
        logs += (index < counts) * (np.log(variances) - rough[areas]) / counts
    return logs
