"""The accuracy certificate Δ: an upper bound on the merit function at an averaged point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array
from ...convex.kernel._kernel import Kernel
from ..problem._problem import Point, Problem


class Certificate:
    """The running sums behind Δₖ and x̄ₖ, measured from x₀ to keep their digits.

    With a `radius`, the maximum over an unbounded domain is taken within it of x₀.
    """

    def __init__(self, problem: Problem, x0: Array, radius: float | None, needed: bool) -> None:
        self._problem, self._x0, self._radius = problem, x0, radius
        self._affordable = needed or not problem.term.costly_support
        if radius is not None and self._affordable and problem.term.bounded:
            self._radius = None
        self._weight = self._products = 0.0
        self._points, self._operators = np.zeros(len(x0)), np.zeros(len(x0))

    def add(self, a: float, point: Point) -> float:
        """Take in one more point with weight `a`, and return Δ."""
        self._weight += a
        self._points += a * (point.x - self._x0)
        self._operators += a * point.reduced
        self._products += a * float(point.reduced @ (point.x - self._x0))
        if not self._affordable:
            return np.inf
        return self._gap(self._products / self._weight, self._operators / self._weight)()

    @property
    def average(self) -> Array:
        return self._problem.term.snap(self._x0 + self._points / self._weight)

    def of_one(self, point: Point) -> float:
        """Δ with all the weight on one point."""
        if point.residual == np.inf or not self._affordable:
            return np.inf
        return self._gap(float(point.reduced @ (point.x - self._x0)), point.reduced)()

    def of_result(self, point: Point) -> float | Callable[[], float]:
        """The same; or, where that takes a programme, the function that computes it."""
        if point.residual == np.inf or not self._problem.term.costly_support:
            return self.of_one(point)
        return self._gap(float(point.reduced @ (point.x - self._x0)), point.reduced)

    def _gap(self, product: float, operator: Array) -> Callable[[], float]:
        reach = np.inf
        if self._radius is not None:
            reach = self._radius * self._problem.metric.dual_norm(operator)
        return partial(_gap, self._problem.term, self._x0, product, operator, reach)


def _gap(term: Kernel, x0: Array, product: float, operator: Array, reach: float) -> float:
    with np.errstate(all="ignore"):
        gap = product + min(term.support(-operator) + float(operator @ x0), reach)
    return np.inf if np.isnan(gap) else max(gap, 0.0)
