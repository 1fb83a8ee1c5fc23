"""Estimate a nearly Gaussian posterior's moments from its log density at some points.

The draws' own moments have an error that falls only with the square root of their
number. A quadratic that is fitted to the log density has no error at all if the
posterior is Gaussian. But a curved ridge or a hard boundary misleads it, so the caller
must try it out.
"""

import numpy as np

# The most directions. The regression's work grows as their sixth power.
_MAX_RANK = 32
# The fewest distinct points for each coefficient of the quadratic.
_FEWEST = 2


def by_regression(table: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and the covariance that a least-squares quadratic implies.

    A row of the table holds a point, which is standard normal under the prior, and last
    its log-likelihood. Return None if the points are too few for their dimension, or if
    the quadratic has no maximum.
    """
    if (rank := table.shape[1] - 1) > _MAX_RANK:
        return None
    table = np.unique(table[np.isfinite(table).all(axis=1)], axis=0)
    points, (first, second) = table[:, :-1], np.triu_indices(rank + 1)
    if len(points) < _FEWEST * len(first):
        return None
    heights, mean = table[:, -1] - np.sum(points**2, axis=1) / 2, points.mean(axis=0)
    form = np.zeros((rank + 1, rank + 1))
    try:
        # Whitening the points keeps the normal equations well conditioned.
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))
        whites = np.linalg.solve(root, (points - mean).T).T
        terms = np.column_stack([np.ones(len(points)), whites])
        design = terms[:, first] * terms[:, second]
        products = design.T @ (heights - heights.mean())
        form[first, second] = np.linalg.solve(design.T @ design, products)
        inverse = np.linalg.inv(np.linalg.cholesky(-(form + form.T)[1:, 1:]))
    except np.linalg.LinAlgError:
        return None
    cov = inverse.T @ inverse
    return mean + root @ cov @ form[0, 1:], root @ cov @ root.T
