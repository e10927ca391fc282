"""What a factorisation would cost, told from the pattern of a matrix, and whether it pays.

How many products an iterative method needs cannot be predicted, so it is tried first, and given
up once it has cost as much as factoring would. That takes at most twice the time of the better
choice (the ski-rental rule), as far as the prediction holds. Costs are in the seconds of a nominal
core, and not measured, so that a run does not depend on the load of the machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from .._arrays import BoolArray, IntArray
from .._deadline import check_time, seconds_left
from ._interruptible import interruptibly
from ._lu import LONG_SPARSE, full_lines
from ._vectors import Sparse

LARGEST_DENSE = 12_000  # rows of a square matrix; a copy of it takes 1.2 GB

# LAPACK does about ten times the flops a second of a sparse solver, so it wins once the factors
# hold a full block of a tenth of the flops.
_CORE = 0.1 ** (1 / 3)
_SMALL = 200  # rows, below which either way costs little
_THIN = 7  # entries a row, with which even a random pattern leaves a smaller core
_THICK = 0.1  # the share of entries from which even a band gains little by being sparse

# Nominal seconds.
_DENSE_FLOP, _SPARSE_FLOP = 4e-11, 4e-10
_ENTRY = 1e-9  # of a product
_ROW, _CALL = 6e-9, 2e-5  # of the vector work round a product: for each row, and for Python
_FACTOR_ENTRY = 1.5e-7  # of sparse factors: the ordering and the bookkeeping
_ORDERING = 400  # products: an ordering, and the count of its fill
_ORDERING_FLOP = 1e-11  # what a minimum-degree ordering adds for each flop of the factorisation
_FAILURE = 30  # products that led nowhere count this many times, since more would do no better

_OPERATOR_ROW = 100  # entries, assumed of a matrix that is known only by its products
_LARGEST_WRITTEN_OUT = 5000  # rows of such a matrix
_DISSECTION = 20  # flops of nested dissection on a grid, over the cube of its separator
FEW_PRODUCTS = 150  # with which an iterative method seldom ends
MANY_FACTORISATIONS = 12  # which an interior-point method typically takes
_BRIEF = 0.01  # seconds, which are not worth the risk of an iterative method
_BRIEF_IF_MANY = 0.5  # the same for many factorisations, whose rivals need thousands of products


class Cost:
    """Of factoring matrices like this array, CSR matrix or ``LinearOperator``."""

    def __init__(self, matrix: Any) -> None:
        size = matrix.shape[0]
        self._chosen, self._wasted, self._writing = False, 0.0, 0.0
        self.seconds, self._fits = 2 / 3 * size**3 * _DENSE_FLOP, True
        self._orderings: list[Callable[[Sparse], IntArray]] = []  # that may show it to cost less
        if isinstance(matrix, np.ndarray):
            self.product = _ENTRY * size * size + _CALL
        elif sparse.issparse(matrix):
            self.product = _ENTRY * matrix.nnz + _ROW * size + _CALL
            if self.seconds > _BRIEF:
                if size > LARGEST_DENSE:
                    self.seconds, self._fits = math.inf, False
                self._pattern, self._orderings = matrix, [_minimum_degree, _by_degree, _banded]
                self._flops = math.inf
                self._expect(*_by_envelope(matrix))
        else:
            self.product = (_ENTRY * _OPERATOR_ROW + _ROW) * size + _CALL
            self._writing, self._fits = size * self.product, size <= _LARGEST_WRITTEN_OUT

    def pays(self, products: float = 0, count: int = 1) -> bool:
        """Whether to make `count` factorisations, rather than go on after so many `products`.

        Once iterating has proved dearer, it is taken to be so for the matrices that follow.
        """
        if self.seconds <= _BRIEF and not self._writing:
            return True
        spent = (products + self._wasted) * self.product
        while not self._chosen and self._orderings and self._ordering_pays(spent):
            self._expect(*_by_sampling(self._pattern, self._orderings.pop(), self._flops))
        total = self._writing + count * self.seconds
        self._chosen |= total <= spent
        quick = total <= FEW_PRODUCTS * self.product
        quick |= not self._writing and count >= MANY_FACTORISATIONS and total <= _BRIEF_IF_MANY
        return (self._chosen or quick) and self._fits and self.seconds < max(seconds_left(), _BRIEF)

    def pays_after_failure(self, products: float, count: int = 1) -> bool:
        """The same, when so many products have led nowhere."""
        self._wasted += _FAILURE * products
        return self.pays(0, count)

    def _ordering_pays(self, spent: float) -> bool:
        """SuperLU's own cannot be interrupted, and takes long where there is much fill."""
        seconds = _ORDERING * self.product
        if self._orderings[-1] is _minimum_degree:
            seconds += _ORDERING_FLOP * self._flops
        return seconds < min(spent, seconds_left())

    def _expect(self, flops: float, entries: float) -> None:
        self._flops = min(self._flops, flops)
        self.seconds = min(self.seconds, flops * _SPARSE_FLOP + entries * _FACTOR_ENTRY)
        self._fits |= entries <= LARGEST_DENSE**2


def _by_envelope(matrix: Sparse) -> tuple[float, float]:
    """The flops and entries of an LU, from the widths of the levels of a breadth-first search.

    That is quick, and about right for a mesh. For a graph with hubs it is far too much.
    """
    size, filled = matrix.shape[0], np.flatnonzero(np.diff(matrix.indptr))
    if not filled.size:
        return 0.0, 0.0
    position = np.empty(size, dtype=np.intc)
    position[_banded(matrix)] = np.arange(size)
    nearest = np.minimum.reduceat(position[matrix.indices], matrix.indptr[filled])
    widths = np.maximum(position[filled] - nearest, 0.0)
    widest = widths.max()
    flops = min(2 * widths @ widths, _DISSECTION * widest * max(widest * widest, size))
    return flops, min(2 * widths.sum(), _DISSECTION * max(widest * widest, size))


def _by_sampling(
    matrix: Sparse, ordering: Callable[[Sparse], IntArray], known: float = math.inf
) -> tuple[float, float]:
    """The same for an ordering, from the lengths of a sample of the columns.

    They are infinite as soon as the ordering shows more flops than are `known` to suffice.
    """
    graph, full = _graph(matrix)
    inner = np.flatnonzero(~full)
    order = inner[ordering(graph[inner][:, inner])]
    flops, entries, done = 2 / 3 * float(full.sum()) ** 3, 0.0, 0
    while (step := (len(order) - done) * 2 // 3) > 0:
        check_time()
        done += step
        # Halfway through these columns, each is as long as the boundary of its component.
        middle = done - step // 2
        lengths = 1.0 * _boundaries(graph, order[:middle])[-max(step // 8, 1) :]
        flops += 2 * step * float(np.mean(lengths * lengths))
        entries += 2 * step * float(lengths.mean())
        if flops > known:
            return math.inf, math.inf
    return flops, entries


def fills_in(matrix: Sparse, spared: int = 0) -> bool:
    """Whether a CSR matrix is better factored as a dense one.

    The dense factorisation would have `spared` rows fewer.
    """
    size = matrix.shape[0]
    if size > LARGEST_DENSE or matrix.nnz < _THIN * size:
        return False
    if matrix.nnz > _THICK * size * size or size < _SMALL:
        return bool(matrix.nnz > _THICK * size * size)
    core = int(_CORE * max(size - spared, _SMALL))
    if np.bincount(connected_components(matrix, directed=False)[1]).max() < 0.8 * core:
        return False  # as for a batch of independent problems
    graph, full = _graph(matrix)
    inner = graph[~full][:, ~full] if full.any() else graph
    first = np.flatnonzero(~full)
    if len(first) < size - core:
        return True
    # An ordering that does well settles it, so the cheap one is tried first.
    return all(
        _boundaries(graph, first[ordering(inner)[: size - core]]).max() > 0.8 * core
        for ordering in (_banded, _minimum_degree)
    )


def _graph(matrix: Sparse) -> tuple[Sparse, BoolArray]:
    """The symmetric pattern, and which of its lines are too full to be ordered."""
    graph = sparse.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    graph = graph + graph.T
    return graph, full_lines(graph)


def _banded(graph: Sparse) -> IntArray:
    return reverse_cuthill_mckee(graph, symmetric_mode=True)


def _by_degree(graph: Sparse) -> IntArray:
    return np.argsort(np.diff(graph.indptr), kind="stable")


def _minimum_degree(graph: Sparse) -> IntArray:
    """SuperLU's ordering, which it gives away with an incomplete factorisation that drops all."""
    dominant = sparse.csc_matrix(graph + 1e9 * sparse.eye(graph.shape[0]))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def order() -> IntArray:
        return np.argsort(spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c)

    return interruptibly(order, graph.nnz > LONG_SPARSE).value


def _boundaries(graph: Sparse, eliminated: IntArray) -> IntArray:
    """For each eliminated node, the full block that it leaves: the neighbours of its component."""
    rows = graph[eliminated]
    count, labels = connected_components(rows[:, eliminated], directed=False)
    rest = np.delete(np.arange(graph.shape[0]), eliminated)
    edges = rows[:, rest].tocoo()
    touched = sparse.csr_matrix((edges.data, (labels[edges.row], edges.col)), (count, len(rest)))
    return np.diff(touched.indptr)[labels]
