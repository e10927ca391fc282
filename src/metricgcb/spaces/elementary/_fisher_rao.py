"""Probability vectors under the Fisher–Rao metric: p ↦ 2√p is an isometry into a sphere."""

import math

import numpy as np

from ..._arrays import EPS, Array, BoolArray, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import CONSTRAINT_TOLERANCE, dot, length, unit_vectors
from ._sphere import Sphere, angle_between, tangent_part


class FisherRao(BuiltinSpace, stored_as="FisherRao"):
    """Probability vectors, at the distance ``2 arccos(sum(sqrt(p q)))``.

    This is the natural codomain of a classifier or a language model: between close points, the
    squared distance is twice the Kullback–Leibler divergence. It is a part of a sphere, and so not
    a Busemann space.

    Probabilities may be 0. A geodesic leaves a 0 with velocity 0, so :meth:`log` and
    :meth:`transport` need the two points to have their zeros in the same places. A ball that
    reaches the boundary is cut off there.

    Parameters
    ----------
    n : int
        The number of probabilities, at least 2.

    Examples
    --------
    >>> from metricgcb import FisherRao
    >>> FisherRao(3).geodesic([1, 0, 0], [0, 1, 0], 1 / 3).round(3)
    array([0.75, 0.25, 0.  ])
    """

    _works_in_blocks = True

    def __init__(self, n: int) -> None:
        n = whole_number(n, "n", minimum=2)
        self.point_shape, self._sphere = (n,), Sphere(n - 1)
        self._slack = CONSTRAINT_TOLERANCE * max(1, math.sqrt(n) / 8)  # of a long float32 softmax

    def _arguments(self) -> Arguments:
        return {"n": self.point_shape[0]}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0]})"

    def _chart_kernel(self, center: Array) -> FormulaChart:
        """Squaring folds the sphere onto the simplex, and takes no point farther from `center`."""
        on_the_sphere = self._sphere._chart_kernel(_root(center))

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            root, pull_back = on_the_sphere._linearised(v / 2, reach)
            return root**2, lambda cotangent: pull_back(root * cotangent)

        return FormulaChart(on_the_sphere.dim, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return 2 * angle_between(*_chord_and_sum(x, y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        # Both weights are positive, so a tiny probability keeps its digits and a 0 stays 0.
        angle, share = np.maximum(self._dist_kernel(x, y) / 2, 1e-100)[..., None], t[..., None]
        root = np.sin((1 - share) * angle) * _root(x) + np.sin(share * angle) * _root(y)
        return self._pin_ends(unit_vectors(root) ** 2, x, y, t)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        return self._dist_kernel(x, y), lambda: (
            _over_root(-_heading(x, y), x),
            _over_root(-_heading(y, x), y),
        )

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        points, start, end = self._geodesic_kernel(x, y, t), _root(x), _root(y)
        angle, share = np.maximum(self._dist_kernel(x, y) / 2, 1e-100)[:, None], t[:, None]
        root, first, last = np.sqrt(points), _heading(x, y), -_heading(y, x)
        heading = np.cos(share * angle) * first - np.sin(share * angle) * start

        def to_ends(cotangent: Array) -> tuple[Array, Array]:
            # Jacobi fields are linear along the arc, and sines across it.
            c = root * (cotangent - dot(cotangent, points)[:, None])
            along = dot(c, heading)[:, None]
            across = (c - along * heading) / np.sin(angle)
            return (
                _over((1 - share) * along * first + np.sin((1 - share) * angle) * across, start),
                _over(share * along * last + np.sin(share * angle) * across, end),
            )

        return GeodesicDerivatives(points, lambda: 2 * angle * root * heading, to_ends)

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        root = self._sphere._exp_kernel(_root(x), half := _over_root(v, x) / 2)
        inside = (root.min(axis=-1) >= -4 * EPS) & (length(half) < np.pi)
        return np.where(inside[..., None], root**2, np.nan)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        _require_support(x, y)
        return self._dist_kernel(x, y)[..., None] * _heading(x, y) * np.sqrt(x)

    def _tangent_frame(self, x: Array) -> Frame:
        return Frame(
            lambda v: _over_root(v - x * v.sum(axis=-1, keepdims=True), x), lambda w: w * np.sqrt(x)
        )

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        for _ in range(2):  # a large constant leaves its rounding behind
            euclidean = euclidean - (dot(x, euclidean) / x.sum(axis=-1))[..., None]
        return x * euclidean

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        _require_support(x, y)
        _require_support(y, x)
        return self._sphere._transported(_root(x), _root(y), _over_root(v, x)) * np.sqrt(y)

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        total = np.abs(v.sum(axis=-1))
        if (total > CONSTRAINT_TOLERANCE * np.abs(v).sum(axis=-1) + 64 * EPS).any():
            return f"its entries must sum to 0, but their sum has size {total.max():.3g}"
        return "it must be 0 wherever x is" if ((x == 0) & (v != 0)).any() else None

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        return self._sphere._frechet_mean(_root(points), weights) ** 2 * points.any(axis=0)

    def _geometric_median(self, points: Array, weights: Array) -> Array:
        return self._sphere._geometric_median(_root(points), weights) ** 2 * points.any(axis=0)

    def _contains_kernel(self, x: Array) -> BoolArray:
        with np.errstate(all="ignore"):
            return np.asarray((x.min(axis=-1) >= 0) & (np.abs(x.sum(axis=-1) - 1) <= self._slack))

    def _fault(self, point: Array) -> str:
        if point[entry := int(point.argmin())] < 0:
            return (
                f"entry {entry} is {point[entry]:g}, below 0; if these are logits, take a softmax"
            )
        return (
            f"its entries must sum to 1, but sum to {point.sum():.9g}; divide it by its sum, and "
            "take any softmax in float32 or float64"
        )

    def _noise_kernel(self, x: Array) -> Array:
        return np.full(x.shape[:-1], 8 * EPS)

    def _to_boundary(self, point: Array) -> float:
        return 2 * math.asin(_root(point).min())

    def _usual_point(self) -> Array:
        return np.full(self.point_shape, 1 / self.point_shape[0])

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return None if radius <= np.pi else "a ball of radius π already holds the whole space"


def _root(p: Array) -> Array:
    return np.sqrt(p / p.sum(axis=-1, keepdims=True))


def _over(v: Array, root: Array) -> Array:
    """0 where the probability is. A slope there is infinite, but nothing smooth moves off a 0."""
    return v / np.where(root > 0, root, np.inf)


def _over_root(v: Array, p: Array) -> Array:
    return _over(v, np.sqrt(p))


def _chord_and_sum(p: Array, q: Array) -> tuple[Array, Array]:
    """Of the roots. The chord comes from q - p, and so keeps its digits between close points."""
    total = np.sqrt(p) + np.sqrt(q)
    return _over(q - p, total), total


def _heading(p: Array, q: Array) -> Array:
    """The unit vector on the sphere, at the root of p, towards that of q."""
    return unit_vectors(tangent_part(_root(p), _chord_and_sum(p, q)[0]))


def _require_support(x: Array, y: Array) -> None:
    if ((x == 0) & (y > 0)).any():
        raise ValueError(
            "One of x and y has a probability of 0 where the other has not. The geodesic leaves a "
            "0 with velocity 0, so no tangent vector describes it. Use geodesic(x, y, t), or mix "
            "a little of the uniform distribution into the points."
        )
