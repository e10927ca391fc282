"""The region of geodesic combinations of a user's data."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, IntArray, frozen_copy, per_point
from ._region import Region

if TYPE_CHECKING:
    from .._base import GeodesicSpace


class HullRegion(Region, stored_as="GeodesicSpace.hull"):
    """Coordinates are weights on a few of the data points, and labels say on which."""

    points: Array

    def __init__(self, space: GeodesicSpace, points: ArrayLike) -> None:
        self.space = space
        self.points = frozen_copy(space._validate(points, "points"))
        if len(space._batch_shape(self.points)) != 1 or len(self.points) < 2:
            raise ValueError(
                f"points must stack two or more points of shape {space.point_shape} along the "
                f"first axis, but has shape {self.points.shape}."
            )
        stride = math.ceil(len(self.points) / 8)
        candidates = self.points[::stride]
        distances = np.array([space._dist(point, self.points) for point in candidates])
        central = np.argmin(distances.max(axis=1))
        self._middle, self._reach = candidates[central], distances[central]
        self._outermost_first = np.argsort(-self._reach)
        if not np.isfinite(distances).all():
            i, j = np.argwhere(~np.isfinite(distances))[0]
            raise ValueError(
                f"{space!r}.dist gives {distances[i, j]} between points[{i * stride}] and "
                f"points[{j}]. Mend dist: a usual cause is the root of a square that rounding has "
                "made negative."
            )
        if self._reach.max() == 0:
            raise ValueError("points are all the same point, so their hull has no geodesics.")
        if fault := space._hull_fault(self.points):
            raise ValueError(f"points are too far apart in {space!r}: {fault}.")
        self._flat = space._flat_coordinates(self.points)

        # Each end of a chord needs up to size + 1 points (Caratheodory). In a curved space each
        # one costs a geodesic, so large points make do with fewer.
        size = math.prod(space.point_shape)
        support = 2 * size + 2
        if self._flat is None:
            support = min(support, max(6, 2048 // size))
        support = min(support, len(self.points))
        self._label_choices = len(self.points) if support < len(self.points) else 0
        self._extent = np.full(support, 0.5)
        self._per_distance = np.full(support, 1 / self._reach.max())

    def __repr__(self) -> str:
        return f"the hull of {len(self.points)} points in {self.space!r}"

    @cached_property
    def diameter(self) -> float:
        points, reach = self.points[self._outermost_first], self._reach[self._outermost_first]
        longest = float(reach[0])
        for i in range(len(points) - 1):
            # By the triangle inequality, only the points up to `last` can be farther than that.
            last = int(np.count_nonzero(reach[i] + reach > longest))
            if last <= i + 1:
                break
            longest = max(longest, float(self.space._dist(points[i], points[i + 1 : last]).max()))
        # The data's diameter is the hull's only where balls of that radius are convex.
        convex = self.space._ball_fault(self._middle, longest) is None
        return longest if convex else 2 * float(reach[0])

    def contains(self, x: ArrayLike) -> BoolArray:
        if self._flat is None:
            raise NotImplementedError(
                f"No finite test decides whether a point lies in a hull in {self.space!r}."
            )
        return self._not_ruled_out(x)

    def _rules_out(self, x: Array) -> BoolArray:
        flat = self.space._flat_coordinates(x)
        if flat is None or self._flat is None:
            radius = float(self._reach.max())
            outside = self.space._dist(self._middle, x) > radius * (
                1 + 1e-9
            ) + 4 * self.space._noise(x)
            return outside & (self.space._ball_fault(self._middle, radius) is None)
        from scipy.optimize import nnls

        data = self._flat.reshape(len(self.points), -1)
        middle = data.mean(axis=0)
        spread = np.abs(data - middle).max()
        system = np.vstack([(data - middle).T / spread, np.ones(len(data))])
        targets = (flat.reshape(-1, len(middle)) - middle) / spread
        misfit = np.array([nnls(system, np.append(row, 1))[1] for row in targets])
        slack = 1e-9 + 16 * np.linalg.norm(np.spacing(np.abs(data).max(axis=0))) / spread
        return (misfit > slack).reshape(self.space._batch_shape(x))

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        # From single data points, through edges and faces, to the inside.
        support = len(self._extent)
        score = rng.exponential(size=(count, support))
        used = np.floor((support + 1) ** rng.random(count)).astype(np.intp)
        cut = np.sort(score, axis=1)[np.arange(count), support - np.minimum(used, support)]
        weights = rng.exponential(size=score.shape) * (score >= cut[:, None])
        return weights / weights.sum(axis=1, keepdims=True)

    def _draw_labels(self, rng: np.random.Generator, count: int) -> IntArray:
        if not self._label_choices:
            return super()._draw_labels(rng, count)
        # Outer points span the hull, so half of the labels favour them.
        u = rng.random((count, len(self._extent)))
        favoured = (self._label_choices + 1) ** u - 1
        rank = np.where(rng.random(u.shape) < 0.5, favoured, u * self._label_choices)
        return self._outermost_first[np.minimum(rank.astype(np.intp), self._label_choices - 1)]

    def _clip(self, u: Array) -> Array:
        excess = np.cumsum(np.sort(u, axis=1)[:, ::-1], axis=1) - 1
        level = (excess / np.arange(1, u.shape[1] + 1)).max(axis=1, keepdims=True)
        weights = np.maximum(u - level, 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def _length(self, step: Array) -> Array:
        return np.abs(step).sum(axis=1) / (4 * self._per_distance[0])

    def _point(self, u: Array, labels: IntArray) -> Array:
        if not self._label_choices:
            labels = np.broadcast_to(np.arange(u.shape[1]), u.shape)
        if self._flat is None:
            return self._merge_in_pairs(self.points[labels], u)
        if self._label_choices:
            mean = (per_point(u, self._flat.ndim - 1) * self._flat[labels]).sum(axis=1)
        else:
            mean = np.tensordot(u, self._flat, axes=1)
        return self._snap(self.space._from_flat_coordinates(mean))

    def _snap(self, x: Array) -> Array:
        return x if self._flat is None else np.clip(x, *self._bounds)

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self.points.min(axis=0), self.points.max(axis=0)

    def _merge_in_pairs(self, points: Array, weights: Array) -> Array:
        """Halve the number of weighted points until one is left. Overwrites `points`."""
        weights = weights.copy()
        while (count := weights.shape[1]) > 1:
            pairs, kept = count // 2, count - count // 2
            left, right = points[:, :pairs], points[:, kept:]
            own, other = weights[:, :pairs], weights[:, kept:]
            replaced, mixed = (own == 0) & (other > 0), (own > 0) & (other > 0)
            left[replaced] = right[replaced]
            own += other
            if mixed.any():
                share = other[mixed] / own[mixed]
                left[mixed] = self.space._geodesic(left[mixed], right[mixed], share)
            points, weights = points[:, :kept], weights[:, :kept]
        return points[:, 0]
