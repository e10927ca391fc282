"""The regularised linear subproblem: 0 ∈ value + (matrix + shift·B)(y − center) + ∂ψ(y).

Semismooth Newton steps come first: they are the cheapest, and from a good start they land on the
active set at once. If they do not bite, a globally convergent method takes over. Every answer
comes out of an exact proximal step, so its subgradient is true however inexact the solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from ..convex._kernel import Kernel, Pair
from ._interior import interior_point
from ._lifted import Iterate, Lifted
from ._metric import Metric, length
from ._multipliers import method_of_multipliers
from ._system import least_gain, linear_system

if TYPE_CHECKING:
    from ._problem import Problem


def solve_linearised(
    problem: Problem,
    center: Array,
    value: Array,
    matrix: Any,
    shift: float,
    start: Pair | None = None,
    accuracy: float = 0.0,
) -> tuple[Pair, float]:
    """The best answer within a budget, and the dual norm of the subproblem's residual there."""
    return Subproblem(problem, center, value, matrix, shift, start).solve(accuracy)


class Subproblem:
    """`term` and `metric` default to the problem's own."""

    def __init__(
        self,
        problem: Problem,
        center: Array,
        value: Array,
        matrix: Any,
        shift: float,
        start: Pair | None = None,
        *,
        term: Kernel | None = None,
        metric: Metric | None = None,
    ) -> None:
        self._problem, self._metric, term = problem, metric or problem.metric, term or problem.term
        self._center, self._value, self._matrix, self._shift = center, value, matrix, shift
        floor = least_gain(center, value) or 1e-150
        system = linear_system(matrix, shift, self._metric, term, floor, problem.scratch)
        self._lifted = Lifted(system, term, center, value, start)
        self._iterates = self._all_methods()
        self.exhausted = False

    def solve(self, accuracy: float) -> tuple[Pair, float]:
        """Go on until the residual is within `accuracy`, or can be lowered no further."""
        size = len(self._center)
        for iterate in self._iterates:
            self._problem.check_time()
            estimate = self._metric.dual_norm((iterate.residual / self._lifted.scale)[:size])
            if estimate <= accuracy and (answer := self._answer(iterate))[1] <= accuracy:
                return answer
        self.exhausted = True
        return self._answer(self._lifted.best)

    def _answer(self, iterate: Iterate) -> tuple[Pair, float]:
        pair = self._lifted.land(iterate)
        h = pair.x - self._center
        force = self._value + self._matrix @ h + self._shift * self._metric.apply(h)
        return pair, self._metric.dual_norm(force + pair.subgradient)

    def _all_methods(self) -> Iterator[Iterate]:
        problem, lifted = self._problem, self._lifted
        level = length(lifted.best.residual / lifted.scale)
        if level < problem.active_set_reach or not lifted.term.has_barriers:
            failed_before = problem.active_set_reach < np.inf and lifted.term.has_barriers
            yield from _semismooth(lifted, patience=1 if failed_before else 2)
            if lifted.solved(30) or lifted.term.free:
                problem.active_set_reach = np.inf
                return
            problem.active_set_reach = 0.01 * level
        # Where V is not monotone there may be no path to follow, and restarts seldom find one.
        iterates = interior_point(lifted, starts=5 if problem.witness is None else 2)
        if not lifted.term.has_barriers:
            iterates = method_of_multipliers(lifted)
        close = 1e-3 * lifted.best.size
        for iterate in iterates:
            yield iterate
            if lifted.best.size < close:
                yield from _semismooth(lifted, patience=1, rate=0.3)
                if lifted.solved(30):
                    return
                close = 1e-2 * lifted.best.size
        if not lifted.solved(100):
            yield from _semismooth(lifted, patience=2)


def _semismooth(lifted: Lifted, patience: int, rate: float = 0.6) -> Iterator[Iterate]:
    """Full Newton steps on the natural residual, until `patience` in a row miss the `rate`."""
    current, misses = lifted.best, 0
    while misses < patience:
        record, previous = lifted.best.size, current
        step = lifted.system.factor(current.slope())(current.residual)
        current = lifted.evaluate(current.u - step)
        if not current.size < 100 * record or _is_a_leap(lifted, previous, current):
            return
        yield lifted.remember(current)
        if lifted.solved(2):
            return
        misses = 0 if current.size < rate * record else misses + 1


def _is_a_leap(lifted: Lifted, old: Iterate, new: Iterate) -> bool:
    """Whether a nearly singular system threw `new` far off, where its residual is misleading."""
    distance, extent = length(new.u - old.u), max(old.size, length(lifted.position + old.u))
    if lifted.term.free or new.size < 1e-13 * distance:
        return False
    return new.size * distance > 100 * old.size * extent
