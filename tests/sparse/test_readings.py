"""The posterior's precision is the dense one, whichever way its columns are held."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from mess_jax._sparse.factors import CholeskyFactor
from mess_jax._sparse.readings import Loaded, with_readings
from mess_jax._sparse.structure import Structure


@pytest.mark.parametrize("are_equal", [False, True])
@pytest.mark.parametrize("has_factor", [False, True])
def test_full_columns_and_factors_give_the_dense_matrix(has_factor, are_equal, library):
    rng = np.random.default_rng(0)
    levels = [np.eye(9)[rng.integers(8, size=80)] for _ in range(3)]
    design = np.hstack([levels[0], rng.normal(size=(80, 3)), *levels[1:]])
    factor = rng.normal(size=(9, 4)) if has_factor else np.eye(9)
    reduced = design @ scipy.linalg.block_diag(np.eye(12), factor, np.eye(9))
    size = reduced.shape[1]
    weights = np.full(80, 0.7) if are_equal else rng.uniform(0.1, 2, 80)
    structure = with_readings(
        Structure.of(scipy.sparse.eye_array(size)),
        scipy.sparse.csr_array(design),
        (Loaded(12, 9, 4),) * has_factor,
    )
    coefficients = np.hstack([2.0, weights, *[factor.ravel()] * has_factor])
    matrix, vector = 2 * np.eye(size) + reduced.T * weights @ reduced, rng.random(size)
    np.testing.assert_allclose(structure.times(coefficients, vector), matrix @ vector)
    found = CholeskyFactor(structure, coefficients)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    solved = found.backward(found.forward(vector))
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, vector))
