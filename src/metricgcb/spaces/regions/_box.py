"""The region between two bounds on each coordinate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, IntArray, frozen_copy, real_array
from .._interface import PullBack
from ._region import Region

if TYPE_CHECKING:
    from .._base import GeodesicSpace

# Most random points are uniform. The others lie near the middle, on faces, or in corners.
_STRETCHES = np.array([0.4, 1.0, 1.0, 1.0, 1.0, 1.05, 2.0, 30.0])


class BoxRegion(Region, stored_as="GeodesicSpace.box"):
    def __init__(self, space: GeodesicSpace, lower: ArrayLike, upper: ArrayLike) -> None:
        self.space, self._label_choices = space, 0
        no_boxes = f"{space!r} has no boxes. Use ball(center, radius) or hull(points)."
        # Ask before the bounds are validated: where there are no boxes, they are seldom points.
        usual = space._usual_point()
        if usual is not None and space._box_chart(usual, usual) is None:
            raise ValueError(no_boxes)
        self.lower, self.upper = self._corner(lower, "lower"), self._corner(upper, "upper")
        if np.any(self.lower > self.upper):
            raise ValueError("lower exceeds upper in some coordinate, so the box is empty.")
        if np.all(self.lower == self.upper):
            raise ValueError("lower equals upper, so the box is a single point. Widen it.")
        layout = space._box_chart(self.lower, self.upper)
        if layout is None:
            raise ValueError(no_boxes)
        self._chart, self._extent, self._diameter = layout
        self._norm = self._chart._norm_of_coordinates()
        self._per_distance = 1 / self._norm.of_axes(self._chart.dim)

    def __repr__(self) -> str:
        return f"a box of diameter {self.diameter:.4g} in {self.space!r}"

    @property
    def diameter(self) -> float:
        return self._diameter

    def contains(self, x: ArrayLike) -> BoolArray:
        points = self.space._shaped(x, "x")
        slack = 4 * np.spacing(np.maximum(np.abs(self.lower), np.abs(self.upper)))
        between = (points >= self.lower - slack) & (points <= self.upper + slack)
        return (between.all(axis=self.space._point_axes) & self.space._contains(points))[()]

    def _corner(self, bound: ArrayLike, name: str) -> Array:
        values, shape = real_array(bound, name), self.space.point_shape
        try:
            corner = np.broadcast_to(values, shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}; give a scalar or an array of shape {shape}."
            ) from None
        if np.isinf(corner).any():
            raise ValueError(f"{name} is infinite, but a search needs finite bounds.")
        return frozen_copy(self.space._validate(corner, name))

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        stretch = _STRETCHES[rng.integers(len(_STRETCHES), size=(count, 1))]
        return self._clip(stretch * self._extent * rng.uniform(-1, 1, (count, self._chart.dim)))

    def _linearised_point(self, u: Array, labels: IntArray) -> tuple[Array, PullBack]:
        points, pull_back = self._chart._linearised(u, float(self._extent.max()))
        return self._snap(points), pull_back

    def _linearised_clip(self, u: Array) -> tuple[Array, PullBack]:
        clipped = np.minimum(np.maximum(u, -self._extent), self._extent)
        return clipped, lambda cotangent: cotangent * (clipped == u)

    def _linearised_limit(self, step: Array, length: Array) -> tuple[Array, PullBack]:
        half, to_half = self._linearised_clip(step / 2)
        short, to_long = self._norm.shortened(2 * half, length)
        return short, lambda cotangent: to_half(to_long(cotangent))

    def _length(self, step: Array) -> Array:
        return self._norm(step)

    def _snap(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)
