"""Chooses what to anneal: fresh geodesics, and kicked copies of the summits found so far.

On a deep network the highest summit is seldom reached from a random start, but often from a
lesser one.
"""

import numpy as np

from ...._arrays import Array, IntArray
from .._candidates import Candidates
from .._objective import Leaders, Objective
from .._proposals import Proposals
from ._annealing import Annealer, Schedule
from ._slopes import slopes_of
from ._span import RANK, Span
from ._summits import Summits

_FEWEST_STEPS, _MOST_STEPS = 40, 90  # of an annealing
_FEWEST_ROWS, _MOST_ROWS = 8, 64  # a step costs about as much for one row as for the fewest
_HOT, _COLD = (0.4, 1.15), 0.03  # the range of first rates, and the last
_WARM, _FROZEN = (0.04, 0.3), 0.001  # the same, for finishing
_LONGEST, _HEAT = 0.95, (0.1, 1.2)  # see `_heat`
_FIRST_GENERATIONS = 5  # annealings of the summits, which find more than fresh starts do
_STRANGERS = 4  # one in so many of their rows is a fresh start, for summits that no kick reaches
_SUMMITS = 3  # kept at each level, for each row of an annealing
_FINALISTS = 4  # annealing leaves a summit a little short, so the highest few are all finished
_TURN, _PUSH = 1.5, 0.6  # the most that a kick does, in radians and in radii of the region
_TRIMMED = 0.7  # of the rows; the others slide to the middle as they grow, and so forget more
_SURVEY_SHARE = 16  # a survey takes at most one in so many of the geodesics that are left


class Population:
    """One annealing of all its rows costs up to about `effort` geodesics."""

    def __init__(
        self, objective: Objective, propose: Proposals, effort: int, rng: np.random.Generator
    ) -> None:
        self._objective, self._propose, self._effort, self._rng = objective, propose, effort, rng
        most, size = min(_MOST_ROWS, objective.chunk), objective.layout.step.start
        self._rows = int(np.clip(effort // _MOST_STEPS, _FEWEST_ROWS, most))
        self._middle = objective.layout.region._clip(np.zeros((1, size)))
        self._span = Span(size, rng)
        self._anneal = Annealer(objective, self._span)
        self._summits: dict[int, Summits] = {}
        self._unfinished: set[int] = set()  # levels that were reheated since their last finalists
        self._generations = _FIRST_GENERATIONS

    def seed(self, leaders: Leaders, levels: IntArray) -> None:
        """Anneal fresh geodesics, which owe nothing to the summits of earlier runs."""
        self._survey()
        fresh = self._strangers(self._rng.choice(levels, self._rows))
        self._heat(leaders, fresh, np.ones(len(fresh)))

    def reheat(self, levels: list[int]) -> None:
        """Try to beat the records, for twice as long as the last time."""
        records = self._objective.records
        self._keep(records.at(levels), records.log_value[levels])
        self._survey()
        self._unfinished.update(levels)
        new = max(self._rows // _STRANGERS, _FEWEST_ROWS // 2)
        for _ in range(self._generations):
            if self._steps(self._rows) < _FEWEST_STEPS // 2:
                break
            counts = enumerate(np.bincount(self._rng.choice(levels, self._rows - new)))
            old = Candidates.join(self._summits[k].next_starts(n) for k, n in counts if n)
            starts = [self._kicked(old), self._strangers(self._rng.choice(levels, new))]
            heat = np.r_[self._rng.uniform(*_HEAT, len(old)), np.ones(new)]
            self._heat(records, Candidates.join(starts), heat)
        self._generations *= 2

    def finalists(self, levels: list[int]) -> Candidates | None:
        """The highest summits at those of `levels` that were reheated since the last call."""
        due = sorted(self._unfinished.intersection(levels))
        self._unfinished.difference_update(due)
        return Candidates.join(self._summits[k].highest(_FINALISTS) for k in due) if due else None

    def settle(self, leaders: Leaders, finalists: Candidates) -> None:
        """Anneal copies of each gently, at its own radius."""
        rows = np.arange(max(self._rows // 4, len(finalists))) % len(finalists)
        starts = self._objective.layout.tighten(finalists)[rows]
        warm = self._log_uniform(_WARM, len(starts))
        schedule = Schedule(0 * warm, False, warm, _FROZEN, self._steps(len(starts)))
        leaders.offer(*self._anneal(starts, schedule))

    def _steps(self, rows: int) -> int:
        """Half of what is left is kept, for finishing what an annealing finds."""
        steps = int(np.clip(self._effort // self._rows, _FEWEST_STEPS, _MOST_STEPS))
        return min(steps, self._objective.left // (2 * rows))

    def _survey(self) -> None:
        """Learn what f depends on from long random geodesics; a summit's gradient says little."""
        layout = self._objective.layout
        count = min(RANK // 2, self._objective.chunk, self._objective.left // _SURVEY_SHARE + 1)
        fresh = self._propose.fresh(np.zeros(max(count, 1), dtype=np.intp))
        radius = np.full(len(fresh), max(layout.region.diameter / 2, layout.radii[0]))
        fresh.numbers[:, layout.step] *= radius[0] / layout.radii[0]
        self._span.learn(slopes_of(self._objective, fresh, radius).at_chord)

    def _strangers(self, level: IntArray) -> Candidates:
        """Random geodesics in the directions that f depends on."""
        layout, fresh = self._objective.layout, self._propose.fresh(level)
        anchor, step = fresh.numbers[:, layout.anchor], fresh.numbers[:, layout.step]
        anchor[:] = self._middle + self._span.aligned(anchor - self._middle)
        step[:] = self._span.aligned(step)
        return fresh

    def _kicked(self, starts: Candidates) -> Candidates:
        """Each start turned and pushed by a random amount."""
        layout = self._objective.layout
        change = self._strangers(starts.level).numbers
        turn, push = self._rng.random((2, len(starts), 1))
        starts.numbers[:, layout.step] += np.tan(_TURN * turn) * change[:, layout.step]
        starts.numbers[:, layout.anchor] += _PUSH * push * (change[:, layout.anchor] - self._middle)
        return starts

    def _heat(self, leaders: Leaders, starts: Candidates, heat: Array) -> None:
        """`heat` takes the first radius from its own, at 0, to nearly the diameter, from 1 on."""
        layout = self._objective.layout
        own, longest = layout.radii[starts.level], _LONGEST * layout.region.diameter
        radius = own * (longest / own) ** np.minimum(heat, 1)
        starts.numbers[:, layout.logit] = 0
        hot = self._log_uniform(_HOT, len(starts))
        trimmed = self._rng.random(len(starts)) < _TRIMMED
        found = self._anneal(starts, Schedule(radius, trimmed, hot, _COLD, self._steps(len(hot))))
        leaders.offer(*found)
        self._keep(*found)

    def _keep(self, candidates: Candidates, log_value: Array) -> None:
        for level in np.unique(candidates.level).tolist():
            if level not in self._summits:
                most = _SUMMITS * self._rows
                self._summits[level] = Summits(self._objective.layout, candidates, most)
            here = candidates.level == level
            self._summits[level].add(candidates[here], log_value[here])

    def _log_uniform(self, limits: tuple[float, float], count: int) -> Array:
        return np.exp(self._rng.uniform(np.log(limits[0]), np.log(limits[1]), count))
