"""Metrics that geomstats makes from others, made here from those others' spaces."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import EPS, Array, BoolArray, IntArray, per_point
from .._builtin import BuiltinSpace
from .._chart import FormulaChart, differenced_chart
from .._delegating import DelegatingSpace
from .._interface import Frame, Gradients, PullBack
from .._numerics import CONSTRAINT_TOLERANCE, TINY, length, max_abs
from ..elementary._product import Product
from ._quiet import call
from ._trial import Tried
from ._wrapped import PROBE_STEP, Wrapped

# Central differences test a differential. It is enough that one of these steps, in units of
# noise, agrees with it.
_STEPS, _AGREEMENT = (1e5, 1e3, 1e7), 1e-5
_PLAIN = 16 * EPS  # a relative change of coordinates that is rounding in any metric
_ITERATED = 4e-12  # maps onto a constraint may iterate, and geomstats stops them at 1e-12


class Rescaled(DelegatingSpace):
    """Another space's points, with all distances times `factor`."""

    def __init__(self, inner: BuiltinSpace, factor: float) -> None:
        self._inner, self.point_shape, self._factor = inner, inner.point_shape, factor

    def __repr__(self) -> str:
        return f"{self._factor:.4g} × {self._inner!r}"

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._factor * self._inner._dist_kernel(x, y)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        distance, gradients = self._inner._linearised_dist(x, y)

        def scaled() -> tuple[Array, Array]:
            of_x, of_y = gradients()
            return self._factor * of_x, self._factor * of_y

        return self._factor * distance, scaled

    def _noise_kernel(self, x: Array) -> Array:
        return self._factor * self._inner._noise_kernel(x)

    def _tangent_frame(self, x: Array) -> Frame:
        frame, factor = self._inner._tangent_frame(x), self._factor
        return frame._replace(
            coordinates=lambda v: factor * frame.coordinates(v),
            vector=lambda w: frame.vector(w / factor),
        )

    def _tangent_norm(self, x: Array, v: Array) -> Array:
        return self._factor * self._inner._tangent_norm(x, v)

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return self._inner._gradient_of(x, euclidean) / self._factor**2

    _stepper = BuiltinSpace._stepper  # in the scaled frame

    def _length_scale(self, point: Array) -> float:
        return self._factor * self._inner._length_scale(point)

    def _chart_kernel(self, center: Array) -> FormulaChart | None:
        if (chart := self._inner._chart_kernel(center)) is None:
            return None

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            points, pull_back = chart._linearised(v / self._factor, reach / self._factor)
            return points, lambda cotangent: pull_back(cotangent) / self._factor

        return FormulaChart(chart.dim, formula)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        fault = self._inner._ball_fault(center, radius / self._factor)
        return fault and f"{fault} (before distances are scaled by {self._factor:.4g})"


class Copies(Product):
    """A product of one space with itself, each time scaled. One call serves all the copies."""

    def __init__(self, base: BuiltinSpace, factors: list[float]) -> None:
        super().__init__(*(base if c == 1 else Rescaled(base, c) for c in factors))
        self.point_shape = (len(factors), *base.point_shape)
        self._base, self._factors = base, np.array(factors)

    def __repr__(self) -> str:
        return f"{len(self._factors)} copies of {self._base!r}"

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return length(self._factors * self._base._dist_kernel(x, y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._base._geodesic_kernel(x, y, t[..., None])

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        return self._base._exp_kernel(x, v)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return self._base._log_kernel(x, y)

    def _contains_kernel(self, x: Array) -> BoolArray:
        return np.asarray(self._base._contains_kernel(x).all(axis=-1))

    def _noise_kernel(self, x: Array) -> Array:
        return length(self._factors * self._base._noise_kernel(x))


class Pullback(Tried):
    """The geometry of an `image` space, through a map whose inverse is tested at each call.

    Only `exp` and `log` need the map's differential, which geomstats loses on close eigenvalues.
    """

    def __init__(
        self,
        manifold: Any,
        metric: Any,
        twin: BuiltinSpace | None,
        diffeo: Any,
        image: BuiltinSpace,
    ) -> None:
        super().__init__(manifold, metric, twin)
        self._diffeo, self._image = diffeo, image
        if self._constrained:
            self._least_noise = _ITERATED

    def _distances(self, x: Array, y: Array) -> Array:
        return self._image._dist_kernel(self._forth(x), self._forth(y))

    def _between(self, x: Array, y: Array, t: Array) -> Array:
        start, end = self._forth(x), self._forth(y)
        return self._back(self._image._geodesic_kernel(start, end, t), start, x=x, y=y)

    def _logs(self, x: Array, y: Array) -> Array:
        start = self._forth(x)
        return self._pulled(x, start, self._image._log_kernel(start, self._forth(y)))

    def _exps(self, x: Array, v: Array) -> Array:
        start, u = self._pushed(x, v)
        return self._back(self._image._exp_kernel(start, u), start, x=x, v=v)

    def _norms(self, x: Array, v: Array) -> Array:
        size = self._largest(x)
        share = np.divide(
            PROBE_STEP * size, self._largest(v), out=0 * size, where=v.any(self._point_axes)
        )
        moved = x + per_point(share, len(self.point_shape)) * v
        lengths = self._gaps(self._raw_forth(x), self._raw_forth(moved))
        return lengths / np.where(share > 0, share, 1)

    def _speeds(self, x: Array, v: Array) -> Array:
        return self._image._tangent_norm(*self._pushed(x, v))

    def _transports(self, x: Array, y: Array, v: Array) -> Array:
        (start, u), end = self._pushed(x, v), self._forth(y)
        u = self._image._transported(start, end, u)
        return self._pulled(y, end, u)

    def _pushed(self, x: Array, v: Array) -> tuple[Array, Array]:
        start, v = self._forth(x), self._tangent(x, v)
        u = self._attempt(self._push, self._image.point_shape, v, x, start)
        self._require_matching(x, v, start, u, self._push, (v, x, start))
        return start, u

    def _pulled(self, x: Array, start: Array, u: Array) -> Array:
        v = self._attempt(self._pull, self.point_shape, u, start, x)
        self._require_matching(x, v, start, u, self._pull, (u, start, x))
        return v

    def _probe(self, x: Array, step: Array) -> list[Array]:
        image = self._raw_forth(x + step)
        return [self._gaps(image, self._raw_forth(self._raw_back(image)))]

    def _rounding(self, x: Array, relative: float) -> Array:
        images = self._raw_forth(x)
        images = images if self._usable(images).all() else self._forth(x)  # which says why not
        return super()._rounding(x, relative) + self._image._noise_kernel(images)

    def _chart_kernel(self, center: Array) -> FormulaChart | None:
        image = self._image_of(center)
        if (chart := self._image._chart_kernel(image)) is None:
            return None

        def point(v: Array) -> Array:
            images = chart.point(v)

            def back(x: Array, rows: IntArray) -> Array:
                return self._back(
                    images[rows], np.broadcast_to(image, images[rows].shape), center=x
                )

            return self._in_pieces(back, self.point_shape, (center,), np.arange(len(v)))

        return differenced_chart(chart.dim, point)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return self._image._ball_fault(self._image_of(center), radius)

    def _hull_fault(self, points: Array) -> str | None:
        return self._image._hull_fault(self._image_of(points))

    # The map.

    def _image_of(self, x: Array) -> Array:
        return self._in_pieces(self._forth, self._image.point_shape, (x,))

    def _raw_forth(self, x: Array) -> Array:
        return self._attempt(self._diffeo, self._image.point_shape, x)

    def _raw_back(self, images: Array) -> Array:
        return self._attempt(self._diffeo.inverse, self.point_shape, images)

    def _push(self, v: Array, x: Array, image: Array) -> Array:
        return self._diffeo.tangent(v, base_point=x, image_point=image)

    def _pull(self, u: Array, image: Array, x: Array) -> Array:
        return self._diffeo.inverse_tangent(u, image_point=image, base_point=x)

    def _usable(self, images: Array) -> BoolArray:
        """A wrapped image confirms its own results, and its `belongs` would cost more than they."""
        if isinstance(self._image, Wrapped):
            return np.isfinite(max_abs(self._image._rows(images)))
        return self._image._contains_kernel(images)

    def _image_distances(self, a: Array, b: Array) -> Array:
        """NaN where either is no point."""
        lengths = np.full(len(a), np.nan)
        rows = self._usable(a) & self._usable(b)
        lengths[rows] = self._image._dist_kernel(a[rows], b[rows])
        return lengths

    def _gaps(self, a: Array, b: Array) -> Array:
        """The same between images that all but coincide, for which no solver need run."""
        if isinstance(self._image, Wrapped):
            return self._image._norms(a, self._image._tangent(a, b - a))
        return self._image_distances(a, b)

    def _forth(self, x: Array) -> Array:
        """The images, once they are known to lead back, so that geodesics end where they should."""
        _, first, copies = np.unique(self._rows(x), return_index=True, return_inverse=True, axis=0)
        x, images = x[first], self._raw_forth(x[first])
        miss = self._largest(self._raw_back(images) - x)
        sizes = np.where(self._largest(x) > 0, self._largest(x), 1)
        right = self._usable(images) & (miss <= CONSTRAINT_TOLERANCE * sizes)
        for row in np.flatnonzero(~right)[:1]:
            reason = f"it maps x to no point of {self._image!r} that leads back to x"
            raise self._failure(reason, partial(call, self._diffeo, (-1,), x[row]), x=x[row])
        return images[copies.ravel()]

    def _back(self, images: Array, start: Array, **at: Array) -> Array:
        """The points with these images, which are on geodesics from `start`."""
        points = self._raw_back(images)
        self._require_inside(points, lambda i: call(self._diffeo.inverse, (-1,), images[i]), **at)
        again, flat = self._raw_forth(points), self._image._rows
        rows = np.flatnonzero(~(max_abs(flat(again - images)) <= _PLAIN * max_abs(flat(images))))
        miss = self._image_distances(images[rows], again[rows])
        size = self._image_distances(start[rows], images[rows])
        for row in rows[self._beyond_rounding(miss, size, points[rows])][:1]:
            reason = f"its map to {self._image!r} and the inverse of that disagree"
            raise self._failure(reason, tuple, **{name: p[row] for name, p in at.items()})
        return points

    def _require_matching(
        self, x: Array, v: Array, start: Array, u: Array, method: Any, arguments: tuple[Array, ...]
    ) -> None:
        """That `v` at `x` is the velocity of the curve whose image leaves `start` with `u`."""
        rows = np.flatnonzero(~(self._largest(v) <= EPS * self._largest(x)))
        finite = np.isfinite(self._largest(v)[rows] + max_abs(self._image._rows(u[rows])))
        rows, broken = rows[finite], rows[~finite]
        for step in _STEPS:
            if rows.size:
                error = self._largest(
                    self._velocities(x[rows], start[rows], u[rows], step) - v[rows]
                )
                rows = rows[~(error <= _AGREEMENT * self._largest(v[rows]))]
        for row in [*broken, *rows][:1]:
            reason = f"its differential of the map to {self._image!r} is not that of the map"
            one = [argument[row] for argument in arguments]
            raise self._failure(reason, partial(call, method, (-1,), *one), x=x[row])

    def _velocities(self, x: Array, start: Array, u: Array, step: float) -> Array:
        """By central differences, over `step` times the noise."""
        image, ndim = self._image, len(self._image.point_shape)
        # First a step that is surely short, to learn how fast `u` is.
        reach, size = (max_abs(image._rows(a)) for a in (start, u))
        share = PROBE_STEP * np.where(reach > 0, reach, size) / np.maximum(size, TINY)
        covered = image._dist_kernel(start, image._exp_kernel(start, per_point(share, ndim) * u))
        wanted = step * self._rounding(x, self._least_noise)
        share = np.where(covered * wanted > 0, share * wanted / covered, share)
        ahead, behind = (
            self._raw_back(image._exp_kernel(start, per_point(side * share, ndim) * u))
            for side in (1, -1)
        )
        return (ahead - behind) / per_point(2 * share, len(self.point_shape))


class MeansAndDeviations:
    """From the means and variances of independent normal variables to points of half-planes.

    geomstats' own metric for them takes velocities of the deviations for those of the variances.
    """

    def __call__(self, x: Array) -> Array:
        means, variances = np.split(np.asarray(x), 2, axis=-1)
        return np.stack([means / math.sqrt(2), np.sqrt(variances)], axis=-1)

    def inverse(self, image: Array) -> Array:
        return np.concatenate([math.sqrt(2) * image[..., 0], image[..., 1] ** 2], axis=-1)

    def tangent(self, v: Array, base_point: Array, image_point: Array) -> Array:
        means, variances = np.split(np.asarray(v), 2, axis=-1)
        return np.stack([means / math.sqrt(2), variances / 2 / np.asarray(image_point)[..., 1]], -1)

    def inverse_tangent(self, u: Array, image_point: Array, base_point: Array) -> Array:
        return np.concatenate([math.sqrt(2) * u[..., 0], 2 * image_point[..., 1] * u[..., 1]], -1)
