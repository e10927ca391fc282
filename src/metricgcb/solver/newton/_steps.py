"""Newton steps: lightly regularised, solved only as far as the linear model can be trusted.

Nothing here is needed for the convergence guarantee, so a step is free to fail.
"""

from __future__ import annotations

import math
from typing import Any

from ..problem._problem import Point
from ..subproblem._linearised import Subproblem
from ..subproblem._workspace import Workspace
from ._extension import SLOW
from ._line import Line
from ._natural_residual import NaturalResidual

# The radius, which the regularisation keeps a step within.
_LONGEST = 1e10  # typical steps: far enough never to hinder, yet a singular Jacobian has an answer
_LONGEST_WITH_PSI = 1e13  # programmes have large multipliers, and their systems damp themselves
_ATTEMPTS = 8  # radii for one Jacobian, after which a published step is the better use of time
_SHRINK = 0.25  # after a direction along which nothing was gained
_LEAST_GROWTH, _MOST_GROWTH = 3, 1e3  # after any gain
_TARGET_BEND = 0.3  # it grows to where the model should err by this share of the residual
_ROOM = 10  # after a shortened step, the next may be this many times as long

# How accurately a subproblem is solved.
_FORCING = 0.25  # the share of the natural residual that it may leave at first
_SHARE_OF_TOL = 0.3  # what it may always leave: the rest of tol is for the model's error
_WORTH_REFINING = 3  # its error must be this many times the model's own, which no solve removes
_LEAST_REFINEMENT, _MOST_REFINEMENT = 0.1, 1e-3  # of its error, between two calls of V

# A Jacobian is used again if the model erred by less than this share of the residual.
_REUSE_BEND = 2e-3  # so little that a fresh one would save no step
_REUSE_BEND_IF_COSTLY = 0.05  # if a fresh one takes n calls of V, or one more step should finish


class Newton:
    def __init__(self, workspace: Workspace, start: Point, tol: float) -> None:
        self._workspace, problem = workspace, workspace.problem
        self._problem, self._tol, self._natural = problem, tol, NaturalResidual(problem)
        self.restart(start)

    def restart(self, point: Point) -> None:
        self.point = point
        self._jacobian: Any = None  # kept for the next step while it predicts V well
        self._radius = math.inf  # the regularisation keeps a step shorter than this

    def step(self) -> Point | None:
        """The next point, or None if no better one was found."""
        point = None
        if self._jacobian is not None:
            point = self._full_step(self._trial(self._jacobian), self._jacobian)
        if point is None:
            self._jacobian = None
            point = self._fresh_step(self._problem.jacobian(self.point.x, self.point.value))
        self.point = point or self.point
        return point

    def _fresh_step(self, jacobian: Any) -> Point | None:
        self._natural.calibrate(self.point)
        for _ in range(_ATTEMPTS):
            line = self._trial(jacobian)
            if (point := self._full_step(line, jacobian)) is not None:
                return point
            if not line.length > 0:
                return None
            if not line.symmetric and self._natural.equilibrate(jacobian):
                self._radius = math.inf
                continue
            t, point = line.shorten()
            room = math.inf if line.symmetric and point is not None else _ROOM * t * line.length
            self._radius = min(self._radius * (_SHRINK if point is None else _LEAST_GROWTH), room)
            if point is not None:
                return point
        return None

    def _trial(self, jacobian: Any) -> Line:
        """Solve the subproblem until V's curvature, not the inexactness, limits the step."""
        here, natural = self.point, self._natural
        level = natural(here) or natural.metric.dual_norm(here.value) or 1.0
        longest = _LONGEST if self._problem.free else _LONGEST_WITH_PSI
        self._radius = max(min(self._radius, longest * natural.reach(here)), 1e-300)
        shift, enough = level / self._radius, _SHARE_OF_TOL * natural.within(self._tol)
        subproblem = Subproblem(
            self._workspace, here.x, here.value, jacobian, shift, here.pair, metric=natural.metric
        )
        accuracy, best = _FORCING * level, None
        while True:
            pair, error = subproblem.solve(max(accuracy, enough))
            line = Line(self._problem, natural, here, level, jacobian, pair, shift, error)
            if line.end is not None and line.end.residual <= self._tol:
                return line
            if not (natural.exact or line.plainly_pays):
                natural.exact = True
                level = natural(here) or natural.metric.dual_norm(here.value) or 1.0
                line = Line(self._problem, natural, here, level, jacobian, pair, shift, error)
            best = best if best is not None and best.ratio < line.ratio else line
            if subproblem.exhausted or accuracy <= enough:
                break
            if not error > _WORTH_REFINING * line.bend:
                break
            accuracy = min(max(line.bend, _MOST_REFINEMENT * error), _LEAST_REFINEMENT * error)
        return best if best.pays else line

    def _full_step(self, line: Line, jacobian: Any) -> Point | None:
        if line.end is None or not (line.end.residual <= self._tol or line.pays):
            return None
        bend = line.bend / line.level
        self._radius *= min(max(_TARGET_BEND / (bend + 1e-9), _LEAST_GROWTH), _MOST_GROWTH)
        # An old Jacobian lowers the residual by about twice `bend` a step.
        finishes = 2 * bend * line.end.residual <= self._tol
        costly = finishes or self._problem.differences
        lasts = bend <= (_REUSE_BEND_IF_COSTLY if costly else _REUSE_BEND)
        self._jacobian = jacobian if lasts else None
        if self._jacobian is None and line.ratio > SLOW and line.end.residual > self._tol:
            return line.extend()
        return line.end
