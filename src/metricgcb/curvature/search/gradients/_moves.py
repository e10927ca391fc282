"""The moves of a search, where a gradient costs no more than a value."""

import numpy as np

from ...._arrays import Array, IntArray
from .._ascent import iteration_cost
from .._candidates import Candidates
from .._moves import NOTABLE, ROUGH, SLIGHT, Moves
from .._objective import Leaders, Objective
from .._plan import Plan
from ._population import Population
from ._quasi_newton import CLIMB_COST, climb

_RUN_SHARE = 16  # the climbs of a run take one in so many geodesics, and so does its annealing
_FEWEST_STARTS, _MOST_STARTS = 2, 16  # of the climbs of a run, at each radius asked for
_SAMPLES = 4  # for each start, where random geodesics are all alike
_FEW_NUMBERS = 60  # up to here they are not, and differences are affordable too
_LONGEST_CLIMB = 600  # geodesics
_HANDOVERS = 3  # rounds, in each of which all radii climb at once


class GradientMoves(Moves):
    def __init__(self, objective: Objective, plan: Plan, rng: np.random.Generator) -> None:
        super().__init__(objective, plan, rng)
        self._effort = plan.geodesics // _RUN_SHARE
        self._population = Population(objective, self._propose, self._effort, rng)
        self._blind = False  # whether f's gradients have proved useless
        self._rugged = False  # whether climbs from different starts end at different heights
        self.enough_samples = min(self.enough_samples, self.enough_samples * 24 // self._size)

    @staticmethod
    def bridges(size: int) -> int | None:
        """In many dimensions only the one to long geodesics pays."""
        return None if size <= _FEW_NUMBERS else 1

    @property
    def convincing(self) -> int:
        """Fresh annealings tend to one summit, which need not be the highest."""
        return super().convincing + self._rugged

    def explore(self, leaders: Leaders, level: IntArray, effort: float) -> None:
        """Climb from many starts, and on a rugged map anneal others."""
        if self._blind:
            return super().explore(leaders, level, effort)
        levels = np.unique(level)
        each = min(effort, 1) * self._effort / (CLIMB_COST * len(levels))
        level = levels.repeat(int(np.clip(each, _FEWEST_STARTS, _MOST_STARTS)))
        samples = _SAMPLES if self._size > _FEW_NUMBERS else max(self._plan.samples // 4, _SAMPLES)
        starts = self._sample(leaders, level, samples, int(np.ceil(effort)))
        self.started += len(starts)
        if len(starts):
            allowance = min(2 * self._effort, self._objective.left // 2)
            if self._rugged:  # these only scout for what annealing overlooks
                allowance = min(allowance, CLIMB_COST // 2 * len(starts))
            reached, log_value, gain = climb(
                self._objective, starts, allowance, ROUGH, leaders.log_value
            )
            leaders.offer(reached, log_value)
            behind = self._objective.records.log_value[reached.level] - np.maximum(
                log_value, -1e300
            )
            self._rugged |= bool(np.mean(behind > NOTABLE) > 0.5)
            if len(starts) > 1 and np.mean(gain > SLIGHT) < 0.25 and behind.max() > NOTABLE:
                self._blind = True
                return super()._climb(leaders, self._affordable(starts), 0.5)
        if self._rugged and effort >= 1:
            wanted = self._wanted(levels)
            self._population.seed(leaders, wanted)
            if held := [int(level) for level in wanted if level in leaders.candidates]:
                self._finish(leaders, leaders.at(held))
        return self._relabel(leaders)

    def share(self, leaders: Leaders, levels: IntArray, known: Array) -> None:
        """Pass the leaders that are higher than `known` to all other radii at once."""
        if self._blind:
            return super().share(leaders, levels, known)
        count = min(self._plan.transfers, 8)
        for _ in range(_HANDOVERS):
            sources = levels[leaders.log_value[levels] > known[levels] + SLIGHT]
            known, offers = leaders.log_value.copy(), []
            for target in self._wanted(levels) if self._rugged else levels:
                givers = {*sources[sources < target][-1:], *sources[sources > target][:1]}
                if self._rugged:  # the bridges take nothing, and so cannot pass anything on
                    givers.update(np.setdiff1d(sources, self._plan.asked))
                offers += [
                    self._propose.transfers(leaders.candidates[int(source)], int(target), count)
                    for source in sorted(givers)
                ]
            if not offers:
                break
            starts, log_value = self._best_of_groups(Candidates.join(offers), count)
            leaders.offer(starts, log_value)
            before = np.maximum(known[starts.level], -1e300)
            self._climb(
                leaders, starts[(log_value > before - 1) & (abs(log_value - before) > SLIGHT)], 0.25
            )
        return None

    def rework(self, levels: list[int], again: bool) -> None:
        levels = [int(level) for level in self._wanted(np.array(levels))]
        if self._by_differences() or self._objective.layout.region._label_choices:
            super().rework(levels, again and self._blind)
        levels = [level for level in levels if level in self._objective.records.candidates]
        if again and levels and not self._blind:
            self._population.reheat(levels)

    def polish(self, levels: list[int]) -> None:
        if finalists := self._population.finalists(levels):
            self._finish(self._objective.records, finalists)
        super().polish(levels)

    def follow_ridge(self, level: int) -> None:
        if self._by_differences():
            super().follow_ridge(level)

    def _by_differences(self) -> bool:
        """Whether the moves that need no gradients are worth their cost."""
        return self._blind or (self._size <= _FEW_NUMBERS and not self._rugged)

    def _finish(self, leaders: Leaders, finalists: Candidates) -> None:
        """Settle each on its kinks, of which a climb takes one at a time, and then climb."""
        self._population.settle(leaders, finalists)
        self._climb(leaders, leaders.at(np.unique(finalists.level).tolist()), 0.1)

    def _wanted(self, levels: IntArray) -> IntArray:
        """Those asked for, if any: annealing makes its own bridges."""
        asked = np.intersect1d(levels, self._plan.asked)
        return asked if asked.size else levels

    def _mutant_count(self, count: int) -> int:
        return count if self._blind or self._size <= _FEW_NUMBERS else min(count, 8)

    def _affordable(self, starts: Candidates) -> Candidates:
        return super()._affordable(starts) if self._blind else starts

    def _climb(
        self, leaders: Leaders, starts: Candidates, share: float, tolerance: float = ROUGH
    ) -> None:
        if not self._blind and len(starts):
            # A climb along kinks is slow, and not worth finishing at a radius that nobody wants.
            brief = self._rugged & ~np.isin(starts.level, self._plan.asked)
            most = int(np.where(brief, CLIMB_COST, _LONGEST_CLIMB).sum())
            most = min(int(share * self._objective.left), most)
            reached, log_value, _ = climb(
                self._objective, starts, most, tolerance, leaders.log_value
            )
            leaders.offer(reached, log_value)
            starts = reached
        # Differences see past a boundary's mask, and past a gradient that is slightly wrong.
        cheap = 100 * len(starts) * iteration_cost(self._size) < self._objective.left
        if self._blind or (tolerance < ROUGH and self._size <= _FEW_NUMBERS and cheap):
            super()._climb(leaders, starts, share, tolerance)
