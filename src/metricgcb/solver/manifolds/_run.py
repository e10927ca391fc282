"""One run on a manifold: its tolerances, limits and result."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._deadline import OutOfTime
from ...spaces import Euclidean
from .._messages import MESSAGES
from .._record import Record
from .._result import SolveResult
from .._safeguard import Settings
from ..method._iteration import Step
from ..problem import _problem
from ._field import Field, Point
from ._loop import Loop, Points, rounding_error

_ROUNDING = 10  # a residual within this many of V's rounding errors cannot be lowered reliably
_AT_THE_EDGE = 1e-4  # the resolution of points that float64 can hardly hold
_NEARLY_SOLVED = 1e-8  # share of the largest residual: below it, the edge is no sign of divergence
_LEAST_SHIFT = 1e-6  # of |J|, for an estimate of the error where J may be singular

_NOT_RETRACED = (
    "exp and log do not retrace it. If V is right, they have lost too many digits here: let exp "
    "project its result on the space, or start nearer"
)
_MESSAGES = MESSAGES | {
    "diverged": (
        "The iterates run off towards the edge of the space, while the residual stays near "
        "{residual:.3g}. V probably has no zero that float64 can hold. Check its sign, or keep x "
        "in a ball with psi."
    ),
    "stalled": (
        "No step makes progress, though the residual is {residual:.3g}. There may be no zero. "
        "Check the sign of V, and that it is continuous, which the gradient of a distance is not."
    ),
}


class ManifoldRun:
    def __init__(
        self, field: Field, x0: Array, settings: Settings, goal: str | None, record: Record
    ) -> None:
        self._field, self._x0, self._goal, self._record = field, x0, goal, record
        self._tol, self._rtol, self._max_iter = settings.tol, settings.rtol, settings.max_iter
        self._best: Point | None = None
        self._largest = 0.0

    def finish(self) -> SolveResult:
        try:
            status = self._iterate()
        except OutOfTime:
            status = "max_time"
        except KeyboardInterrupt:
            status = "interrupted"
        return self._result(status)

    def _iterate(self) -> str:
        self._x0 = self._field.projected(self._x0)
        if (value := self._field.value(self._x0)) is None:
            return "non_finite"
        point = self._seen(Point(self._field, self._x0, value))
        self._first_resolution = point.resolution
        self._tol = max(self._tol, self._rtol * point.residual)
        self._loop = loop = Loop(self._tol, descends=self._goal == "minimum")
        points = self._points(point)
        while True:
            direction = None
            if point.residual <= self._tol:
                self._best = point
                if self._goal is None or (direction := loop.way_down(point)) is None:
                    return "converged"
                if self._goal == "saddle":
                    return "stationary"
            if len(self._record) >= self._max_iter:
                return "max_iter"
            before = point
            if direction is None:
                try:
                    kind, point = next(points)
                except StopIteration as stop:
                    return self._explained(stop.value)
            elif (lower := loop.below(point, direction)) is None:
                return "stationary"
            else:
                kind, point, points, self._best = "general", lower, self._points(lower), None
            stops = self._record.add(_step(kind, before, self._seen(point)), self._tol)
            if stops and point.residual > self._tol:
                return "callback"

    def _points(self, start: Point) -> Points:
        """Along the flow of −V, and then, if a zero may repel that, down the residual."""
        status = yield from self._loop.points(start)
        if not self._loop.seen_unstable or self._goal == "minimum":
            return status
        assert self._best is not None
        yield from self._loop.points(self._best, least_squares=True)
        return status

    def _seen(self, point: Point) -> Point:
        if point.stray(max(self._largest, self._tol / 1e-5)):
            space = self._field.space
            fault = space._tangent_fault(point.x, point.value) or _NOT_RETRACED
            raise ValueError(
                f"V(x) is not tangent to {space!r} at x: {fault}. For the gradient g of a function "
                "in the stored coordinates, return space.gradient(x, g)."
            )
        self._largest = max(self._largest, point.residual)
        if self._best is None or point.residual < self._best.residual:
            self._best = point
        return point

    def _explained(self, status: str) -> str:
        best = self._best
        assert best is not None
        at_edge = best.resolution > _AT_THE_EDGE > self._first_resolution
        if status == "diverged" or (at_edge and best.residual > _NEARLY_SOLVED * self._largest):
            return "diverged"
        return "rounding" if best.residual <= _ROUNDING * rounding_error(best) else status

    def _result(self, status: str) -> SolveResult:
        point, field = self._best, self._field
        residual = math.inf if point is None else point.residual
        message = _MESSAGES[status].format(residual=residual)
        if status == "converged" and point is not None and point.active:
            message += " x is not a zero of V: it rests on the boundary of a ball."
        if (error := field.domain_error) is not None:
            message += f" A step was shortened where V raised {type(error).__name__}: {error}"
        return SolveResult(
            x=np.array(self._x0 if point is None else point.x),
            success=status == "converged",
            status=status,
            message=message,
            residual=residual,
            gap=math.inf,
            nit=len(self._record),
            nfev=field.nfev,
            njev=field.njev,
            history=self._record.history(),
            fun=None if point is None else np.array(point.value),
            x_error=point and partial(_newton_length, point),
            _x_scale=None if point is None else _x_scale(point),
        )


def _step(kind: str, before: Point, point: Point) -> Step:
    stored = _problem.Point(point.x, point.value, point.vector(point.reduced), point.residual)
    return Step(kind, stored, before.x, point.x, point.x, math.inf)


def _x_scale(point: Point) -> float:
    """A curved space has no origin, and the size of a point's coordinates is no distance in it."""
    space = point.field.space
    return float(space._dist(0 * point.x, point.x)) if isinstance(space, Euclidean) else point.scale


def _newton_length(point: Point) -> float:
    if not point.residual:
        return 0.0
    with np.errstate(all="ignore"):
        model = Loop(0, descends=False).model(point)
        if model.failed or not model.slope:
            return math.inf
        return model.least_squares(_LEAST_SHIFT * model.slope, point.residual / 100).length
