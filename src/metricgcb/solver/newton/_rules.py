"""The rules that decide how much of a Newton step h is taken.

The watchdog takes whole steps, and goes back to the best point if the residual does not soon fall
(Chamberlain, Powell, Lemaréchal and Pedersen, "The watchdog technique for forcing convergence in
algorithms for constrained optimization", 1982). The line search takes a share t that meets Armijo's
condition on the natural residual r,

    r(x + t·h) ≤ (1 − c·t)·r(x),

or, if V is a gradient, one at which ⟨V + ψ′, h⟩ is still negative. The descent rule takes a share
on which the quadratic model of the objective falls, and V agrees with that model.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import EPS, Array
from ...convex.terms._blocks import parts_of
from ...linalg._vectors import length
from ..problem._problem import Point
from ._loop import Choice, Trial
from ._regularised import RegularisedTrial

_PROGRESS = 0.7  # of the least residual so far
_BLOW_UP = 100  # times that: later steps seldom recover
_HOPELESS, _RISES = 1e20, 3  # the same where nothing better is left, and the misses allowed there

_SHORTEST = 1e-3  # share of a step worth taking; below it, the direction is at fault
_MODEL_HOLDS = 0.5  # while it errs by less than this share of the residual
_ARMIJO = 0.2  # the share of the predicted fall that a shortened step must deliver
_LEVEL_SLOPE = 0.1  # the share of the first slope at which the objective counts as level
_TIGHT_BRACKET = 1.05  # a closer bracket changes the next step too little to pay for a call of V
_MOST_TRIALS = 60  # enough to shrink a step far below any rounding
_MOST_DOUBLED, _FALLS_ON = 1000, 1.1  # times a step, and times the fall before it was doubled
_NEAR_THE_END = 0.1 ** (2.0 ** np.arange(8))  # shares of a step that are left out, down to 1e-128


class Watchdog:
    """Whole steps, which may raise the residual for a while, until it is `lost`.

    If it is `lenient`, the residual may rise much farther, and only a step that raises it counts
    as a miss. A front that crosses a mesh node by node lowers it slowly from a great height.
    """

    def __init__(self, tol: float, lenient: bool = False) -> None:
        self._tol, self._lenient = tol, lenient
        self._patience = _RISES if lenient else 1
        self._blow_up = _HOPELESS if lenient else _BLOW_UP
        self._excess, self._misses, self.lost = 1.0, 0, False
        self.better: Point | None = None  # than the latest point, whose residual has that excess

    def __call__(self, trial: Trial) -> Choice:
        if trial.end is not None and trial.end.residual <= self._tol:
            return 1.0, trial.end
        if not trial.patience:
            return 1.0, trial.end if trial.ratio < 1 else None
        self._excess *= trial.ratio
        falls = trial.end is not None and trial.end.residual < trial.start.residual
        excused = self._lenient and falls
        self._misses = 0 if self._excess < _PROGRESS else self._misses + (not excused)
        self.better = None if self._excess < 1 else self.better or trial.start
        self._excess = max(self._excess, 1.0)
        spent = self._misses >= max(trial.patience, self._patience)
        self.lost = spent or not self._excess < self._blow_up
        if self.lost and self.better is None:
            self.better = trial.end
        return 1.0, None if self.lost else trial.end


def line_search(trial: RegularisedTrial) -> Choice:
    """The whole step if it lowers the natural residual, and otherwise a part of it."""
    if trial.pays or not trial.fresh:
        return 1.0, trial.end if trial.pays else None
    if not trial.problem.free and (choice := _near_the_boundary(trial))[1] is not None:
        return choice
    if trial.symmetric and trial.slope(trial.start) < 0:
        t, point = _by_slope(trial)
        if point is not None:
            return t, point
    return _by_residual(trial)


def _near_the_boundary(trial: RegularisedTrial) -> Choice:
    """All but a tiny share of a step that ends where V is infinite, as log x is at 0.

    The point is measured from the end, so that entries near a bound at 0 keep their digits.
    """
    problem, best, least = trial.problem, None, trial.ratio
    for share in _NEAR_THE_END:
        x = problem.term.snap(trial.pair.x - share * trial.move)
        ratio = trial.judge(1 - share, point := problem.point_at(x, trial.multipliers))[1]
        if not ratio < least:
            break
        best, least = point if ratio <= trial.enough else best, ratio
    return 1 - _NEAR_THE_END[0], best


def _by_slope(trial: RegularisedTrial) -> Choice:
    """Bisect on the slope of the objective, which is monotone where the residual is not."""
    if trial.end is not None and trial.slope(trial.end) <= 0:
        return 1.0, trial.end
    low, high, found = 0.0, 1.0, None
    for _ in range(_MOST_TRIALS):
        t = math.sqrt(low * high) or high / 4
        point = trial.at(t)
        if point is None or not trial.slope(point) <= 0:
            high = t
            continue
        low, found = t, point
        level = trial.slope(point) > _LEVEL_SLOPE * trial.slope(trial.start)
        if level or high < _TIGHT_BRACKET * low:
            break
    return low, found


def _by_residual(trial: RegularisedTrial) -> Choice:
    """A better point; or else no point, and the share of the step on which the model holds."""
    t = 1.0
    for _ in range(_MOST_TRIALS):
        t /= 2 if t > _SHORTEST else 8
        remainder, ratio = trial.judge(t, point := trial.at(t))
        if t > _SHORTEST and ratio <= 1 - _ARMIJO * t:
            return t, point
        if t <= _SHORTEST and remainder <= _MODEL_HOLDS * trial.level:
            break
    return t, None


def descent(trial: RegularisedTrial) -> Choice:
    """As much of the step as surely lowers the objective of which V is the gradient.

    The model's objective falls. So does the true one, if its slope is near the model's both
    halfway and at the end. That also keeps the step from crossing a hill. Where the model bends
    downwards, its shift has held the step back, and the step is doubled for as long as that holds.
    """
    if _only_confirms(trial):
        return 1.0, trial.end
    if not model_descends(trial):
        return _SHORTEST, None
    t, point, (fall, doubt) = 1.0, trial.end, _fall(trial, trial.end)
    for _ in range(2 * _MOST_TRIALS):
        of_half = _fall(trial, half := trial.at(t / 2))
        # A step that leaps to where V is flat errs by half its fall halfway, and not at the end.
        if max(doubt, 4 * of_half[1]) < fall:
            break
        t, point, (fall, doubt) = t / 2, half, of_half
    else:
        return _SHORTEST, None
    if t == 1 and trial.move @ trial.predicted < 0:
        trial.slow = False
        while t < _MOST_DOUBLED:
            more, doubt = _fall(trial, other := trial.at(2 * t))
            if not more > max(doubt, _FALLS_ON * fall):
                break
            t, point, fall = 2 * t, other, more
    return t, point


def model_descends(trial: RegularisedTrial) -> bool:
    """Whether it does from the very start: a move across a hill cannot be shortened."""
    first = _first_order_change(trial, trial.move, trial.pair.subgradient)
    return first + trial.move @ trial.predicted / 2 < first / 4 <= 0 or _only_confirms(trial)


def _only_confirms(trial: RegularisedTrial) -> bool:
    """Whether the start was a solution already, which only lacked its multipliers."""
    return trial.solves and length(trial.move) <= EPS**0.5 * length(trial.start.x)


def _fall(trial: RegularisedTrial, point: Point | None) -> tuple[float, float]:
    """How far the model's objective falls up to `point`, and the error of its slope there."""
    if point is None:
        return 0.0, math.inf
    move = point.x - trial.start.x
    predicted, own = trial.jacobian @ move, point.reduced - point.value
    # Short of the end, the end's subgradient bounds the change of ψ as well, by convexity.
    beyond = length(move) > length(trial.move)
    first = _first_order_change(trial, move, own if beyond else trial.pair.subgradient)
    error = (point.value - trial.start.value - predicted) @ move
    return -float(first + move @ predicted / 2), abs(float(error))


def _first_order_change(trial: RegularisedTrial, move: Array, subgradient: Array) -> float:
    """An upper bound on ⟨V, move⟩ plus the change of ψ, given a subgradient at the end."""
    start, term = trial.start, trial.problem.term
    bound = float((start.value + subgradient) @ move)
    if trial.problem.free or not all(kernel.domain is kernel for _, kernel in parts_of(term)):
        return bound
    # A constraint adds nothing, even across a curved face. But the end is on it only to rounding.
    rounding = 8 * EPS * float(np.abs(start.value) @ np.abs(start.x))
    share = length(move) / (length(trial.move) or 1.0)
    return min(float(start.value @ move) - min(share, 1) * rounding, bound)
