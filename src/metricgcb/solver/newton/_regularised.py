"""The regularised Newton step, for any term: 0 ∈ V(x) + (J + shift·B)(y − x) + ∂ψ(y).

Without the shift this is the Josephy–Newton method. The shift is the residual over a trust radius,
which for a monotone J keeps the step within that radius. The subproblem is solved only as far as
the model can be trusted.
"""

from __future__ import annotations

import math
from functools import cached_property

from ...convex.kernel._kernel import Pair
from ...linalg._vectors import is_symmetric, length
from ..problem._problem import Point
from ..subproblem._linearised import Subproblem
from ..subproblem._workspace import Workspace
from ._loop import FAR_STEP, REUSE, REUSE_IF_COSTLY, SLOW, Trial
from ._natural_residual import NaturalResidual
from ._smoothing import SmoothedJacobian

# The trust radius.
_LONGEST = 1e10  # typical steps: far enough never to hinder, yet a singular Jacobian has an answer
_LONGEST_WITH_PSI = 1e13  # programmes have large multipliers, and their systems damp themselves
_ATTEMPTS = 8  # radii for one Jacobian, after which a published step is the better use of time
_SHRINK = 0.25  # after a direction along which nothing was gained
_LEAST_GROWTH, _MOST_GROWTH = 3, 1e3  # after any gain
_TARGET_REMAINDER = 0.3  # it grows to where the model should err by this share of the residual
_AFTER_SHORTENING = 10  # the next step may be this many times as long as a shortened one

# How accurately a subproblem is solved.
_FORCING = 0.25  # the share of the natural residual that it may leave at first
_SHARE_OF_TOL = 0.3  # what it may always leave: the rest of tol is for the model's error
_WORTH_REFINING = 3  # its error must be this many times the model's own, which no solve removes
_LEAST_REFINEMENT, _MOST_REFINEMENT = 0.1, 1e-3  # of its error, between two calls of V

# Whether a whole step pays.
_PAYS = 0.9  # one that leaves more of the natural residual gains less than a line search would
_PAYS_IF_PROXIMAL = 1.001  # a proximal step nears every solution, so level is enough
_PROXIMAL_REMAINDER = 0.5  # it is one if the model errs by less than this share of shift·step
_PROXIMAL_ERROR = 0.1  # and the subproblem by less than this share of the residual
_NO_PROX_NEEDED = 0.1  # below this ratio the reduced operator, an upper bound, settles it


class RegularisedTrial(Trial):
    """To a subproblem's answer `pair`, which is good to `error`.

    `remainder` is the norm of the Taylor remainder at the end: the linear model's own error. The
    whole step `pays` if it leaves at most the share `enough` of the residual.
    """

    def __init__(self, step: RegularisedStep, start: Point, pair: Pair, error: float) -> None:
        self.problem, self.start, self.move = step.problem, start, pair.x - start.x
        self._step, self._natural, self.level = step, step.natural, step.level
        self.pair, self.multipliers, self.shift = pair, pair.multipliers, step.shift
        self.jacobian, self.predicted = step.jacobian, step.jacobian @ self.move
        self.length = self._natural.metric.norm(self.move)
        self._far = FAR_STEP * self._natural.reach(start)
        self.end = self.problem.point(pair, tighten=True)
        self.remainder, self.ratio = self.judge(1.0, self.end)
        self.solves = self.end is not None and self.end.residual <= step.tol
        if self.length > self._far and self.ratio < 1 and not self.solves:
            # Where V saturates, the model can be right at the far end by chance, but not halfway.
            self.ratio = max(self.ratio, 4 * self.judge(0.5, self.at(0.5))[0] / self.level)
        self.fresh = start is step.origin  # or else the Jacobian is from an earlier point
        proximal = self.remainder < _PROXIMAL_REMAINDER * self.shift * self.length
        proximal &= error < _PROXIMAL_ERROR * self.level
        self.enough = _PAYS_IF_PROXIMAL if proximal else _PAYS
        self.pays = self.solves or self.ratio <= self.enough

    @property
    def symmetric(self) -> bool:
        return self._step.symmetric

    def slope(self, point: Point) -> float:
        """An upper bound on the slope of the objective along the move, if V is a gradient."""
        return float((point.value + self.pair.subgradient) @ self.move)

    def judge(self, t: float, point: Point | None) -> tuple[float, float]:
        """The error of the linear model at `point`, and the share of the residual that is left."""
        if point is None:
            return math.inf, math.inf
        norm = self._natural.metric.dual_norm
        error = point.value - self.start.value - t * self.predicted
        remainder, reached = norm(error), norm(point.reduced)
        if reached > _NO_PROX_NEEDED * self.level:
            reached = self._natural(point, length(error) / (t * length(self.move) or 1.0))
        if t * self.length > self._far:
            reached = max(reached, 2 * remainder)  # only a model that holds is evidence
        return remainder, reached / self.level

    def left(self, t: float, point: Point) -> float:
        return self.ratio if point is self.end else self.judge(t, point)[1]


class RegularisedStep:
    def __init__(self, workspace: Workspace, tol: float) -> None:
        self._workspace, self.problem, self.tol = workspace, workspace.problem, tol
        self.natural, self.radius = NaturalResidual(self.problem), math.inf
        self.least_shift, self._smoothing = 0.0, SmoothedJacobian(self.problem)

    def linearise(self, point: Point) -> bool:
        self.jacobian = self.problem.jacobian(point.x, point.value)
        vars(self).pop("symmetric", None)
        self.natural.calibrate(point)
        self.origin, self._attempts = point, 0
        return True

    @cached_property
    def symmetric(self) -> bool:
        """Whether the Jacobian is, as when V is a gradient."""
        return is_symmetric(self.jacobian.dot, self.problem.size)

    def trial(self, point: Point) -> RegularisedTrial | None:
        natural, matrix = self.natural, self.jacobian
        self.level = natural(point) or natural.metric.dual_norm(point.value) or 1.0
        longest = _LONGEST if self.problem.free else _LONGEST_WITH_PSI
        self.radius = max(min(self.radius, longest * natural.reach(point)), 1e-300)
        self.shift = self.level / self.radius + self.least_shift
        posed = point.x, point.value, self._smoothing.added_to(matrix), self.shift, point.pair
        with Subproblem(self._workspace, *posed, metric=natural.metric) as subproblem:
            trial = self._refined(point, subproblem)
        if trial.fresh and not trial.pays and self._rescales():
            return self.trial(point)
        trial.slow = trial.pays and trial.ratio > SLOW and trial.remainder > REUSE * self.level
        return trial if trial.length > 0 or trial.solves else None

    def _refined(self, point: Point, subproblem: Subproblem) -> RegularisedTrial:
        """Solve the subproblem until V's curvature, not the inexactness, limits the step."""
        natural = self.natural
        enough = _SHARE_OF_TOL * natural.within(self.tol)
        accuracy, best = _FORCING * self.level, None
        while True:
            pair, error = subproblem.solve(max(accuracy, enough), pause=True)
            trial = RegularisedTrial(self, point, pair, error)
            if trial.solves:
                return trial
            if not (natural.exact or trial.ratio <= _NO_PROX_NEEDED):
                natural.exact = True
                self.level = natural(point) or natural.metric.dual_norm(point.value) or 1.0
                trial = RegularisedTrial(self, point, pair, error)
            best = best if best is not None and best.ratio < trial.ratio else trial
            if subproblem.exhausted or not error > max(_WORTH_REFINING * trial.remainder, enough):
                return best if best.pays else trial
            accuracy = min(
                max(trial.remainder, _MOST_REFINEMENT * error), _LEAST_REFINEMENT * error
            )

    def goes_on(self, trial: RegularisedTrial, t: float, point: Point | None) -> bool:
        if point is not None and trial.fresh:
            self._smoothing.adapt(trial, t, self.jacobian)
        if point is not None and t == 1 and trial.pays:
            remainder = trial.remainder / trial.level
            self.radius *= min(
                max(_TARGET_REMAINDER / (remainder + 1e-9), _LEAST_GROWTH), _MOST_GROWTH
            )
            # An old Jacobian lowers the residual by about twice `remainder` a step.
            costly = 2 * remainder * point.residual <= self.tol or self.problem.differences
            return remainder <= (REUSE_IF_COSTLY if costly else REUSE)
        if not trial.fresh:
            return False
        limit = _AFTER_SHORTENING * t * trial.length
        if point is not None:
            self.radius = min(_LEAST_GROWTH * self.radius, math.inf if self.symmetric else limit)
            return False
        self.radius, self._attempts = min(_SHRINK * self.radius, limit), self._attempts + 1
        return self._attempts < _ATTEMPTS

    def _rescales(self) -> bool:
        """Measure residuals and steps as the Jacobian weighs them. It does so once, and says so."""
        if self.symmetric or not self.natural.equilibrate(self.jacobian):
            return False
        self.radius = math.inf
        return True
