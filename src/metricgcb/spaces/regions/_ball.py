"""The region within a given distance of a centre."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import EPS, Array, BoolArray, IntArray, frozen_copy, positive_number
from .._interface import PullBack
from .._numerics import BLOCK_FLOATS
from ._region import Region

if TYPE_CHECKING:
    from .._base import GeodesicSpace


class BallRegion(Region, stored_as="GeodesicSpace.ball"):
    def __init__(self, space: GeodesicSpace, center: ArrayLike, radius: float) -> None:
        self.space, self._label_choices = space, 0
        self.center = frozen_copy(space._validate_one(center, "center"))
        self.radius = positive_number(radius, "radius")
        if fault := space._ball_fault(self.center, self.radius):
            raise ValueError(f"radius {self.radius:g} is too large in {space!r}: {fault}.")
        chart = space.chart(self.center)
        if chart is None:
            raise ValueError(
                f"{space!r} has no chart, so a ball in it cannot be searched. "
                "Use hull(points), or define chart(center)."
            )
        self._chart, self._norm = chart, chart._norm_of_coordinates()
        self._margin = self._rounding_on_the_boundary()
        # Normal coordinates overstate distances on a convex part of a sphere, by up to pi / 2.
        self._stretch = 1.6 if space._flat_coordinates(self.center) is None else 1.0
        self._per_distance = np.ones(chart.dim)
        self._extent = np.full(chart.dim, self.radius)

    def __repr__(self) -> str:
        return f"a ball of radius {self.radius:g} in {self.space!r}"

    @property
    def diameter(self) -> float:
        return 2 * self.radius

    def contains(self, x: ArrayLike) -> BoolArray:
        return self._not_ruled_out(x)

    def _rules_out(self, x: Array) -> BoolArray:
        return ~(self.space._dist(self.center, x) <= self.radius + self._margin)

    def _rounding_on_the_boundary(self) -> float:
        """How far inside the boundary to stay, so that no rounded point falls outside."""
        dim = self._chart.dim  # in very many dimensions, all random directions are alike
        v = np.random.default_rng(0).normal(size=(8 if dim < BLOCK_FLOATS / 8 else 1, dim))
        with np.errstate(all="ignore"):
            rim = self._chart.point(v * (self.radius / self._norm(v))[:, None])
            stored = self.space._contains(rim).all()
            margin = 2 * float(self.space._noise(rim).max()) if stored else np.inf
        if not margin < self.radius / 4:
            raise ValueError(
                f"radius {self.radius:g} is out of range for this center in {self.space!r}: "
                "float64 cannot tell the boundary's points from their surroundings. Move the "
                "center towards the origin, or choose a less extreme radius."
            )
        return margin + 8 * EPS * self.radius

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        dim = self._chart.dim
        v = rng.normal(size=(count, dim))
        # Equal parts uniform by radius, uniform by volume, and on the boundary.
        depth = rng.random(count) ** (np.array([1, 1 / dim, 0])[rng.integers(3, size=count)])
        return self._clip(v * (self.radius * depth / self._norm(v))[:, None])

    def _linearised_clip(self, u: Array) -> tuple[Array, PullBack]:
        return self._norm.shortened(u, self.radius - self._margin)

    def _linearised_limit(self, step: Array, length: Array) -> tuple[Array, PullBack]:
        return self._norm.shortened(step, self._stretch * length)

    def _length(self, step: Array) -> Array:
        return self._norm(step)

    def _linearised_point(self, u: Array, labels: IntArray) -> tuple[Array, PullBack]:
        return self._chart._linearised(u, self.radius)
