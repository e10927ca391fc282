"""The step of order 1: the linear subproblem whose shift is α + M·r, r being its own length."""

from __future__ import annotations

import math
from typing import Any

from .._arrays import EPS, Array
from ..convex._kernel import Pair
from ._problem import Problem
from ._subproblem import solve_linearised


class FirstOrderModel:
    """Called with α and M, it finds the shift that equals ``α + M * r**power``."""

    def __init__(
        self, problem: Problem, center: Array, value: Array, jacobian: Any, power: int = 1
    ) -> None:
        self._problem, self._power = problem, power
        self._center, self._value, self._jacobian = center, value, jacobian
        self._solved: list[tuple[float, float, Pair]] = []  # the logarithms of shift and r

    def __call__(self, alpha: float, M: float) -> Pair | None:
        metric, power = self._problem.metric, self._power
        if not self._solved:
            # The shift if the Jacobian were 0, which no monotone Jacobian can raise.
            force = metric.dual_norm(self._value)
            self._solve(alpha + M ** (1 / (power + 1)) * force ** (power / (power + 1)))

        def excess(log_shift: float, log_r: float) -> float:
            wanted = alpha + math.exp(min(math.log(M) + power * log_r, 700))
            return log_shift - math.log(max(wanted, 1e-300))

        for _ in range(40):
            tried = sorted(
                ((excess(s, r), s, r, pair) for s, r, pair in self._solved),
                key=lambda entry: abs(entry[0]),
            )
            miss, log_shift, log_r, pair = tried[0]
            blur = 8 * EPS * metric.norm(pair.x) / math.exp(log_r)  # of r, relatively
            if abs(miss) <= 1e-10 + power * blur:
                return pair
            # For a monotone Jacobian the excess has a slope between 1 and 1 + power.
            rate = 0.0
            if len(tried) > 1 and tried[1][1] != log_shift:
                rate = min(max((tried[1][2] - log_r) / (tried[1][1] - log_shift), -1), 0)
            guess = log_shift
            for _ in range(30):
                guess -= excess(guess, log_r + rate * (guess - log_shift)) / (
                    1 - power * rate / 1.2
                )
            low = max((s for e, s, *_ in tried if e < 0), default=-math.inf)
            high = min((s for e, s, *_ in tried if e > 0), default=math.inf)
            if high - low <= 1e-10 or (
                abs(miss) < 1e-5 and abs(tried[1:][:1] and tried[1][0] or 1) < 2 * abs(miss)
            ):
                break  # r jumps here, or rounding hides the rest
            if not low < guess < high:
                guess = (low + high) / 2 if high - low < math.inf else log_shift - miss
            self._solve(math.exp(min(guess, 700)), pair)
        return pair

    def _solve(self, shift: float, start: Pair | None = None) -> None:
        shift = max(shift, 1e-300)
        pair, _ = solve_linearised(
            self._problem, self._center, self._value, self._jacobian, shift, start
        )
        r = min(max(self._problem.metric.norm(pair.x - self._center), 1e-300), 1e300)
        self._solved.append((math.log(shift), math.log(r), pair))
