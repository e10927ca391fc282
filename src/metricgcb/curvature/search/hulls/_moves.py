"""The moves of a search on a hull of many points in a curved space."""

from collections.abc import Sequence

import numpy as np

from ...._arrays import Array, IntArray
from .._candidates import Candidates
from .._moves import NOTABLE, ROUGH, SAMPLES_IN_A_BUDGET, SLIGHT, Moves
from .._objective import Leaders, Objective
from .._plan import Plan
from ._climber import Arrival, Climber
from ._mixtures import Mixtures, as_candidates
from ._proposals import MixtureProposals
from ._round import Round
from ._separations import Separations

_RUN_SHARE = 6  # the climbs of a run take at most one in so many evaluations
_RUNS_FOR_THE_SAMPLES = 2.5  # the first run is light, so three take all that a search needs
_FEWEST_SAMPLES, _SAMPLES_AT_ONCE, _MOST_STARTS = 8, 1024, 128  # for a radius
_HANDOVERS = 3  # rounds, in each of which all radii climb at once
_SAME_SUMMIT = 0.1  # ends that differ by less weight than this lead to it
_HOPEFUL = 0.01  # in the log of a value: the most that the limit in t adds to a climb
_MOST_EXCHANGES, _MISSES = 256, 3  # pairs tried in a step of a walk; steps that gain nothing


class HullMoves(Moves):
    def __init__(self, objective: Objective, plan: Plan, rng: np.random.Generator) -> None:
        super().__init__(objective, plan, rng)
        self._layout, separations = objective.layout, Separations(objective)
        self._mix = MixtureProposals(objective.layout, separations, rng)
        self._climber = Climber(objective, separations, rng)
        self._rounds: dict[int, Round] = {}  # the latest at each level

    @staticmethod
    def bridges(size: int) -> int | None:
        """The pairs of data are long geodesics, and climbs are too costly for more."""
        return 0

    def levels_for(self, unsure: IntArray) -> IntArray:
        return np.unique(unsure)

    def explore(self, leaders: Leaders, level: IntArray, effort: float) -> None:
        """Climb from ever more starts, until the best summit at each radius is reached again."""
        levels, budget = np.unique(level).tolist(), 3 * self._plan.geodesics
        samples = min(budget / SAMPLES_IN_A_BUDGET, self.enough_samples) / _RUNS_FOR_THE_SAMPLES
        each = max(int(effort * samples / len(levels)) + 1, _FEWEST_SAMPLES)
        rounds = {k: Round(k, self._starts(leaders, k, each), leaders, self._mix) for k in levels}
        self._rounds |= rounds
        floor = self._objective.spare - budget / _RUN_SHARE

        def more_starts() -> list[Mixtures]:
            """Every radius gets one, and further ones in turn while the allowance lasts."""
            starts, count = list[Mixtures](), -1
            climbs = (self._objective.spare - floor) / self._climber.usual_cost
            while count < (count := len(starts)):
                for one in rounds.values():
                    if not one.begun or sum(r.under_way for r in rounds.values()) + 1 <= climbs:
                        starts += one.begin()
            return starts

        def follow(summit: Mixtures, height: float) -> list[Mixtures]:
            self.started += summit.reach == 1
            choices = rounds[summit.level].arrive(summit, height)
            return [self._best(leaders, choices)[0]] if choices else more_starts()

        self._ascend(leaders, more_starts(), 0.5, follow=follow)
        for k in list(leaders.candidates):
            self._exchange(leaders, k)

    def share(self, leaders: Leaders, levels: IntArray, known: Array) -> None:
        """Pass the leaders that are higher than `known` to the radii on either side."""
        for _ in range(_HANDOVERS):
            sources = levels[leaders.log_value[levels] > known[levels] + NOTABLE]
            known, starts = leaders.log_value.copy(), []
            for source in sources.tolist():
                for target in np.intersect1d(levels, [source - 1, source + 1]).tolist():
                    starts += self._handed_over(leaders, self._leader(leaders, source), target)
            self._ascend(leaders, starts, 0.25)

    def rework(self, levels: list[int], again: bool) -> None:
        """Where kinks meet, BFGS can stall short of the summit. It gets on from close by."""
        records = self._objective.records
        held = [self._leader(records, level) for level in levels if level in records.candidates]
        self._ascend(records, [self._mix.jiggled(record) for record in held if again], 0.1)

    def follow_ridge(self, level: int) -> None:
        """That would take a difference in every weight."""

    def _starts(self, leaders: Leaders, level: int, samples: int) -> list[Mixtures]:
        """Samples, the best first, but one for each data point, as its others share its summit."""
        best, top = self._mix.fresh(level, 0), np.empty(0)
        for done in range(0, samples, _SAMPLES_AT_ONCE):
            drawn = self._mix.fresh(level, min(samples - done, _SAMPLES_AT_ONCE))
            best, top = Candidates.join([best, drawn]), np.append(top, self._scores(leaders, drawn))
            self.explored += len(drawn)
            order = np.argsort(-top)[: np.count_nonzero(np.isfinite(top))]
            order = order[np.sort(np.unique(best.labels[order, 0], return_index=True)[1])]
            best, top = best[order[:_MOST_STARTS]], top[order[:_MOST_STARTS]]
        return Mixtures.of(self._layout, best)

    def _handed_over(self, leaders: Leaders, source: Mixtures, level: int) -> list[Mixtures]:
        """A start for `level`, unless it is hopeless or leads to the summit that is known there."""
        before = leaders.log_value[level]
        start, log_value = self._best(leaders, self._mix.transfers(source, level))
        if log_value > before + NOTABLE:
            return [start]
        if not log_value > before - 1 or (level in self._rounds and self._rounds[level].settled):
            return []
        return [start] if start.apart(self._leader(leaders, level)) > _SAME_SUMMIT else []

    def _exchange(self, leaders: Leaders, level: int) -> None:
        """No slope leads from one pair of data points to another, so walk among them."""
        pair, seen, misses = self._leader(leaders, level), set[tuple[int, ...]](), 0
        while len(pair.weights) == 2 and misses < _MISSES:
            seen.add(tuple(pair.labels))
            before, most = (
                leaders.log_value[level],
                min(self._objective.left // 16, _MOST_EXCHANGES),
            )
            trials = [m for m in self._mix.exchanges(pair, most) if tuple(m.labels) not in seen]
            if not trials:
                return
            pair, log_value = self._best(leaders, trials)
            if log_value > before + SLIGHT:
                self._ascend(leaders, [pair], 0.25)
                pair = self._leader(leaders, level)
            else:
                misses += 1

    def _refine(self, levels: list[int]) -> None:
        records = self._objective.records
        self._ascend(records, [self._leader(records, level) for level in levels], 0.25, ROUGH)

    def _affordable(self, starts: Candidates) -> Candidates:
        """The first at each radius."""
        return starts[np.unique(starts.level, return_index=True)[1]]

    def _climb(
        self, leaders: Leaders, starts: Candidates, share: float, tolerance: float = SLIGHT
    ) -> None:
        self._ascend(leaders, Mixtures.of(self._layout, starts), share, tolerance)

    def _ascend(
        self,
        leaders: Leaders,
        starts: Sequence[Mixtures],
        share: float,
        tolerance: float = SLIGHT,
        follow: Arrival = lambda summit, height: [],
    ) -> None:
        def arrive(summit: Mixtures, height: float) -> Sequence[Mixtures]:
            if summit.reach == 1 and height > leaders.log_value[summit.level] - _HOPEFUL:
                leaders.offer(as_candidates(self._layout, [summit]), np.array([height]))
                if self._objective.left > 0 and (trials := self._mix.nearer_the_end(summit)):
                    height = max(height, self._best(leaders, trials)[1])
            return follow(summit, height)

        self._climber(starts, share * self._objective.spare, tolerance, leaders.log_value, arrive)

    def _best(self, leaders: Leaders, batch: Sequence[Mixtures]) -> tuple[Mixtures, float]:
        log_value = self._scores(leaders, as_candidates(self._layout, batch))
        return batch[int(np.argmax(log_value))], float(log_value.max())

    def _scores(self, leaders: Leaders, candidates: Candidates) -> Array:
        log_value = self._objective(candidates).log_value
        leaders.offer(candidates, log_value)
        return log_value

    def _leader(self, leaders: Leaders, level: int) -> Mixtures:
        return Mixtures.of(self._layout, leaders.candidates[level])[0]
