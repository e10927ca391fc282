"""The divided differences of an array of formulas, as arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..formula._differences import Differences
from ._array import SymbolicArray


class Chord(NamedTuple):
    """As in `Differences`. What has a `second_difference` in it must be `closed` before use."""

    start: Any
    middle: Any
    stop: Any
    increment: Any
    second_difference: Any
    closed: Callable[[Any], Any]

    @classmethod
    def of(
        cls, values: SymbolicArray, s: SymbolicArray, t: SymbolicArray, by_slopes: bool = False
    ) -> Chord:
        """These formulas at the times -t, 0 and 1 - t of their variable `s`, for 0 < t < 1."""
        graph, nodes = values.graph, values.listed
        found = Differences(graph, nodes, *s.listed, *t.listed)
        if by_slopes:
            found.tighten_by_slopes(nodes)

        def closed(x: SymbolicArray) -> SymbolicArray:
            return SymbolicArray.shaped(graph, found.closed(x.listed), x.shape)

        tables = found.start, found.middle, found.stop, found.increment, found.second_difference
        parts = (SymbolicArray.shaped(graph, [x[a] for a in nodes], values.shape) for x in tables)
        return cls._make([*parts, closed])

    def slopes(self, t: Any) -> tuple[Any, Any]:
        """Those of the secants from the start to the middle, and from there to the stop."""
        second_difference = self.closed(self.second_difference)
        return self.increment - (1 - t) * second_difference, self.increment + t * second_difference

    def part(self, index: Any) -> Chord:
        return Chord._make([*(values[index] for values in self[:-1]), self.closed])
