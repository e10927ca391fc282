"""Products of spaces."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, per_point
from ...storage._format import Arguments
from .._base import GeodesicSpace
from .._builtin import BuiltinSpace
from .._chart import Chart, FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import length, unit_vectors
from .._vector_norms import EUCLIDEAN, Norm
from ..regions._region import Region

_NOT_REAL = "its part in a real factor must have no imaginary part"


class Product(BuiltinSpace, stored_as="Product"):
    """Tuples of points, one from each space, at the root sum of squares of their distances.

    A point is one flat vector: the factors' points, flattened and laid end to end. :meth:`join`
    and :meth:`split` convert. The vector is complex if a factor is. A product of Busemann spaces is
    a Busemann space.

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
        if any(space._entry_type is np.complex128 for space in spaces):
            self._entry_type = np.complex128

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

    def _chart_kernel(self, center: Array) -> FormulaChart | None:
        parts = self._parts(center)
        charts = [chart for space, part in parts if (chart := space.chart(part)) is not None]
        return self._joined_chart(charts) if len(charts) == len(parts) else None

    def _joined_chart(self, charts: Sequence[Chart]) -> FormulaChart:
        slices = _slices([chart.dim for chart in charts])

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            parts = [c._linearised(v[:, at], reach) for c, at in zip(charts, slices, strict=True)]
            points, pull_backs = zip(*parts, strict=True)
            return self._join(points), lambda c: np.hstack(self._pulled_back(pull_backs, c))

        norms = [chart._norm_of_coordinates() for chart in charts]
        whole = EUCLIDEAN if set(norms) == {EUCLIDEAN} else _ProductNorm(norms, slices)
        return FormulaChart(slices[-1].stop, formula, whole)

    def _parts(self, x: Array) -> list[tuple[GeodesicSpace, Array]]:
        """A geomstats product may have any `point_shape`, so points are flattened first."""
        parts, x = [], self._rows(x)
        for space, where in zip(self.spaces, self._slices, strict=True):
            part = x[..., where].reshape((*x.shape[:-1], *space.point_shape))
            parts.append((space, part if space._entry_type is np.complex128 else part.real))
        return parts

    def _stray_imaginary(self, x: Array) -> BoolArray:
        """Which points have an imaginary part in a real factor."""
        kept = self._join([part for _, part in self._parts(x)])
        return np.asarray((kept.imag != x.imag).any(self._point_axes))

    def _pairs(self, x: Array, y: Array) -> list[tuple[GeodesicSpace, Array, Array]]:
        return [(s, a, b) for (s, a), (_, b) in zip(self._parts(x), self._parts(y), strict=True)]

    def _join(self, parts: Sequence[Array]) -> Array:
        batch = self.spaces[0]._batch_shape(parts[0])
        sizes = (where.stop - where.start for where in self._slices)
        rows = [part.reshape(*batch, size) for part, size in zip(parts, sizes, strict=True)]
        return np.concatenate(rows, axis=-1).reshape(*batch, *self.point_shape)

    def _join_both(self, pairs: Iterable[Sequence[Array]]) -> tuple[Array, Array]:
        first, second = zip(*pairs, strict=True)
        return self._join(first), self._join(second)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return length(np.array([space._dist(a, b) for space, a, b in self._pairs(x, y)]), 0)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._join([space._geodesic(a, b, t) for space, a, b in self._pairs(x, y)])

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        parts = [space._linearised_dist(a, b) for space, a, b in self._pairs(x, y)]
        distances = np.array([distance for distance, _ in parts])

        def gradients() -> tuple[Array, Array]:
            shares = unit_vectors(distances, 0)
            return self._join_both(
                [per_point(share, at.ndim - 1) * at for at in of_factor()]
                for share, (_, of_factor) in zip(shares, parts, strict=True)
            )

        return length(distances, 0), gradients

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        parts = [space._geodesic_derivatives(a, b, t) for space, a, b in self._pairs(x, y)]
        return GeodesicDerivatives(
            self._join([part.points for part in parts]),
            lambda: self._join([part.velocity() for part in parts]),
            lambda cotangent: self._join_both(
                part.to_ends(c) for part, (_, c) in zip(parts, self._parts(cotangent), strict=True)
            ),
        )

    def _why_no_tangents(self) -> str | None:
        return self._first_fault([space._why_not_riemannian() for space in self.spaces])

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        return self._join([space._exp_kernel(a, b) for space, a, b in self._pairs(x, v)])

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return self._join([space._log_kernel(a, b) for space, a, b in self._pairs(x, y)])

    def _tangent_frame(self, x: Array) -> Frame:
        frames = [space._tangent_frame(part) for space, part in self._parts(x)]
        coordinates, vectors, orthonormal = zip(*frames, strict=True)
        return Frame(
            lambda v: self._join(self._pulled_back(coordinates, v)),
            lambda w: self._join(self._pulled_back(vectors, w)),
            all(orthonormal),
        )

    def _tangent_norm(self, x: Array, v: Array) -> Array:
        return length(np.array([space._tangent_norm(a, b) for space, a, b in self._pairs(x, v)]), 0)

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return self._join([space._gradient_of(a, b) for space, a, b in self._pairs(x, euclidean)])

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        parts = zip(self._pairs(x, y), self._parts(v), strict=True)
        return self._join([space._transported(a, b, u, roughly) for (space, a, b), (_, u) in parts])

    def _stepper(self, x: Array) -> Callable[[Array], tuple[Array, PullBack]]:
        steps = [space._stepper(part) for space, part in self._parts(x)]

        def step(w: Array) -> tuple[Array, PullBack]:
            moved = (each(part) for each, (_, part) in zip(steps, self._parts(w), strict=True))
            ends, backs = zip(*moved, strict=True)
            return self._join(ends), lambda v: self._join(self._pulled_back(backs, v))

        return step

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        if self._stray_imaginary(v).any():
            return _NOT_REAL
        return self._first_fault([space._tangent_fault(a, b) for space, a, b in self._pairs(x, v)])

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        means = [space._frechet_mean(part, weights) for space, part in self._parts(points)]
        return self._join([np.asarray(mean) for mean in means])

    def _contains_kernel(self, x: Array) -> BoolArray:
        inside = np.all([space._contains(part) for space, part in self._parts(x)], axis=0)
        return np.asarray(inside & ~self._stray_imaginary(x) if x.dtype.kind == "c" else inside)

    def _fault(self, point: Array) -> str:
        if self._stray_imaginary(point):
            return _NOT_REAL
        return "; ".join(
            f"in factor {i}, {space!r}, {space._why_not(part)}"
            for i, (space, part) in enumerate(self._parts(point))
            if not space._contains(part)
        )

    def _noise_kernel(self, x: Array) -> Array:
        return length(np.array([space._noise(part) for space, part in self._parts(x)]), 0)

    def _is_elementwise(self) -> bool:
        return all(s._is_elementwise() for s in self.spaces)

    def _flat_coordinates(self, x: Array) -> Array | None:
        flat = [c for s, part in self._parts(x) if (c := s._flat_coordinates(part)) is not None]
        return self._join(flat) if len(flat) == len(self.spaces) else None

    def _linearised_from_flat(self, coordinates: Array) -> tuple[Array, PullBack]:
        parts = [space._linearised_from_flat(part) for space, part in self._parts(coordinates)]
        points, pull_backs = zip(*parts, strict=True)
        return self._join(points), lambda c: self._join(self._pulled_back(pull_backs, c))

    def _pulled_back(self, pull_backs: Sequence[PullBack], cotangent: Array) -> list[Array]:
        return [back(c) for back, (_, c) in zip(pull_backs, self._parts(cotangent), strict=True)]

    def _box_chart(self, lower: Array, upper: Array) -> tuple[Chart, Array, float] | None:
        boxes = [box for s, a, b in self._pairs(lower, upper) if (box := s._box_chart(a, b))]
        if len(boxes) < len(self.spaces):
            return None
        charts, halves, diameters = zip(*boxes, strict=True)
        return self._joined_chart(charts), np.concatenate(halves), math.hypot(*diameters)

    def _length_scale(self, point: Array) -> float:
        return min(space._length_scale(part) for space, part in self._parts(point))

    def _to_boundary(self, point: Array) -> float:
        return min(space._to_boundary(part) for space, part in self._parts(point))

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


class _ProductNorm(Norm):
    def __init__(self, norms: Sequence[Norm], slices: Sequence[slice]) -> None:
        self._factors = list(zip(norms, slices, strict=True))

    def __call__(self, v: Array) -> Array:
        return length(np.array([norm(v[:, where]) for norm, where in self._factors]), 0)

    def _gradient(self, v: Array) -> Array:
        parts = [norm.linearised(v[:, where]) for norm, where in self._factors]
        return np.hstack([size[:, None] * gradient() for size, gradient in parts])

    def of_axes(self, size: int) -> Array:
        return np.concatenate([norm.of_axes(at.stop - at.start) for norm, at in self._factors])
