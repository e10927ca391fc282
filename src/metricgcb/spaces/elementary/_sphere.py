"""The unit sphere: positively curved, and so the counterexample to Busemann convexity."""

import numpy as np

from ..._arrays import EPS, Array, BoolArray, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import CONSTRAINT_TOLERANCE, TINY, columns, dot, length, rows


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

    def __init__(self, dim: int) -> None:
        self.point_shape = (whole_number(dim, "dim") + 1,)

    def _arguments(self) -> Arguments:
        return {"dim": self.point_shape[0] - 1}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0] - 1})"

    def _chart_kernel(self, center: Array) -> Chart:
        return _ExpChart(_unit(center))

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
        start, end = _unit(columns(x, ndim)), _unit(columns(y, ndim))
        middle, chord = start + end, end - start
        cosine, sine = length(middle, 0), length(chord, 0)
        chord /= np.maximum(sine, TINY)
        if (cosine < 1).any():
            # Between distant points the sum is short, and rounding tilts it towards the chord.
            axis = np.equal.outer(np.arange(len(chord)), np.abs(chord).argmin(axis=0))
            middle = np.where(cosine < 4 * EPS, axis, middle)
            middle -= np.where(cosine < 1, dot(middle, chord, 0), 0) * chord
        angle = (2 * t - 1) * np.arctan2(sine, cosine)
        points = np.cos(angle) * _unit(middle) + np.sin(angle) * chord
        return self._pin_ends(rows(points), x, y, t)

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
        from scipy.optimize import nnls

        # The points miss an open hemisphere exactly when the origin is in their convex hull.
        system = np.vstack([points.T, np.ones(len(points))])
        weights = nnls(system, np.eye(len(system))[-1])[0]
        if length(weights @ points) > 1e-7:
            return None
        return (
            "they lie in no open hemisphere, so their hull is not convex with unique geodesics; "
            "keep only those in one"
        )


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


class _ExpChart(Chart):
    def __init__(self, center: Array) -> None:
        self.dim, self._sign = len(center) - 1, -np.copysign(1.0, center[0])
        # The reflection in this normal swaps the centre with the farther pole of the first axis.
        self._normal = _unit(center - self._sign * np.eye(1, len(center))[0])

    def point(self, v: Array) -> Array:
        angle = np.maximum(length(v), TINY)[:, None]
        points = np.hstack([self._sign * np.cos(angle), np.sin(angle) / angle * v])
        return points - 2 * (points @ self._normal)[:, None] * self._normal
