"""Scores codes within a budget, and remembers the best geodesic seen at each radius."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ._codes import Codec, Codes
from ._gauge import Gauge, Readings

_CHUNK_ROWS = 1024
_CHUNK_FLOATS = 2**16


class OutOfBudget(Exception):
    pass


@dataclass
class Scores:
    height: Array  # the log of the certain part of the value; -inf if there is none
    blur: Array  # the share of the value that may be rounding
    error: Array


class Leaders:
    """The best code at each level, among those offered."""

    def __init__(self, levels: int) -> None:
        self.codes: dict[int, Codes] = {}
        self.height = np.full(levels, -np.inf)

    def offer(self, codes: Codes, height: Array) -> dict[int, int]:
        """Return the row that took the lead, for each level at which one did."""
        better = np.flatnonzero(height > self.height[codes.level])
        winners = {int(codes.level[row]): int(row) for row in better[np.argsort(height[better])]}
        for level, row in winners.items():
            self.codes[level], self.height[level] = codes[[row]], height[row]
        return winners

    def at(self, levels: list[int]) -> Codes:
        return Codes.join(self.codes[level] for level in levels)


class Objective:
    def __init__(self, gauge: Gauge, codec: Codec, report: Callable[[], None]) -> None:
        self.gauge, self.codec, self._report = gauge, codec, report
        self.limit = 0  # on the evaluations of f
        self.records = Leaders(len(codec.radii))
        self.readings: dict[int, Readings] = {}  # of the records
        self.unseen = np.zeros(len(codec.radii))  # a curvature that rounding could hide
        shapes = (gauge.region.space.point_shape, gauge.codomain.point_shape, (codec.size // 2,))
        self.chunk = min(_CHUNK_ROWS, max(16, _CHUNK_FLOATS // max(map(math.prod, shapes))))

    @property
    def left(self) -> int:
        """How many more geodesics the budget pays for."""
        return (self.limit - self.gauge.map.count) // 3

    def __call__(self, codes: Codes, error: Array | None = None) -> Scores:
        """Score each row. Rows that borrow a neighbour's `error` set no record."""
        scores = np.empty((3, len(codes)))
        done = 0
        while done < len(codes):
            if self.left <= 0:
                raise OutOfBudget
            rows = slice(done, done + min(self.chunk, self.left))
            part = codes[rows]
            readings = self.read(part, error=None if error is None else error[rows])
            with np.errstate(divide="ignore"):
                height = np.log(readings.certain)
            blur = readings.error / np.maximum(readings.deviation, readings.error + 5e-324)
            scores[:, rows] = height, blur, readings.error
            if error is None:
                self._keep_records(part, readings, height)
            done += len(part)
        return Scores(*scores)

    def read(
        self, codes: Codes, shrink: Array | float = 1.0, error: Array | None = None
    ) -> Readings:
        readings = self.gauge.read(self.codec.decode(codes, shrink), error)
        self._report()
        return readings

    def _keep_records(self, codes: Codes, readings: Readings, height: Array) -> None:
        np.maximum.at(self.unseen, codes.level, readings.threshold)
        for level, row in self.records.offer(codes, height).items():
            self.readings[level] = readings.row(row)
