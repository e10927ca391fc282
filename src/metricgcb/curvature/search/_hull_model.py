"""The quadratic programme behind each step of an ascent on a hull.

The variables are the weights of both ends of a chord; the logit of t; the place of the window that
is cut from the chord, and the log σ of its share; and the measure's direction. A step s solves

    maximise g·s − s·Hs / 2   subject to   weights ≥ 0, with sums of 1;   σ ≤ 0;   ℓ + c·s ≤ log r.

Here ℓ is the log of the window's length, and g and c are the gradients of the score and of ℓ. H
stands for minus the Hessian of the Lagrangian. It begins as the inner products of the data, since
many mixtures make nearly the same point, and gets damped BFGS updates.

References
----------
M. J. D. Powell, "A fast algorithm for nonlinearly constrained optimization calculations", Lecture
Notes in Mathematics 630 (Springer, 1978), for the method and its damping.
C. L. Lawson and R. J. Hanson, "Solving Least Squares Problems" (Prentice-Hall, 1974), for
non-negative least squares, and equalities as heavily weighted rows.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ...spaces._numerics import nonnegative_least_squares
from ._candidates import CandidateLayout, Candidates, fraction, logit_of
from ._gradients import Scored, travel_for

_LOGIT, _PLACE, _LOG_SHARE, _DIRECTION = range(4)  # the variables after the weights
_ENTERING, _MOST_WORKING = 6, 64  # data points in a working set: the idle ones; all
_EQUALITY_WEIGHT = 1e3  # an equality is missed by about the inverse of its square

# The first guess at H, in units over which the score changes by about 1.
_LOGIT_UNIT = 2.0
_TURNING = 2.0  # the score of a quadratic map falls so fast as its chord turns
_SLIGHT = 0.02  # for what hardly matters: σ, and a change of weights that moves no point
_LEAST_CURVATURE = 0.2  # Powell's damping, at his value
_AFTER_A_FAILURE = 10.0  # the factor on H along a step that failed, if no curvature showed why


class Linearisation(NamedTuple):
    """One chord's variables, and the gradients g and c in them."""

    variables: Array
    gradient: Array
    stretch: Array
    length: float  # of the whole chord
    slack: float  # log r − ℓ


def linearisations(scored: Scored, centring: float) -> list[Linearisation]:
    chords, share = scored.chords, scored.share
    at, t = scored.gradients(np.ones(len(share), dtype=bool)), chords.t
    variables = np.c_[
        chords.start, chords.end, logit_of(t), chords.place, np.log(share), chords.direction
    ]
    # Here the share is a variable of its own, so it does not fall as a cut chord lengthens.
    at_weights = np.c_[at.start, at.end] + (at.share * (share < 1))[:, None] * at.stretch
    at_logit = at.t * t * (1 - t) + centring * (1 - 2 * t)
    gradient = np.c_[at_weights, at_logit, at.place, at.share, at.direction]
    stretch = np.c_[at.stretch, 0 * t, 0 * t, np.ones_like(t), 0 * at.direction]
    slack = np.log(chords.radius / np.clip(scored.length, 1e-300, chords.radius))
    rows = zip(variables, gradient, stretch, scored.length, slack, strict=True)
    return [Linearisation(*row) for row in rows]


def candidates_at(layout: CandidateLayout, variables: Array, like: Candidates) -> Candidates:
    """The share is left out, since a chord is cut to its radius in any case."""
    start, end, others = np.split(variables, [layout.dim, 2 * layout.dim], axis=1)
    start, end = (weights / weights.sum(axis=1, keepdims=True) for weights in (start, end))
    t = fraction(others[:, _LOGIT])
    found = layout.from_ends(start, end, t, like.labels, like.task)
    found.numbers[:, layout.shift] = others[:, _PLACE] - t
    found.numbers[:, layout.direction] = others[:, _DIRECTION:]
    return found


class QuadraticModel:
    """Of one ascent, in its working set.

    H is kept in scaled coordinates: the change in the anchor's weights, that in the step's, and
    then the other variables. In these it is of order 1, however short the chord is.
    """

    _point: Linearisation
    _hessian: Array
    _multiplier: float  # of the constraint on the length

    def __init__(self, layout: CandidateLayout) -> None:
        self._layout, self._others = layout, _DIRECTION + layout.size - layout.direction.start
        self.working, self.travel = np.zeros(layout.dim, dtype=bool), 0.0

    def choose_working_set(self, point: Linearisation, labels: IntArray) -> None:
        """Go on from a `point` that has been priced, and whose score is finite."""
        dim, earlier, self._point = self._layout.dim, self.working, point
        weights, others = point.variables[: 2 * dim].reshape(2, dim), point.variables[2 * dim :]
        if not earlier.any():
            self._multiplier = max(point.gradient[2 * dim + _LOG_SHARE], 0) * (point.slack == 0)
        gains = (point.gradient - self._multiplier * point.stretch)[: 2 * dim].reshape(2, dim)
        gains -= (gains * weights).sum(axis=1, keepdims=True)

        # The changes in the step's weights and in the anchor's that are worth about 1 in the score.
        share = np.exp(others[_LOG_SHARE])
        turning = float(np.linalg.norm(weights[1] - weights[0]))
        moving = float(travel_for(gains.sum(axis=0)[weights.all(axis=0)], np.ones(())))
        moving = float(np.clip(moving, share * turning, max(turning, 1)))
        self.travel = moving * point.length / turning

        self.working = _working_set(weights, gains, moving / turning)
        self._columns = np.flatnonzero(self._spread(self.working))

        # The anchor lies at this fraction of the whole chord.
        anchor = others[_PLACE] * (1 - share) + share * fraction(others[_LOGIT])
        ends = np.array([[1 - anchor, anchor], [-1, 1]]) / [[moving], [turning]]
        units = np.ones(self._others)
        units[_LOGIT], units[_PLACE] = _LOGIT_UNIT, min(moving / turning, 1)
        self._to_scaled = _blocks(np.kron(ends, np.eye(self.working.sum())), 1 / units)
        self._gradient_to_scaled = np.linalg.inv(self._to_scaled).T

        center = weights[0] + anchor * (weights[1] - weights[0])
        guess = self._first_hessian(labels, center, point.length / turning)
        self._hessian = self._with_what_was_learnt(guess, earlier) if earlier.any() else guess

    def plan_step(self) -> float:
        """Solve the programme, and return the gain that g promises."""
        count, point = int(self.working.sum()), self._point
        gradient, stretch = self._scaled_gradients(point)
        sums = np.zeros((2, len(gradient)))
        sums[0, :count] = sums[1, count : 2 * count] = 1
        equalities = _EQUALITY_WEIGHT * np.vstack([sums, stretch])
        # The unknowns are the distances from the bounds, and then the slack in the length.
        origin, signs = self._distances_from_bounds()
        try:
            factor = np.linalg.cholesky(self._hessian)
        except np.linalg.LinAlgError:  # H has grown too ill-conditioned
            return 0.0
        matrix = np.vstack([factor.T, equalities]) @ self._to_scaled * signs
        target = matrix @ origin + np.r_[np.linalg.solve(factor, gradient), 0, 0, 0]
        matrix = np.c_[matrix, np.zeros(len(matrix))]
        matrix[-1, -1] = _EQUALITY_WEIGHT
        target[-1] += _EQUALITY_WEIGHT * point.slack
        solution = nonnegative_least_squares(matrix, target)
        self._multiplier = max(_EQUALITY_WEIGHT * (matrix[-1] @ solution - target[-1]), 0)
        self._step = signs * (solution[:-1] - origin)
        return float(gradient @ self._to_scaled @ self._step)

    def after(self, share: float) -> Array:
        """The variables after this `share` of the planned step."""
        variables = self._point.variables.copy()
        variables[self._columns] += share * self._step
        return variables

    def learn(self, point: Linearisation, moved: bool) -> None:
        """Update H by a trial `point`, and go on from it if the ascent has `moved` there."""
        step = self._to_scaled @ (point.variables - self._point.variables)[self._columns]
        gradient, stretch = self._scaled_gradients(self._point) - self._scaled_gradients(point)
        fall, expected = gradient - self._multiplier * stretch, self._hessian @ step
        seen, foreseen = step @ fall, step @ expected
        if foreseen > 1e-30:
            if not moved and seen < 2 * foreseen:
                fall = _AFTER_A_FAILURE * expected
            elif seen < _LEAST_CURVATURE * foreseen:
                trust = (1 - _LEAST_CURVATURE) * foreseen / (foreseen - seen)
                fall = expected + trust * (fall - expected)
            self._hessian += np.outer(fall, fall) / (step @ fall)
            self._hessian -= np.outer(expected, expected) / foreseen
        if moved:
            self._point = point

    def _spread(self, slots: BoolArray) -> BoolArray:
        """A mask of the variables: the weights of these slots at both ends, and all the others."""
        return np.r_[slots, slots, np.ones(self._others, dtype=bool)]

    def _scaled_gradients(self, point: Linearisation) -> Array:
        """g and c, less the parts that the sums of the weights forbid."""
        both = (
            np.array([point.gradient, point.stretch])[:, self._columns] @ self._gradient_to_scaled.T
        )
        weights = both[:, : -self._others].reshape(2, 2, -1)
        both[:, : -self._others] = (weights - weights.mean(axis=2, keepdims=True)).reshape(2, -1)
        return both

    def _distances_from_bounds(self) -> tuple[Array, Array]:
        """From each variable's nearer bound, or from a unit away; and −1 where that lies above."""
        origin, signs = self._point.variables[self._columns], np.ones(len(self._columns))
        others = origin[-self._others :]
        logit, place, log_share = others[:_DIRECTION]
        signs[-self._others :][:_DIRECTION] = np.where([logit > 0, place > 0.5, True], -1, 1)
        outwards = -logit_of(np.array(self._layout.least_fraction)) - abs(logit)
        others[:_DIRECTION] = np.clip(outwards, 0, _LOGIT_UNIT), min(place, 1 - place), -log_share
        others[_DIRECTION:] = 1
        return origin, signs

    def _first_hessian(self, labels: IntArray, center: Array, unit: float) -> Array:
        """From the inner products of the working set about the mixture `center`.

        They come from its distances, in this `unit`, by classical multidimensional scaling.
        """
        region, center = self._layout.region, center[self.working]
        assert region._data is not None
        points = region._data[labels[self.working] if len(labels) else self.working]
        distances = np.zeros((len(points), len(points)))
        for i in range(1, len(points)):
            distances[i, :i] = distances[:i, i] = region.space._dist(points[i], points[:i]) / unit
        centring = np.eye(len(points)) - center / center.sum()
        values, vectors = np.linalg.eigh(centring @ distances**2 @ centring.T / -2)
        inner = vectors * (np.abs(values) + _SLIGHT) @ vectors.T  # curvature makes some negative
        diagonal = np.where(np.arange(self._others) == _LOG_SHARE, _SLIGHT, 1)
        return _blocks(np.kron(np.diag([1, _TURNING]), inner), diagonal)

    def _with_what_was_learnt(self, guess: Array, earlier: BoolArray) -> Array:
        """Add to a `guess` at H what the updates found in the `earlier` working set.

        A point that enters acts like the mixture of the others that is most like it.
        """
        kept, known = self._spread(earlier[self.working]), self._spread(self.working[earlier])
        learnt = self._hessian[np.ix_(known, known)] - guess[np.ix_(kept, kept)]
        likeness = np.linalg.solve(guess[np.ix_(kept, kept)], guess[kept])
        return guess + likeness.T @ learnt @ likeness


def _working_set(weights: Array, gains: Array, mobility: float) -> BoolArray:
    """The idle points that promise most, and as many of those in use as there are places for.

    `mobility` is how much farther both ends can move together than either can alone.
    """
    in_use = np.asarray(weights.any(axis=0))
    promise = np.maximum(mobility * gains.sum(axis=0), gains.max(axis=0))
    entering = _highest(promise, ~in_use & (promise > 0), _ENTERING)
    # A weight in use may also gain by falling.
    promise = np.maximum(promise, (-gains * (weights > 0)).max(axis=0))
    return entering | _highest(promise, in_use, _MOST_WORKING - int(entering.sum()))


def _highest(values: Array, among: BoolArray, count: int) -> BoolArray:
    order = np.argsort(np.where(among, -values, np.inf), kind="stable")
    return among & (np.argsort(order) < count)


def _blocks(matrix: Array, diagonal: Array) -> Array:
    """The block-diagonal matrix of the two."""
    both = np.diag(np.r_[np.zeros(len(matrix)), diagonal])
    both[: len(matrix), : len(matrix)] = matrix
    return both
