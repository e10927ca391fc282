"""One trial Newton step, and the searches along it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...convex.kernel._kernel import Pair
from ..linalg._metric import length
from ..problem._problem import Point, Problem
from ._extension import extended
from ._natural_residual import NaturalResidual

# Judging a step. A `ratio` is the natural residual after it over the one before.
_PAYS = 0.9  # a whole step with a greater ratio gains less than a line search would
_PAYS_IF_PROXIMAL = 1.001  # a proximal step nears every solution, so level is enough
_PROXIMAL_BEND = 0.5  # it is one if the model errs by less than this share of the regulariser
_PROXIMAL_ERROR = 0.1  # and the subproblem by less than this share of the residual
_CLEAR_GAIN = 0.25  # a ratio that no saturating gradient gives by chance
_MODEL_HOLDS = 0.5  # while it errs by less than this share of the residual
_OVERSHOOT = 0.3  # the slope uphill at the end, as a share of that downhill at the start
FAR_STEP = 100  # typical steps, beyond which a bounded V looks better by chance
_NO_PROX_NEEDED = 0.1  # below this ratio the reduced operator, an upper bound, settles it
_ASYMMETRY = 1e-5  # above the error of a Jacobian from differences

# Searching along it.
_SHORTEST = 1e-3  # share of a step worth taking; below it, the direction is at fault
_ARMIJO = 0.2  # the share of the predicted fall that a shortened step must deliver
_REFINEMENTS = 4  # bisections beyond the first acceptable step
_LEVEL_SLOPE = 0.1  # the share of the first slope at which the objective counts as level
_TIGHT_BRACKET = 1.05  # a closer bracket changes the next step too little to pay for a call of V
_MOST_SIGN_TRIALS, _MOST_TRIALS = 50, 60  # enough to shrink a step far below any rounding


class Line:
    """From `start`, of natural residual `level`, to a subproblem's answer `pair`, good to `error`.

    `bend` is the error of the linear model at the end.
    """

    def __init__(
        self,
        problem: Problem,
        natural: NaturalResidual,
        start: Point,
        level: float,
        jacobian: Any,
        pair: Pair,
        shift: float,
        error: float,
    ) -> None:
        self._problem, self._natural, self._start, self.level = problem, natural, start, level
        self._jacobian, self._pair, self._h = jacobian, pair, pair.x - start.x
        self._predicted = jacobian @ self._h
        self.length = natural.metric.norm(self._h)
        self._far = FAR_STEP * natural.reach(start)
        self.end = problem.point(pair, tighten=True)
        self.bend, self.ratio = self._judge(1.0, self.end)
        self._proximal = (
            self.bend < _PROXIMAL_BEND * shift * self.length and error < _PROXIMAL_ERROR * level
        )

    @property
    def plainly_pays(self) -> bool:
        return self.ratio <= _NO_PROX_NEEDED

    @cached_property
    def pays(self) -> bool:
        """Whether the whole step is worth taking."""
        if self.end is None or not self.ratio <= (_PAYS_IF_PROXIMAL if self._proximal else _PAYS):
            return False
        # A gradient that saturates can shrink a little while the objective soars.
        overshoots = self._rate(self.end) > -_OVERSHOOT * self._rate(self._start)
        doubtful = self.ratio > _CLEAR_GAIN and self.bend > _MODEL_HOLDS * self.level
        return not (doubtful and overshoots and self.symmetric)

    @cached_property
    def symmetric(self) -> bool:
        """Whether the Jacobian is, as when V is a gradient."""
        u, v = np.random.default_rng(0).normal(size=(2, len(self._h)))
        of_u, of_v = self._jacobian @ u, self._jacobian @ v
        return bool(abs(v @ of_u - u @ of_v) <= _ASYMMETRY * (length(of_u) + length(of_v)))

    def extend(self) -> Point | None:
        """Lengthen the step while that pays, as it does on high powers and exponentials."""

        def farther(t: float) -> tuple[Point | None, float]:
            x = self._problem.term.project(self._start.x + t * self._h)
            point = self._problem.point_at(x, self._pair.multipliers)
            return point, self._judge(t, point)[1]

        return self.end and extended(self.end, self.ratio, farther)

    def shorten(self) -> tuple[float, Point | None]:
        """A better point and its share of the step; else the share on which the model holds."""
        if self.symmetric and self._rate(self._start) < 0:
            t, point = self._search_by_sign()
            if point is not None:
                return t, point
        return self._search_by_residual()

    def _search_by_sign(self) -> tuple[float, Point | None]:
        """Bisect on the slope of the objective, which is monotone where the residual is not."""
        if self.end is not None and self._rate(self.end) <= 0:
            return 1.0, self.end
        low, high, found = 0.0, 1.0, None
        for _ in range(_MOST_SIGN_TRIALS):
            t = math.sqrt(low * high) or high / 4
            point = self._at(t)
            if point is None or not self._rate(point) <= 0:
                high = t
                continue
            low, found = t, point
            if (
                self._rate(point) > _LEVEL_SLOPE * self._rate(self._start)
                or high < _TIGHT_BRACKET * low
            ):
                break
        return low, found

    def _search_by_residual(self) -> tuple[float, Point | None]:
        t = 1.0
        for _ in range(_MOST_TRIALS):
            t /= 2 if t > _SHORTEST else 8
            bend, ratio = self._judge(t, point := self._at(t))
            if t > _SHORTEST and ratio <= 1 - _ARMIJO * t:
                # Go on to the least residual: it lies in the bend, where the next Jacobian sees it.
                for step in t / 2.0 ** np.arange(1, _REFINEMENTS + 1):
                    other = self._at(t + step)
                    if (smaller := self._judge(t + step, other)[1]) < ratio:
                        t, point, ratio = t + step, other, smaller
                return t, point
            if t <= _SHORTEST and bend <= _MODEL_HOLDS * self.level:
                break
        return t, None

    def _at(self, t: float) -> Point | None:
        x = self._problem.term.snap(self._start.x + t * self._h)
        return self._problem.point_at(x, self._pair.multipliers)

    def _rate(self, point: Point) -> float:
        """An upper bound on the slope of the objective along the step, if V is a gradient."""
        return float((point.value + self._pair.subgradient) @ self._h)

    def _judge(self, t: float, point: Point | None) -> tuple[float, float]:
        """The error of the linear model at `point`, and its ratio."""
        if point is None:
            return math.inf, math.inf
        norm = self._natural.metric.dual_norm
        error = point.value - self._start.value - t * self._predicted
        bend, reached = norm(error), norm(point.reduced)
        if reached > _NO_PROX_NEEDED * self.level:
            reached = self._natural(point, length(error) / (t * length(self._h) or 1.0))
        if t * self.length > self._far:
            reached = max(reached, 2 * bend)  # only a model that holds is evidence
        return bend, reached / self.level
