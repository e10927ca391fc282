"""The global search: independent runs over all radii, until they agree or the budget ends.

A level is an index into the plan's ascending radii.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._arrays import Array, BoolArray, IntArray, frozen_copy
from ..measure._measure import PROBE_COST, Measure, Readings
from ..measure._witness import Witness
from ._candidates import CandidateLayout
from ._moves import Moves
from ._objective import Leaders, Objective, OutOfBudget
from ._plan import make_plan

_AGREEMENT = 1e-3  # runs agree when their values differ by less than this share
_RUNS_TO_STOP = 3
_RUNS_TO_OUTVOTE = 6
_FEWEST_STARTS = 24
_ENOUGH_SAMPLES = 40_000
_SHRINK_TRIALS = 2.0 ** np.arange(-2, 8)


class Search:
    def __init__(
        self,
        measure: Measure,
        radii: Array,
        budget: int,
        rng: np.random.Generator,
        report: Callable[[], None],
    ) -> None:
        self._measure, self._budget, self._rng = measure, budget, rng
        region = measure.region
        capped = np.minimum(radii, region.diameter * (1 + 1e-6))
        size = CandidateLayout(region, capped, measure.direction_size).size
        plan = make_plan(np.unique(capped), region.diameter, size, budget // 3)
        self._asked = np.searchsorted(plan.radii, capped)
        self._levels = np.arange(len(plan.radii))
        self._objective = Objective(
            measure, CandidateLayout(region, plan.radii, measure.direction_size), report
        )
        self._records = self._objective.records
        self._moves = Moves(self._objective, plan, rng)
        self._starts = plan.starts
        self._best_runs = np.full((len(self._levels), _RUNS_TO_OUTVOTE), np.nan)
        self._runs = np.zeros(len(self._levels))
        self._shared = np.full(len(self._levels), -np.inf)
        self._settled: dict[int, Readings] = {}

    def run(self) -> None:
        settling = 3 * len(_SHRINK_TRIALS) * len(set(self._asked))
        searching = self._budget - (settling if settling <= self._budget // 10 else 0)
        self._calibrate()
        # The last of the budget is kept for handing a late discovery to the other radii.
        with self._spending_up_to(searching - searching // 12):
            while (levels := self._open_levels()).size:
                self._independent_run(levels)
                self._improve_records(levels)
        with self._spending_up_to(searching):
            self._share_records(self._levels)
            self._moves.polish(self._answered())
        with self._spending_up_to(self._budget):
            self._settle()

    def _spending_up_to(self, evaluations: int) -> suppress:
        self._objective.limit = evaluations
        return suppress(OutOfBudget)

    def agreed(self) -> BoolArray:
        """For each radius asked for, whether independent runs agreed on its value."""
        return self._agreement(2)[self._asked]

    def witnesses(self) -> list[Witness]:
        """For each radius asked for, the best geodesic so far among all that are short enough."""
        found, best = {}, None
        for level in map(int, self._levels):
            reading = self._settled.get(level, self._objective.readings.get(level))
            if reading is not None and (best is None or reading.value[0] > best.value[0]):
                # A bridging radius's record is not settled, so it must win by more than its noise.
                trusted = level in self._asked or best is None or reading.certain > best.value
                best = reading if trusted else best
            if level in self._asked:
                found[level] = self._measure.witness(best) if best else self._nothing(level)
        return [found[level] for level in self._asked]

    def _answered(self) -> list[int]:
        """The levels asked for that have a record."""
        return sorted(set(self._asked.tolist()) & set(self._records.candidates))

    def _nothing(self, level: int) -> Witness:
        point = frozen_copy(self._measure.region.sample(1, 0)[0])[()]
        return Witness(point, point, 0.5, 0.0, float(self._objective.unseen[level]))

    def _calibrate(self) -> None:
        region, rng = self._measure.region, self._rng
        if probes := min(12, self._budget // (5 * PROBE_COST)):
            shortest = self._objective.layout.radii[self._asked.min()]
            x, y = np.split(region.sample(2 * probes, rng), 2)
            direction = rng.normal(size=(probes, self._measure.direction_size))
            self._measure.calibrate(x, y, rng.uniform(0.1, 0.9, probes), direction, shortest)

    def _agreeing_runs(self) -> IntArray:
        best = np.maximum.accumulate(self._records.log_value)
        return np.count_nonzero(self._best_runs >= best[:, None] - _AGREEMENT, axis=1)

    def _agreement(self, least: int) -> BoolArray:
        """Runs that ended elsewhere show that there are many summits, which calls for more runs."""
        needed = np.clip(2 / 3 * self._runs, least, _RUNS_TO_OUTVOTE)
        return self._agreeing_runs() >= needed

    def _needs_samples(self) -> bool:
        """Runs also agree when all miss a narrow feature, so a share of the budget goes to
        samples in any case; a larger share while nothing at all has been found."""
        samples = self._budget // (18 if self._records.candidates else 8)
        return self._moves.explored < min(samples, _ENOUGH_SAMPLES)

    def _open_levels(self) -> IntArray:
        # A few starts may share a lesser summit by chance.
        if self._needs_samples() or (
            self._records.candidates and self._moves.started < _FEWEST_STARTS
        ):
            return self._levels
        unsure = self._asked[~self._agreement(_RUNS_TO_STOP)[self._asked]]
        return self._levels[max(unsure.min() - 1, 0) :] if unsure.size else unsure

    def _independent_run(self, levels: IntArray) -> None:
        """Global starts, local refinement and sharing between radii, blind to earlier runs."""
        leaders = Leaders(len(self._levels))
        nothing_known = leaders.log_value.copy()
        agreed = self._agreeing_runs()[self._asked].min()
        if not self._moves.explored:
            # The first run is light, so that an early Ctrl-C has something to return.
            self._moves.explore(leaders, np.union1d(self._asked, levels[-1:]), effort=0.5)
        else:
            # Once runs agree, only a narrow feature can change the answer; samples find those.
            effort = 4 if agreed >= 2 and self._needs_samples() else 1
            self._moves.explore(leaders, levels.repeat(self._starts), effort)
        self._moves.share(leaders, levels, nothing_known)
        reached = np.maximum.accumulate(leaders.log_value)[levels]
        runs = np.column_stack([self._best_runs[levels], reached])
        self._best_runs[levels] = -np.sort(-runs, axis=1)[:, :_RUNS_TO_OUTVOTE]
        self._runs[levels] += 1

    def _improve_records(self, levels: IntArray) -> None:
        """Work on the best geodesics of all runs, above all those that no second run matched."""
        moves, records = self._moves, self._records
        held = [int(level) for level in levels if level in records.candidates]
        moves.polish([level for level in held if level in self._asked])
        for level in reversed(held[-3:]):
            moves.follow_ridge(level)
            self._share_records(levels)
        if doubted := [level for level in held if self._agreeing_runs()[level] < 2]:
            # Gains are shared, so a pass takes only the longest geodesics and one at random.
            few = sorted({*doubted[-2:], int(self._rng.choice(doubted))})
            moves.mutate(records, few)
            for _ in range(4 if np.isfinite(self._best_runs[:, 1]).any() else 0):
                moves.hop(records, few)
            moves.polish(few)
            self._share_records(levels)
        moves.polish([level for level in held if level in self._asked])
        self._share_records(levels)

    def _share_records(self, levels: IntArray) -> None:
        self._moves.share(self._records, levels, self._shared)
        self._shared = self._records.log_value.copy()

    def _settle(self) -> None:
        """Shorten each witness until its value, rounding included, is one that is certain.

        The search favours geodesics on which rounding happens to help, so its best raw value can
        be slightly above the supremum.
        """
        objective, trials = self._objective, len(_SHRINK_TRIALS)
        for level in self._answered():
            reading = objective.readings[level]
            noise_share = reading.noise[0] / reading.value[0]
            if noise_share < 1e-12 or objective.left < trials:
                continue
            copies = self._records.candidates[level][np.zeros(trials, dtype=np.intp)]
            shorter = objective.read(copies, np.exp(-np.minimum(noise_share * _SHRINK_TRIALS, 1)))
            safe = (shorter.value <= reading.certain[0]) & (shorter.certain > 0)
            if safe.any():
                self._settled[level] = shorter.row(int(np.argmax(shorter.value * safe)))
