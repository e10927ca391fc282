"""One trial Newton step, and the searches along it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..convex._kernel import Pair
from ._merit import Merit
from ._metric import length
from ._problem import Point, Problem

_SHORTEST = 1e-3  # share of a step worth taking; below it, the direction is at fault


class Line:
    """From `start`, whose merit is `level`, to a subproblem's answer `pair`, good to `error`."""

    def __init__(
        self,
        problem: Problem,
        merit: Merit,
        start: Point,
        level: float,
        jacobian: Any,
        pair: Pair,
        shift: float,
        error: float,
    ) -> None:
        self._problem, self._merit, self._start, self.level = problem, merit, start, level
        self._jacobian, self._pair, self._h = jacobian, pair, pair.x - start.x
        self._predicted = jacobian @ self._h
        self.length = merit.metric.norm(self._h)
        self.end = problem.point(pair, tighten=True)
        self._far = 100 * merit.reach(start)
        self.bend, self.ratio = self._judge(1.0, self.end)
        # Such a step is a proximal step of V itself, which nears every solution.
        self._proximal = self.bend < 0.5 * shift * self.length and error < 0.1 * level

    @cached_property
    def pays(self) -> bool:
        """Whether the whole step is worth taking."""
        if self.end is None or not self.ratio <= (1.001 if self._proximal else 0.9):
            return False
        # A gradient that saturates can shrink a little while the objective soars.
        overshoots = self._rate(self.end) > -0.3 * self._rate(self._start)
        return not (
            self.ratio > 0.25 and self.bend > 0.5 * self.level and overshoots and self.symmetric
        )

    @cached_property
    def symmetric(self) -> bool:
        """Whether the Jacobian is, as when V is a gradient."""
        u, v = np.random.default_rng(0).normal(size=(2, len(self._h)))
        of_u, of_v = self._jacobian @ u, self._jacobian @ v
        return bool(abs(v @ of_u - u @ of_v) <= 1e-5 * (length(of_u) + length(of_v)))

    def extend(self) -> Point | None:
        """Lengthen the step while that pays, as it does on high powers and exponentials."""
        point, ratio = self.end, self.ratio
        for t in (2 * 1.5**k for k in range(18)):
            x = self._problem.term.project(self._start.x + t * self._h)
            farther = self._problem.point_at(x, self._pair.multipliers)
            if not (smaller := self._judge(t, farther)[1]) < 0.7 * ratio:
                break
            point, ratio = farther, smaller
        return point

    def shorten(self) -> tuple[float, Point | None]:
        """A better point and its share of the step; else the share on which the model holds."""
        if self.symmetric and self._rate(self._start) < 0:
            t, point = self._search_by_sign()
            if point is not None:
                return t, point
        return self._search_by_merit()

    def _search_by_sign(self) -> tuple[float, Point | None]:
        """Bisect on the slope of the objective, which is monotone where the merit is not."""
        if self.end is not None and self._rate(self.end) <= 0:
            return 1.0, self.end
        low, high, found = 0.0, 1.0, None
        for _ in range(50):
            t = math.sqrt(low * high) or high / 4
            point = self._at(t)
            if point is None or not self._rate(point) <= 0:
                high = t
                continue
            low, found = t, point
            if self._rate(point) > 0.1 * self._rate(self._start) or high < 1.05 * low:
                break
        return low, found

    def _search_by_merit(self) -> tuple[float, Point | None]:
        t = 1.0
        for _ in range(60):
            t /= 2 if t > _SHORTEST else 8
            bend, ratio = self._judge(t, point := self._at(t))
            if t > _SHORTEST and ratio <= 1 - 0.2 * t:
                # Go on to the least merit: it lies in the bend, where the next Jacobian sees it.
                for step in t / 2.0 ** np.arange(1, 5):
                    other = self._at(t + step)
                    if (smaller := self._judge(t + step, other)[1]) < ratio:
                        t, point, ratio = t + step, other, smaller
                return t, point
            if t <= _SHORTEST and bend <= 0.5 * self.level:
                break
        return t, None

    def _at(self, t: float) -> Point | None:
        x = self._problem.term.snap(self._start.x + t * self._h)
        return self._problem.point_at(x, self._pair.multipliers)

    def _rate(self, point: Point) -> float:
        """An upper bound on the slope of the objective along the step, if V is a gradient."""
        return float((point.value + self._pair.subgradient) @ self._h)

    def _judge(self, t: float, point: Point | None) -> tuple[float, float]:
        """The error of the linear model at `point`, and the merit there over that at the start."""
        if point is None:
            return math.inf, math.inf
        norm = self._merit.metric.dual_norm
        error = point.value - self._start.value - t * self._predicted
        bend, merit = norm(error), norm(point.reduced)
        if merit > 0.1 * self.level:
            merit = self._merit(point, length(error) / (t * length(self._h) or 1.0))
        if t * self.length > self._far:
            # Far away, a bounded V looks better by chance. Only a model that holds is evidence.
            merit = max(merit, 2 * bend)
        return bend, merit / self.level
