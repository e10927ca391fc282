"""Active-set Newton steps on a box, each with one factorisation of the part that is free.

They solve x = clip(x − c·V(x)), with c the reciprocal of each row's length. For a matrix with a
strong diagonal that is policy iteration. A weak diagonal would make it cycle, so coordinates that
are undecided, being nearer to a bound than the residual is large, then count as partly free.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..linalg._metric import length
from ..newton._extension import SLOW, extended
from ..problem._problem import Point, Problem
from ._matrices import Banded, Dense, for_lapack

_PULL = 2.0  # c times a row's length: on planted problems, half or twice this takes more steps
_UNDECIDED = 5.0  # typical entries of the residual, within which of a bound a coordinate is so
_WEAK = 0.3  # a diagonal entry below this share of its row's length
_SHORTEST_ROW = 1e-8  # of the typical one

# When to give up. A miss is a step that leaves more than `_PROGRESS` of the least residual.
_PROGRESS = 0.7
_MISSES = 3  # in a row
_MISSES_IF_AFFINE = 1  # an interior-point method then needs no more Jacobians, and is sure to end
_MISSES_IF_BANDED = 20  # such steps cost a hundredth of that method, and move a front by one node
_BLOW_UP = 100
_MOST_STEPS = 60  # with one Jacobian

# The model's error, as a share of the residual.
_EXACT = 1e-6  # V is affine
_KEEP = 2e-3  # so little that a fresh Jacobian would save no step
_KEEP_IF_COSTLY = 0.05  # where a fresh one takes calls of V


class _Judged(NamedTuple):
    point: Point
    pulled: Array  # x − c·V(x)
    target: Array  # its projection
    level: float  # the distance from x to that


class _Model:
    """One Jacobian, and the measure of progress that belongs to it."""

    def __init__(self, problem: Problem, jacobian: Any, matrix: Dense | Banded) -> None:
        assert problem.term.bounds is not None
        self._problem, self._jacobian, self._matrix = problem, jacobian, matrix
        self._lower, self._upper = problem.term.bounds
        rows = np.maximum(matrix.row_lengths(), _SHORTEST_ROW * problem.gain)
        self._c = _PULL / rows
        weak = np.count_nonzero(matrix.diagonal() < _WEAK * rows) / problem.size
        self._width = 2 * _UNDECIDED * weak / problem.size**0.5
        self._freedom = np.empty(0)

    def judge(self, point: Point) -> _Judged:
        pulled = point.x - self._c * point.value
        target = self._clip(pulled)
        return _Judged(point, pulled, target, length(point.x - target))

    def step(self, here: _Judged) -> Point | None:
        room = np.minimum(here.pulled - self._lower, self._upper - here.pulled)
        if self._width:
            freedom = np.minimum(np.maximum(0.5 + room / (self._width * here.level), 0), 1)
            freedom *= self._lower < self._upper
        else:
            freedom = (room > 0).astype(np.float64)
        if not (self._freedom.size and (freedom == self._freedom).all()):
            self._solve = self._matrix.factor_rows(freedom * self._c, 1 - freedom)
            self._freedom = freedom
        x = here.point.x
        # Where it is free, V itself has more digits than x less the target.
        move = self._solve(np.where(room > 0, self._c * here.point.value, x - here.target))
        return self._problem.point_at(self._clip(np.where(freedom, x - move, here.target)))

    def bend(self, here: _Judged, there: _Judged) -> float:
        change = there.point.value - here.point.value
        return length(self._c * (change - self._jacobian @ (there.point.x - here.point.x)))

    def extend(self, here: _Judged, there: _Judged) -> _Judged:
        """Judged in the units of V, whose steepest rows are those that need the longer step."""

        def size(at: _Judged) -> float:
            return length((at.point.x - at.target) / self._c)

        def farther(t: float) -> tuple[Point | None, float]:
            point = self._problem.point_at(self._clip(here.point.x + t * move))
            return point, np.inf if point is None else size(self.judge(point)) / first

        move, first = there.point.x - here.point.x, size(here)
        point = extended(there.point, size(there) / first, farther)
        return there if point is there.point else self.judge(point)

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._lower), self._upper)


def box_steps(problem: Problem, anchor: Point, tol: float) -> Iterator[Point]:
    """For each Jacobian the best point so far, until the steps stop making progress."""
    point, excess, misses = anchor, 1.0, 0  # `excess` is the residual over that at `anchor`
    keep = _KEEP if problem.differences is None else _KEEP_IF_COSTLY
    while True:
        jacobian = problem.jacobian(point.x, point.value)
        if not problem.gain or (matrix := for_lapack(jacobian)) is None:
            return
        model, before, lost = _Model(problem, jacobian, matrix), anchor, False
        here, bend = model.judge(point), np.inf
        for _ in range(_MOST_STEPS):
            end = model.step(here) if here.level else None
            if end is not None and end.residual <= tol:
                yield end
            if lost := end is None:
                break
            assert end is not None
            there = model.judge(end)
            bend = model.bend(here, there) / here.level
            if bend > SLOW and SLOW * here.level < there.level < here.level:
                there = model.extend(here, there)
            excess *= there.level / here.level
            misses = 0 if excess < _PROGRESS else misses + 1
            if excess < 1:
                anchor, excess = there.point, 1.0
            here = there
            patience = _MISSES if bend > _EXACT else _MISSES_IF_AFFINE
            if isinstance(matrix, Banded) and bend <= keep:
                patience = _MISSES_IF_BANDED
            if (lost := misses >= patience or not excess < _BLOW_UP) or bend > keep:
                break
        else:
            lost = True
        if lost and bend <= _EXACT and anchor is not before:
            problem.latest_jacobian = anchor.x, jacobian  # V is affine, so it holds there too
        if not lost or anchor is not before:
            yield anchor
        if lost:
            return
        point = here.point
