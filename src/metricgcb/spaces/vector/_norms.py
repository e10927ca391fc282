"""Norms on rows of numbers, each with the way to bring a row inside one of its balls."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, frozen_copy, real_array
from .._numerics import CONSTRAINT_TOLERANCE, TINY, dot, largest, length, max_abs

_MOST_SIDES_TO_ENUMERATE = 12


class Norm(ABC):
    passes_on_nan = False  # whether a vector that is not finite has a norm that is not finite

    @abstractmethod
    def __call__(self, v: Array) -> Array:
        """The norm along the last axis."""

    def shorten(self, v: Array, radius: Array | float) -> Array:
        """Each row brought to a norm of at most `radius`, a number or one for each row."""
        return v * (radius / np.maximum(self(v), np.maximum(radius, TINY)))[:, None]

    def of_rounding(self, v: Array) -> Array:
        """About the norm of a vector whose entries are as large as those of `v`, of any sign."""
        return self(v)

    def box_diameter(self, sides: Array) -> float:
        """The longest diagonal of a box, or a bound on it where there are too many."""
        if len(sides) > _MOST_SIDES_TO_ENUMERATE:
            return self._diagonal_bound(sides)
        signs = np.array(list(itertools.product([1.0], *[[1.0, -1.0]] * (len(sides) - 1))))
        return float(self(signs * sides).max())

    def _diagonal_bound(self, sides: Array) -> float:
        return float(self(sides))


class PNorm(Norm):
    passes_on_nan = True

    def __init__(self, order: float) -> None:
        self.order = order

    def __call__(self, v: Array) -> Array:
        if self.order == 2:
            return length(v)
        if self.order == 1:
            return np.einsum("...i->...", np.abs(v))
        if self.order == np.inf:
            return max_abs(v)
        scale = largest(v)
        with np.errstate(under="ignore"):
            powers = (np.abs(v) / scale[..., None]) ** self.order
        return scale * powers.sum(axis=-1) ** (1 / self.order)

    def shorten(self, v: Array, radius: Array | float) -> Array:
        limit = np.reshape(radius, (-1, 1))
        if self.order == np.inf:
            return np.minimum(np.maximum(v, -limit), limit)
        if self.order == 1:
            size = np.abs(v)
            excess = np.cumsum(np.sort(size, axis=1)[:, ::-1], axis=1) - limit
            level = (excess / np.arange(1, v.shape[1] + 1)).max(axis=1, keepdims=True, initial=0)
            v = np.copysign(np.maximum(size - level, 0), v)
        # After a projection, this removes only its rounding error.
        return super().shorten(v, radius)

    def box_diameter(self, sides: Array) -> float:
        return float(self(sides))


class SingularValueNorm(Norm):
    """A p-norm of the singular values of a flattened matrix."""

    def __init__(self, shape: tuple[int, ...], order: float) -> None:
        self.shape, self.of_values = shape, PNorm(order)

    def __call__(self, v: Array) -> Array:
        matrices = v.reshape(v.shape[:-1] + self.shape)
        return self.of_values(
            np.asarray(np.linalg.svd(matrices, compute_uv=False), dtype=np.float64)
        )

    def shorten(self, v: Array, radius: Array | float) -> Array:
        left, values, right = np.linalg.svd(v.reshape(-1, *self.shape), full_matrices=False)
        projected = left * self.of_values.shorten(values, radius)[:, None] @ right
        return np.where((self.of_values(values) > radius)[:, None], projected.reshape(v.shape), v)

    def of_rounding(self, v: Array) -> Array:
        return length(v) * min(self.shape) ** (0.5 / self.of_values.order)

    def _diagonal_bound(self, sides: Array) -> float:
        return float(self(sides) if self.of_values.order == np.inf else self.of_rounding(sides))


class UserNorm(Norm):
    def __init__(self, function: Callable[[Array], ArrayLike], shape: tuple[int, ...]) -> None:
        if not callable(function):
            raise ValueError(f"norm must be a function, but got {function!r}. Did you mean ord=?")
        self.function, self.shape = function, shape
        size = int(np.prod(shape))
        # The number of probes differs from every axis, so a reduction over a wrong one shows.
        probes = np.random.default_rng(0).normal(size=(max((2, *shape)) + 1, size))
        self._batched = self._takes_batches(probes[:64] if size > 64 else probes)
        values = self(probes[:3])
        if not (values > 0).all() or not np.allclose(self(-2 * probes[:3]), 2 * values, rtol=1e-6):
            raise ValueError(
                "norm is not a norm: it must be positive away from 0, with "
                "norm(c * v) = abs(c) * norm(v)."
            )
        self._of_axes = np.array([self(np.eye(1, size, i)[0]) for i in range(size)])

    def _takes_batches(self, probes: Array) -> bool:
        points = probes.reshape(-1, *self.shape)
        try:
            together = np.asarray(self.function(points), dtype=np.float64)
        except (TypeError, ValueError, IndexError):
            return False
        if together.shape != (len(points),):
            return False
        try:
            return bool(np.isclose(np.ravel(self.function(points[:1]))[0], together[0]))
        except (TypeError, ValueError, IndexError):
            return False

    def __call__(self, v: Array) -> Array:
        points = v.reshape(-1, *self.shape)
        found: Any = self.function(points) if self._batched else [self.function(p) for p in points]
        values = real_array(found, "the result of norm")
        if values.shape != (len(points),):
            raise ValueError(f"norm must return one number for each point of shape {self.shape}.")
        if not (values >= 0).all():
            bad = int(np.argmin(values >= 0))
            raise ValueError(
                f"norm returned {values[bad]} for {points[bad]}; a norm is at least 0."
            )
        return values.reshape(v.shape[:-1])

    def of_rounding(self, v: Array) -> Array:
        return np.maximum(self(v), length(v * self._of_axes))

    def _diagonal_bound(self, sides: Array) -> float:
        return float(sides @ self._of_axes)


class WeightedNorm(Norm):
    """sqrt(<Bv, v>) for a positive definite matrix B."""

    matrix: Any

    @abstractmethod
    def orthonormal_steps(self, v: Array) -> Array:
        """The vectors whose coordinates in an orthonormal basis are the rows of `v`."""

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
        self._inverse_factor: Array | None = None

    def __call__(self, v: Array) -> Array:
        return length(v @ self._factor)

    def orthonormal_steps(self, v: Array) -> Array:
        if self._inverse_factor is None:
            self._inverse_factor = np.asarray(np.linalg.inv(self._factor.T).T, dtype=np.float64)
        return v @ self._inverse_factor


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


def _check_pivots(pivots: Array, diagonal: Array) -> None:
    if not (pivots > 2 * np.sqrt(len(pivots)) * np.spacing(diagonal)).all():
        raise ValueError(_NOT_DEFINITE)
