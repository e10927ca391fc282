"""The driver: it interleaves the two kinds of step, and decides when and how a run ends."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arrays import EPS, Array
from .._deadline import OutOfTime
from ._diagnosis import Diagnosis, message, natural_length
from ._result import SolveHistory, SolveResult, SolveState
from .method._certificate import Certificate
from .method._iteration import Expand, Step, initial_M, reduced_operator_steps
from .newton._steps import Newton
from .problem._problem import Point, Stop
from .subproblem._first_order import FirstOrderModel
from .subproblem._high_order import HighOrderModel
from .subproblem._projection import project
from .subproblem._workspace import Workspace

# After k published iterations, at most HEAD_START + NEWTON_SHARE * k Newton steps have been tried.
HEAD_START = 60
NEWTON_SHARE = 4
_PATIENCE = 20  # Newton steps in a row that may pass without a better residual


@dataclass(frozen=True)
class Settings:
    order: int
    tol: float
    gap_tol: float | None
    diameter: float | None
    newton_steps: bool
    max_iter: int


class Run:
    def __init__(self, workspace: Workspace, x0: Array, settings: Settings) -> None:
        self._workspace, problem = workspace, workspace.problem
        self._problem, self._x0, self._settings = problem, x0, settings
        self._rows: list[tuple[str, float, float, float, float]] = []
        self._certified: tuple[Point, float] | None = None
        self._M0 = math.nan

    def finish(self, observe: Callable[[SolveState], object] | None) -> SolveResult:
        """Run to the end. `observe` sees each iteration, and stops the run by returning True."""
        try:
            status = self._iterate(observe)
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
        inside = project(self._workspace, self._x0)
        if not np.isfinite(inside).all():
            inside = problem.term.checked_projection(self._x0)
        self._x0 = inside
        self._certificate = Certificate(problem, inside, settings.diameter, needed)
        return problem.point_at(inside)

    def _iterate(self, observe: Callable[[SolveState], object] | None) -> str:
        problem, settings = self._problem, self._settings
        start = self._begin()
        if start is None:
            return "non_finite"
        if start.residual <= settings.tol:
            return "converged"
        diagnosis = Diagnosis(problem, start)
        steps = self._safeguarded(start) if settings.newton_steps else self._published(start)
        for _ in range(settings.max_iter):
            try:
                step = next(steps)
            except Stop as stop:
                return diagnosis.of_stall() if stop.args == ("stalled",) else stop.args[0]
            gap = step.gap if problem.non_monotone_pair is None else math.inf
            self._rows.append((step.kind, step.point.residual, gap, step.M, step.a))
            stopped = observe is not None and observe(self._state(step, gap))
            if step.point.residual <= settings.tol:
                return "converged"
            if settings.gap_tol is not None and gap <= settings.gap_tol and self._certify(step):
                return "certified"
            if stopped:
                return "callback"
            if verdict := diagnosis.after(step.point):
                return verdict
        return "max_iter"

    def _published(self, start: Point) -> Iterator[Step]:
        problem, settings = self._problem, self._settings
        problem.jacobian(start.x)
        distance = settings.diameter
        if distance is None:
            unit = np.full(problem.size, problem.size**-0.5)
            distance = natural_length(problem, start) * problem.metric.norm(unit)
        accuracy = max(settings.tol, (settings.gap_tol or 0) / distance)
        accuracy = max(accuracy, EPS * problem.metric.dual_norm(start.value), 1e-300)
        self._M0 = initial_M(settings.order, accuracy, distance)
        expand: Expand = partial(FirstOrderModel, self._workspace)
        if settings.order > 1:
            expand = partial(HighOrderModel, self._workspace, order=settings.order)
        yield from reduced_operator_steps(
            problem,
            start,
            settings.order,
            expand,
            partial(project, self._workspace),
            self._M0,
            settings.tol,
            self._certificate,
        )

    def _safeguarded(self, start: Point) -> Iterator[Step]:
        """Newton steps on credit, which the published iterations earn and are never moved by."""
        problem = self._problem
        published = self._published(start)
        newton = Newton(self._workspace, start, self._settings.tol)
        # Someone who asks for a higher order gets a step of that order first.
        credit = HEAD_START if self._settings.order == 1 else 0
        pause, idle, record = 1, 0, math.inf
        lost = self._settings.order > 1
        while True:
            while credit and not lost:
                credit -= 1
                center, point = newton.point.x, newton.step()
                if point is not None:
                    point = problem.settled(point)
                    gap = self._certificate.of_one(point)
                    yield Step("newton", point, center, point.x, point.x, gap)
                    idle = 0 if point.residual < 0.99 * record else idle + 1
                    record = min(record, point.residual)
                lost = point is None or idle >= _PATIENCE
            for _ in range(pause if lost else 1):
                yield (step := next(published))
                credit += NEWTON_SHARE
            if lost or step.point.residual < record / 2:
                newton.restart(step.point)
                pause, idle, record, lost = min(2 * pause, 8), 0, step.point.residual, False

    def _certify(self, step: Step) -> bool:
        """Evaluate the averaged point, which may yet show that V is not monotone."""
        same = step.average is step.point.x
        point = step.point if same else self._problem.point_at(step.average)
        if point is not None and self._problem.non_monotone_pair is None:
            self._certified = point, step.gap
        return self._certified is not None

    def _state(self, step: Step, gap: float) -> SolveState:
        def shaped(vector: Array) -> Array:
            return vector.reshape(self._problem.shape).copy()

        return SolveState(
            nit=len(self._rows),
            kind=step.kind,
            x=shaped(step.point.x),
            reduced=shaped(step.point.reduced),
            residual=step.point.residual,
            center=shaped(step.center),
            next_center=shaped(step.next_center),
            M=step.M,
            a=step.a,
            gap=gap,
            average=shaped(step.average),
        )

    def _result(self, status: str) -> SolveResult:
        problem = self._problem
        gap: Any  # a number, or the function that computes it
        point, gap = self._certified or (problem.best, math.inf)
        x, residual = (self._x0, math.inf) if point is None else (point.x, point.residual)
        if status != "certified" and point is not None:
            status = "converged" if residual <= self._settings.tol else status
            if problem.non_monotone_pair is None:
                gap = self._certificate.of_result(point)
        columns = list(zip(*self._rows, strict=True)) or [()] * 5
        residuals, gaps, Ms, weights = np.array(columns[1:], dtype=np.float64)
        pair = problem.non_monotone_pair
        if pair is not None:
            pair = pair[0].reshape(problem.shape), pair[1].reshape(problem.shape)
        return SolveResult(
            x=x.reshape(problem.shape).copy(),
            success=status in ("converged", "certified"),
            status=status,
            message=message(status, residual, problem),
            residual=residual,
            gap=gap,
            nit=len(self._rows),
            nfev=problem.nfev,
            njev=problem.njev,
            history=SolveHistory(np.array(columns[0], str), residuals, gaps, Ms, weights, self._M0),
            witness=pair,
            fun=None if point is None else point.value.reshape(problem.shape).copy(),
        )
