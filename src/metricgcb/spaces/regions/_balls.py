"""Balls of one radius about many points, which a search treats as the parts of one region."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, IntArray
from .._interface import PullBack
from ._ball import BallRegion

if TYPE_CHECKING:
    from .._base import GeodesicSpace


def ball_about(space: GeodesicSpace, center: Array, radius: float, row: int) -> BallRegion:
    try:
        ball = space.ball(center, radius)
    except ValueError as error:
        raise ValueError(f"There is no ball to search about points[{row}]: {error}") from None
    if not isinstance(ball, BallRegion):
        raise ValueError(
            f"domain is {space!r}, whose balls have no common coordinates. Search each on its own, "
            "with CurvatureBound."
        )
    return ball


class Balls(BallRegion):
    """A point's label says which ball it lies in. Normal coordinates are alike in all of them."""

    def __init__(self, space: GeodesicSpace, centers: Array, radius: float, first: int) -> None:
        """The `centers` are the user's ``points[first:]``."""
        balls = [ball_about(space, x, radius, row) for row, x in enumerate(centers, first)]
        # Coordinates that are valid in the ball with the widest margin are valid in all.
        vars(self).update(vars(max(balls, key=lambda ball: ball._margin)))
        self._balls, self._parts = balls, len(balls)
        self._centers, self._first = centers, first

    def __repr__(self) -> str:
        return f"{self._parts} balls of radius {self.radius:g} in {self.space!r}"

    def _part_of(self, x: Array) -> IntArray:
        return self.space._dist(x[:, None], self._centers).argmin(axis=1)

    def _whereabouts(self, x: Array) -> str:
        return f" near points[{self._first + self._part_of(x[None])[0]}]"

    def _draw_labels(self, rng: np.random.Generator, count: int) -> IntArray:
        return rng.integers(self._parts, size=(count, 1))

    def _labels_in(self, parts: IntArray, rng: np.random.Generator) -> IntArray:
        return parts[:, None].copy()

    def _linearised_point(self, u: Array, labels: IntArray) -> tuple[Array, PullBack]:
        points: Array = np.empty((len(u), *self.space.point_shape), self.space._entry_type)
        pull_backs = []
        for ball, rows in self._by_ball(labels):
            points[rows], to_coordinates = ball._linearised_point(u[rows], labels)
            pull_backs.append((rows, to_coordinates))

        def pull_back(cotangent: Array) -> Array:
            gradient = np.empty(u.shape)
            for rows, to_coordinates in pull_backs:
                gradient[rows] = to_coordinates(cotangent[rows])
            return gradient

        return points, pull_back

    def _by_ball(self, labels: IntArray) -> Iterator[tuple[BallRegion, IntArray]]:
        order = np.argsort(labels[:, 0], kind="stable")
        parts, firsts = np.unique(labels[order, 0], return_index=True)
        for part, first, stop in zip(parts, firsts, [*firsts[1:], len(order)], strict=True):
            yield self._balls[part], order[first:stop]
