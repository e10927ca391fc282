"""The driver: it chooses the kind of step, and decides when and how a run ends."""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._deadline import OutOfTime
from ..convex import Term
from ..convex.terms._blocks import multipliers_of
from ._descent import Goal, descending_points, extent
from ._diagnosis import Diagnosis
from ._fallback import attempts
from ._messages import message
from ._record import Record
from ._result import SolveResult
from ._safeguard import Safeguard, Settings
from ._x_error import x_error_of
from .method._certificate import Certificate
from .method._iteration import Step
from .problem import _evidence
from .problem._problem import Point, Problem, Stop
from .problem._second_order import lower_point
from .subproblem._projection import project
from .subproblem._workspace import Workspace

Steps = Generator[Step, None, str]  # its value is the status with which it gave up


class Run:
    def __init__(
        self,
        workspace: Workspace,
        x0: Array,
        settings: Settings,
        psi: Term | None,
        goal: Goal | None,
        record: Record,
    ) -> None:
        self._workspace, self._problem = workspace, workspace.problem
        self._x0, self._settings, self._psi, self._record = x0, settings, psi, record
        self._certificate: Certificate | None = None
        self._safeguard: Safeguard | None = None
        self._certified: tuple[Point, float] | None = None
        self._goal, self._began = goal, time.perf_counter()
        self._descends = goal is not None and goal.kind == "minimum" and settings.newton_steps
        self._chosen: Point | None = None  # by descent, which the least residual must not overrule

    def finish(self) -> SolveResult:
        try:
            status = self._iterate()
        except Stop as stop:
            status = stop.args[0]
        except OutOfTime:
            status = "max_time"
        except KeyboardInterrupt:
            status = "interrupted"
        try:
            return self._result(status)
        except KeyboardInterrupt:
            return self._result("interrupted")

    def _begin(self) -> Point | None:
        """Even this may take long: on a polyhedron it solves programmes."""
        problem, settings = self._problem, self._settings
        needed = settings.gap_tol is not None
        if needed and settings.diameter is None and not problem.term.bounded:
            raise ValueError(
                "gap_tol needs a certificate, and the domain of psi is not known to be bounded. "
                "Pass diameter=, a bound on the distance from x0 to a solution."
            )
        known = problem.term.known_point
        if known is not None and settings.diameter is None and not self._x0.any():
            self._x0 = known.copy()
        elif not problem.free:
            inside = project(self._workspace, self._x0)
            finite = np.isfinite(inside).all()
            self._x0 = inside if finite else problem.term.checked_projection(self._x0)
        self._certificate = Certificate(problem, self._x0, settings.diameter, needed)
        start = problem.point_at(self._x0)
        if start is not None and settings.rtol:
            residual = problem.settled(start).residual
            tol = max(settings.tol, settings.rtol * residual if residual < np.inf else 0)
            self._settings = settings._replace(tol=tol)
        return start

    def _iterate(self) -> str:
        start = self._begin()
        if start is None:
            return "non_finite"
        status = "converged"
        if start.residual > self._settings.tol:
            status = self._follow(self._steps(start))
        if self._goal is None or status not in ("converged", "not_monotone"):
            return status
        if status == "converged" and self._meets_goal(start):
            return status
        if not self._descends:
            return "stationary" if status == "converged" else status
        self._chosen = start
        return self._follow(self._descent(start))

    def _follow(self, steps: Steps) -> str:
        """Record each step, until one meets a tolerance or they end."""
        problem, settings = self._problem, self._settings
        while len(self._record) < settings.max_iter:
            try:
                step = next(steps)
            except StopIteration as end:
                return end.value
            if settings.gap_tol is not None:
                _evidence.in_jacobian(problem)
            if problem.non_monotone_pair is not None:
                step = step._replace(gap=math.inf)
            stopped = self._record.add(step, settings.tol)
            if step.point.residual <= settings.tol and self._chosen is None:
                return "converged"
            if (
                settings.gap_tol is not None
                and step.gap <= settings.gap_tol
                and self._certify(step)
            ):
                return "certified"
            if stopped:
                return "callback"
        return "max_iter"

    def _steps(self, start: Point) -> Steps:
        """Whole Newton steps, then the safeguarded method; general ones once V is not monotone.

        An equation turns to them at once. With constraints the safeguarded method goes on until
        it is stuck, since it solves most complementarity problems that are not monotone.
        """
        problem, newton_steps = self._problem, self._settings.newton_steps
        assert self._certificate is not None
        self._safeguard = Safeguard(self._workspace, start, self._settings, self._certificate)
        yield from self._safeguard.whole_steps()
        at_once = self._descends or (newton_steps and problem.free and self._settings.order == 1)
        latest = problem.latest_jacobian
        if at_once and latest is not None and isinstance(latest[1], np.ndarray):
            _evidence.in_jacobian(problem)  # for a dense one, less than a step's work
        diagnosis, steps = Diagnosis(problem, start, at_once), self._safeguard.safeguarded()
        status = yield from _until_futile(steps, diagnosis, problem if at_once else None)
        if self._descends:
            return status or "not_monotone"
        if newton_steps and status in ("", "not_monotone"):
            status = (yield from self._general(start, diagnosis)) or status
        return status or (yield from _until_futile(steps, diagnosis))

    def _general(self, start: Point, diagnosis: Diagnosis) -> Steps:
        problem, tol = self._problem, self._settings.tol
        assert self._safeguard is not None
        for attempt in attempts(self._workspace, start, self._safeguard.here, tol):
            assert problem.best is not None
            before = center = problem.best
            for _ in attempt:
                best = problem.best
                yield Step("general", best, center.x, best.x, best.x, math.inf)
                center = best
            if problem.best is not before and diagnosis.at_rounding_level():
                return "rounding"
        return ""

    def _meets_goal(self, start: Point) -> bool:
        """Whether the solution is a local minimum or saddle, and a minimum was reached downhill."""
        problem, point, goal = self._problem, self._problem.best, self._goal
        assert point is not None
        assert goal is not None
        if self._descends and _evidence.between(problem, start.x, point.x):
            return False
        split = math.prod(goal.shape)
        lower = lower_point(problem, point, extent(point, start), self._settings.tol, split)
        problem.best = point
        return lower is None

    def _descent(self, start: Point) -> Steps:
        assert self._goal is not None
        points = descending_points(self._workspace, start, self._settings.tol, self._goal)
        center = start
        while True:
            try:
                self._chosen = point = next(points)
            except StopIteration as end:
                return end.value
            yield Step("newton", point, center.x, point.x, point.x, math.inf)
            center = point

    def _certify(self, step: Step) -> bool:
        """Evaluate the averaged point, and look once more for signs that V is not monotone."""
        problem, gap_tol = self._problem, self._settings.gap_tol
        assert self._certificate is not None
        assert gap_tol is not None
        if not self._certificate.stands_clear(step.average, gap_tol):
            return False
        point = step.point if step.average is step.point.x else problem.point_at(step.average)
        if point is None or _evidence.at_hand(problem):
            return False
        if not _evidence.around(problem, point.x, self._certificate.radius):
            self._certified = point, step.gap
        return self._certified is not None

    def _result(self, status: str) -> SolveResult:
        problem, certificate, tol = self._problem, self._certificate, self._settings.tol
        gap: Any  # a number, or the function that computes it
        point, gap = self._certified or (self._chosen or problem.best, math.inf)
        x, residual = (self._x0, math.inf) if point is None else (point.x, point.residual)
        if self._certified:
            status = "certified"
        elif point is not None and certificate is not None:
            status = "converged" if residual <= tol and self._goal is None else status
            if (
                problem.non_monotone_pair is None
                and self._chosen is None
                and status != "stationary"
            ):
                gap = certificate.of_result(point)
        M0 = math.nan if self._safeguard is None else self._safeguard.M0
        pair = problem.non_monotone_pair
        if pair is not None:
            pair = pair[0].reshape(problem.shape).copy(), pair[1].reshape(problem.shape).copy()
        return SolveResult(
            x=x.reshape(problem.shape).copy(),
            success=status in ("converged", "certified"),
            status=status,
            message=message(status, point, problem, self._settings, certificate, len(self._record)),
            residual=residual,
            gap=gap,
            nit=len(self._record),
            nfev=problem.nfev,
            njev=problem.njev,
            history=self._record.history(M0),
            witness=pair,
            fun=None if point is None else point.value.reshape(problem.shape).copy(),
            multipliers=point and partial(multipliers_of, self._psi, problem.shape, point.pair),
            x_error=point and x_error_of(problem, point, time.perf_counter() - self._began),
            _x_scale=problem.metric.norm(x),
        )


def _until_futile(
    steps: Iterator[Step], diagnosis: Diagnosis, monotone: Problem | None = None
) -> Steps:
    """With no status, it also ends as soon as the problem `monotone` is seen not to be so."""
    while monotone is None or monotone.non_monotone_pair is None:
        try:
            step = next(steps)
        except Stop as stop:
            return diagnosis.of_stall(stop.args[0])
        yield step
        if verdict := diagnosis.after(step.point):
            return verdict
    return ""
