"""Products of spaces."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray
from ...storage._format import Arguments
from .._base import GeodesicSpace
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import length
from ..regions._region import Region


class Product(BuiltinSpace, stored_as="Product"):
    """Tuples of points, one from each space, at the root sum of squares of their distances.

    A point is one flat vector: the factors' points, flattened and laid end to end. :meth:`join`
    and :meth:`split` convert. A product of Busemann spaces is a Busemann space.

    Parameters
    ----------
    *spaces : GeodesicSpace
        The factors.

    Attributes
    ----------
    spaces : tuple of GeodesicSpace

    Examples
    --------
    >>> from metricgcb import SPD, Euclidean, Product
    >>> gaussians = Product(Euclidean(2), SPD(2))
    >>> x = gaussians.join([0, 0], [[1, 0], [0, 1]])
    >>> y = gaussians.join([2, 4], [[4, 0], [0, 9]])
    >>> mean, covariance = gaussians.split(gaussians.geodesic(x, y, 0.5))
    >>> mean, covariance.diagonal()
    (array([1., 2.]), array([2., 3.]))
    """

    def __init__(self, *spaces: GeodesicSpace) -> None:
        if not spaces or not all(isinstance(space, GeodesicSpace) for space in spaces):
            raise ValueError(
                f"spaces must be one or more GeodesicSpace objects, as in Product(a, b), but got "
                f"{spaces!r}. Wrap a geomstats manifold in GeomstatsSpace."
            )
        self.spaces = spaces
        self._slices = _slices([math.prod(space.point_shape) for space in spaces])
        self.point_shape = (self._slices[-1].stop,)

    def _build(self, arguments: Arguments) -> None:
        Product.__init__(self, *arguments["spaces"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.spaces))})"

    def join(self, *parts: ArrayLike) -> Array:
        """Return the points made of one part for each factor; batch axes broadcast."""
        if len(parts) != len(self.spaces):
            raise ValueError(f"Give {len(self.spaces)} parts, one a factor, not {len(parts)}.")
        arrays = {
            f"parts[{i}]": (space, space._validate(part, f"parts[{i}]"))
            for i, (space, part) in enumerate(zip(self.spaces, parts, strict=True))
        }
        shapes = {name: space._batch_shape(part) for name, (space, part) in arrays.items()}
        self._check_batches(**shapes)
        batch = np.broadcast_shapes(*shapes.values())
        return self._join(
            [np.broadcast_to(p, (*batch, *s.point_shape)) for s, p in arrays.values()]
        )

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return the part of `x` in each factor."""
        return tuple(part for _, part in self._parts(self._shaped(x, "x").copy()))

    def _chart_kernel(self, center: Array) -> Chart | None:
        parts = self._parts(center)
        charts = [chart for space, part in parts if (chart := space.chart(part)) is not None]
        return _ProductChart(self, charts) if len(charts) == len(parts) else None

    def _parts(self, x: Array) -> list[tuple[GeodesicSpace, Array]]:
        return [
            (space, x[..., where].reshape((*x.shape[:-1], *space.point_shape)))
            for space, where in zip(self.spaces, self._slices, strict=True)
        ]

    def _pairs(self, x: Array, y: Array) -> list[tuple[GeodesicSpace, Array, Array]]:
        return [(s, a, b) for (s, a), (_, b) in zip(self._parts(x), self._parts(y), strict=True)]

    def _join(self, parts: Sequence[Array]) -> Array:
        batch = self.spaces[0]._batch_shape(parts[0])
        sizes = (where.stop - where.start for where in self._slices)
        return np.concatenate(
            [part.reshape(*batch, size) for part, size in zip(parts, sizes, strict=True)], axis=-1
        )

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return length(np.array([space._dist(a, b) for space, a, b in self._pairs(x, y)]), 0)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._join([space._geodesic(a, b, t) for space, a, b in self._pairs(x, y)])

    def _contains_kernel(self, x: Array) -> BoolArray:
        return np.asarray(np.all([space._contains(part) for space, part in self._parts(x)], axis=0))

    def _fault(self, point: Array) -> str:
        return "; ".join(
            f"in factor {i}, {space!r}, {space._why_not(part)}"
            for i, (space, part) in enumerate(self._parts(point))
            if not space._contains(part)
        )

    def _noise_kernel(self, x: Array) -> Array:
        return length(np.array([space._noise(part) for space, part in self._parts(x)]), 0)

    def _flat_coordinates(self, x: Array) -> Array | None:
        flat = [c for s, part in self._parts(x) if (c := s._flat_coordinates(part)) is not None]
        if len(flat) < len(self.spaces) or self._overrides("geodesic"):
            return None
        return self._join(flat)

    def _from_flat_coordinates(self, coordinates: Array) -> Array:
        return self._join([s._from_flat_coordinates(part) for s, part in self._parts(coordinates)])

    def _box_chart(self, lower: Array, upper: Array) -> tuple[Chart, Array, float] | None:
        boxes = [box for s, a, b in self._pairs(lower, upper) if (box := s._box_chart(a, b))]
        if len(boxes) < len(self.spaces):
            return None
        charts, halves, diameters = zip(*boxes, strict=True)
        return _ProductChart(self, charts), np.concatenate(halves), math.hypot(*diameters)

    def _usual_point(self) -> Array | None:
        parts = [part for space in self.spaces if (part := space._usual_point()) is not None]
        return self._join(parts) if len(parts) == len(self.spaces) else None

    def _usual_region(self, radius: float | None) -> Region:
        center = self._usual_point()
        if center is None or self.chart(center) is not None:
            return super()._usual_region(radius)
        rng = np.random.default_rng(0)
        return self.hull(self._join([s._usual_region(radius).sample(16, rng) for s in self.spaces]))

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return self._first_fault([s._ball_fault(part, radius) for s, part in self._parts(center)])

    def _hull_fault(self, points: Array) -> str | None:
        return self._first_fault([space._hull_fault(part) for space, part in self._parts(points)])

    def _first_fault(self, faults: list[str | None]) -> str | None:
        return next((f"in factor {i}, {fault}" for i, fault in enumerate(faults) if fault), None)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


class _ProductChart(Chart):
    def __init__(self, space: Product, charts: Sequence[Chart]) -> None:
        slices = _slices([chart.dim for chart in charts])
        self.dim, self._space = slices[-1].stop, space
        self._charts = list(zip(charts, slices, strict=True))

    def point(self, v: Array) -> Array:
        return self._space._join([chart.point(v[:, where]) for chart, where in self._charts])

    def norm(self, v: Array) -> Array:
        return length(np.array([chart.norm(v[:, where]) for chart, where in self._charts]), 0)
