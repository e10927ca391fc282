"""The class that every space extends, and what follows from a metric and geodesics alone."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import EPS, Array, BoolArray, real_array
from ._chart import Chart
from ._interface import SpaceInterface
from ._numerics import length
from .regions._ball import BallRegion
from .regions._box import BoxRegion
from .regions._hull import HullRegion
from .regions._region import Region


class GeodesicSpace(SpaceInterface):
    """A metric space with one chosen geodesic between any two points.

    A subclass sets `point_shape` and defines :meth:`dist`, :meth:`geodesic` and :meth:`contains`.
    That is enough for :meth:`hull`, and so for the curvature search and every check. The library
    calls these three methods with exactly one batch axis, of the same length in every argument.
    :meth:`chart` and :meth:`noise` are optional.

    Attributes
    ----------
    point_shape : tuple of int
        The shape of one point. Any axes in front of it are batch axes.
    """

    point_shape: tuple[int, ...]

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

    def ball(self, center: ArrayLike, radius: float) -> Region:
        """Return the region of all points within `radius` of `center`."""
        return BallRegion(self, center, radius)

    def box(self, lower: ArrayLike, upper: ArrayLike) -> Region:
        """Return the region between two finite bounds on each coordinate; scalars broadcast."""
        return BoxRegion(self, lower, upper)

    def hull(self, points: ArrayLike) -> Region:
        """Return the region of geodesic combinations of `points`, stacked along the first axis."""
        return HullRegion(self, points)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # What inner loops call.

    def _dist(self, x: Array, y: Array) -> Array:
        return self._on_one_batch_axis(self.dist, (x, y), (), ())

    def _geodesic(self, x: Array, y: Array, t: Array) -> Array:
        return self._on_one_batch_axis(self.geodesic, (x, y), (t,), self.point_shape)

    def _noise(self, x: Array) -> Array:
        if type(self).noise is GeodesicSpace.noise:
            return self._noise_kernel(x)
        return self._on_one_batch_axis(self.noise, (x,), (), ())

    def _contains(self, x: Array) -> BoolArray:
        inside = np.asarray(np.isfinite(x).all(axis=self._point_axes))
        if inside.any():
            inside[inside] = self._on_one_batch_axis(self.contains, (x[inside],), (), ())
        return inside

    # What a built-in space may know beyond the metric.

    def _noise_kernel(self, x: Array) -> Array:
        return 4 * EPS * (1 + length(self._rows(x)))

    def _fault(self, point: Array) -> str:
        """The condition that one finite point outside the space breaks, and the remedy."""
        return "contains() returns False for it"

    def _flat_coordinates(self, x: Array) -> Array | None:
        return None

    def _from_flat_coordinates(self, coordinates: Array) -> Array:
        raise NotImplementedError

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

    # Validation.

    @property
    def _point_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.point_shape), 0))

    def _batch_shape(self, x: Array) -> tuple[int, ...]:
        return x.shape[: x.ndim - len(self.point_shape)]

    def _rows(self, x: Array) -> Array:
        """Each point flattened."""
        return x.reshape(*self._batch_shape(x), math.prod(self.point_shape))

    def _shaped(self, x: ArrayLike, name: str) -> Array:
        """`x` as float64, once its last axes are known to be those of a point."""
        points, shape = real_array(x, name), tuple(self.point_shape)
        if points.shape[max(points.ndim - len(shape), 0) :] != shape:
            raise ValueError(
                f"{name} has shape {points.shape}, but a point of {self!r} has shape {shape}. "
                "Put any batch axes in front of the point's axes."
            )
        return points

    def _validate(self, x: ArrayLike, name: str) -> Array:
        """`x` as float64, or a ValueError that names the first bad point and its fault."""
        points = self._shaped(x, name)
        self._refuse_outsiders(points, self._contains(points), name)
        return points

    def _refuse_outsiders(self, points: Array, inside: BoolArray, name: str) -> None:
        if not inside.all():
            index = tuple(int(i) for i in np.argwhere(~inside)[0])
            which = f"{name}[{', '.join(map(str, index))}]" if index else name
            raise ValueError(f"{which} is not a point of {self!r}: {self._why_not(points[index])}.")

    def _validate_one(self, x: ArrayLike, name: str) -> Array:
        point = self._validate(x, name)
        if self._batch_shape(point):
            raise ValueError(
                f"{name} must be one point, of shape {self.point_shape}, "
                f"but has shape {point.shape}."
            )
        return point

    def _why_not(self, point: Array) -> str:
        if not np.isfinite(point).all():
            return "it is not finite (it holds NaN or infinity)"
        return self._fault(point)

    def _on_one_batch_axis(
        self,
        method: Callable[..., ArrayLike],
        points: tuple[Array, ...],
        numbers: tuple[Array, ...],
        result_shape: tuple[int, ...],
    ) -> Array:
        """Call a subclass's method in the simplest way, so that it need not broadcast."""
        shape = tuple(self.point_shape)
        batch = np.broadcast_shapes(*map(self._batch_shape, points), *map(np.shape, numbers))
        arguments = [np.broadcast_to(p, batch + shape).reshape(-1, *shape) for p in points]
        arguments += [np.broadcast_to(n, batch).reshape(-1) for n in numbers]
        expected = (len(arguments[0]), *result_shape)
        if not expected[0]:
            return np.empty(batch + tuple(result_shape))
        result = np.asarray(method(*arguments), dtype=np.float64)
        if result.shape != expected:
            raise ValueError(
                f"{type(self).__name__}.{method.__name__} returned shape {result.shape} for a "
                f"batch of {expected[0]} points, instead of {expected}. It must treat the first "
                "axis as a batch."
            )
        return result.reshape(batch + tuple(result_shape))
