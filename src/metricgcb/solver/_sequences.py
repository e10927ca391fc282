"""The two sequences for a monotone V: the published method, and Newton steps on its credit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ._first_constant import first_M
from .method._certificate import Certificate
from .method._iteration import Expand, Step, reduced_operator_steps
from .newton._steps import Newton
from .problem._problem import Point
from .short._box import box_steps
from .short._equation import equation_steps
from .subproblem._first_order import FirstOrderModel
from .subproblem._high_order import HighOrderModel
from .subproblem._projection import project
from .subproblem._workspace import Workspace

# After k published iterations, at most HEAD_START + NEWTON_SHARE * k Newton steps have been tried.
HEAD_START = 60
NEWTON_SHARE = 4
_SHORT_PATH = 40  # of the head start: what has not ended by then was not easy
_PATIENCE = 20  # Newton steps in a row that may pass without a better residual


@dataclass
class Settings:
    order: int
    tol: float
    rtol: float = 0.0
    gap_tol: float | None = None
    diameter: float | None = None
    M0: float | None = None
    newton_steps: bool = True
    max_iter: int = 0


class Sequences:
    def __init__(
        self, workspace: Workspace, start: Point, settings: Settings, certificate: Certificate
    ) -> None:
        self._workspace, self._problem, self._start = workspace, workspace.problem, start
        self._settings, self._certificate = settings, certificate
        # Someone who asks for a higher order gets a step of that order first.
        self._credit = HEAD_START if settings.order == 1 and settings.newton_steps else 0
        self.here = start  # where the short path ended
        self.M0 = math.nan

    def short_path(self) -> Iterator[Step]:
        problem = self._problem
        if not self._credit or problem.term.bounds is None:
            return
        steps = equation_steps if problem.free else box_steps
        self._credit -= 1
        for point in steps(problem, self._start, self._settings.tol):
            center, self.here = self.here, point
            yield self._newton_step(center, point)
            if HEAD_START - self._credit == _SHORT_PATH:
                return
            self._credit -= 1

    def safeguarded(self) -> Iterator[Step]:
        """Newton steps on credit, which the published iterations earn and are never moved by."""
        published = self._published()
        if not self._settings.newton_steps:
            yield from published
        newton = Newton(self._workspace, self.here, self._settings.tol)
        pause, idle, record = 1, 0, math.inf
        lost = self._settings.order > 1
        while True:
            while self._credit and not lost:
                self._credit -= 1
                center, point = newton.point, newton.step()
                if point is not None:
                    point = self._problem.settled(point)
                    yield self._newton_step(center, point)
                    idle = 0 if point.residual < 0.99 * record else idle + 1
                    record = min(record, point.residual)
                lost = point is None or idle >= _PATIENCE
            for _ in range(pause if lost else 1):
                yield (step := next(published))
                self._credit += NEWTON_SHARE
            if lost or step.point.residual < record / 2:
                newton.restart(step.point)
                pause, idle, record, lost = min(2 * pause, 8), 0, step.point.residual, False

    def _newton_step(self, center: Point, point: Point) -> Step:
        return Step("newton", point, center.x, point.x, point.x, self._certificate.of_one(point))

    def _published(self) -> Iterator[Step]:
        workspace, start, settings = self._workspace, self._start, self._settings
        expand: Expand = partial(FirstOrderModel, workspace)
        if settings.order > 1:
            expand = partial(HighOrderModel, workspace, order=settings.order)
        self.M0 = settings.M0 or first_M(
            workspace, start, settings.order, settings.tol, settings.gap_tol, settings.diameter
        )
        yield from reduced_operator_steps(
            self._problem,
            start,
            settings.order,
            expand,
            partial(project, workspace),
            self.M0,
            settings.tol,
            self._certificate,
        )
