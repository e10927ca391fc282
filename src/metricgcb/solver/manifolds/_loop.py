"""Regularised Newton steps on a manifold.

At x, with the covariant derivative J of V, a step solves

    (J + λ) s = −V,    λ = |V| / Δ,    and moves to y = exp(x, s).

For a monotone V the step is at most Δ long, and exists where J is singular, as along a continuum of
solutions. Near a solution λ vanishes with V, and the steps become Newton's. A step is taken if it
lowers the residual as the model says, or if the model's error at y is small beside λ|s|. That
makes y an inexact proximal point, as the regularised step of Doikov and Nesterov's "Universal
Reduced-Operator Method and High-Order Global Curvature Bounds" is. Their projection on a half-space
has no convex counterpart here, and is left out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ._field import Point
from ._model import Model, Step

# Each point comes with the kind of its step. The value is the status with which they ended.
Points = Generator[tuple[str, Point], None, str]

# Lengths are in units of the space's own scale.
_FIRST_SHIFT = 0.05  # of |J|
_LONGEST_FIRST_RADIUS = 30.0  # a longer step takes a hyperbolic point out of float64's range
_LONGEST_FIRST_DESCENT = 3.0  # slopes alone cannot tell whether a longer step has crossed a ridge
_GROWTH = 4  # of Δ after a good step, and its fall after a rejected one
_AGREEMENT = 0.3  # the model's largest error, as a share of λ|s|
_PROGRESS = 0.25  # the least share of a predicted fall in the residual, or in the objective
_FORCING = 1e-6, 0.1  # the least and largest share of V that the Krylov steps may leave
_NOTICEABLE = 0.01  # a smaller fall of the residual may come of a step far past the zero
_PATIENCE = 100  # steps without such a fall
_PROBE_RATIO = 100.0  # between a step and its probe, and between the probes that are compared
_FAR = 10.0  # a distance covered at a constant residual that suggests there is no zero
_LANCZOS_STEPS = 40


class _Found(NamedTuple):
    point: Point | None
    radius: float  # the next Δ
    error: float  # of the model at the point
    fault: str  # the status that the last rejected trial suggests


class Loop:
    """`descends` asks that each step lower the function whose gradient V is."""

    def __init__(self, tol: float, descends: bool) -> None:
        self._tol, self._descends = tol, descends
        self._last_length = math.inf
        self._least_probe: float | None = None
        self.seen_unstable = False  # whether J has shown an eigenvalue with a negative real part

    def points(self, point: Point, least_squares: bool = False) -> Points:
        anchor, idle, radius, forcing = point, 0, math.nan, _FORCING[1]
        fault = ""
        while idle < _PATIENCE:
            if (model := self.model(point)).failed:
                fault = "non_finite"
                break
            if math.isnan(radius):
                newton = point.residual / max(model.slope, point.residual / point.scale * EPS)
                longest = _LONGEST_FIRST_DESCENT if self._descends else _LONGEST_FIRST_RADIUS
                radius = min(newton / _FIRST_SHIFT, longest * point.scale)
            allowed = max(forcing * point.residual, _AGREEMENT * self._tol)
            found = self._search(point, model, radius, allowed, least_squares)
            # A poor model may mean that V is too noisy for the probes.
            poor = found.radius < radius or found.error > _AGREEMENT * point.residual
            if poor and self._probes_lengthen(point):
                radius = math.nan
                continue
            if found.point is None:
                fault = found.fault
                break
            # The next step need not be more exact than the model will be there.
            forcing = found.error / point.residual * found.point.residual / point.residual
            point, radius, forcing = found.point, found.radius, float(np.clip(forcing, *_FORCING))
            yield "general" if least_squares else "newton", point
            idle += 1
            if point.residual < (1 - _NOTICEABLE) * anchor.residual:
                anchor, idle = point, 0
        return "diverged" if _runs_off(anchor, point) else fault or "stalled"

    def model(self, point: Point, first: Array | None = None) -> Model:
        # The square root balances rounding against curvature, unless the steps show a finer scale.
        probe = min(math.sqrt(point.resolution) * point.scale, self._last_length / _PROBE_RATIO)
        return Model(point, max(probe, self._least_probe or 0), first)

    def _probes_lengthen(self, point: Point) -> bool:
        """Once: of several lengths, take the one whose product agrees best with the next."""
        if self._least_probe is not None:
            return False
        lengths = math.sqrt(EPS) * point.scale * _PROBE_RATIO ** np.arange(4)
        products = (point.product(point.reduced / point.residual, length) for length in lengths)
        changes, self._least_probe = [], 0.0
        for fine, coarse in itertools.pairwise(products):
            if fine is None or coarse is None or not (size := point.norm(coarse)):
                changes.append(math.inf)
            else:
                changes.append(point.norm(fine - coarse) / size)
            if changes[0] < 1 / _PROBE_RATIO:
                return False
        if changes[0] > _GROWTH * min(changes):
            self._least_probe = lengths[np.argmin(changes)]
        return bool(self._least_probe)

    def way_down(self, point: Point) -> Array | None:
        """At a zero, a direction of negative curvature."""
        self._last_length, first = math.inf, point.random_direction()
        if not point.norm(first) > 0:
            return None
        return self.model(point, first).negative_direction(_LANCZOS_STEPS)

    def below(self, point: Point, direction: Array) -> Point | None:
        """A point along such a direction, at which the objective still falls."""
        length = point.scale / _GROWTH
        while length > math.sqrt(point.resolution) * point.scale:
            for s in (length * direction, -length * direction):
                trial, seen, _ = _evaluated(point, s)
                if trial and trial.residual > self._tol and point.inner(seen, s) < 0:
                    return trial
            length /= _GROWTH
        return None

    def _search(
        self, point: Point, model: Model, radius: float, allowed: float, least_squares: bool
    ) -> _Found:
        fault = ""
        while radius > point.noise + EPS**2 * min(self._last_length, point.scale):
            shift = point.residual / radius
            if least_squares:
                step = model.least_squares(shift, allowed)
            else:
                step, unstable = model.regularised(shift, allowed)
                self.seen_unstable |= unstable
            trial, seen, fault = _evaluated(point, step.s)
            if trial is not None:
                error = point.norm(seen - step.predicted)
                if self._accepts(point, step, trial, seen, error, least_squares):
                    self._last_length, left = step.length, shift * step.length
                    # Δ grows only while the shift, and not the model's error, is what leaves V.
                    grows = error < _AGREEMENT / 2 * left or (
                        trial.residual < point.residual / 2 and left > trial.residual / _GROWTH
                    )
                    return _Found(trial, radius * (_GROWTH if grows else 1), error, "")
            radius = min(radius / _GROWTH, step.length)
        return _Found(None, radius, math.inf, fault)

    def _accepts(
        self,
        point: Point,
        step: Step,
        trial: Point,
        seen: Array,
        error: float,
        least_squares: bool,
    ) -> bool:
        expected = point.residual - point.norm(step.predicted)
        fall = point.residual - trial.residual
        if least_squares:
            return fall > max(_PROGRESS * expected, 0)
        falls = fall > max(_PROGRESS * expected, _NOTICEABLE * point.residual)
        agrees = error <= _AGREEMENT * step.shift * step.length
        if not self._descends:
            return falls or agrees
        return (falls or error <= point.residual) and _lowers_objective(point, step, seen)


def _lowers_objective(point: Point, step: Step, seen: Array) -> bool:
    """By the trapezoid rule on its slopes, and Simpson's too if the step could cross a ridge."""
    before, after = (float(point.inner(v, step.s)) for v in (point.reduced, seen))
    wanted = _PROGRESS / 2 * before
    if not (before + after) / 2 <= wanted:
        return False
    if step.length <= point.scale:
        return True
    halfway, there, _ = _evaluated(point, step.s / 2)
    return bool(halfway and (before + 4 * point.inner(there, step.s) + after) / 6 <= wanted)


def _evaluated(point: Point, s: Array) -> tuple[Point | None, Array, str]:
    """The end of a step, and the reduced field there as seen from `point`; or why there is none."""
    if (moved := point.moved(s)) is None:
        return None, s, "diverged"
    if (value := point.field.value(moved[0])) is None:
        return None, s, "non_finite"
    trial, seen = Point(point.field, moved[0], value), moved[1](value)
    finite = trial.residual < math.inf and np.isfinite(seen).all()
    return (trial, seen, "") if finite else (None, s, "non_finite")


def _runs_off(anchor: Point, point: Point) -> bool:
    """Whether the point came far without progress, and V does not turn round just beyond it.

    A field of constant length also leads far, to a jump such as that of a distance's gradient.
    """
    if point.field.space._dist(anchor.x, point.x) <= _FAR * point.scale:
        return False
    beyond = _evaluated(point, point.reduced / -point.residual * point.scale)[0]
    if beyond is None:
        return True
    back = point.field.space._log_kernel(beyond.x, point.x)
    return not point.field.space._tangent_inner(beyond.x, beyond.value, back) < 0


def rounding_error(point: Point) -> float:
    """Of V near the point: its slope times the point's noise, or else its third differences.

    Those cancel all that is smooth. They are taken along a ray, which starts a little way off, so
    that a jump at the point itself is not taken for rounding.
    """
    spacing = np.cbrt(point.resolution) * point.scale  # its cube is as small as the rounding
    downhill = point.reduced / -point.residual * spacing
    probes = [_evaluated(point, count * downhill) for count in range(4, 10)]
    if any(trial is None for trial, _, _ in probes):
        return 0.0
    values = [seen for _, seen, _ in probes]
    first, third = (
        float(np.median([point.norm(point.tangent(row)) for row in np.diff(values, k, axis=0)]))
        for k in (1, 3)
    )
    return max(first / spacing * point.noise, third)
