"""The paper's pointwise measure on batches of geodesics, and how much of it rounding explains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, IntArray, frozen_copy
from ...operators._map import BatchedMap, show
from ...spaces import GeodesicSpace, Region
from ._witness import Witness

_SAFETY = 3.0  # a search tries so many points that it meets rounding at its worst
_CLEARANCE = 3.0  # a deviation counts only if it is this many times the rounding error
_PROBE_POINTS = 8
_PROBE_SPACINGS = 3
PROBE_COST = _PROBE_POINTS * _PROBE_SPACINGS


class Geodesics(NamedTuple):
    """A batch of geodesics, each with the fraction and the direction to measure it at."""

    x: Array
    y: Array
    t: Array
    direction: Array
    length: Array
    storage: Array  # how far rounding may move a point of the geodesic

    @staticmethod
    def joining(space: GeodesicSpace, ends: Array, t: Array, direction: Array) -> "Geodesics":
        length = space._dist(ends[0], ends[1])
        if not np.isfinite(length).all():
            x, y = ends[:, np.argmin(np.isfinite(length))]
            raise ValueError(f"{space!r}.dist is not finite from x = {show(x)} to y = {show(y)}.")
        return Geodesics(ends[0], ends[1], t, direction, length, space._noise(ends).max(axis=0))

    def take(self, rows: IntArray | list[int]) -> "Geodesics":
        return Geodesics(*(column[rows] for column in self))


@dataclass
class Readings:
    """The measure on a batch of geodesics. `images` stacks f(x), f(y) and f(z)."""

    at: Geodesics
    images: Array
    deviation: Array
    error: Array  # the part of `deviation` that rounding can explain

    @property
    def value(self) -> Array:
        return self._per_weight(self.deviation)

    @property
    def noise(self) -> Array:
        return self._per_weight(self.error)

    @property
    def certain(self) -> Array:
        """What remains of the value once rounding is allowed for. Searches maximise this."""
        clear = self.deviation > _CLEARANCE * self.error
        return self._per_weight(np.where(clear, self.deviation - self.error, 0))

    @property
    def threshold(self) -> Array:
        """The least value that would count at t = 1/2."""
        return 4 * _CLEARANCE * self.error

    def _per_weight(self, distance: Array) -> Array:
        return distance / (self.at.t * (1 - self.at.t))

    def row(self, i: int) -> "Readings":
        """A batch of one, which keeps no larger array alive."""
        return Readings(
            self.at.take([i]), self.images[:, [i]], self.deviation[[i]], self.error[[i]]
        )


class Measure:
    """Measures one map during one run.

    A map may also depend on a `direction`, a row of `direction_size` numbers that is searched
    along with the geodesic. An ordinary map has none.
    """

    direction_size = 0
    derivative = 0

    def __init__(
        self, f: Callable[..., Any], region: Region, codomain: GeodesicSpace, vectorized: bool
    ) -> None:
        self.map = BatchedMap(f, codomain.point_shape, vectorized, codomain._dtype)
        self.region, self.codomain = region, codomain
        self._own_noise = self._slope = 0.0

    def read(self, at: Geodesics, error: Array | None = None) -> Readings:
        """Measure each geodesic. Pass `error` if it is known from close by."""
        points = np.concatenate([at.x, at.y, self.between(at.x, at.y, at.t)])
        images = self.images(points, np.concatenate([at.direction] * 3))
        return self.compare(at, images.reshape(3, -1, *images.shape[1:]), error)

    def between(self, x: Array, y: Array, t: Array) -> Array:
        return self.region._snap(self.region.space._geodesic(x, y, t))

    def images(self, points: Array, direction: Array) -> Array:
        values = self.map(points, direction) if self.direction_size else self.map(points)
        inside = self.codomain._contains(values)
        if not inside.all():
            bad = int(np.argmin(inside))
            raise ValueError(
                f"f returned {show(values[bad])}, which is not a point of {self.codomain!r}: "
                f"{self.codomain._why_not(values[bad])}. Mend f, or choose a domain on which it "
                f"is defined. The input was x = {show(points[bad])}"
            )
        return values

    def compare(self, at: Geodesics, images: Array, error: Array | None = None) -> Readings:
        fx, fy, fz = images
        deviation = self.codomain._dist(fz, self.codomain._geodesic(fx, fy, at.t))
        if not np.isfinite(deviation).all():
            bad = int(np.argmin(np.isfinite(deviation)))
            raise ValueError(
                f"{self.codomain!r} gave no finite geodesic or distance between the images of "
                f"x = {show(at.x[bad])} and y = {show(at.y[bad])}. Choose a smaller domain."
            )
        if error is None:
            error = self._rounding(at, images, deviation)
        return Readings(at, images, deviation, error)

    def _rounding(self, at: Geodesics, images: Array, deviation: Array) -> Array:
        """Storing the images; storing the points, magnified by f's slope; and f's own noise."""
        span = np.maximum(at.length, at.storage)
        share = np.divide(at.storage, span, out=np.ones_like(span), where=span > 0)
        # On the shorter side of z, f may move much faster than it does from end to end.
        speed = self.codomain._dist(images[0], images[1]) + deviation / np.minimum(at.t, 1 - at.t)
        magnified = np.maximum(speed * share, self._slope * at.storage)
        modelled = self.codomain._noise(images).max(axis=0) + magnified
        return _SAFETY * np.maximum(modelled, self._own_noise)

    def calibrate(
        self, x: Array, y: Array, where: Array, direction: Array, shortest: float
    ) -> None:
        """Measure f's own noise (cancellation, float32, randomness) on each geodesic at `where`.

        Along a tiny piece of a geodesic, third differences of the deviation cancel a smooth map
        and leave its noise. The spacing grows only where f's values did not move at all. The
        same points give f's typical slope, which matters along a geodesic where f is level.
        """
        noise, slope = np.zeros((2, len(x)))
        length = np.maximum(self.region.space._dist(x, y), 1e-3 * self.region.diameter)
        rows = np.arange(len(x))
        grid = np.arange(_PROBE_POINTS)[:, None]
        # Ripples that the `shortest` geodesics of interest can resolve are not noise.
        finest = np.clip(1e-3 * shortest / self.region.diameter, 1e-15, 1e-7)
        for spacing in np.geomspace(finest, 1e-3, _PROBE_SPACINGS):
            points = self.between(x[rows], y[rows], where[rows] + spacing * grid)
            images = self.images(np.concatenate(points), np.tile(direction[rows], (len(grid), 1)))
            images = images.reshape(len(grid), len(rows), *images.shape[1:])
            straight = self.codomain._geodesic(images[0], images[-1], grid / grid[-1])
            jitter = np.diff(self.codomain._dist(images, straight), 3, axis=0)
            noise[rows] = np.abs(jitter).max(axis=0)
            travel = self.codomain._dist(images[0], images[-1])
            slope[rows] = np.maximum(travel - noise[rows], 0) / (spacing * grid[-1] * length[rows])
            rows = rows[(images == images[0]).reshape(len(grid), len(rows), -1).all(axis=(0, 2))]
            if not rows.size:
                break
        # One probe in many may have met a kink, which is no noise.
        self._own_noise, self._slope = np.sort([noise, slope])[:, -2 if len(x) >= 6 else -1]

    def witness(self, reading: Readings) -> Witness:
        """The public record of a batch of one."""
        real = reading.certain[0] > 0
        return Witness(
            frozen_copy(reading.at.x[0])[()],
            frozen_copy(reading.at.y[0])[()],
            float(reading.at.t[0]),
            float(reading.value[0]) if real else 0.0,
            float(reading.noise[0]),
            self._directions(reading),
        )

    def _directions(self, reading: Readings) -> tuple[Array, ...]:
        return ()
