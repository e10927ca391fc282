"""The regularised linear subproblem: 0 ∈ value + (matrix + shift·B)(y − center) + ∂ψ(y).

Newton's method is applied to y = prox(y − step · operator(y)), first as it stands, which is an
active-set method, and if that does not bite, along a path on which the corners of the proximal
map are rounded less and less. Every answer comes out of an exact proximal step, so its
subgradient is true however inexact the solve.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arrays import EPS, Array
from ..convex._blocks import BlockKernel
from ..convex._box import BoxKernel
from ..convex._kernel import Kernel, Pair, Slope
from ._factor import Solve
from ._metric import length
from ._system import linear_system

if TYPE_CHECKING:
    from ._problem import Problem

import os

P = dict(beta=1.0, tau0=1.0, floor=1e-3, reg=1e-11, pat=2, grow=3.0)
P.update(eval(os.environ.get("SP", "{}")))
DEBUG = os.environ.get("SD")
COUNT = [0]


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


class _Iterate(NamedTuple):
    u: Array  # the scaled displacement from the centre, and then the scaled multipliers
    force: Array  # the scaled operator at u
    width: float  # of the rounding of the corners
    residual: Array
    size: float
    slope: Callable[[], Slope]


class Subproblem:
    """Each call of `solve` carries on from where the last one stopped."""

    def __init__(
        self,
        problem: Problem,
        center: Array,
        value: Array,
        matrix: Any,
        shift: float,
        start: Pair | None = None,
        term: Kernel | None = None,
    ) -> None:
        self._problem, self._term = problem, term or problem.term
        self._center, self._value, self._matrix, self._shift = center, value, matrix, shift
        size, rows = len(center), self._term.rows
        floor = P["floor"] * length(value) / (length(center) or np.inf)
        self._system = linear_system(matrix, shift, problem.metric, self._term, floor or 1e-150)
        self._scale = self._system.scale
        self._step = self._scale**2
        self._lifted, self._origin, constant = self._term, center, value
        displacement = np.zeros(size) if start is None else start.x - center
        if rows is not None:
            signs = BoxKernel(np.where(rows.equal, -np.inf, 0), np.full(len(rows.bound), np.inf))
            parts = np.split(np.arange(len(self._scale)), [size])
            self._lifted = BlockKernel([(parts[0], self._term), (parts[1], signs)])
            self._origin = np.concatenate([center, np.zeros(signs.size)])
            constant = np.concatenate([value, rows.bound - rows.matrix @ center])
            if start is None or not start.multipliers.size:
                start = self._term.prox(center - self._step[:size] * value, self._step[:size])
            displacement = np.concatenate([displacement, start.multipliers])
        self._constant = self._scale * constant
        self._best = self._at(displacement / self._scale, 0.0)
        self._steps = self._iterates()
        self._answer: tuple[Pair, float] | None = None
        self.exhausted = False

    def solve(self, accuracy: float) -> tuple[Pair, float]:
        """Go on until the residual is within `accuracy`, or can be lowered no further."""
        for iterate in self._steps:
            self._problem.check_time()
            if iterate.size < self._best.size:
                self._best = iterate
            size = len(self._center)
            estimate = self._problem.metric.dual_norm((iterate.residual / self._scale)[:size])
            if estimate <= accuracy and (answer := self._land(iterate))[1] <= accuracy:
                return answer
        self.exhausted = True
        return self._land(self._best)

    def _land(self, iterate: _Iterate) -> tuple[Pair, float]:
        size, rows = len(self._center), self._term.rows
        moved, force = self._scale * iterate.u, (iterate.force / self._scale)[:size]
        if rows is not None:
            force = force - moved[size:] @ rows.matrix
        step = self._step[:size]
        pair = self._term.prox(self._center + moved[:size] - step * force, step, moved[size:])
        h, metric = pair.x - self._center, self._problem.metric
        residual = self._value + self._matrix @ h + self._shift * metric.apply(h) + pair.subgradient
        return pair, metric.dual_norm(residual)

    def _at(self, u: Array, width: float, force: Array | None = None) -> _Iterate:
        if force is None:
            force = self._constant + self._system.matrix @ u
        z = self._origin + self._scale * (u - force)
        subgradient, slope = self._lifted.smooth(z, self._step, width * width)
        residual = force + self._scale * subgradient
        return _Iterate(u, force, width, residual, length(residual), slope)

    def _rounded(self, iterate: _Iterate, width: float) -> _Iterate:
        return self._at(iterate.u, width, iterate.force)

    def _factor(self, iterate: _Iterate) -> Solve:
        COUNT[0] += 1
        return self._system.factor(iterate.slope(), 1e-15 if self._problem.free else P["reg"])

    def _noise(self, iterate: _Iterate) -> float:
        magnitudes = np.abs(self._origin) / self._scale + np.abs(iterate.u) + np.abs(iterate.force)
        return EPS * length(magnitudes)

    def _iterates(self) -> Iterator[_Iterate]:
        """Iterates without rounding, one for each factorisation."""
        problem = self._problem
        level = length(self._best.residual / self._scale)
        if level < problem.active_set_reach or not self._lifted.smoothable:
            if (yield from self._active_set()) or problem.free:
                problem.active_set_reach = np.inf
                return
            problem.active_set_reach = 0.03 * level
        if self._lifted.smoothable and (yield from self._follow_path()):
            return
        yield from self._proximal_rounds()

    def _active_set(self) -> Generator[_Iterate, None, bool]:
        """Full Newton steps while they pay. Returns whether they reached the rounding level."""
        current, misses = self._best, 0
        while misses < P["pat"]:
            record = self._best.size
            current = self._at(current.u - self._factor(current)(current.residual), 0.0)
            if DEBUG:
                print("      as", current.size, record)
            if not current.size < 100 * record:
                break
            yield current
            if current.size <= 2 * self._noise(current):
                return True
            misses = 0 if current.size < 0.6 * record else misses + 1
        return self._best.size <= 30 * self._noise(self._best)

    def _follow_path(self) -> Generator[_Iterate, None, bool]:
        root = len(self._scale) ** 0.5
        current = self._rounded(self._best, P["tau0"] * self._best.size / root)
        idle = 0
        for _ in range(150):
            solve, record = self._factor(current), self._best.size
            t, sigma = 1.0, 1.0
            found = None
            for sigma in (0.3, 0.1, 0.01, 0.001):
                width = sigma * current.width
                trial = self._at(current.u - solve(self._rounded(current, width).residual), width)
                if not trial.size <= P["beta"] * root * width:
                    break
                found = trial
            if found is None:
                inside = current.size <= P["beta"] * root * current.width
                sigma = 0.3 if inside else 1.0
                direction = trial.u - current.u if inside else -solve(current.residual)
                change = self._system.matrix @ direction
                for t in 0.6 ** np.arange(int(inside), 25):
                    width = current.width * (1 - t + t * sigma)
                    trial = self._at(current.u + t * direction, width, current.force + t * change)
                    if trial.size <= max(P["beta"] * root * width, (1 - 0.1 * t) * current.size):
                        found = trial
                        break
                if found is None:
                    break
                if t < 0.2:
                    again = self._at(found.u - solve(found.residual), found.width)
                    if again.size < found.size:
                        found = again
                    if not inside:
                        found = self._rounded(found, P["grow"] * found.width)
            current = found
            exact = self._rounded(current, 0.0)
            if DEBUG:
                print(
                    f"      path w={current.width:.2e} r/w={current.size / root / current.width:.2f} t={t:.2f} s={sigma} hard={exact.size:.2e}"
                )
            yield exact
            idle = 0 if exact.size < 0.9 * record else idle + 1
            noise = self._noise(exact)
            if exact.size <= 2 * noise or (idle >= 2 and self._best.size <= 100 * noise):
                return True
            if idle > 30:
                break
        return self._best.size <= 1e3 * self._noise(self._best)

    def _proximal_rounds(self) -> Iterator[_Iterate]:
        return
        yield
