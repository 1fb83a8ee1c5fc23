"""Cholesky factors by CHOLMOD or SuperLU, of which the latest are remembered.

With Q = L L', `forward` applies L^-1 and `backward` its transpose. Both take and give
vectors in the unknowns' own order, so that the two libraries agree to rounding.
"""

import collections
import functools
import threading
import weakref
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from mess_jax._sparse.analysis import HAS_CHOLMOD, WITHOUT_PIVOTING, Analysis
from mess_jax._sparse.structure import Structure

_FOR_EACH_THREAD = 3  # factors: of a chain's state, of its proposal, and of its prior
_SUPERNODAL = 25  # entries in a typical column of a factor, from which that is faster
_latest: collections.OrderedDict = collections.OrderedDict()
_lock = threading.Lock()


def _lu_without_pivoting(matrix: Any) -> Any:
    """Factorise by SuperLU. Only a singular matrix raises `ArithmeticError`."""
    try:
        return splu(matrix, "NATURAL", **WITHOUT_PIVOTING)
    except (MemoryError, RuntimeError) as error:
        if "singular" in str(error):
            raise ArithmeticError from error
        raise MemoryError(
            "SciPy's SuperLU could not factorise a sparse precision with "
            f"{matrix.nnz:,} entries ({str(error).strip() or 'out of memory'}). Use a "
            "coarser mesh."
        ) from error


class _SuperLU:
    """It factorises as L D L', where `pivots` are the diagonal of D.

    It keeps L as an array. SciPy's own factor object would leak all its memory if it
    were dropped on another thread than the one that made it.
    """

    def __init__(self, plan: Analysis, values: np.ndarray) -> None:
        lower = plan.pattern.copy()
        lower.data = values
        whole = (lower + scipy.sparse.tril(lower, -1).T).tocsc()
        found = _lu_without_pivoting(whole)
        self.pivots = found.U.diagonal() * np.all(found.perm_r == found.perm_c)
        self.order = plan.order[np.argsort(found.perm_c)]
        self._unit, self._scales = found.L, abs(self.pivots) ** -0.5
        self._unit.sum_duplicates()  # now, since several threads may solve with it

    def solve(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        options = {"unit_diagonal": True, "overwrite_A": True}  # which saves a copy
        if is_transposed:
            scaled = self._scales * vector
            return spsolve_triangular(self._unit.T, scaled, lower=False, **options)
        return self._scales * spsolve_triangular(self._unit, vector, **options)


class _Cholmod:
    """Its supernodal form is L L', and the one for a very sparse factor is L D L'."""

    def __init__(self, plan: Analysis, values: np.ndarray) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        size = len(plan.order)
        is_supernodal = plan.num_entries > _SUPERNODAL * size
        with _lock:  # CHOLMOD's options are global
            if not plan.spare:
                ends = (matrix(x.astype(int)) for x in plan.pattern.tocoo().coords)
                given = spmatrix(1.0, *ends, (size, size))
                before = dict(cholmod.options)
                cholmod.options.update(nmethods=1, supernodal=2 * is_supernodal)
                plan.spare.append((given, cholmod.symbolic(given, matrix(range(size)))))
                cholmod.options.clear()
                cholmod.options.update(before)
            given, self._factor = pair = plan.spare.pop()
        weakref.finalize(self, plan.spare.append, pair)
        given.V = matrix(values)
        cholmod.numeric(given, self._factor)
        self.order = self._system(7, plan.order.astype(float)).astype(int)
        inverse = np.ones(size) if is_supernodal else self._system(6, np.ones(size))
        roots = np.ravel(cholmod.diag(self._factor)) if is_supernodal else 1
        self.pivots = roots**2 / inverse
        self._scales = np.sqrt(abs(inverse))

    def solve(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        if is_transposed:
            return self._system(5, self._scales * vector)
        return self._scales * self._system(4, vector)

    def _system(self, number: int, vector: np.ndarray) -> np.ndarray:
        """In cvxopt's numbering, 4, 5 and 6 invert L, L' and D, and 7 permutes."""
        from cvxopt import cholmod, matrix

        cholmod.solve(self._factor, column := matrix(vector), sys=number)
        return np.ravel(column)


class CholeskyFactor:
    """The factor of a structure's matrix. It raises `ArithmeticError` if there is none.

    Constraints remove some directions from the white noise, and add to the determinant
    (Rue and Held, 2005, section 2.3.3). Without them the matrix may be singular. So its
    diagonal is doubled at one unknown of each, which a stretch of the noise undoes.
    """

    def __init__(self, structure: Structure, coefficients: np.ndarray) -> None:
        plan, library = Analysis(structure), _Cholmod if HAS_CHOLMOD else _SuperLU
        values, ties = plan.weights @ coefficients, structure.constraints
        anchors = ties.indices[ties.indptr[:-1]]
        places = plan.pattern.indptr[plan.places[anchors]]
        roots, values[places] = np.sqrt(values[places]), 2 * values[places]
        self._solver, self.num_bytes = library(plan, values), plan.num_bytes
        if not np.all(self._solver.pivots > 0):
            raise ArithmeticError
        self.log_determinant = np.log(self._solver.pivots).sum()
        self._stretch: tuple = ()
        if len(anchors):
            picks = roots[:, None] * (anchors[:, None] == np.arange(structure.size))
            rows = [self._solve(x, False) for x in np.vstack([ties.toarray(), picks])]
            basis, triangle = np.linalg.qr(np.transpose(rows))
            own, rest = np.s_[: len(anchors)], np.s_[len(anchors) :]
            turn, sizes, _ = np.linalg.svd(triangle[rest, rest])
            squares = np.append(triangle.diagonal()[own] ** 2, 1 - sizes**2)
            self.log_determinant += np.log(squares).sum()
            basis[:, rest] = basis[:, rest] @ turn
            self._stretch = basis, np.append(0 * sizes, squares[rest] ** -0.5)

    def forward(self, vector: np.ndarray) -> np.ndarray:
        return self._constrained(self._solve(vector, False))

    def backward(self, vector: np.ndarray) -> np.ndarray:
        return self._solve(self._constrained(vector), True)

    def _constrained(self, white: np.ndarray) -> np.ndarray:
        if not self._stretch:
            return white
        basis, factors = self._stretch
        return white + basis @ ((factors - 1) * (white @ basis))

    def _solve(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        result, order = np.empty(len(vector)), self._solver.order
        result[order] = self._solver.solve(vector[order], is_transposed)
        return result


def log_determinant(structure: Structure, coefficients: np.ndarray) -> float:
    """Return the log determinant of a structure's matrix.

    For a sum of two terms, it is a function of the ratio of their coefficients, and
    that function is tabulated.
    """
    if len(coefficients) != 2 or not np.all(coefficients > 0):
        return factor_of(structure, coefficients).log_determinant
    log_ratio, log_second = np.log([coefficients[0] / coefficients[1], coefficients[1]])
    table = _table(structure, round(log_ratio / 2))
    return table(log_ratio) + structure.rank * log_second


@functools.lru_cache(maxsize=256)
def _table(structure: Structure, cell: int) -> np.polynomial.Chebyshev:
    """Interpolate the log determinant over one interval of the log ratio.

    The function is analytic within pi of the real line, so the interpolant is exact to
    rounding.
    """
    exact = np.vectorize(
        lambda x: CholeskyFactor(structure, np.exp([x, 0])).log_determinant, [float]
    )
    return np.polynomial.Chebyshev.interpolate(exact, 15, [2 * cell - 1, 2 * cell + 1])


def factor_of(structure: Structure, coefficients: np.ndarray) -> CholeskyFactor:
    """Factorise, unless the factor is among the latest."""
    key = structure, coefficients.tobytes()
    with _lock:
        if key in _latest:
            _latest.move_to_end(key)
            return _latest[key]
    factor, room = CholeskyFactor(structure, coefficients), Analysis(structure).room
    with _lock:
        _latest[key] = factor
        while len(_latest) > 2 and (
            len(_latest) > _FOR_EACH_THREAD * threading.active_count()
            or sum(x.num_bytes for x in _latest.values()) > room
        ):
            _latest.popitem(last=False)
    return factor


def forget() -> None:
    """Free the factors and what they were made from, as when a run has ended."""
    with _lock:
        _latest.clear()
    Analysis.cache_clear()  # type: ignore[attr-defined]
