"""Why a run cannot succeed, told from its iterates, and the words for every status."""

from __future__ import annotations

import math

from ..operators._map import show
from .linalg._metric import length
from .problem._problem import Point, Problem

# Divergence.
_FAR = 1e8  # times the problem's own length: half the digits of x would be lost on the way
_FAR_ITERATIONS = 3  # one far point may be a wild step
_LEVEL = 0.99  # a residual that keeps this share over as many iterations has levelled off

# Measuring V's noise costs calls, so it is done after these idle iterations and then at intervals.
_EARLY_LOOKS, _LOOK_INTERVAL = (4, 8), 16
_IDLE_IF_NOT_MONOTONE = 64  # no theorem promises progress then, so patience ends

# How many times V's noise a residual may be and count as rounding: more, the more a run has tried.
_EARLY_MARGIN, _MARGIN, _STALLED_MARGIN = 3, 30, 1e3
_SMALL_RESIDUAL = 1e-4  # of V's typical size; above it, even single precision is not the limit


class Diagnosis:
    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._start = problem, start
        self._least: list[float] = []  # the least residual after each iteration
        self._record = start.residual
        self._idle = 0  # iterations since the least residual last halved
        self._non_finite = 0  # the problem's count at that time
        self._far = 0  # iterations since then that put every solution far away
        self._length = 0.0  # a typical size of x, known after the first Jacobian
        self._force = problem.metric.dual_norm(start.value)  # and one of V

    def after(self, point: Point) -> str | None:
        """The status to stop with, if the run has shown that it is futile."""
        problem, start = self._problem, self._start
        assert problem.best is not None
        if not self._length:
            self._length = natural_length(problem, start)
            self._force += problem.gain * problem.metric.dual_norm(start.x)
        self._least.append(problem.best.residual)
        self._idle += 1
        if problem.best.residual < self._record / 2:
            self._record, self._idle, self._far = problem.best.residual, 0, 0
            self._non_finite = problem.non_finite

        # For a monotone V, every solution lies behind this plane through the point.
        depth = float(point.reduced @ (start.x - point.x))
        self._far += depth > _FAR * self._length * length(point.reduced)
        recent = self._least[-_FAR_ITERATIONS - 1 :]
        level = len(recent) > _FAR_ITERATIONS and recent[-1] > _LEVEL * recent[0]
        if self._far >= _FAR_ITERATIONS and level and not problem.term.bounded:
            if self._at_rounding_level(_MARGIN):
                return "rounding"
            return "diverged" if problem.non_monotone_pair is None else "not_monotone"
        if self._idle in _EARLY_LOOKS or (self._idle and self._idle % _LOOK_INTERVAL == 0):
            if self._at_rounding_level(_EARLY_MARGIN if self._idle in _EARLY_LOOKS else _MARGIN):
                return "rounding"
            if self._idle >= _IDLE_IF_NOT_MONOTONE and problem.non_monotone_pair is not None:
                return "not_monotone"
        return None

    def of_stall(self) -> str:
        """The status when no step can be taken."""
        best = self._problem.best
        assert best is not None
        fine = self._problem.noise(best.x, best.value, coarse=False)
        if best.residual <= _MARGIN * fine or self._at_rounding_level(_STALLED_MARGIN):
            return "rounding"
        if self._problem.non_monotone_pair is not None:
            return "not_monotone"
        return "non_finite" if self._problem.non_finite > self._non_finite else "stalled"

    def _at_rounding_level(self, margin: float) -> bool:
        problem, best = self._problem, self._problem.best
        assert best is not None
        if best.residual > _SMALL_RESIDUAL * max(self._force, problem.metric.dual_norm(best.value)):
            return False  # V may be noisy here, but only because x has strayed
        return best.residual <= margin * problem.noise(best.x, best.value)


def natural_length(problem: Problem, start: Point) -> float:
    """A length in the units of x: that of x₀, or of a typical Newton step from it."""
    newton = length(start.value) / problem.gain if problem.gain else 0.0
    return max(length(start.x), newton if newton < math.inf else 0.0) or 1.0


_MESSAGES = {
    "converged": "The residual is within tol.",
    "certified": "The certificate is within gap_tol.",
    "max_iter": "The budget of iterations ran out. Raise max_iter, or go on from x.",
    "max_time": "The time ran out. Raise max_time, or go on from x.",
    "callback": "The callback stopped the run.",
    "interrupted": "The run was interrupted from the keyboard.",
    "diverged": (
        "The iterates diverge while the residual stays near {residual:.3g}, so there is probably "
        "no solution. Check the sign of V, and whether a constraint is missing."
    ),
    "not_monotone": (
        "V is not monotone, and the method stopped making progress. Check the sign of V, or try "
        "another x0."
    ),
    "rounding": (
        "tol is below what rounding allows: the residual stopped at {residual:.3g}, about the "
        "rounding error of V. Raise tol, or rescale V."
    ),
    "non_finite": (
        "V or its Jacobian is not finite (NaN or infinity) where the method must go on, and "
        "shorter steps did not help. Start where both are finite, and use psi to keep x there."
    ),
    "stalled": (
        "No step makes progress, though the residual is {residual:.3g}. Check that V is "
        "continuous, and test jac with check_jacobian."
    ),
}


def message(status: str, residual: float, problem: Problem) -> str:
    """The status in words, with the pair on which V is not monotone if there is one."""
    text = _MESSAGES[status].format(residual=residual)
    if problem.non_monotone_pair is None:
        return text
    pair = "the two points in result.witness"
    if problem.size <= 4:
        pair = "x = {} and y = {}".format(
            *(show(x.reshape(problem.shape)) for x in problem.non_monotone_pair)
        )
    seen = f"<V(x) - V(y), x - y> < 0 for {pair}"
    if status == "not_monotone":
        return f"{text} {seen}."
    return f"{text} V is not monotone, so there is no certificate: {seen}."
