"""The matrix of a subproblem, equilibrated, for each kind of Jacobian.

With A = J + shift·B and the rows C of the term, a system holds S [[A, C'], [-C, 0]] S. The
positive diagonal S brings its rows to about length 1, which removes the user's units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array
from ..convex._kernel import Kernel, Slope
from ._factor import Solve, dense_lu, krylov, sparse_lu
from ._metric import Metric, length


def typical_gain(matrix: Any) -> float:
    """The root mean square of the singular values; an estimate for a ``LinearOperator``."""
    size = matrix.shape[0]
    if isinstance(matrix, LinearOperator):
        return length(matrix @ np.random.default_rng(0).choice([-1.0, 1.0], size)) / size**0.5
    entries = matrix.data if sparse.issparse(matrix) else matrix.ravel("K")
    return length(entries) / size**0.5 if entries.size else 0.0


def linear_system(matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float) -> System:
    """`floor` is the least gain that the scaling assumes, in case the matrix is nearly zero."""
    size, rows = term.size, 0 if term.rows is None else len(term.rows.bound)
    if isinstance(matrix, LinearOperator):
        return OperatorSystem(matrix, shift, metric, term, floor)
    if sparse.issparse(matrix) or rows > max(3 * size, 400):
        return SparseSystem(matrix, shift, metric, term, floor)
    return DenseSystem(matrix, shift, metric, term, floor)


class System(ABC):
    scale: Array
    matrix: Any

    def factor(self, slope: Slope, damping: float) -> Solve:
        """Solve with ``I - slope + slope @ (matrix + damping)``, the Newton matrix."""
        if not slope.is_diagonal:
            return self._factor_general(slope, damping)
        # Where the slope is 0 the row is one of the identity, so that unknown drops out.
        kept = slope.diagonal > 0
        weight = slope.diagonal[kept]
        solve_kept = self._factor_part(kept, (1 - weight) / weight + damping)
        if kept.all():
            return lambda rhs: solve_kept(rhs / weight)

        def solve(rhs: Array) -> Array:
            solution = np.where(kept, 0, rhs)
            solution[kept] = solve_kept(rhs[kept] / weight - (self.matrix @ solution)[kept])
            return solution

        return solve

    @abstractmethod
    def _factor_part(self, kept: Any, diagonal: Array) -> Solve:
        """Solve with a principal submatrix plus a diagonal."""

    def _factor_general(self, slope: Slope, damping: float) -> Solve:
        return krylov(lambda v: v + slope @ (self.matrix @ v + (damping - 1) * v), len(self.scale))


class DenseSystem(System):
    def __init__(self, matrix: Array, shift: float, metric: Metric, term: Kernel, floor: float):
        if metric.diagonal is None:
            matrix = np.asarray(matrix + shift * metric.matrix)
        else:
            matrix = matrix.copy()
            _add_to_diagonal(matrix, shift * metric.diagonal)
        gain = max(typical_gain(matrix), floor)
        matrix *= 1 / gain
        if term.rows is not None:
            rows = term.rows.matrix.toarray()
            matrix = np.block([[matrix, rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
        squares = matrix * matrix
        scale = _equilibrate(lambda v: squares @ v + v @ squares, len(matrix), term, floor / gain)
        matrix *= scale
        matrix *= scale[:, None]
        self.matrix, self.scale = matrix, _in_units(scale, gain, term)

    def _factor_part(self, kept: Any, diagonal: Array) -> Solve:
        part = self.matrix.copy() if kept.all() else self.matrix[kept].compress(kept, axis=1)
        return dense_lu(_add_to_diagonal(part, diagonal))

    def _factor_general(self, slope: Slope, damping: float) -> Solve:
        product = slope @ _add_to_diagonal(self.matrix.copy(), damping - 1)
        return dense_lu(_add_to_diagonal(product, 1.0))


class SparseSystem(System):
    def __init__(self, matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float):
        B = metric.matrix if metric.diagonal is None else sparse.diags_array(metric.diagonal)
        matrix = sparse.csr_array(matrix) + shift * sparse.csr_array(B)
        gain = max(typical_gain(matrix), floor)
        matrix.data /= gain
        if term.rows is not None:
            rows = term.rows.matrix
            matrix = sparse.block_array([[matrix, rows.T], [-rows, None]], format="csr")
        squares, size = matrix.power(2), matrix.shape[0]
        scale = _equilibrate(lambda v: squares @ v + squares.T @ v, size, term, floor / gain)
        matrix.data *= scale[matrix.indices] * np.repeat(scale, np.diff(matrix.indptr))
        self.matrix, self.scale = matrix, _in_units(scale, gain, term)

    def _factor_part(self, kept: Any, diagonal: Array) -> Solve:
        if not kept.any():
            return lambda rhs: rhs
        index = np.flatnonzero(kept)
        part = self.matrix if kept.all() else self.matrix[index][:, index]
        return sparse_lu(part + sparse.diags_array(diagonal))

    def _factor_general(self, slope: Slope, damping: float) -> Solve:
        if slope.actions:
            return super()._factor_general(slope, damping)
        size = len(self.scale)
        identity = sparse.eye_array(size, format="csr")
        excess = self.matrix + (damping - 1) * identity
        left, right = sparse.csc_array(slope.left), sparse.csc_array(slope.right)
        # A long column would fill a whole block, so it gets an unknown of its own instead.
        is_long = np.minimum(np.diff(left.indptr), np.diff(right.indptr)) > 30
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        stored = sparse.diags_array(slope.diagonal) + left[:, short] @ right[:, short].T
        core = identity + stored @ excess
        if not long.size:
            return sparse_lu(core)
        border = [right[:, long].T @ excess, -sparse.eye_array(long.size)]
        solve = sparse_lu(sparse.block_array([[core, left[:, long]], border]))
        return lambda rhs: solve(np.concatenate([rhs, np.zeros(long.size)]))[:size]


class OperatorSystem(System):
    def __init__(self, matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float):
        size = term.size
        gain = max(
            typical_gain(matrix) + shift * length(metric.apply(np.ones(size))) / size**0.5, floor
        )
        rows = sparse.csr_array((0, size)) if term.rows is None else term.rows.matrix
        columns = rows.T
        scale = np.concatenate([np.ones(size), (rows.power(2) @ np.ones(size)) ** -0.5])

        def times(u: Array) -> Array:
            h, multipliers = u[:size], (scale * u)[size:]
            product = (matrix @ h + shift * metric.apply(h)) / gain
            if not multipliers.size:
                return product
            return scale * np.concatenate([product + columns @ multipliers, -(rows @ h)])

        self.matrix = LinearOperator((len(scale), len(scale)), matvec=times, dtype=np.float64)
        self.scale = _in_units(scale, gain, term)

    def _factor_part(self, kept: Any, diagonal: Array) -> Solve:
        whole, balance = np.zeros(len(kept)), (1 + diagonal) ** -0.5

        def times(v: Array) -> Array:
            whole[kept] = part = balance * v
            return balance * ((self.matrix @ whole)[kept] + diagonal * part)

        solve = krylov(times, len(diagonal))
        return lambda rhs: balance * solve(balance * rhs) if rhs.size else rhs


def _add_to_diagonal(matrix: Array, values: Array | float) -> Array:
    np.einsum("ii->i", matrix)[...] += values
    return matrix


def _equilibrate(sums: Callable[[Array], Array], size: int, term: Kernel, floor: float) -> Array:
    """Sinkhorn's iteration on the squared entries. `sums` adds up a row and its column."""
    step = np.ones(size)
    for _ in range(5):
        step = np.sqrt(step / (sums(step) / 2 + (floor * floor + 1e-60) * step))
        step[: term.size] = term.tie(step[: term.size])
    return np.sqrt(step)


def _in_units(scale: Array, gain: float, term: Kernel) -> Array:
    """The scaling of the original matrix, from that of the one with A divided by `gain`."""
    return np.concatenate([scale[: term.size] / gain**0.5, scale[term.size :] * gain**0.5])
