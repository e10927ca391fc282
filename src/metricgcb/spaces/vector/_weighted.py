"""The norms of inner products, from a dense or a sparse matrix."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, frozen_copy, real_array
from .._numerics import CONSTRAINT_TOLERANCE, dot, largest, length
from .._vector_norms import Norm


class WeightedNorm(Norm):
    """sqrt(<Bv, v>) for a positive definite matrix B."""

    matrix: Any
    euclidean = True

    @abstractmethod
    def orthonormal_steps(self, v: Array) -> Array:
        """The vectors whose coordinates in an orthonormal basis are the rows of `v`."""

    @abstractmethod
    def to_orthonormal(self, cotangent: Array) -> Array:
        """The transpose of that map."""

    def _gradient(self, v: Array) -> Array:
        return (self.matrix @ v.T).T

    def of_axes(self, size: int) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def of_rounding(self, v: Array) -> Array:
        return length(v * np.sqrt(self.matrix.diagonal()))

    def _diagonal_bound(self, sides: Array) -> float:
        scale = largest(sides)
        return float(scale * np.sqrt((sides / scale) @ (abs(self.matrix) @ (sides / scale))))

    def _check_entries(self, matrix: Any, entries: Array, size: int) -> None:
        if matrix.shape != (size, size):
            raise ValueError(
                f"B has shape {matrix.shape}, but must have shape {(size, size)}: it acts on "
                "flattened points. For weights w, pass np.diag(w)."
            )
        if not np.isfinite(entries).all():
            raise ValueError("B is not finite (it holds NaN or infinity).")
        if not (matrix.diagonal() > 0).all():
            raise ValueError(_NOT_DEFINITE)
        unit = 1 / np.sqrt(matrix.diagonal())
        rows, columns = (skew := matrix - matrix.T).nonzero()
        if len(rows) and (abs(skew[rows, columns]) * unit[rows] * unit[columns]).max() > (
            CONSTRAINT_TOLERANCE
        ):
            raise ValueError("B is not symmetric. If that is intended, pass (B + B.T) / 2.")


_NOT_DEFINITE = "B is not positive definite, so it defines no norm."


class DenseWeightedNorm(WeightedNorm):
    def __init__(self, matrix: ArrayLike, size: int) -> None:
        entries = real_array(matrix, "B")
        self._check_entries(entries, entries, size)
        self.matrix = frozen_copy(entries / 2 + entries.T / 2)
        try:
            self._factor = np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:
            raise ValueError(_NOT_DEFINITE) from None
        _check_pivots(self._factor.diagonal() ** 2, self.matrix.diagonal())

    def __call__(self, v: Array) -> Array:
        return length(v @ self._factor)

    def orthonormal_steps(self, v: Array) -> Array:
        return v @ self._inverse_factor

    def to_orthonormal(self, cotangent: Array) -> Array:
        return cotangent @ self._inverse_factor.T

    @cached_property
    def _inverse_factor(self) -> Array:
        return np.asarray(np.linalg.inv(self._factor.T).T, dtype=np.float64)


class SparseWeightedNorm(WeightedNorm):
    def __init__(self, matrix: Any, size: int) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = sparse.csr_array(matrix)
        self._check_entries(matrix, real_array(matrix.data, "B"), size)
        matrix = matrix.astype(np.float64)
        self.matrix = sparse.csr_array(matrix / 2 + matrix.T / 2)
        try:
            # With pivots kept on the diagonal, LU is the LDL' factorisation.
            lu = splu(
                sparse.csc_matrix(self.matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise ValueError(_NOT_DEFINITE) from None
        if not np.array_equal(lu.perm_r, lu.perm_c):
            raise ValueError(_NOT_DEFINITE)
        self._order, upper = lu.perm_c.copy(), lu.U
        _check_pivots(upper.diagonal()[self._order], self.matrix.diagonal())
        self._factor = sparse.csr_matrix(sparse.diags(upper.diagonal() ** -0.5) @ upper)

    def __call__(self, v: Array) -> Array:
        rows = v.reshape(-1, v.shape[-1])
        scale = largest(rows)
        rows = rows / scale[:, None]
        squares = np.maximum(dot(rows, (self.matrix @ rows.T).T), 0)
        return (scale * np.sqrt(squares)).reshape(v.shape[:-1])

    def orthonormal_steps(self, v: Array) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        if not len(v):
            return v
        return spsolve_triangular(self._factor, v.T, lower=False)[self._order].T

    def to_orthonormal(self, cotangent: Array) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        if not len(cotangent):
            return cotangent
        return spsolve_triangular(self._factor.T.tocsr(), cotangent.T[np.argsort(self._order)]).T


def _check_pivots(pivots: Array, diagonal: Array) -> None:
    if not (pivots > 2 * np.sqrt(len(pivots)) * np.spacing(diagonal)).all():
        raise ValueError(_NOT_DEFINITE)
