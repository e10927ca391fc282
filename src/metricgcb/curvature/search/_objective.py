"""Scores candidates within a budget, and remembers the best geodesic seen at each radius."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..measure._measure import Measure, Readings
from ._candidates import CandidateLayout, Candidates

_CHUNK_ROWS = 1024
_CHUNK_FLOATS = 2**16


class OutOfBudget(Exception):
    pass


@dataclass
class Scores:
    log_value: Array  # the log of the certain part of the value; -inf if there is none
    noise_share: Array  # the share of the value that may be rounding
    error: Array


class Leaders:
    """The best candidate at each level, among those offered."""

    def __init__(self, levels: int) -> None:
        self.candidates: dict[int, Candidates] = {}
        self.log_value = np.full(levels, -np.inf)

    def offer(self, candidates: Candidates, log_value: Array) -> dict[int, int]:
        """Return the row that took the lead, for each level at which one did."""
        better = np.flatnonzero(log_value > self.log_value[candidates.level])
        winners = {
            int(candidates.level[row]): int(row) for row in better[np.argsort(log_value[better])]
        }
        for level, row in winners.items():
            self.candidates[level], self.log_value[level] = candidates[[row]], log_value[row]
        return winners

    def at(self, levels: list[int]) -> Candidates:
        return Candidates.join(self.candidates[level] for level in levels)


class Objective:
    def __init__(
        self, measure: Measure, layout: CandidateLayout, report: Callable[[], None]
    ) -> None:
        self.measure, self.layout, self._report = measure, layout, report
        self.limit = 0  # on the evaluations of f
        self.records = Leaders(len(layout.radii))
        self.readings: dict[int, Readings] = {}  # of the records
        self.unseen = np.zeros(len(layout.radii))  # a curvature that rounding could hide
        shapes = (
            measure.region.space.point_shape,
            measure.codomain.point_shape,
            (layout.size // 2,),
        )
        self.chunk = min(_CHUNK_ROWS, max(16, _CHUNK_FLOATS // max(map(math.prod, shapes))))

    @property
    def left(self) -> int:
        """How many more geodesics the budget pays for."""
        return (self.limit - self.measure.map.count) // 3

    def __call__(self, candidates: Candidates, error: Array | None = None) -> Scores:
        """Score each row. Rows that borrow a neighbour's `error` set no record."""
        scores = np.empty((3, len(candidates)))
        done = 0
        while done < len(candidates):
            if self.left <= 0:
                raise OutOfBudget
            rows = slice(done, done + min(self.chunk, self.left))
            part = candidates[rows]
            readings = self.read(part, error=None if error is None else error[rows])
            with np.errstate(divide="ignore"):
                log_value = np.log(readings.certain)
            noise_share = readings.error / np.maximum(readings.deviation, readings.error + 5e-324)
            scores[:, rows] = log_value, noise_share, readings.error
            if error is None:
                self._keep_records(part, readings, log_value)
            done += len(part)
        return Scores(*scores)

    def read(
        self, candidates: Candidates, shrink: Array | float = 1.0, error: Array | None = None
    ) -> Readings:
        readings = self.measure.read(self.layout.decode(candidates, shrink), error)
        self._report()
        return readings

    def _keep_records(self, candidates: Candidates, readings: Readings, log_value: Array) -> None:
        np.maximum.at(self.unseen, candidates.level, readings.threshold)
        for level, row in self.records.offer(candidates, log_value).items():
            self.readings[level] = readings.row(row)
