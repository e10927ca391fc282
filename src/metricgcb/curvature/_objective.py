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


@dataclass
class Record:
    code: Codes
    reading: Readings


class Objective:
    def __init__(self, gauge: Gauge, codec: Codec, report: Callable[[], None]) -> None:
        self.gauge, self.codec, self._report = gauge, codec, report
        self.limit = 0  # on the evaluations of f
        self.records: dict[int, Record] = {}
        self.best = np.full(len(codec.radii), -np.inf)
        self.worst_error = np.zeros(len(codec.radii))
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
                height = np.log(np.maximum(readings.certain, 0))
            blur = readings.error / np.maximum(readings.deviation, readings.error + 5e-324)
            scores[:, rows] = height, blur, readings.error
            if error is None:
                self._keep_records(part, readings, height)
            done += len(part)
        return Scores(*scores)

    def read(
        self, codes: Codes, shrink: Array | float = 1.0, error: Array | None = None
    ) -> Readings:
        x, y, t = self.codec.decode(codes, shrink)
        readings = self.gauge.read(x, y, t, codes.numbers[:, self.codec.direction], error)
        self._report()
        return readings

    def _keep_records(self, codes: Codes, readings: Readings, height: Array) -> None:
        np.maximum.at(self.worst_error, codes.level, readings.error)
        better = np.flatnonzero(height > self.best[codes.level])
        for level in set(codes.level[better].tolist()):
            rivals = better[codes.level[better] == level]
            row = int(rivals[np.argmax(height[rivals])])
            self.records[level] = Record(codes[[row]], readings.row(row))
            self.best[level] = height[row]
