"""The class that every space extends, and what follows from a metric and geodesics alone."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import EPS, Array, BoolArray
from . import _differences
from ._chart import Chart
from ._interface import GeodesicDerivatives, Gradients, PullBack
from ._later_names import give_way
from ._numerics import inner_products, length
from ._tangents import Tangents
from .means import _median
from .means._metric import by_geodesics
from .means._riemannian import TangentMap, by_logarithms, retrace_geodesics
from .means._spread import normalised_weights
from .regions._ball import BallRegion
from .regions._box import BoxRegion
from .regions._hull import HullRegion
from .regions._region import Region

_WIDEST_REGION = 1e300  # a search adds and scales lengths


class GeodesicSpace(Tangents):
    """A metric space with one chosen geodesic between any two points.

    A subclass sets `point_shape` and defines :meth:`dist`, :meth:`geodesic` and :meth:`contains`.
    That is enough for :meth:`hull`, and so for the curvature search and every check. The library
    calls these three methods with exactly one batch axis, of the same length in every argument.
    :meth:`chart`, :meth:`noise`, and the pair :meth:`exp` and :meth:`log` are optional. That pair
    gives :meth:`inner`, :meth:`transport` and :meth:`gradient`, and lets :func:`solve` work here.

    Attributes
    ----------
    point_shape : tuple of int
        The shape of one point. Any axes in front of it are batch axes.
    """

    point_shape: tuple[int, ...]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        give_way(cls, GeodesicSpace)

    @abstractmethod
    def dist(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the distance between `x` and `y`, broadcast over their batch axes."""

    @abstractmethod
    def geodesic(self, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Array:
        """Return the point at fraction `t` from `x` to `y`; `t` broadcasts with the batch axes."""

    @abstractmethod
    def contains(self, x: ArrayLike) -> BoolArray:
        """Return one bool for each point: whether it belongs to the space."""

    def noise(self, x: ArrayLike) -> Array:
        """Return, for each point, the error in a distance near it that rounding can explain.

        The default suits a space whose distances are about as large as the differences between
        its coordinates. Override it if storing a point costs more than that.
        """
        return self._noise_kernel(self._validate(x, "x"))

    def chart(self, center: Array) -> Chart | None:
        """Return normal coordinates around `center`, or None if the space has none."""
        return None

    def mean(self, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the Fréchet mean: the point with the least sum of squared distances to `points`.

        It is accurate to rounding in a space with :meth:`exp` and :meth:`log`, and in a tree. From
        a metric and geodesics alone, it is found to about 1e-5 of the points' spread on a manifold.

        Parameters
        ----------
        points : array_like
            One or more points, stacked along the first axis.
        weights : array_like, optional
            A factor, at least 0, for each squared distance. They need not sum to 1.

        Examples
        --------
        >>> from metricgcb import PositiveOrthant
        >>> PositiveOrthant(2).mean([[1, 1], [2, 3], [4, 9]])
        array([2., 3.])
        """
        return self._central_point("mean", self._frechet_mean, points, weights)

    def median(self, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the geometric median: the point with the least sum of distances to `points`.

        Outliers that hold less than half of the weight cannot drag it far, as they do the mean. It
        is accurate to rounding in a space with :meth:`exp` and :meth:`log`. Where several points
        are medians, as between the middle two of an even number on a line, it returns one.

        Parameters
        ----------
        points : array_like
            One or more points, stacked along the first axis.
        weights : array_like, optional
            A factor, at least 0, for each distance. They need not sum to 1.

        Examples
        --------
        >>> from metricgcb import PositiveOrthant
        >>> PositiveOrthant(1).median([[1], [2], [1e9]])
        array([2.])
        """
        return self._central_point("median", self._geometric_median, points, weights)

    def _central_point(
        self,
        name: str,
        method: Callable[[Array, Array], Array],
        points: ArrayLike,
        weights: ArrayLike | None,
    ) -> Array:
        data = self._validate_data(points, 1)
        shares = normalised_weights(weights, len(data))
        if self._formula() is None:
            self._finite_dist(data, np.zeros(1, dtype=np.intp))
        data, shares = data[shares > 0], shares[shares > 0]
        center = np.array(data[0] if len(data) == 1 else method(data, shares))
        if not self._contains(center):
            raise ValueError(
                f"The {name} of these points is not one that {self!r} can hold in float64: they "
                "are too far apart. Bring them to a common scale."
            )
        return center[()]

    def ball(self, center: ArrayLike, radius: float) -> Region:
        """Return the region of all points within `radius` of `center`."""
        self._require_searchable_size("ball")
        return BallRegion(self, center, radius)

    def box(self, lower: ArrayLike, upper: ArrayLike) -> Region:
        """Return the region between two finite bounds on each coordinate; scalars broadcast."""
        self._require_searchable_size("box")
        with np.errstate(over="ignore"):
            box = BoxRegion(self, lower, upper)
        _require_finite_width(box.diameter, "lower and upper")
        return box

    def hull(self, points: ArrayLike) -> Region:
        """Return the region of geodesic combinations of `points`, stacked along the first axis."""
        self._require_searchable_size("hull")
        hull = HullRegion(self, points)
        _require_finite_width(float(hull._reach.max()), "points")
        if self._formula() is None:
            hull._try_the_users_dist()
        return hull

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # What inner loops call.

    def _dist(self, x: Array, y: Array) -> Array:
        return self._on_one_batch_axis(self.dist, (x, y), (), ())

    def _geodesic(self, x: Array, y: Array, t: Array) -> Array:
        return self._on_one_batch_axis(self.geodesic, (x, y), (t,), self.point_shape)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        return _differences.dist_derivatives(self, x, y)

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        return _differences.geodesic_derivatives(self, x, y, t)

    def _linearised_geodesic(
        self, x: Array, y: Array, t: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
        points, velocity, to_ends = self._geodesic_derivatives(x, y, t)
        return points, lambda cotangent: (
            *to_ends(cotangent),
            inner_products(cotangent, velocity()),
        )

    def _noise(self, x: Array) -> Array:
        if type(self).noise is GeodesicSpace.noise:
            return self._noise_kernel(x)
        return self._on_one_batch_axis(self.noise, (x,), (), ())

    def _contains(self, x: Array) -> BoolArray:
        inside = np.asarray(np.isfinite(x).all(axis=self._point_axes))
        if inside.any():
            inside[inside] = self._on_one_batch_axis(self.contains, (x[inside],), (), ())
        return inside

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        """For two or more points, with positive weights that sum to 1."""
        if maps := self._maps_for_means(points):
            return by_logarithms(self, *maps, points, weights)
        return by_geodesics(self, points, weights)

    def _geometric_median(self, points: Array, weights: Array) -> Array:
        if self._maps_for_means(points) and not self._why_not_riemannian():
            return _median.by_logarithms(self, points, weights)
        return _median.by_means(self, points, weights)

    def _maps_for_means(self, points: Array) -> tuple[TangentMap, TangentMap] | None:
        """`exp` and `log`, if they are known to follow the geodesics between these points."""
        maps = self._users_maps()
        if self._users_exp_and_log() and retrace_geodesics(self, *maps, points[:-1], points[1:]):
            return maps
        return None

    # What a built-in space may know beyond the metric.

    def _noise_kernel(self, x: Array) -> Array:
        return 4 * EPS * (1 + length(self._rows(x)))

    def _from_flat_coordinates(self, coordinates: Array) -> Array:
        return self._linearised_from_flat(coordinates)[0]

    def _linearised_from_flat(self, coordinates: Array) -> tuple[Array, PullBack]:
        raise NotImplementedError

    def _points_around(self, point: Array, distance: float) -> Array | None:
        """Points at about `distance` along a basis of directions, stacked on their opposites."""
        chart = self.chart(point)
        if chart is None:
            return None
        axes = np.eye(chart.dim)
        axes *= (distance / chart.norm(axes))[:, None]
        return np.array([chart.point(axes), chart.point(-axes)])

    def _box_chart(self, lower: Array, upper: Array) -> tuple[Chart, Array, float] | None:
        """An isometric chart that maps ``abs(v) <= half`` onto the box; `half`; the diameter.

        The diameter may be an upper bound. None if the space has no boxes.
        """
        return None

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        """Why this ball is not convex with unique geodesics, and the remedy; None if it is."""
        return None

    def _hull_fault(self, points: Array) -> str | None:
        """Why these points span no convex set with unique geodesics; None if they do."""
        return None

    def _usual_point(self) -> Array | None:
        """A point around which examples are drawn when no region is given."""
        return None

    def _usual_region(self, radius: float | None) -> Region:
        center = self._usual_point()
        if center is None:
            raise ValueError(
                f"{self!r} has no usual origin to draw points around. Pass a region of it, such "
                "as space.hull(points)."
            )
        if radius is None:
            radius = next((r for r in (3, 1.5, 0.75) if not self._ball_fault(center, r)), 0.25)
        return self.ball(center, radius)


def _require_finite_width(width: float, names: str) -> None:
    if not width <= _WIDEST_REGION:
        raise ValueError(
            f"{names} are too far apart for float64: the limit is {_WIDEST_REGION:g}. Scale them "
            "down, or keep to the part of the space that matters."
        )
