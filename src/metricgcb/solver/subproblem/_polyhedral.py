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
from ..linalg._metric import Metric
from ._workspace import Workspace


def is_programme(term: Kernel, matrix: Any) -> bool:
    """Boxes and simplices alone have cheap projections, and methods that make use of them."""
    stored = not isinstance(matrix, LinearOperator)
    return term.costly_support and stored and term.corners is not None


def programme_answers(
    workspace: Workspace,
    term: Kernel,
    metric: Metric,
    center: Array,
    value: Array,
    matrix: Any,
    shift: float,
    start: Pair | None,
) -> Iterator[Pair]:
    B = metric.matrix if metric.diagonal is None else sparse.diags_array(metric.diagonal)
    shifted = matrix + shift * B
    shifted = shifted if sparse.issparse(shifted) else np.asarray(shifted)
    earlier = workspace.programmes.get(term)
    where = _linear_set(term) if earlier is None else earlier.where
    workspace.programmes[term] = programme = Programme(where, shifted, earlier)
    warm = None if start is None or not start.multipliers.size else (start.x, start.multipliers)
    for answer in programme.answers(center, value, warm):
        if answer is not None:
            yield answer.pair


def _linear_set(term: Kernel) -> LinearSet:
    if isinstance(term, PolyhedronKernel):
        return term.where
    rows, corners = term.rows, term.corners
    assert rows is not None
    assert corners is not None
    return LinearSet(rows, *corners)
