"""Newton steps: lightly regularised, solved only as far as the linear model can be trusted.

Nothing here is needed for the convergence guarantee, so a step is free to fail.
"""

from __future__ import annotations

import math
from typing import Any

from ._line import Line
from ._merit import Merit
from ._problem import Point, Problem
from ._subproblem import Subproblem

_FORCING = 0.25  # the share of the merit that a subproblem may leave at first
_LONGEST = 1e10  # typical steps: far enough never to hinder, yet a singular Jacobian has an answer


class Newton:
    def __init__(self, problem: Problem, start: Point, tol: float) -> None:
        self._problem, self._tol, self._merit = problem, tol, Merit(problem)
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
            point = self._fresh_step(self._problem.jacobian(self.point.x))
        self.point = point or self.point
        return point

    def _fresh_step(self, jacobian: Any) -> Point | None:
        self._merit.calibrate(self.point)
        for _ in range(8):
            line = self._trial(jacobian)
            if (point := self._full_step(line, jacobian)) is not None:
                return point
            if not line.length > 0:
                return None
            if not line.symmetric and self._merit.equilibrate(jacobian):
                self._radius = math.inf
                continue
            t, point = line.shorten()
            room = math.inf if line.symmetric and point is not None else 10 * t * line.length
            self._radius = min(self._radius * (0.25 if point is None else 3), room)
            if point is not None:
                return point
        return None

    def _trial(self, jacobian: Any) -> Line:
        """Solve the subproblem until V's curvature, not the inexactness, limits the step."""
        here, merit = self.point, self._merit
        level = merit(here) or merit.metric.dual_norm(here.value) or 1.0
        self._radius = max(min(self._radius, _LONGEST * merit.reach(here)), 1e-300)
        shift, enough = level / self._radius, 0.3 * merit.within(self._tol)
        subproblem = Subproblem(
            self._problem, here.x, here.value, jacobian, shift, here.pair, metric=merit.metric
        )
        accuracy, best = _FORCING * level, None
        while True:
            pair, error = subproblem.solve(max(accuracy, enough))
            line = Line(self._problem, merit, here, level, jacobian, pair, shift, error)
            if line.end is not None and line.end.residual <= self._tol:
                return line
            best = best if best is not None and best.ratio < line.ratio else line
            if subproblem.exhausted or accuracy <= enough:
                break
            if error > max(3 * line.bend, 1e-4 * shift * line.length):
                accuracy = min(max(line.bend, 1e-3 * error), 0.1 * error)
            elif not best.pays and error > 1e-3 * level:
                accuracy = 1e-3 * level  # a line search needs a true descent direction
            else:
                break
        return best if best.pays else line

    def _full_step(self, line: Line, jacobian: Any) -> Point | None:
        if line.end is None or not (line.end.residual <= self._tol or line.pays):
            return None
        bend = line.bend / line.level
        self._radius *= min(max(0.3 / (bend + 1e-9), 3), 1e3)
        # An old Jacobian lowers the residual by about twice `bend` a step.
        finishes = 2 * bend * line.end.residual <= self._tol
        lasts = bend <= (0.05 if finishes or self._problem.differences else 2e-3)
        self._jacobian = jacobian if lasts else None
        if self._jacobian is None and line.ratio > 0.2 and line.end.residual > self._tol:
            return line.extend()
        return line.end
