"""The global search: independent runs over all radii, until they agree or the budget ends."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._arrays import Array, BoolArray, IntArray
from ._ascent import ascend, iteration_cost
from ._codes import Codec, Codes
from ._gauge import PROBE_COST, Gauge, Readings
from ._objective import Objective, OutOfBudget
from ._plan import make_plan
from ._proposals import Proposals
from ._witness import Witness

AGREEMENT = 1e-3  # runs agree when their values differ by less than this share
_RUNS_TO_STOP = 3
_ROUGH, _FINE = 3e-5, 1e-7
_MOST_EXPLORED = 40_000
_SHRINK_TRIALS = 2.0 ** np.arange(-2, 8)


class _Leaders:
    """The best code at each level among some of the geodesics tried."""

    def __init__(self, levels: int) -> None:
        self.codes: dict[int, Codes] = {}
        self.height = np.full(levels, -np.inf)

    def offer(self, codes: Codes, height: Array) -> None:
        for row in np.argsort(-height):
            if height[row] > self.height[level := int(codes.level[row])]:
                self.codes[level], self.height[level] = codes[[int(row)]], height[row]


class Search:
    def __init__(
        self,
        gauge: Gauge,
        radii: Array,
        budget: int,
        rng: np.random.Generator,
        report: Callable[[], None],
    ) -> None:
        self._gauge, self._budget, self._rng = gauge, budget, rng
        diameter = gauge.region.diameter
        capped = np.minimum(radii, diameter * (1 + 1e-6))
        self._codec = codec = Codec(gauge.region, capped, gauge.direction_size)
        self._plan = make_plan(np.unique(capped), diameter, codec.size, budget // 3)
        codec.radii = self._plan.radii
        self._asked = np.searchsorted(codec.radii, capped)
        self._levels = np.arange(len(codec.radii))
        self._objective = Objective(gauge, codec, report)
        self._propose = Proposals(codec, rng)
        self._top_runs = np.full((len(self._levels), _RUNS_TO_STOP), np.nan)
        self._polished = np.full(len(self._levels), -np.inf)
        self._passed_on = self._polished.copy()
        self._explored = 0
        self._settled: dict[int, Readings] = {}

    def run(self) -> None:
        reserve = 3 * len(_SHRINK_TRIALS) * len(set(self._asked))
        self._objective.limit = self._budget - (reserve if reserve <= self._budget // 10 else 0)
        self._calibrate()
        with suppress(OutOfBudget):
            while (levels := self._open_levels()).size:
                self._independent_run(levels)
                self._improve_records(levels)
        self._objective.limit = self._budget
        self._settle()

    def agreed(self) -> BoolArray:
        """For each radius asked for, whether two independent runs reached its value."""
        return self._agreeing()[self._asked] >= 2

    def witnesses(self) -> list[Witness]:
        """For each radius asked for, the best geodesic so far among all that are short enough."""
        readings = {level: record.reading for level, record in self._objective.records.items()}
        readings |= self._settled
        rank = {level: r.value[0] for level, r in readings.items() if level in self._settled}
        rank = {level: r.certain[0] for level, r in readings.items()} | rank
        found = []
        for level in self._asked:
            if short := [k for k in readings if k <= level]:
                found.append(self._gauge.witness(readings[max(short, key=rank.__getitem__)]))
            else:
                point = self._gauge.region.sample(1, 0)[0]
                found.append(
                    Witness(point, point, 0.5, 0.0, 4 * self._objective.worst_error[level])
                )
        return found

    def _calibrate(self) -> None:
        region, rng = self._gauge.region, self._rng
        if probes := min(12, self._budget // (5 * PROBE_COST)):
            x, y = np.split(region.sample(2 * probes, rng), 2)
            direction = rng.normal(size=(probes, self._gauge.direction_size))
            self._gauge.calibrate(x, y, rng.uniform(0.1, 0.9, probes), direction)

    def _agreeing(self) -> IntArray:
        best = np.maximum.accumulate(self._objective.best)
        return np.count_nonzero(self._top_runs >= best[:, None] - AGREEMENT, axis=1)

    def _open_levels(self) -> IntArray:
        if self._explored < min(self._budget // 15, _MOST_EXPLORED):
            return self._levels
        unsure = self._asked[self._agreeing()[self._asked] < _RUNS_TO_STOP]
        return self._levels[max(unsure.min() - 1, 0) :] if unsure.size else unsure

    def _independent_run(self, levels: IntArray) -> None:
        """Global starts, local refinement and sharing between radii, blind to earlier runs."""
        plan, leaders = self._plan, _Leaders(len(self._levels))
        # Once runs agree, only a narrow feature can change the answer, and samples find those.
        agreed = self._agreeing()[self._asked].min() >= 2
        draws = 8 if agreed else 1
        starts, heights = self._best_samples(np.repeat(levels, plan.starts), draws)
        leaders.offer(starts, heights)
        alive = starts[np.isfinite(heights)]
        if self._iterations(len(alive), 0.5) < 12:
            # Too poor to climb everywhere: climb at the longest radius, and hand the result down.
            alive = alive[alive.level == alive.level.max(initial=0)]
        self._climb(alive, leaders, 0.5, _ROUGH)
        self._share(leaders, levels, np.full(len(self._levels), -np.inf))

        reached = np.maximum.accumulate(leaders.height)[levels]
        runs = np.column_stack([self._top_runs[levels], reached])
        self._top_runs[levels] = -np.sort(-runs, axis=1)[:, :_RUNS_TO_STOP]

    def _best_samples(self, level: IntArray, draws: int) -> tuple[Codes, Array]:
        """For each entry of `level`, the best of its own group of random geodesics."""
        samples = self._plan.samples
        groups = max(1, self._objective.chunk // samples)
        winners, heights = [], []
        for first in range(0, len(level), groups):
            part = level[first : first + groups]
            best, top = self._best_of_groups(self._propose.fresh(part.repeat(samples)), samples)
            for _ in range(draws - 1):
                new, height = self._best_of_groups(
                    self._propose.fresh(part.repeat(samples)), samples
                )
                better = height > top
                best.numbers[better], best.labels[better] = new.numbers[better], new.labels[better]
                top[better] = height[better]
            winners.append(best)
            heights.append(top)
        self._explored += len(level) * samples * draws
        return Codes.join(winners), np.concatenate(heights)

    def _best_of_groups(self, codes: Codes, group: int) -> tuple[Codes, Array]:
        height = self._objective(codes).height
        rows = height.reshape(-1, group).argmax(axis=1) + np.arange(0, len(codes), group)
        return codes[rows], height[rows]

    def _iterations(self, starts: int, share: float) -> int:
        cost = max(starts, 1) * iteration_cost(self._codec.size)
        return int(min(share * self._objective.left / cost, 100 + 2 * self._codec.size))

    def _climb(self, starts: Codes, leaders: _Leaders, share: float, tolerance: float) -> None:
        """Refine `starts`, spending at most about `share` of what is left."""
        if len(starts) and (iterations := self._iterations(len(starts), share)):
            leaders.offer(
                *ascend(self._objective, starts, self._rng, iterations, tolerance, leaders.height)
            )

    def _share(self, leaders: _Leaders, levels: IntArray, passed_on: Array) -> None:
        """Pass each leader that is better than `passed_on` down the radii, and then up."""
        down = [(int(k) + 1, int(k)) for k in levels[-2::-1]]
        moves = down + [(target, source) for source, target in reversed(down)]
        heir: dict[int, int] = {}
        for done, (source, target) in enumerate(moves):
            if not leaders.height[source] > passed_on[source] + AGREEMENT / 10:
                continue
            if heir.get(source) == target:
                continue
            count, before = self._plan.transfers, leaders.height[target]
            codes = self._propose.transfers(leaders.codes[source], target, count)
            start, height = self._best_of_groups(codes, count)
            leaders.offer(start, height)
            # A start that matches the leader has most likely found the same summit.
            if height[0] > before - 1 and abs(height[0] - before) > AGREEMENT / 10:
                self._climb(start, leaders, 1 / (len(moves) - done + 1), _ROUGH)
            if leaders.height[target] > before + AGREEMENT:
                heir[target] = source

    def _improve_records(self, levels: IntArray) -> None:
        """Hop from the best geodesics of all runs to nearby summits, polish, and share."""
        objective, count = self._objective, self._plan.transfers
        leaders = _Leaders(len(self._levels))
        if not (held := [int(k) for k in levels if k in objective.records]):
            return

        def records(chosen: list[int]) -> Codes:
            codes = Codes.join(objective.records[k].code for k in chosen)
            leaders.offer(codes, objective.best[chosen])
            return codes

        doubted = [k for k in held if self._agreeing()[k] < 2]
        for _ in range(HOPS if doubted and np.isfinite(self._top_runs[:, 1]).any() else 0):
            hops = self._propose.mutants(records(doubted), HOPGROUP * self._plan.starts, 0.1)
            self._climb(self._best_of_groups(hops, HOPGROUP)[0], leaders, 0.3, _ROUGH)
        for _ in range(3):
            rough = [k for k in held if objective.best[k] > self._polished[k] + _ROUGH]
            if not rough:
                break
            self._polished[rough] = objective.best[rough]
            objective(self._propose.mutants(records(rough), 2 * count, 1e-3))
            self._climb(records(rough), leaders, 0.5, _FINE)
        records(held)
        self._share(leaders, levels, self._passed_on)
        self._passed_on = objective.best.copy()

    def _settle(self) -> None:
        """Shorten each witness until its value, rounding included, is one that is certain.

        The search favours geodesics on which rounding happens to help, so its best raw value can
        be slightly above the supremum.
        """
        objective, trials = self._objective, len(_SHRINK_TRIALS)
        for level in sorted(set(self._asked.tolist()) & set(objective.records)):
            record = objective.records[level]
            blur = record.reading.noise[0] / record.reading.value[0]
            if blur < 1e-11 or objective.left < trials:
                continue
            shrink = np.exp(-np.minimum(blur * _SHRINK_TRIALS, 1))
            shorter = objective.read(record.code[np.zeros(trials, dtype=np.intp)], shrink)
            safe = (shorter.value <= record.reading.certain[0]) & (shorter.certain > 0)
            if safe.any():
                self._settled[level] = shorter.row(int(np.argmax(shorter.value * safe)))


HOPS, HOPGROUP = 2, 3
