"""A subproblem on a polyhedron, which is one programme: no projection is needed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._arrays import Array
from ...convex.kernel._kernel import Kernel, Pair
from ...convex.polyhedron._kernel import PolyhedronKernel
from ...convex.programme._programme import LinearSet, Programme
from ._workspace import Workspace


def is_programme(term: Kernel, matrix: Any) -> bool:
    """Boxes and simplices alone have cheap projections, and methods that make use of them."""
    return term.is_polyhedron and not isinstance(matrix, LinearOperator)


def programme_answers(
    workspace: Workspace,
    term: Kernel,
    center: Array,
    value: Array,
    matrix: Any,
    start: Pair | None,
) -> Iterator[Pair]:
    earlier = workspace.programmes.get(term)
    where = _linear_set(term) if earlier is None else earlier.where
    programme = Programme(where, _compact(matrix), earlier or where.take_spare())
    workspace.programmes[term] = programme
    warm = None if start is None or not start.multipliers.size else (start.x, start.multipliers)
    for answer in programme.answers(center, value, warm):
        if answer is not None:
            yield answer.pair


def _compact(matrix: Any) -> Any:
    """As a vector, if it is diagonal."""
    diagonal, entries = matrix.diagonal(), matrix.data if sparse.issparse(matrix) else matrix
    return diagonal.copy() if np.count_nonzero(diagonal) == np.count_nonzero(entries) else matrix


def _linear_set(term: Kernel) -> LinearSet:
    if isinstance(term, PolyhedronKernel):
        return term.where
    rows, corners = term.rows, term.corners
    assert rows is not None
    assert corners is not None
    return LinearSet(rows, *corners)
