"""The unit sphere: positively curved, and so the counterexample to Busemann convexity."""

from functools import partial

import numpy as np

from ..._arrays import EPS, Array, BoolArray, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import (
    CONSTRAINT_TOLERANCE,
    TINY,
    columns,
    dot,
    length,
    nonnegative_least_squares,
    rows,
    unit_vectors,
)
from ..means._riemannian import by_logarithms
from ..means._spread import spread_about

_CANDIDATE_MEANS = 256
_DESCENTS = 16
_LEAST_HEIGHT = 1e-7  # above a hemisphere's rim, for a point to count as inside


class Sphere(BuiltinSpace, stored_as="Sphere"):
    """Unit vectors, at the angle between them. This is not a Busemann space.

    A region must lie in an open hemisphere. Antipodal points have many geodesics, of which
    :meth:`geodesic` takes the one towards the coordinate axis most nearly at right angles to them.

    Parameters
    ----------
    dim : int
        The dimension. A point has ``dim + 1`` coordinates.

    Examples
    --------
    >>> from metricgcb import Sphere
    >>> Sphere(2).geodesic([1, 0, 0], [0, 1, 0], 1 / 3).round(3)
    array([0.866, 0.5  , 0.   ])
    """

    _works_in_blocks = True

    def __init__(self, dim: int) -> None:
        self.point_shape = (whole_number(dim, "dim") + 1,)

    def _arguments(self) -> Arguments:
        return {"dim": self.point_shape[0] - 1}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0] - 1})"

    def _chart_kernel(self, center: Array) -> FormulaChart:
        sign = -np.copysign(1.0, center[0])
        # The reflection in this normal swaps the centre with the farther pole of the first axis.
        normal = _unit(_unit(center) - sign * np.eye(1, len(center))[0])

        def reflected(x: Array) -> Array:
            return x - 2 * (x @ normal)[:, None] * normal

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            angle = np.maximum(length(v), TINY)[:, None]
            cosine, sine = np.cos(angle), np.sin(angle)

            def pull_back(cotangent: Array) -> Array:
                c, outward, across = reflected(cotangent), unit_vectors(v), sine / angle
                radial = (cosine - across) * dot(c[:, 1:], outward)[:, None]
                return across * c[:, 1:] + (radial - sign * sine * c[:, :1]) * outward

            return reflected(np.hstack([sign * cosine, sine / angle * v])), pull_back

        return FormulaChart(len(center) - 1, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return _angle(*_chord_and_sum(x, y))

    def _validated_dist(self, x: Array, y: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            chord, total, mixed = _chord_and_sum(x, y)
            # The same three products hold both squared norms, (chord + total ± 2 mixed) / 4.
            worst = np.abs(chord + total - 4) + 2 * np.abs(mixed)
        if not (worst.size and worst.max() < 7 * CONSTRAINT_TOLERANCE):
            self._require_members(x, y)
        return _angle(chord, total, mixed)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        ndim = max(x.ndim - 1, y.ndim - 1, t.ndim)
        arc = _Arc(columns(x, ndim), columns(y, ndim))
        return self._pin_ends(rows(arc.point(t)), x, y, t)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        return self._dist_kernel(x, y), lambda: (-_heading(x, y), -_heading(y, x))

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        arc = _Arc(columns(x), columns(y))
        points, angle = arc.point(t), np.maximum(arc.angle, 1e-100)

        def to_ends(cotangent: Array) -> tuple[Array, Array]:
            # Jacobi fields are linear along the arc, and sines across it.
            c, heading = columns(cotangent), arc.heading(t)
            along = dot(c, heading, 0)
            across = (c - along * heading - dot(c, points, 0) * points) / np.sin(angle)
            return (
                rows((1 - t) * along * arc.first + np.sin((1 - t) * angle) * across),
                rows(t * along * arc.heading(1) + np.sin(t * angle) * across),
            )

        pinned = self._pin_ends(rows(points), x, y, t)
        return GeodesicDerivatives(pinned, lambda: rows(arc.angle * arc.heading(t)), to_ends)

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        x = unit_vectors(x)
        v = v - dot(v, x)[..., None] * x
        angle = length(v)[..., None]
        return np.cos(angle) * x + np.sin(angle) * unit_vectors(v)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return self._dist_kernel(x, y)[..., None] * _heading(x, y)

    def _tangent_frame(self, x: Array) -> Frame:
        return Frame(partial(tangent_part, x), lambda w: w)

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return tangent_part(x, euclidean)

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        heading, angle = _heading(x, y), self._dist_kernel(x, y)[..., None]
        turn = 2 * np.sin(angle / 2) ** 2 * heading + np.sin(angle) * unit_vectors(x)
        return tangent_part(y, v - dot(v, heading)[..., None] * turn)

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        overlap = np.abs(dot(x, v))
        if (overlap <= CONSTRAINT_TOLERANCE * length(v) + 64 * EPS).all():
            return None
        return f"its inner product with x must be 0, but has size {overlap.max():.3g}"

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        def descent(start: Array) -> Array:
            maps = self._exp_kernel, self._log_kernel
            return by_logarithms(self, *maps, points, weights, start)

        middle = unit_vectors(weights @ points)
        if (points @ middle > 0).all():
            return descent(middle)
        # Beyond a hemisphere there may be several local minima, and saddles.
        random = np.random.default_rng(0).normal(size=(_CANDIDATE_MEANS, len(middle)))
        starts = unit_vectors(np.vstack([random, middle + random[:_DESCENTS] / 100]))
        order = spread_about(self, starts, points, weights).argsort()
        minima = np.array([descent(start) for start in starts[order[:_DESCENTS]]])
        return minima[spread_about(self, minima, points, weights).argmin()]

    def _contains_kernel(self, x: Array) -> BoolArray:
        return np.asarray(np.abs(dot(x, x) - 1) <= 2 * CONSTRAINT_TOLERANCE)

    def _fault(self, point: Array) -> str:
        return f"its norm must be 1, but is {float(length(point)):.9g}; divide it by its norm"

    def _noise_kernel(self, x: Array) -> Array:
        return np.full(x.shape[:-1], 4 * EPS)

    def _usual_point(self) -> Array:
        return np.eye(1, self.point_shape[0])[0]

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        if radius < np.pi / 2:
            return None
        return (
            "a ball of radius π/2 or more holds antipodal points, so it is not convex and its "
            "geodesics are not unique; choose a radius below π/2"
        )

    def _hull_fault(self, points: Array) -> str | None:
        if (points @ unit_vectors(points.sum(axis=0))).min() > _LEAST_HEIGHT:
            return None
        # The points miss an open hemisphere exactly when the origin is in their convex hull.
        system = np.vstack([points.T, np.ones(len(points))])
        weights = nonnegative_least_squares(system, np.eye(len(system))[-1])
        if length(weights @ points) > _LEAST_HEIGHT:
            return None
        return (
            "they lie in no open hemisphere, so their hull is not convex with unique geodesics; "
            "keep only those in one"
        )


def angle_between(chord: Array, total: Array) -> Array:
    """From the difference and the sum of two vectors of nearly the same length."""
    return _angle(dot(chord, chord), dot(total, total), dot(chord, total))


def _chord_and_sum(x: Array, y: Array) -> tuple[Array, Array, Array]:
    chord, total = y - x, x + y
    return dot(chord, chord), dot(total, total), dot(chord, total)


def _angle(chord: Array, total: Array, mixed: Array) -> Array:
    # The squared difference of the two norms, which is no part of the angle.
    radial = mixed * mixed / (chord + total)
    radial = mixed * mixed / (chord + total - radial)
    sine, cosine = np.sqrt(np.maximum(chord - radial, 0)), np.sqrt(np.maximum(total - radial, 0))
    return 2 * np.arctan2(sine, cosine)


def _unit(x: Array) -> Array:
    return x / np.sqrt(dot(x, x, 0))


def tangent_part(x: Array, v: Array, axis: int = -1) -> Array:
    """For points along the first or the last axis."""
    square = dot(x, x, axis)
    for _ in range(2):  # a large normal part leaves its rounding behind
        share = dot(x, v, axis) / square
        v = v - (share[..., None] if axis else share) * x
    return v


class _Arc:
    """Geodesics between columns, described by their angles and their `first` headings."""

    def __init__(self, x: Array, y: Array) -> None:
        self._start = _unit(x)
        cosine = dot(self._start, y, 0)
        # Between close or nearly opposite points this is exact. Normalising first would round it.
        step = tangent_part(x, y - np.copysign(1, cosine) * x, 0)
        sine = length(step, 0)
        self.angle, self.first = np.arctan2(sine, cosine), step / np.maximum(sine, TINY)
        if (antipodal := (sine < 4 * EPS) & (cosine < 0)).any():
            axis = np.equal.outer(np.arange(len(x)), np.abs(x).argmin(axis=0))
            self.first = np.where(antipodal, _unit(tangent_part(x, 1.0 * axis, 0)), self.first)

    def point(self, t: Array) -> Array:
        return np.cos(t * self.angle) * self._start + np.sin(t * self.angle) * self.first

    def heading(self, t: Array | float) -> Array:
        return np.cos(t * self.angle) * self.first - np.sin(t * self.angle) * self._start


def _heading(x: Array, y: Array) -> Array:
    """The unit vector at x towards y."""
    ndim = max(x.ndim, y.ndim) - 1
    return rows(_Arc(columns(x, ndim), columns(y, ndim)).first)
