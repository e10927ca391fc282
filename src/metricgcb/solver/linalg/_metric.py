"""The norm of the paper's B, on flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._arrays import Array


class Metric:
    """`matrix` is None for the identity. `diagonal` is None unless B is diagonal."""

    def __init__(self, matrix: Any, size: int) -> None:
        self.matrix = matrix
        weights = np.ones(size) if matrix is None else matrix.diagonal()
        self.diagonal: Array | None = weights
        self._solve: Callable[[Array], Array] = lambda g: g / weights
        if sparse.issparse(matrix) and matrix.count_nonzero() > size:
            self.diagonal, self._solve = None, splu(sparse.csc_matrix(matrix)).solve
        elif isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) > size:
            factor = linalg.cho_factor(matrix)
            self.diagonal, self._solve = None, partial(linalg.cho_solve, factor, check_finite=False)

    @classmethod
    def weighted(cls, weights: Array) -> Metric:
        return cls(sparse.diags_array(weights), len(weights))

    def apply(self, h: Array) -> Array:
        return self.matrix @ h if self.diagonal is None else self.diagonal * h

    def solve(self, g: Array) -> Array:
        return self._solve(g)

    def norm(self, h: Array) -> float:
        return length(h) if self.matrix is None else _root_of_form(h, self.apply)

    def dual_norm(self, g: Array) -> float:
        return length(g) if self.matrix is None else _root_of_form(g, self.solve)


def length(v: Array) -> float:
    """The Euclidean norm, safe from overflow and underflow. It is infinite if `v` holds NaN."""
    square = float(v.dot(v))
    return math.sqrt(square) if 1e-280 < square < 1e280 else _root_of_form(v, lambda u: u)


def _root_of_form(v: Array, form: Callable[[Array], Array]) -> float:
    largest = float(np.abs(v).max())
    if not 0 < largest < math.inf:
        return 0.0 if largest == 0 else math.inf
    unit = v / largest
    return largest * math.sqrt(abs(unit @ form(unit)))
