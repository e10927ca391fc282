"""The regularised linear subproblem: 0 ∈ value + (matrix + shift·B)(y − center) + ∂ψ(y).

Semismooth Newton steps come first: they are the cheapest, and from a good start they land on the
active set at once. If they do not bite, a globally convergent method takes over. Every answer
comes out of an exact proximal step, so its subgradient is true however inexact the solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ...convex.kernel._kernel import Kernel, Pair
from ..linalg._metric import Metric, length
from ..linalg._system import least_gain, linear_system
from ._interior import interior_point
from ._lifted import Iterate, Lifted
from ._multipliers import method_of_multipliers
from ._polyhedral import is_programme, programme_answers
from ._workspace import Workspace

# How many times its own rounding error a residual may be, and count as solved.
_EXACT = 2  # semismooth steps are cheap, so they go all the way
_SOLVED = 30  # no costlier method is begun for less
_NEARLY_SOLVED = 100  # no last round of semismooth steps is begun for less

# Semismooth steps are tried again once the residual has fallen to this share of what it was:
_RETRY_AFTER_FAILURE = 0.01  # where they last failed
_FIRST_RETRY_ON_THE_PATH = 1e-3  # where the globally convergent method began

_RATE = 0.6  # a step that leaves more of the residual has not found the active set
_BLOW_UP = 100  # growth of the residual from which later steps seldom recover

_STARTS = 5  # of the interior-point method, each much deeper inside than the last
_TINY_GAIN = 1e-150  # stands in for a gain of 0; its square is still a normal number


def solve_linearised(
    workspace: Workspace,
    center: Array,
    value: Array,
    matrix: Any,
    shift: float,
    start: Pair | None = None,
    accuracy: float = 0.0,
) -> tuple[Pair, float]:
    """The best answer within a budget, and the dual norm of the subproblem's residual there."""
    return Subproblem(workspace, center, value, matrix, shift, start).solve(accuracy)


class Subproblem:
    """`term` and `metric` default to the problem's own."""

    def __init__(
        self,
        workspace: Workspace,
        center: Array,
        value: Array,
        matrix: Any,
        shift: float,
        start: Pair | None = None,
        *,
        term: Kernel | None = None,
        metric: Metric | None = None,
    ) -> None:
        self._workspace, problem = workspace, workspace.problem
        self._metric, self._term = metric or problem.metric, term or problem.term
        self._center, self._value, self._matrix, self._shift = center, value, matrix, shift
        self.exhausted = False
        self._pairs: Iterator[Pair] | None = None
        if is_programme(self._term, matrix):
            posed = self._term, self._metric, center, value, matrix, shift, start
            self._pairs = programme_answers(workspace, *posed)
            self._best = self._judge(Pair(center, np.zeros(len(center))))
            return
        floor = least_gain(center, value) or _TINY_GAIN
        system = linear_system(matrix, shift, self._metric, self._term, floor, workspace.scratch)
        self._lifted = Lifted(system, self._term, center, value, start)
        self._iterates = self._all_methods()

    def solve(self, accuracy: float) -> tuple[Pair, float]:
        """Go on until the residual is within `accuracy`, or can be lowered no further."""
        if self._pairs is not None:
            for pair in self._pairs:
                answer = self._judge(pair)
                self._best = min(self._best, answer, key=lambda answer: answer[1])
                if answer[1] <= accuracy:
                    return answer
            self.exhausted = True
            return self._best
        size = len(self._center)
        for iterate in self._iterates:
            check_time()
            estimate = self._metric.dual_norm((iterate.residual / self._lifted.scale)[:size])
            if (
                estimate <= accuracy
                and (answer := self._judge(self._lifted.land(iterate)))[1] <= accuracy
            ):
                return answer
        self.exhausted = True
        return self._judge(self._lifted.land(self._lifted.best))

    def _judge(self, pair: Pair) -> tuple[Pair, float]:
        h = pair.x - self._center
        force = self._value + self._matrix @ h + self._shift * self._metric.apply(h)
        return pair, self._metric.dual_norm(force + pair.subgradient)

    def _all_methods(self) -> Iterator[Iterate]:
        workspace, lifted = self._workspace, self._lifted
        level = length(lifted.best.residual / lifted.scale)
        if level < workspace.active_set_reach or not lifted.term.has_barriers:
            failed_before = workspace.active_set_reach < np.inf and lifted.term.has_barriers
            yield from _semismooth(lifted, patience=1 if failed_before else 2)
            if lifted.solved(_SOLVED) or lifted.term.free:
                workspace.active_set_reach = np.inf
                return
            workspace.active_set_reach = _RETRY_AFTER_FAILURE * level
        iterates = interior_point(lifted, _STARTS)
        if not lifted.term.has_barriers:
            iterates = method_of_multipliers(lifted)
        close = _FIRST_RETRY_ON_THE_PATH * lifted.best.size
        for iterate in iterates:
            yield iterate
            if lifted.best.size < close:
                yield from _semismooth(lifted, patience=1)
                if lifted.solved(_SOLVED):
                    return
                close = _RETRY_AFTER_FAILURE * lifted.best.size
        if not lifted.solved(_NEARLY_SOLVED):
            yield from _semismooth(lifted, patience=2)


def _semismooth(lifted: Lifted, patience: int) -> Iterator[Iterate]:
    """Full Newton steps on the natural residual, until `patience` in a row miss `_RATE`."""
    current, misses = lifted.best, 0
    while misses < patience:
        record = lifted.best.size
        step = lifted.system.factor(current.slope())(current.residual)
        current = lifted.evaluate(current.u - step)
        if not current.size < _BLOW_UP * record:
            return
        yield lifted.remember(current)
        if lifted.solved(_EXACT):
            return
        misses = 0 if current.size < _RATE * record else misses + 1
