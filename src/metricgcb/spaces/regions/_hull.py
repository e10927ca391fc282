"""The region of geodesic combinations of a user's data."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, IntArray, frozen_copy
from ..._deadline import seconds_left
from .._interface import PullBack
from .._numerics import BLOCK_FLOATS, along_face, inner_products, length, nonnegative_least_squares
from ._merging import Merger
from ._region import Region

if TYPE_CHECKING:
    from .._base import GeodesicSpace

# The entries of points that may be compared to find the diameter, which takes some seconds.
_NUMBERS_FOR_THE_DIAMETER = 10**8
_TIME_FOR_THE_DIAMETER = 0.2  # as a share of what is left, if it is first needed in a timed run
_VECTORS_ARE_CHEAPER = 20
_LEAST_WEIGHT = (
    1e-14  # rounding alone must not give weight to idle points, as each costs a geodesic
)
_WEIGHTS = 100  # data points among which a search can move weight at once, unless more are needed
_MOST_POINTS_TO_TRY_IN_PAIRS = 100  # costs less than any search


class HullRegion(Region, stored_as="GeodesicSpace.hull"):
    """Coordinates are weights on a few of the data points, and labels say on which."""

    points: Array

    def __init__(self, space: GeodesicSpace, points: ArrayLike) -> None:
        self.space = space
        self.points = frozen_copy(space._validate_data(points, 2))
        candidates = np.arange(0, len(self.points), math.ceil(len(self.points) / 8))
        distances = space._finite_dist(self.points, candidates)
        central = np.argmin(distances.max(axis=1))
        self._middle, self._reach = self.points[candidates[central]], distances[central]
        self._outermost_first = np.argsort(-self._reach)
        if self._reach.max() == 0:
            raise ValueError("points are all the same point, so their hull has no geodesics.")
        if fault := space._hull_fault(self.points):
            raise ValueError(f"points are too far apart in {space!r}: {fault}.")
        self._flat = space._flat_coordinates(self.points)

        # Each end of a chord needs up to size + 1 points (Caratheodory). In a curved space each
        # one costs a geodesic, so random points there mix fewer.
        size = math.prod(space.point_shape)
        needed = 2 * size + 2 if self._flat is not None else min(2 * size + 2, max(6, 2048 // size))
        support = min(max(needed, _WEIGHTS), len(self.points))
        self._most_drawn = min(needed, support)
        self._label_choices = len(self.points) if support < len(self.points) else 0
        rank = np.zeros(support) if self._label_choices else np.argsort(self._outermost_first)
        self._rank = (1 + rank) ** 0.25
        self._extent = np.full(support, 0.5)
        self._per_distance = np.full(support, 1 / self._reach.max())

    def _try_the_users_dist(self) -> None:
        """On all pairs of a few points, and on each of many with itself, where NaN is likeliest."""
        if len(self.points) <= _MOST_POINTS_TO_TRY_IN_PAIRS:
            self.space._finite_dist(self.points, np.arange(len(self.points)))
        elif not np.isfinite(distances := self.space._dist(self.points, self.points)).all():
            i = int(np.isfinite(distances).argmin())
            raise self.space._faulty_dist(distances[i], i, i)

    def __repr__(self) -> str:
        return f"the hull of {len(self.points)} points in {self.space!r}"

    @cached_property
    def diameter(self) -> float:
        points, reach = self.points[self._outermost_first], self._reach[self._outermost_first]
        longest, inwards = float(reach[0]), -reach
        budget = _NUMBERS_FOR_THE_DIAMETER * (1 if self._bounds is None else _VECTORS_ARE_CHEAPER)
        spare = seconds_left() * (1 - _TIME_FOR_THE_DIAMETER)
        for i in range(len(points) - 1):
            # By the triangle inequality, only the points up to `last` can be farther than that.
            last = int(np.searchsorted(inwards, reach[i] - longest))
            if last <= i + 1:
                break
            if (budget := budget - points[i + 1 : last].size) < 0 or seconds_left() < spare:
                longest = float(reach[i] + reach[i + 1])
                break
            distances = self.space._dist(points[i], points[i + 1 : last])
            if not np.isfinite(distances).all():
                j = int(np.isfinite(distances).argmin())
                raise self.space._faulty_dist(distances[j], *self._outermost_first[[i, i + 1 + j]])
            longest = max(longest, float(distances.max()))
        # The data's diameter is the hull's only where balls of that radius are convex.
        convex = self._flat is not None or self.space._ball_fault(self._middle, longest) is None
        return longest if convex else 2 * float(reach[0])

    def contains(self, x: ArrayLike) -> BoolArray:
        if self._flat is None:
            raise NotImplementedError(
                f"No finite test decides whether a point lies in a hull in {self.space!r}."
            )
        return self._not_ruled_out(x)

    @property
    def _decides_membership(self) -> bool:
        return self._flat is not None

    def _rules_out(self, x: Array) -> BoolArray:
        flat = self.space._flat_coordinates(x)
        if flat is None or self._flat is None:
            radius = float(self._reach.max())
            limit = radius * (1 + 1e-9) + 4 * self.space._noise(x)
            outside = self.space._dist(self._middle, x) > limit
            return outside & (self.space._ball_fault(self._middle, radius) is None)
        data = self._flat.reshape(len(self.points), -1)
        middle = data.mean(axis=0)
        spread = np.abs(data - middle).max()
        system = np.vstack([(data - middle).T / spread, np.ones(len(data))])
        targets = (flat.reshape(-1, len(middle)) - middle) / spread
        targets = np.c_[targets, np.ones(len(targets))]
        reached = [system @ nonnegative_least_squares(system, row) for row in targets]
        misfit = length(np.reshape(reached, targets.shape) - targets)
        slack = 1e-9 + 16 * length(np.spacing(np.abs(data).max(axis=0))) / spread
        if self._bounds is None:  # flat coordinates that come from a factorisation
            slack += 4 * self.space._noise(self.points).max() / spread
        return (misfit > slack).reshape(self.space._batch_shape(x))

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        # From single data points, through edges and faces, to the inside; outer points more often.
        support = len(self._extent)
        score = rng.exponential(size=(count, support)) / self._rank
        used = np.floor((self._most_drawn + 1) ** rng.random(count) ** 1.5).astype(np.intp)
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
        weights = u - level
        weights[weights < _LEAST_WEIGHT] = 0
        return weights / weights.sum(axis=1, keepdims=True)

    def _linearised_clip(self, u: Array) -> tuple[Array, PullBack]:
        weights = self._clip(u)
        return weights, lambda cotangent: along_face(cotangent, np.sign(weights))

    def _between_data(
        self, first: IntArray, second: IntArray, rng: np.random.Generator
    ) -> tuple[Array, Array, IntArray]:
        labels, rows = self._draw_labels(rng, len(first)), np.arange(len(first))
        if self._label_choices:
            labels[:, 0], labels[:, 1] = first, second
            first, second = np.zeros_like(first), np.ones_like(second)
        start, end = np.zeros((2, len(rows), len(self._extent)))
        start[rows, first] = end[rows, second] = 1
        return start, end, labels

    @property
    def _data(self) -> Array:
        return self.points

    def _length(self, step: Array) -> Array:
        return np.abs(step).sum(axis=1) / (4 * self._per_distance[0])

    def _point(self, u: Array, labels: IntArray) -> Array:
        if self._flat is None:
            return self._merger(u, labels).points()
        return self._snap(self.space._from_flat_coordinates(self._flat_mean(self._flat, u, labels)))

    def _linearised_point(self, u: Array, labels: IntArray) -> tuple[Array, PullBack]:
        if (flat := self._flat) is None:
            return self._merger(u, labels).linearised(np.ones(u.shape, dtype=bool))
        mean = self._flat_mean(flat, u, labels)
        points, to_flat = self.space._linearised_from_flat(mean)

        def pull_back(cotangent: Array) -> Array:
            at_mean, data = to_flat(cotangent), flat.reshape(len(flat), -1)
            rows = at_mean.reshape(len(u), data.shape[1])
            if self._label_choices:
                gradient = np.empty(u.shape)
                for block in self._blocks(len(u)):
                    gradient[block] = (data[labels[block]] @ rows[block, :, None])[:, :, 0]
            else:
                gradient = rows @ data.T
            return gradient - inner_products(at_mean, mean)[:, None]

        return self._snap(points), pull_back

    def _linearised_in(
        self, u: Array, labels: IntArray, slots: BoolArray
    ) -> tuple[Array, PullBack]:
        if self._flat is None:
            return self._merger(u, labels).linearised(slots)
        return self._linearised_point(u, labels)

    def _merger(self, u: Array, labels: IntArray) -> Merger:
        slots = np.broadcast_to(np.arange(u.shape[1]), u.shape)
        labels = labels if self._label_choices else slots
        return Merger(self.space, self.points, u, labels, labels)

    def _flat_mean(self, flat: Array, u: Array, labels: IntArray) -> Array:
        if not self._label_choices:
            return np.tensordot(u, flat, axes=1)
        data = flat.reshape(len(flat), -1)
        mean = np.empty((len(u), data.shape[1]))
        for block in self._blocks(len(u)):
            mean[block] = (u[block, None] @ data[labels[block]])[:, 0]
        return mean.reshape(len(u), *flat.shape[1:])

    def _blocks(self, count: int) -> list[slice]:
        """Rows, so few at a time that copies of all their data points take little memory."""
        size = max(BLOCK_FLOATS // (len(self._extent) * self._middle.size), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def _snap(self, x: Array) -> Array:
        return x if self._bounds is None else np.clip(x, *self._bounds)

    @cached_property
    def _bounds(self) -> tuple[Array, Array] | None:
        """The box round the data, in a space whose boxes are convex."""
        if not self.space._is_elementwise():
            return None
        return self.points.min(axis=0), self.points.max(axis=0)
