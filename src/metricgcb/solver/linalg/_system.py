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

from ..._arrays import Array, BoolArray
from ...convex.factor._lu import Solve, dense_lu, sparse_lu
from ...convex.kernel._kernel import Kernel
from ...convex.kernel._slope import Slope
from ._factor import Scratch, krylov
from ._metric import Metric, length

_SINGLE_FROM = 150  # unknowns

Pencil = tuple[float, float]  # (a, b) stands for a·matrix + b·I


def typical_gain(matrix: Any) -> float:
    """The root mean square of the singular values; an estimate for a ``LinearOperator``."""
    size = matrix.shape[0]
    if isinstance(matrix, LinearOperator):
        return length(matrix @ np.random.default_rng(0).choice([-1.0, 1.0], size)) / size**0.5
    entries = matrix.data if sparse.issparse(matrix) else matrix.ravel("K")
    return length(entries) / size**0.5 if entries.size else 0.0


def least_gain(x: Array, value: Array) -> float:
    """The gain to assume where the Jacobian is nearly zero, as in a linear programme."""
    return 1e-3 * length(value) / (length(x) or np.inf)


def coordinate_gains(matrix: Any, term: Kernel, floor: float) -> Array:
    """How strongly the matrix acts on each coordinate, relative to its typical gain."""
    if isinstance(matrix, LinearOperator):
        return np.ones(term.size)
    gain = max(typical_gain(matrix), floor)
    squares = (matrix / gain) ** 2
    return _equilibrate(lambda v: squares @ v + v @ squares, term.size, term, 1e-10, 12) ** -2


def linear_system(
    matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float, scratch: Scratch
) -> System:
    """`floor` is the least gain that the scaling assumes, in case the matrix is nearly zero."""
    size, rows = term.size, 0 if term.rows is None else len(term.rows.bound)
    if isinstance(matrix, LinearOperator):
        return OperatorSystem(matrix, shift, metric, term, floor)
    if sparse.issparse(matrix) or rows > max(3 * size, 400):
        return SparseSystem(matrix, shift, metric, term, floor)
    return DenseSystem(matrix, shift, metric, term, floor, scratch)


class System(ABC):
    scale: Array

    def __init__(self, term: Kernel) -> None:
        # Added to the diagonal of what is factored, since active constraints can be redundant.
        self._damping = 1e-15 if term.free else 1e-11

    @abstractmethod
    def __matmul__(self, u: Array) -> Array: ...

    def factor(self, slope: Slope, rough: bool = False) -> Solve:
        """Solve with ``I - slope + slope @ matrix``; if `rough`, a few digits are enough."""
        if not slope.is_diagonal:
            return self._factor_general(slope, (0, 1), (1, self._damping - 1))
        # Where the slope is 0 the row is one of the identity, so that unknown drops out.
        kept = slope.diagonal > 0
        weight = slope.diagonal[kept]
        if not weight.size:
            return lambda rhs: rhs
        factor_part = self._factor_part_roughly if rough else self._factor_part
        solve_kept = factor_part(kept, (1 - weight) / weight + self._damping)
        if weight.size == kept.size:
            return lambda rhs: solve_kept(rhs / weight)

        def solve(rhs: Array) -> Array:
            solution = np.where(kept, 0, rhs)
            solution[kept] = solve_kept(rhs[kept] / weight - (self @ solution)[kept])
            return solution

        return solve

    def factor_envelope(self, slope: Slope, pull: float, step: float) -> Solve:
        """Solve with ``matrix + pull + (I - slope) / step``."""
        if not slope.is_diagonal:
            return self._factor_general(slope, (1, pull + 1 / step), (0, -1 / step))
        everything = np.ones(len(self.scale), dtype=bool)
        return self._factor_part(everything, pull + (1 - slope.diagonal) / step)

    @abstractmethod
    def _factor_part(self, kept: BoolArray, diagonal: Array) -> Solve:
        """Solve with a principal submatrix plus a diagonal."""

    def _factor_part_roughly(self, kept: BoolArray, diagonal: Array) -> Solve:
        return self._factor_part(kept, diagonal)

    def _factor_general(self, slope: Slope, base: Pencil, factor: Pencil) -> Solve:
        """Solve with ``base + slope @ factor``."""

        def times(v: Array) -> Array:
            product = self @ v
            return base[0] * product + base[1] * v + slope @ (factor[0] * product + factor[1] * v)

        return krylov(times, len(self.scale))


class DenseSystem(System):
    """Holds the Jacobian itself: on a large one, every copy costs a good part of an LU."""

    def __init__(
        self,
        matrix: Array,
        shift: float,
        metric: Metric,
        term: Kernel,
        floor: float,
        scratch: Scratch,
    ) -> None:
        super().__init__(term)
        if metric.diagonal is None:
            matrix, added = np.asarray(matrix + shift * metric.matrix), np.zeros(term.size)
        else:
            added = shift * metric.diagonal
        gain = max(typical_gain(matrix), length(added) / term.size**0.5, floor)
        if term.rows is not None:
            rows = gain * term.rows.matrix.toarray()
            matrix = np.block([[matrix, rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
            added = np.concatenate([added, np.zeros(len(rows))])
        scale = _equilibrate_dense(matrix, added, gain, term, floor, scratch)
        self.scale, self._scratch = _in_units(scale, gain, term), scratch
        self._matrix, self._factors = matrix, scale / gain**0.5
        self._added = added * self._factors * self._factors
        self._try_single = len(matrix) >= _SINGLE_FROM

    def __matmul__(self, u: Array) -> Array:
        return self._factors * (self._matrix.dot(self._factors * u)) + self._added * u

    def _factor_part(self, kept: BoolArray, diagonal: Array) -> Solve:
        part = self._matrix
        if len(diagonal) < len(kept):
            index = np.flatnonzero(kept)
            rows = part.take(index, 0, self._scratch.array((len(index), len(kept))), "clip")
            part = rows.take(index, 1)
        factors = self._factors[kept]
        part = np.multiply(part, factors, out=self._scratch.array(part.shape))
        # The pivots are chosen within rows, so scaling those too would change nothing.
        solve = dense_lu(_add_to_diagonal(part, (self._added[kept] + diagonal) / factors))
        return lambda rhs: solve(rhs / factors)

    def _factor_part_roughly(self, kept: BoolArray, diagonal: Array) -> Solve:
        """In single precision, which takes half the time, for as long as that is good enough."""
        balance = (1 + diagonal) ** -0.5
        factors = self._factors[kept] * balance
        if not (self._try_single and kept.all() and 1e-8 < factors.min() <= factors.max() < 1e8):
            return self._factor_part(kept, diagonal)
        single = self._scratch.array(self._matrix.shape).view(np.float32)
        single = single.reshape(2, *self._matrix.shape)[0]
        np.copyto(single, self._matrix, "same_kind")
        single *= factors.astype(np.float32)
        solve = dense_lu(_add_to_diagonal(single, (self._added + diagonal) * balance**2 / factors))

        def rough(rhs: Array) -> Array:
            rhs = rhs / self._factors
            size = length(rhs) or 1.0
            return size * balance * solve((rhs / size).astype(np.float32))

        probe = np.cos(np.arange(len(kept)) ** 2.0)  # as good as random, and quicker
        found = rough(probe / balance)
        if length(balance * (self @ found + diagonal * found) - probe) < 1e-3 * length(probe):
            return rough
        self._try_single = False
        return self._factor_part(kept, diagonal)

    def _factor_general(self, slope: Slope, base: Pencil, factor: Pencil) -> Solve:
        matrix = _add_to_diagonal(
            self._matrix * self._factors * self._factors[:, None], self._added
        )
        first, second = (_add_to_diagonal(a * matrix, b) for a, b in (base, factor))
        return dense_lu(first + slope @ second)


class SparseSystem(System):
    def __init__(self, matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float):
        super().__init__(term)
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

    def __matmul__(self, u: Array) -> Array:
        return self.matrix @ u

    def _factor_part(self, kept: BoolArray, diagonal: Array) -> Solve:
        index = np.flatnonzero(kept)
        part = self.matrix if kept.all() else self.matrix[index][:, index]
        return sparse_lu(part + sparse.diags_array(diagonal))

    def _factor_general(self, slope: Slope, base: Pencil, factor: Pencil) -> Solve:
        if slope.actions:
            return super()._factor_general(slope, base, factor)
        size = len(self.scale)
        identity = sparse.eye_array(size, format="csr")
        first, excess = (
            self.matrix + b * identity if a else b * identity for a, b in (base, factor)
        )
        left, right = sparse.csc_array(slope.left), sparse.csc_array(slope.right)
        # A long column would fill a whole block, so it gets an unknown of its own instead.
        is_long = np.minimum(np.diff(left.indptr), np.diff(right.indptr)) > 30
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        stored = sparse.diags_array(slope.diagonal) + left[:, short] @ right[:, short].T
        core = first + stored @ excess
        if not long.size:
            return sparse_lu(core)
        border = [right[:, long].T @ excess, -sparse.eye_array(long.size)]
        solve = sparse_lu(sparse.block_array([[core, left[:, long]], border]))
        return lambda rhs: solve(np.concatenate([rhs, np.zeros(long.size)]))[:size]


class OperatorSystem(System):
    def __init__(self, matrix: Any, shift: float, metric: Metric, term: Kernel, floor: float):
        super().__init__(term)
        ones = np.ones(term.size)
        gain = max(typical_gain(matrix), shift * length(metric.apply(ones)) / length(ones), floor)
        self._matrix, self._shift, self._metric, self._size = matrix, shift, metric, term.size
        self._rows = sparse.csr_array((0, term.size)) if term.rows is None else term.rows.matrix
        self._columns = self._rows.T
        scale = np.concatenate([ones, (self._rows.power(2) @ ones) ** -0.5])
        self.scale = _in_units(scale, gain, term)

    def __matmul__(self, u: Array) -> Array:
        h, multipliers = np.split(self.scale * u, [self._size])
        product = self._matrix @ h + self._shift * self._metric.apply(h)
        if multipliers.size:
            product = np.concatenate([product + self._columns @ multipliers, -(self._rows @ h)])
        return self.scale * product

    def _factor_part(self, kept: BoolArray, diagonal: Array) -> Solve:
        whole, balance = np.zeros(len(kept)), (1 + diagonal) ** -0.5

        def times(v: Array) -> Array:
            whole[kept] = part = balance * v
            return balance * ((self @ whole)[kept] + diagonal * part)

        solve = krylov(times, len(diagonal))
        return lambda rhs: balance * solve(balance * rhs)


def _add_to_diagonal(matrix: Array, values: Array | float) -> Array:
    matrix.ravel("K")[:: len(matrix) + 1] += values  # a view: every matrix here is contiguous
    return matrix


def _equilibrate(
    sums: Callable[[Array], Array], size: int, term: Kernel, floor: float, rounds: int = 5
) -> Array:
    """Sinkhorn's iteration on the squared entries. `sums` adds up a row and its column."""
    step = np.ones(size)
    for _ in range(rounds):
        weights = step * (sums(step) / 2 + (floor * floor + 1e-60) * step)
        step /= np.sqrt(weights)
        step[: term.size] = term.tie(step[: term.size])
        if 0.25 < weights.min() <= weights.max() < 4:
            break
    return np.sqrt(step)


def _equilibrate_dense(
    matrix: Array, added: Array, gain: float, term: Kernel, floor: float, scratch: Scratch
) -> Array:
    rows = np.einsum("ij,ij->i", matrix, matrix) / gain / gain
    if len(matrix) == term.size and 0.1 < rows.min() <= rows.max() < 30:
        return np.sqrt(term.tie(rows**-0.5))  # nearly level already, which saves several passes
    squares = np.multiply(matrix, 1 / gain, out=scratch.array(matrix.shape))
    np.square(_add_to_diagonal(squares, added / gain), out=squares)
    return _equilibrate(lambda v: squares @ v + v @ squares, len(matrix), term, floor / gain)


def _in_units(scale: Array, gain: float, term: Kernel) -> Array:
    """The scaling of the original matrix, from that of the one with A divided by `gain`."""
    return np.concatenate([scale[: term.size] / gain**0.5, scale[term.size :] * gain**0.5])
