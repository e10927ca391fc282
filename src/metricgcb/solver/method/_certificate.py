"""The accuracy certificate Δ: an upper bound on the merit function at an averaged point."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..problem._problem import Point, Problem


class Certificate:
    """The running sums behind Δₖ and x̄ₖ, measured from x₀ to keep their digits.

    With a `radius`, the maximum is taken over the part of the domain within it of x₀.
    """

    def __init__(self, problem: Problem, x0: Array, radius: float | None, needed: bool) -> None:
        self._problem, self._x0, self._radius = problem, x0, radius
        self._affordable = needed or not problem.term.costly_support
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
        return self._gap(self._products / self._weight, self._operators / self._weight)

    @property
    def average(self) -> Array:
        return self._problem.term.snap(self._x0 + self._points / self._weight)

    def of_one(self, point: Point, at_any_cost: bool = False) -> float:
        """Δ with all the weight on one point."""
        if point.residual == np.inf or not (self._affordable or at_any_cost):
            return np.inf
        return self._gap(float(point.reduced @ (point.x - self._x0)), point.reduced)

    def _gap(self, product: float, operator: Array) -> float:
        reach = self._problem.term.support(-operator) + float(operator @ self._x0)
        if self._radius is not None:
            reach = min(reach, self._radius * self._problem.metric.dual_norm(operator))
        gap = product + reach
        return np.inf if np.isnan(gap) else max(gap, 0.0)
