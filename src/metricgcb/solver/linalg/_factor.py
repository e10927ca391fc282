"""Solvers for one square linear system: dense LU, sparse LU and a Krylov method.

Each returns a function of the right-hand side. None raises on a singular matrix: its solutions
are then not finite, which every caller treats as a failed step.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs, sgetrf, sgetrs
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, splu

from ..._arrays import Array, IntArray
from ...convex.kernel._slope import Sparse
from ._metric import length

Solve = Callable[[Array], Array]


class Scratch:
    """Memory that is lent again and again, so only the latest array or factorisation is valid."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def array(self, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if size > self._memory.size:
            self._memory = np.empty(size)
        return self._memory[:size].reshape(shape)


def dense_lu(matrix: Array) -> Solve:
    """Overwrites `matrix`."""
    # LAPACK reads a C-ordered matrix as its transpose, which saves a copy.
    factor, solve = (dgetrf, dgetrs) if matrix.dtype == np.float64 else (sgetrf, sgetrs)
    lu, pivots, _ = factor(matrix.T, overwrite_a=True)
    return lambda rhs: solve(lu, pivots, rhs, trans=1)[0]


def sparse_lu(matrix: Sparse) -> Solve:
    matrix = sparse.csr_array(matrix)
    size = matrix.shape[0]
    entries = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    border = entries > max(10 * size**0.5, 20 * np.median(entries))
    if 0 < border.sum() <= 50:
        return _bordered(matrix, np.flatnonzero(~border), np.flatnonzero(border))
    return _superlu(matrix)


def _superlu(matrix: Sparse) -> Solve:
    # The arrays of a CSR matrix are those of its transpose in CSC.
    index = [np.asarray(part, dtype=np.intc) for part in (matrix.indices, matrix.indptr)]
    transpose = sparse.csc_matrix((matrix.data, *index), shape=matrix.shape)
    try:
        # A monotone matrix can be factored on its diagonal, which halves the fill or better.
        options = {"diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
        # Narrow panels are a third quicker on the small supernodes of a very sparse matrix.
        narrow = matrix.nnz < 20 * matrix.shape[0]
        lu = splu(transpose, "MMD_AT_PLUS_A", panel_size=2 if narrow else 8, relax=1, **options)
    except RuntimeError:
        return lambda rhs: np.full_like(rhs, np.nan)
    return lambda rhs: lu.solve(rhs, "T")


def _bordered(matrix: Sparse, inner: IntArray, border: IntArray) -> Solve:
    """Eliminate a few full rows and columns last: they would make the ordering quadratic."""
    top, bottom = matrix[inner], matrix[border]
    solve_inner, left = _superlu(top[:, inner]), bottom[:, inner]
    coupling = solve_inner(top[:, border].toarray())
    solve_border = dense_lu(bottom[:, border].toarray() - left @ coupling)

    def eliminate(rhs: Array) -> Array:
        partial, solution = solve_inner(rhs[inner]), np.empty_like(rhs)
        solution[border] = solve_border(rhs[border] - left @ partial)
        solution[inner] = partial - coupling @ solution[border]
        return solution

    def solve(rhs: Array) -> Array:
        solution = eliminate(rhs)
        return solution + eliminate(rhs - matrix @ solution)

    return solve


def krylov(times: Solve, size: int) -> Solve:
    """BiCGSTAB, whose iterations are cheap; once that fails, GCROT(m, k), which seldom does."""
    operator = LinearOperator((size, size), matvec=times, dtype=np.float64)
    inner = int(min(size, 150, max(20, 2e7 / size)))
    recycled: list[tuple[Array, Array]] = []
    cheap = size > inner

    def solve(rhs: Array) -> Array:
        nonlocal cheap
        scale = length(rhs)
        if not 0 < scale < np.inf:
            return rhs
        unit, tolerances = rhs / scale, {"rtol": 1e-4, "atol": 0}
        if cheap:
            solution = bicgstab(operator, unit, maxiter=int(10 * size**0.5), **tolerances)[0]
            if cheap := length(times(solution) - unit) <= 10 * tolerances["rtol"]:
                return scale * solution
        try:
            found = gcrotmk(operator, unit, maxiter=30, m=inner, k=20, CU=recycled, **tolerances)
        except (ValueError, RuntimeError, np.linalg.LinAlgError):
            return np.full_like(rhs, np.nan)
        return scale * found[0]

    return solve
