"""The moves of a search. Each spends part of the budget to raise some leaders."""

import math

import numpy as np

from ..._arrays import Array, IntArray
from ._ascent import ascend, iteration_cost
from ._candidates import Candidates
from ._objective import Leaders, Objective
from ._plan import Plan
from ._proposals import Proposals
from ._ridge import along_the_ridge
from .hulls._pairs import best_pairs

# Gains in the log of a value.
NOTABLE, SLIGHT = 1e-3, 1e-4
ROUGH, _FINE = 3e-5, 1e-6

SAMPLES_IN_A_BUDGET = 18  # a search needs a sample for so many evaluations, up to enough
_ENOUGH_SAMPLES = 40_000
_HOPS = 4


class Moves:
    def __init__(self, objective: Objective, plan: Plan, rng: np.random.Generator) -> None:
        self._objective, self._plan, self._rng = objective, plan, rng
        self._size = objective.layout.size
        self._propose = Proposals(objective.layout, rng)
        self._polished = np.full(len(plan.radii), -np.inf)
        self._followed = self._polished.copy()
        self.explored = self.started = 0
        self.enough_samples = _ENOUGH_SAMPLES

    @staticmethod
    def bridges(size: int) -> int | None:
        """The most radii to add to those asked for; None leaves it to the budget."""
        return None

    @property
    def convincing(self) -> int:
        """How many runs must match a record before it is no longer reworked."""
        return 2

    def levels_for(self, unsure: IntArray) -> IntArray:
        """Where to run again: also wherever a geodesic may be handed down from."""
        return np.arange(max(unsure.min() - 1, 0), len(self._plan.radii))

    def explore(self, leaders: Leaders, level: IntArray, effort: float) -> None:
        """Climb from a random start for each entry of `level`: the best of many samples."""
        draws = math.ceil(effort)
        samples = max(int(self._plan.samples * effort / draws), min(self._plan.samples, 16))
        starts = self._affordable(self._sample(leaders, level, samples, draws))
        self.started += len(starts)
        self._climb(leaders, starts, 0.5)
        self._relabel(leaders)

    def _sample(self, leaders: Leaders, level: IntArray, samples: int, draws: int) -> Candidates:
        """For each entry of `level`, the best of `draws` times `samples`, if it has a value."""
        groups = max(1, self._objective.chunk // samples)
        found = []
        for first in range(0, len(level), groups):
            part = level[first : first + groups].repeat(samples)
            best, top = self._best_of_groups(self._propose.fresh(part), samples)
            for _ in range(draws - 1):
                new, log_value = self._best_of_groups(self._propose.fresh(part), samples)
                better = log_value > top
                best.numbers[better], best.labels[better] = new.numbers[better], new.labels[better]
                top[better] = log_value[better]
            leaders.offer(best, top)
            found.append(best[np.isfinite(top)])
        self.explored += len(level) * samples * draws
        return Candidates.join(found)

    def _relabel(self, leaders: Leaders) -> None:
        if self._objective.layout.region._label_choices and leaders.candidates:
            self.mutate(leaders, list(leaders.candidates))
            self._climb(leaders, self._affordable(leaders.at(list(leaders.candidates))), 0.3)

    def from_the_data(self, longest: float) -> None:
        """On a hull, try the geodesics between data points, and climb from the best of them."""
        starts = best_pairs(self._objective, longest, self._rng)
        if len(starts):
            self._climb(self._objective.records, self._affordable(starts), 0.25)

    def share(self, leaders: Leaders, levels: IntArray, known: Array) -> None:
        """Pass each leader that is higher than `known` down the radii, and then up."""
        down = [(int(level) + 1, int(level)) for level in levels[-2::-1]]
        handovers = down + [(target, source) for source, target in reversed(down)]
        donor: dict[int, int] = {}  # a gift that was not improved on is not handed back
        for done, (source, target) in enumerate(handovers):
            if leaders.log_value[source] <= known[source] + SLIGHT or donor.get(source) == target:
                continue
            count, before = self._plan.transfers, leaders.log_value[target]
            candidates = self._propose.transfers(leaders.candidates[source], target, count)
            start, log_value = self._best_of_groups(candidates, count)
            leaders.offer(start, log_value)
            # A start that matches the leader has most likely found the same summit.
            if log_value[0] > before - 1 and abs(log_value[0] - before) > SLIGHT:
                self._climb(leaders, start, 1 / (len(handovers) - done + 1))
            if before < leaders.log_value[target] < log_value[0] + SLIGHT:
                donor[target] = source

    def rework(self, levels: list[int], again: bool) -> None:
        """Try to beat records that too few runs matched; harder if there has been a run `again`."""
        # Gains are shared, so a pass takes only the longest geodesics and one at random.
        few = sorted({*levels[-2:], int(self._rng.choice(levels))})
        self.mutate(self._objective.records, few)
        for _ in range(_HOPS if again else 0):
            self.hop(self._objective.records, few)
        self.polish(few)

    def mutate(self, leaders: Leaders, levels: list[int]) -> None:
        """Try jumps that no gradient suggests, for as long as they pay."""
        objective = self._objective
        for _ in range(8):
            if not levels:
                break
            most = min(
                max(16 * self._size, 8 * objective.layout.region._label_choices),
                4 * objective.chunk // len(levels),
            )
            count = max(8, min(most, objective.left // (6 * len(levels))))
            before = leaders.log_value.copy()
            mutants = self._propose.mutants(leaders.at(levels), count, 1e-2)
            leaders.offer(*self._best_of_groups(mutants, count))
            levels = [
                level for level in levels if leaders.log_value[level] > before[level] + NOTABLE
            ]

    def hop(self, leaders: Leaders, levels: list[int]) -> None:
        """Climb from well beside each leader, in case a higher summit is near."""
        starts, _ = self._best_of_groups(self._propose.mutants(leaders.at(levels), 6, 0.1), 3)
        self._climb(leaders, self._affordable(starts), 0.3)

    def follow_ridge(self, level: int) -> None:
        """Raise a record that sits on kinks, for as long as there are more kinks to cross."""
        records = self._objective.records
        self._forget_fallen()
        while records.log_value[level] > self._followed[level] + SLIGHT:
            self._followed[level] = records.log_value[level]
            if trials := along_the_ridge(self._objective, records.candidates[level], self._rng):
                self._objective(trials)
            if records.log_value[level] > self._followed[level] + ROUGH:
                self._climb(records, records.candidates[level], 0.3)

    def polish(self, levels: list[int]) -> None:
        """Take the records that have changed since their last polish to the very top."""
        records = self._objective.records
        for _ in range(3):
            self._forget_fallen()
            rough = [k for k in levels if records.log_value[k] > self._polished[k] + ROUGH]
            if not rough:
                break
            self._polished[rough] = records.log_value[rough]
            self._refine(rough)

    def _refine(self, levels: list[int]) -> None:
        records = self._objective.records
        count = max(8, min(2 * self._plan.transfers, 4 * self._objective.chunk // len(levels)))
        count = self._mutant_count(count)
        self._approach_the_ends(levels, count)
        self._objective(self._propose.mutants(records.at(levels), count, 1e-3))
        self._climb(records, records.at(levels), 0.5, _FINE)

    def _mutant_count(self, count: int) -> int:
        return count

    def _forget_fallen(self) -> None:
        """A record that proved to be noise leaves room for lower ones, which are new work."""
        for done in self._polished, self._followed:
            done[self._objective.records.log_value < done - NOTABLE] = -np.inf

    def _approach_the_ends(self, levels: list[int], count: int) -> None:
        """With an end on a singular point, the limit in t is neared along too tight a valley."""
        records, logit = self._objective.records, self._objective.layout.logit
        levels = [level for level in levels if abs(records.candidates[level].numbers[0, logit]) > 4]
        misses = np.zeros(len(records.log_value))
        while levels := [level for level in levels if misses[level] < 2]:
            before = records.log_value.copy()
            self._objective(self._propose.nearer_the_end(records.at(levels), count))
            misses = np.where(records.log_value > before + ROUGH, 0, misses + 1)

    def _best_of_groups(self, candidates: Candidates, group: int) -> tuple[Candidates, Array]:
        log_value = self._objective(candidates).log_value
        rows = log_value.reshape(-1, group).argmax(axis=1) + np.arange(0, len(candidates), group)
        return candidates[rows], log_value[rows]

    def _affordable(self, starts: Candidates) -> Candidates:
        """As many starts as can be climbed to the top; long geodesics, which hand down, first."""
        cost = iteration_cost(self._size) * (20 + self._size)
        count = max(1, self._objective.left // (7 * cost))
        priority = (starts.level + 1) * self._rng.random(len(starts)) ** (count > 1)
        return starts[np.argsort(-priority)[:count]]

    def _climb(
        self, leaders: Leaders, starts: Candidates, share: float, tolerance: float = ROUGH
    ) -> None:
        """Refine `starts`, spending at most about `share` of what is left."""
        if not len(starts):
            return
        affordable = share * self._objective.left / (len(starts) * iteration_cost(self._size))
        if iterations := int(min(affordable, 100 + 2 * self._size)):
            leaders.offer(
                *ascend(
                    self._objective, starts, self._rng, iterations, tolerance, leaders.log_value
                )
            )
