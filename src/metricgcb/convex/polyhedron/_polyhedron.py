"""A set given by linear constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._arrays import Array
from ...storage._format import Arguments
from .._term import BuiltInTerm, Shape, finite_array, spread
from ..kernel._barrier import Barrier
from ..kernel._kernel import Kernel, Linearised, Pair, Rows
from ..kernel._slope import Sparse
from ..terms._box import BoxKernel, checked_bounds
from ._projection import Projector


class Polyhedron(BuiltInTerm, stored_as="convex.Polyhedron"):
    """The constraints ``A_ub @ x <= b_ub``, ``A_eq @ x == b_eq`` and ``lower <= x <= upper``.

    Unlike in :func:`scipy.optimize.linprog`, x has no bounds unless they are given.

    Parameters
    ----------
    A_ub, A_eq : array_like or SciPy sparse matrix, optional
        One row for each constraint on the flattened x. Redundant rows are allowed.
    b_ub, b_eq : array_like, optional
        The right-hand sides.
    lower, upper : array_like, optional
        Bounds, as for :class:`Box`.

    Raises
    ------
    ValueError
        If no point meets all the constraints.

    Examples
    --------
    >>> from metricgcb import convex
    >>> convex.Polyhedron(A_ub=[[1, 1]], b_ub=[1], lower=0).project([2, 1.5]).round(12)
    array([0.75, 0.25])
    """

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: ArrayLike | None = None,
        A_eq: Any = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        self._read_rows(A_ub, b_ub, A_eq, b_eq)
        if self._rows is None:
            return
        size = self._rows.matrix.shape[1]
        corners = np.broadcast_arrays(self.lower, self.upper)
        if corners[0].size not in (1, size):
            raise ValueError(
                f"lower and upper must be numbers or have one entry for each of the {size} "
                f"columns, but have shape {corners[0].shape}."
            )
        box = BoxKernel(*(np.resize(corner, size) for corner in corners))
        if len(self._rows.bound) and PolyhedronKernel(self._rows, box).empty:
            raise ValueError(_EMPTY)

    def _arguments(self) -> Arguments:
        arguments = {"lower": self.lower, "upper": self.upper}
        for kind, rows in self._given.items():
            arguments |= {f"A_{kind}": rows.matrix, f"b_{kind}": rows.bound}
        return arguments

    def _build(self, arguments: Arguments) -> None:
        """It was not empty when it was stored, and rounding must not make it so."""
        self.lower, self.upper = checked_bounds(arguments["lower"], arguments["upper"])
        self._read_rows(*map(arguments.get, ("A_ub", "b_ub", "A_eq", "b_eq")))

    def _read_rows(self, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any) -> None:
        given = {"ub": _checked_rows(A_ub, b_ub, "ub"), "eq": _checked_rows(A_eq, b_eq, "eq")}
        self._given = {kind: rows for kind, rows in given.items() if rows is not None}
        self._rows = _unit_rows(list(self._given.values()))

    def __repr__(self) -> str:
        equal = np.empty(0) if self._rows is None else self._rows.equal
        count = int(equal.sum())
        return f"Polyhedron(<{len(equal) - count} inequalities, {count} equalities>)"

    def _kernel(self, shape: Shape) -> Kernel:
        box = BoxKernel(spread(self.lower, shape, "lower"), spread(self.upper, shape, "upper"))
        if self._rows is None:
            return box
        if self._rows.matrix.shape[1] != math.prod(shape):
            raise ValueError(
                f"The polyhedron's matrices have {self._rows.matrix.shape[1]} columns, "
                f"but x has shape {shape}."
            )
        return PolyhedronKernel(self._rows, box) if len(self._rows.bound) else box


_EMPTY = "The polyhedron is empty: no x meets all its constraints. Check their signs and bounds."


def _checked_rows(A: Any, b: ArrayLike | None, kind: str) -> Rows | None:
    if A is None and b is None:
        return None
    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    if sparse.issparse(A):
        matrix = sparse.csr_array(A, copy=True)
        matrix.data = finite_array(matrix.data, f"A_{kind}").copy()
    else:
        matrix = np.atleast_2d(finite_array(A, f"A_{kind}"))
    bound = np.atleast_1d(finite_array(b, f"b_{kind}"))
    if matrix.ndim != 2 or bound.shape not in ((1,), matrix.shape[:1]):
        raise ValueError(
            f"A_{kind} must be a matrix with one row for each entry of b_{kind}, but their "
            f"shapes are {matrix.shape} and {bound.shape}."
        )
    count = matrix.shape[0]
    return Rows(sparse.csr_array(matrix), np.resize(bound, count), np.full(count, kind == "eq"))


def _unit_rows(given: Sequence[Rows]) -> Rows | None:
    """All the rows together, each of length 1, without those that are zero."""
    if not given:
        return None
    if len(widths := {rows.matrix.shape[1] for rows in given}) > 1:
        raise ValueError(f"A_ub and A_eq must have equally many columns, but have {widths}.")
    matrices, bounds, equals = zip(*given, strict=True)
    matrix, bound = sparse.vstack(matrices, "csr"), np.concatenate(bounds)
    equal = np.concatenate(equals)
    length = np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
    if np.where(equal, bound != 0, bound < 0)[length == 0].any():
        raise ValueError(_EMPTY)
    kept = np.flatnonzero(length)
    matrix = matrix[kept]
    matrix.data /= np.repeat(length[kept], np.diff(matrix.indptr))
    return Rows(matrix, bound[kept] / length[kept], equal[kept])


class PolyhedronKernel(Kernel):
    costly_support = True

    def __init__(self, rows: Rows, box: BoxKernel) -> None:
        self._rows, self.box, self.size = rows, box, box.size

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        matrices, bounds, equals = zip(*(kernel.rows for kernel in kernels), strict=True)
        matrix: Sparse = sparse.csr_array(sparse.block_diag(matrices))
        rows = Rows(matrix, np.concatenate(bounds), np.concatenate(equals))
        return cls(rows, BoxKernel.join([kernel.box for kernel in kernels]))

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def empty(self) -> bool:
        if self._projector.holds(self.box.snap(np.zeros(self.size))):
            return False
        return bool(self._maximise(np.zeros(self.size))[0].status == 2)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.rows, self.box)

    def snap(self, x: Array) -> Array:
        return self.box.snap(x)

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        return self._projector(z, step, multipliers)

    def subgradient(self, x: Array, wanted: Array) -> Array:
        return self.box.subgradient(x, wanted)

    def linearise(self, z: Array, step: Array) -> Linearised:
        return self.box.linearise(z, step)

    def _barrier(self, x: Array, normal: Array, scale: Array, mu: float) -> Barrier:
        return self.box._barrier(x, normal, scale, mu)

    def support(self, direction: Array) -> float:
        length = np.abs(direction).max()
        if not 0 < length < np.inf:
            return 0.0 if length == 0 else np.inf
        answer, unit = self._maximise(direction / length)
        return -float(answer.fun * unit * length) if answer.status == 0 else np.inf

    def _maximise(self, direction: Array) -> tuple[Any, float]:
        """The linear programme's result, and the unit of x in it: its tolerances are absolute."""
        from scipy.optimize import linprog

        matrix, bound, equal = self.rows
        corners = np.column_stack(self.box.bounds)
        sizes = np.abs(np.concatenate([bound, corners.ravel()]))
        sizes = sizes[(sizes > 0) & (sizes < 1e19)]
        unit = float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 1.0
        ub, eq = np.flatnonzero(~equal), np.flatnonzero(equal)
        constraints = matrix[ub], bound[ub] / unit, matrix[eq], bound[eq] / unit, corners / unit
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return linprog(-direction, *constraints, options=tight), unit
