"""The moves of a search, where a gradient costs no more than a value."""

import numpy as np

from ...._arrays import Array, IntArray
from .._ascent import iteration_cost
from .._candidates import Candidates
from .._moves import NOTABLE, ROUGH, SLIGHT, Moves
from .._objective import Leaders, Objective
from .._plan import Plan
from ._annealing import Annealer, Schedule
from ._quasi_newton import CLIMB_COST, climb

_RUN_SHARE = 16  # the climbs of a run take one in so many geodesics, and so does its annealing
_FEWEST_STARTS, _MOST_STARTS = 2, 16  # of the climbs of a run, at each radius asked for
_SAMPLES = 4  # for each start, where random geodesics are all alike
_FEW_NUMBERS = 60  # up to here they are not, and differences are affordable too
_LONGEST_CLIMB = 600  # geodesics
_HANDOVERS = 3  # rounds, in each of which all radii climb at once

_FEWEST_STEPS, _MOST_STEPS = 40, 150  # of an annealing
_FEWEST_ROWS, _MOST_ROWS = 8, 48  # a step costs about as much for one row as for the fewest
_HOT, _COLD = (0.15, 1.0), 0.01  # the range of first rates, and the last
_WARM, _FROZEN = (0.02, 0.2), 0.002  # the same, for finishing
_LONGEST, _LEAST_HEAT = 0.95, 0.2  # see `_heat`
_ELITE = 16  # results kept at each level, to be heated again
_KICK = 1.0  # the most by which a reheated step is turned, in its lengths


class GradientMoves(Moves):
    def __init__(self, objective: Objective, plan: Plan, rng: np.random.Generator) -> None:
        super().__init__(objective, plan, rng)
        self._anneal = Annealer(objective, rng)
        self._elite: dict[int, tuple[Candidates, Array]] = {}
        self._effort = plan.geodesics // _RUN_SHARE
        self._blind = False  # whether f's gradients have proved useless
        self._rugged = False  # whether climbs from different starts end at different heights
        self.enough_samples = min(self.enough_samples, self.enough_samples * 24 // self._size)

    @staticmethod
    def bridges(size: int) -> int | None:
        """In many dimensions only the one to long geodesics pays."""
        return None if size <= _FEW_NUMBERS else 1

    def explore(self, leaders: Leaders, level: IntArray, effort: float) -> None:
        """Climb from many starts, and on a rugged map anneal some too."""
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
            level = self._rng.choice(self._wanted(levels), self._rows())
            fresh = self._propose.fresh(level)
            heat = np.ones(len(fresh))
            if self._size <= _FEW_NUMBERS:
                # Few kinks can meet here, so the place matters more than the number crossed.
                local = self._sample(leaders, level[len(level) // 4 :], samples, 1)
                fresh = Candidates.join([local, fresh[len(local) :]])
                heat[: len(local)] = self._rng.uniform(0.1, 0.8, len(local))
            fresh.numbers[:, self._objective.layout.logit] = 0
            self._heat(leaders, fresh, heat)
            self._finish(leaders, [int(k) for k in self._wanted(levels)])
        return self._relabel(leaders)

    def share(self, leaders: Leaders, levels: IntArray, known: Array) -> None:
        """Pass the leaders that are higher than `known` to all other radii at once."""
        if self._blind:
            return super().share(leaders, levels, known)
        count = min(self._plan.transfers, 8)
        for _ in range(_HANDOVERS):
            sources = levels[leaders.log_value[levels] > known[levels] + SLIGHT]
            known, offers = leaders.log_value.copy(), []
            for target in levels:
                neighbours = *sources[sources < target][-1:], *sources[sources > target][:1]
                offers += [
                    self._propose.transfers(leaders.candidates[int(source)], int(target), count)
                    for source in neighbours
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
        """Heat the best results of all runs again, each to a random degree."""
        levels = [int(level) for level in self._wanted(np.array(levels))]
        if (
            self._blind
            or self._size <= _FEW_NUMBERS
            or self._objective.layout.region._label_choices
        ):
            super().rework(levels, again and self._blind)
        records, layout = self._objective.records, self._objective.layout
        levels = [level for level in levels if level in records.candidates]
        if self._blind or not again or not levels:
            return
        self._keep(records.at(levels), records.log_value[levels])
        for _ in range(2):
            elite = Candidates.join(self._elite[level][0] for level in levels)
            starts = layout.tighten(elite)[self._rng.integers(len(elite), size=self._rows())]
            kick = self._propose.fresh(starts.level).numbers[:, layout.step]
            starts.numbers[:, layout.step] += _KICK * self._rng.random((len(starts), 1)) * kick
            starts.numbers[:, layout.logit] /= 2
            self._heat(records, starts, self._rng.uniform(_LEAST_HEAT, 1, len(starts)))
        self._finish(records, levels)

    def follow_ridge(self, level: int) -> None:
        if self._blind or self._size <= _FEW_NUMBERS:
            super().follow_ridge(level)

    def _rows(self) -> int:
        most = min(_MOST_ROWS, self._objective.chunk)
        return int(np.clip(self._effort // _MOST_STEPS, _FEWEST_ROWS, most))

    def _steps(self, rows: int) -> int:
        steps = int(np.clip(self._effort // self._rows(), _FEWEST_STEPS, _MOST_STEPS))
        return min(steps, self._objective.left // (2 * rows))

    def _heat(self, leaders: Leaders, starts: Candidates, heat: Array) -> None:
        """`heat` takes the first radius from its own, at 0, to nearly the diameter, at 1."""
        layout = self._objective.layout
        radius = (
            layout.radii[starts.level] ** (1 - heat) * (_LONGEST * layout.region.diameter) ** heat
        )
        hot = self._log_uniform(_HOT, len(starts))
        found = self._anneal(starts, Schedule(radius, hot, _COLD, self._steps(len(starts))))
        leaders.offer(*found)
        self._keep(*found)

    def _finish(self, leaders: Leaders, levels: list[int]) -> None:
        """Settle each leader on its kinks, of which a climb takes one at a time, and then climb."""
        if levels := [level for level in levels if level in leaders.candidates]:
            copies = max(self._rows() // (4 * len(levels)), 1)
            starts = self._objective.layout.tighten(leaders.at(levels * copies))
            warm = self._log_uniform(_WARM, len(starts))
            schedule = Schedule(0 * warm, warm, _FROZEN, self._steps(len(starts)))
            leaders.offer(*self._anneal(starts, schedule))
            self._climb(leaders, leaders.at(levels), 0.1)

    def _keep(self, candidates: Candidates, log_value: Array) -> None:
        for level in np.unique(candidates.level).tolist():
            here = candidates.level == level
            old, values = self._elite.get(level, (candidates[:0], log_value[:0]))
            every, values = Candidates.join([old, candidates[here]]), np.r_[values, log_value[here]]
            # Results that are as good as equal are most likely one summit.
            best = np.unique(np.round(-values / NOTABLE), return_index=True)[1]
            best = best[: min(_ELITE, max(self._rows() // 2, 2))]
            self._elite[level] = every[best], values[best]

    def _wanted(self, levels: IntArray) -> IntArray:
        """Those asked for, if any: annealing makes its own bridges."""
        asked = np.intersect1d(levels, self._plan.asked)
        return asked if asked.size else levels

    def _log_uniform(self, limits: tuple[float, float], count: int) -> Array:
        return np.exp(self._rng.uniform(np.log(limits[0]), np.log(limits[1]), count))

    def _mutant_count(self, count: int) -> int:
        return count if self._blind or self._size <= _FEW_NUMBERS else min(count, 8)

    def _affordable(self, starts: Candidates) -> Candidates:
        return super()._affordable(starts) if self._blind else starts

    def _climb(
        self, leaders: Leaders, starts: Candidates, share: float, tolerance: float = ROUGH
    ) -> None:
        if not self._blind and len(starts):
            most = min(int(share * self._objective.left), _LONGEST_CLIMB * len(starts))
            reached, log_value, _ = climb(
                self._objective, starts, most, tolerance, leaders.log_value
            )
            leaders.offer(reached, log_value)
            starts = reached
        # Differences see past a boundary's mask, and past a gradient that is slightly wrong.
        cheap = 100 * len(starts) * iteration_cost(self._size) < self._objective.left
        if self._blind or (tolerance < ROUGH and self._size <= _FEW_NUMBERS and cheap):
            super()._climb(leaders, starts, share, tolerance)
