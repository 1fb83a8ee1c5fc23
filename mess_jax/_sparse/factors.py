"""Cholesky factors by CHOLMOD or SuperLU, with a cache of the most recent ones.

With Q = L L', `forward` applies L^-1 and `backward` its transpose. Both take and give
vectors in the unknowns' own order, so that the two libraries agree to rounding.
"""

import collections
import functools
import threading
import weakref

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu, spsolve_triangular

from mess_jax._sparse.analysis import HAS_CHOLMOD, WITHOUT_PIVOTING, Analysis
from mess_jax._sparse.structure import Structure

# For each structure, the cache keeps this many factors for each thread that runs a
# chain: one for the chain's state, and one for its proposal.
_FOR_EACH_THREAD = 2
# CHOLMOD's supernodal method is faster if the columns of the factor have more than this
# many entries on average.
_SUPERNODAL = 25
_latest: collections.OrderedDict[tuple[Structure, bytes], "CholeskyFactor"] = (
    collections.OrderedDict()
)
_lock = threading.Lock()


def _lu_without_pivoting(matrix: scipy.sparse.csc_array) -> SuperLU:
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
    """A factorisation L D L' by SciPy's SuperLU. `pivots` is the diagonal of D.

    L is kept as a sparse array. SciPy's own factor object would leak all its memory if
    it were dropped on another thread than the one that made it.
    """

    def __init__(self, plan: Analysis, values: np.ndarray) -> None:
        lower = plan.pattern.copy()
        lower.data = values
        whole = (lower + scipy.sparse.tril(lower, -1).T).tocsc()
        found = _lu_without_pivoting(whole)
        self.pivots = found.U.diagonal() * np.all(found.perm_r == found.perm_c)
        self.order = plan.order[np.argsort(found.perm_c)]
        self._unit, self._scales = found.L, abs(self.pivots) ** -0.5
        # Put L in canonical form now, since several threads may later solve with it.
        self._unit.sum_duplicates()

    def solve(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        # Allowing SciPy to overwrite the matrix saves a copy of it.
        options = {"unit_diagonal": True, "overwrite_A": True}
        if is_transposed:
            scaled = self._scales * vector
            return spsolve_triangular(self._unit.T, scaled, lower=False, **options)
        return self._scales * spsolve_triangular(self._unit, vector, **options)


class _Cholmod:
    """A factorisation by CHOLMOD, through cvxopt.

    CHOLMOD's supernodal method gives L L'. A very sparse factor is instead computed as
    L D L'.
    """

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
        """Solve the system that has this number in cvxopt's `cholmod.solve`.

        Numbers 4, 5 and 6 invert L, L' and D, and 7 applies the permutation.
        """
        from cvxopt import cholmod, matrix

        cholmod.solve(self._factor, column := matrix(vector), sys=number)
        return np.ravel(column)


class CholeskyFactor:
    """The Cholesky factor of a structure's matrix at the given coefficients.

    The constructor raises `ArithmeticError` if the matrix is not positive definite.

    Linear constraints remove some directions from the white noise, and add a term to
    the log determinant (Rue and Held, 2005, section 2.3.3). The matrix may be singular
    without its constraints. So one diagonal entry is doubled for each constraint, at
    the unknown that it weighs most, and the white noise is stretched to undo that.
    """

    def __init__(self, structure: Structure, coefficients: np.ndarray) -> None:
        plan, library = Analysis(structure), _Cholmod if HAS_CHOLMOD else _SuperLU
        values = plan.weights @ structure.expanded(coefficients)
        ties, anchors = structure.constraints, plan.anchors
        places = plan.pattern.indptr[plan.places[anchors]]
        roots, values[places] = np.sqrt(values[places]), 2 * values[places]
        self._solver, self.num_bytes = library(plan, values), plan.num_bytes
        if not np.all(self._solver.pivots > 0):
            raise ArithmeticError
        self.log_determinant = np.log(self._solver.pivots).sum()
        self._stretch: tuple[np.ndarray, ...] = ()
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

    For a sum of two terms with positive coefficients, a common scale can be taken out.
    The rest depends only on the ratio of the coefficients, and is interpolated.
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
    """Return the factor at these coefficients, from the cache if it is there."""
    key = structure, coefficients.tobytes()
    with _lock:
        if key in _latest:
            _latest.move_to_end(key)
            return _latest[key]
    factor, room = CholeskyFactor(structure, coefficients), Analysis(structure).room
    # The thread that called `sample` runs no chain, so it is not counted.
    most = _FOR_EACH_THREAD * max(threading.active_count() - 1, 2)
    with _lock:
        _latest[key] = factor
        for old in [x for x in _latest if x[0] == structure][:-most]:
            del _latest[old]
        while len(_latest) > 2 and sum(x.num_bytes for x in _latest.values()) > room:
            _latest.popitem(last=False)
    return factor


def forget() -> None:
    """Free the cached factors and analyses, as when a run has ended."""
    with _lock:
        _latest.clear()
    _table.cache_clear()
    Analysis.cache_clear()  # type: ignore[attr-defined]
