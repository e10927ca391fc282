"""Scores candidates within a budget, and remembers the best geodesic seen at each radius."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, BoolArray
from ..._deadline import seconds_left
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

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.log_value).any())

    def at(self, levels: list[int]) -> Candidates:
        return Candidates.join(self.candidates[level] for level in levels)


class Objective:
    def __init__(
        self, measure: Measure, layout: CandidateLayout, report: Callable[[], None]
    ) -> None:
        self.measure, self.layout, self.report = measure, layout, report
        self.limit = 0  # on the evaluations of f
        self.reserve = 0  # the part of that which is kept for later
        self.after_scoring: Callable[[], None] = lambda: None
        self._started = time.monotonic()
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
    def spare(self) -> int:
        """How many more evaluations the budget pays for, and the time at the pace so far."""
        unspent = self.limit - self.reserve - self.measure.map.count
        return int(min(unspent, self.within(seconds_left())))

    @property
    def left(self) -> int:
        """The same, in geodesics."""
        return self.spare // 3

    def within(self, seconds: float) -> float:
        """The evaluations that take so long. A slow first call says little, so a few always do."""
        if seconds <= 0:
            return 0
        pace = max(self.measure.map.count, 1) / (time.monotonic() - self._started + 1e-9)
        return max(pace * seconds, 3)

    def batch_rows(self) -> int:
        """How many geodesics to read next. Under a time limit, batches start small."""
        if (left := self.left) <= 0:
            raise OutOfBudget
        timely = math.inf if seconds_left() == math.inf else self.measure.map.count // 3 + 1
        return int(min(self.chunk, left, timely))

    def __call__(self, candidates: Candidates, error: Array | None = None) -> Scores:
        """Score each row. Rows that borrow a neighbour's `error` set no record."""
        scores = np.empty((3, len(candidates)))
        done = 0
        while done < len(candidates):
            rows = slice(done, done + self.batch_rows())
            part = candidates[rows]
            readings = self.read(part, error=None if error is None else error[rows])
            scores[:, rows] = readings.log_value, readings.noise_share, readings.error
            if error is None:
                self.keep_records(part, readings)
            done += len(part)
        self.after_scoring()
        return Scores(*scores)

    def read(
        self, candidates: Candidates, shrink: Array | float = 1.0, error: Array | None = None
    ) -> Readings:
        readings = self.measure.read(self.layout.decode(candidates, shrink), error)
        self.report()
        return readings

    def keep_records(
        self, candidates: Candidates, readings: Readings, eligible: BoolArray | bool = True
    ) -> None:
        np.maximum.at(self.unseen, candidates.level, readings.threshold * eligible)
        log_value = np.where(eligible, readings.log_value, -np.inf)
        for level, row in self.records.offer(candidates, log_value).items():
            self.readings[level] = readings.row(row)
