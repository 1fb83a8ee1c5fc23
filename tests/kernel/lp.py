"""The paper's linear programme, solved by SciPy."""

import numpy as np
from scipy.optimize import linprog


def optimum(distances):
    size, scale = len(distances), np.abs(distances).max() or 1.0
    ones, identity = np.ones(size), np.eye(size)
    solution = linprog(
        -distances.ravel() / scale,
        A_eq=np.vstack([np.kron(identity, ones), np.kron(ones, identity)]),
        b_eq=np.ones(2 * size),
        bounds=[(0, 1 - entry) for entry in identity.ravel()],
    )
    return -solution.fun * scale
