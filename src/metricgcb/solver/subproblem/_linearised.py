"""The regularised linear subproblem: 0 ∈ value + (matrix + shift·B)(y − center) + ∂ψ(y).

Every answer comes out of an exact proximal step, or of a programme whose multipliers are checked,
so its subgradient is true however inexact the solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ...convex.kernel._kernel import Kernel, Pair
from ..linalg._choice import linear_system
from ..linalg._metric import Metric
from ..linalg._system import least_gain
from ._lifted import Iterate, Lifted
from ._methods import iterates
from ._polyhedral import is_programme, programme_answers
from ._workspace import Workspace

_SHORT_STEP = 1e-4  # of the usual one, so that the rounding of a huge force does not reach x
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
    """The best answer within a budget, and the dual norm of the subproblem's residual there.

    It is for a search over shifts, which gains more from a quick failure than from pivoting.
    """
    return Subproblem(workspace, center, value, matrix, shift, start, pivot=False).solve(accuracy)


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
        pivot: bool = True,
    ) -> None:
        problem = workspace.problem
        self._metric, term = metric or problem.metric, term or problem.term
        self._center, self._value, self._matrix, self._shift = center, value, matrix, shift
        self._accuracy, self.exhausted = 0.0, False
        self._best: tuple[Pair, float] | None = None
        if is_programme(term, matrix):
            posed = term, self._metric, center, value, matrix, shift, start
            self._pairs = programme_answers(workspace, *posed)
        else:
            floor = least_gain(center, value) or _TINY_GAIN
            system = linear_system(matrix, shift, self._metric, term, floor, workspace.scratch)
            lifted = Lifted(system, term, center, value, start)
            self._pairs = self._landings(lifted, iterates(workspace, lifted, pivot))

    def solve(self, accuracy: float) -> tuple[Pair, float]:
        """Go on until the residual is within `accuracy`, or can be lowered no further."""
        self._accuracy = accuracy
        for pair in self._pairs:
            answer = self._judge(pair)
            if self._best is None or not self._best[1] < answer[1]:
                self._best = answer
            if answer[1] <= accuracy:
                return answer
        self.exhausted = True
        return self._best or self._judge(Pair(self._center, np.zeros(len(self._center))))

    def _landings(self, lifted: Lifted, path: Iterator[Iterate]) -> Iterator[Pair]:
        """The proximal steps from the iterates that look accurate enough, and from the best."""
        size, landed = len(self._center), None
        for iterate in path:
            check_time()
            if self._metric.dual_norm((iterate.residual / lifted.scale)[:size]) <= self._accuracy:
                yield lifted.land(landed := iterate)
        # Where the solution is very far, the path ends nearer to it than the residual shows.
        if lifted.farthest is not None:
            yield lifted.land(lifted.farthest)
            yield lifted.land(lifted.farthest, _SHORT_STEP)
        if landed is not lifted.best:
            yield lifted.land(lifted.best)

    def _judge(self, pair: Pair) -> tuple[Pair, float]:
        h = pair.x - self._center
        force = self._value + self._matrix @ h + self._shift * self._metric.apply(h)
        return pair, self._metric.dual_norm(force + pair.subgradient)
