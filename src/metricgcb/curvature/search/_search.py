"""The global search: independent runs over all radii, until they agree or the budget ends.

A level is an index into the plan's ascending radii.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._arrays import Array, BoolArray, IntArray, frozen_copy
from ..._deadline import OutOfTime, seconds_left, time_limit
from ..measure._measure import Measure
from ..measure._probe import LEAST_COST, USUAL_COST, Probe, least_fraction
from ..measure._witness import Witness
from ._audit import SETTLING_COST, Auditor
from ._candidates import CandidateLayout
from ._moves import SAMPLES_IN_A_BUDGET, Moves
from ._objective import Leaders, Objective, OutOfBudget
from ._plan import make_plan
from .gradients._moves import GradientMoves
from .hulls._moves import HullMoves

_AGREEMENT = 1e-3  # runs agree when their values differ by less than this share
_RUNS_TO_STOP = 3
_RUNS_TO_OUTVOTE = 6
_FEWEST_STARTS = 24
_LAST_TIME = 0.1  # the share of a time limit that is kept for the last audit
_AFTER_CTRL_C = 10  # that audit then adds at most one evaluation in so many


def _moves_for(measure: Measure) -> type[Moves]:
    if measure.region._mixes_freely:
        return HullMoves
    return GradientMoves if measure.map.differentiable else Moves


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
        moves = _moves_for(measure)
        plan = make_plan(np.unique(capped), region.diameter, size, budget // 3, moves.bridges(size))
        self._asked = np.searchsorted(plan.radii, capped)
        self._levels = np.arange(len(plan.radii))
        self._objective = Objective(
            measure, CandidateLayout(region, plan.radii, measure.direction_size), report
        )
        self._records = self._objective.records
        self._moves = moves(self._objective, plan, rng)
        self._starts = plan.starts
        self._best_runs = np.full((len(self._levels), _RUNS_TO_OUTVOTE), np.nan)
        self._runs = np.zeros(len(self._levels))
        self._shared = np.full(len(self._levels), -np.inf)
        self._auditor = Auditor(self._objective, Probe(measure, rng), self._asked)
        self.interrupted = False

    def run(self) -> None:
        """Search until runs agree, the budget or the time ends, or Ctrl-C comes."""
        objective, radii = self._objective, len(set(self._asked))
        settling = SETTLING_COST * radii if SETTLING_COST * radii <= self._budget // 10 else 0
        last_seconds = _LAST_TIME * seconds_left()

        def reserve_for_the_last_audit() -> None:
            # A quarter of a modest budget; up to half if that is scant, or f has jumps.
            needed = self._auditor.cost if self._auditor.cost > USUAL_COST else 4 * LEAST_COST
            most = max(self._budget // 4, min(self._budget // 2, needed * radii))
            objective.reserve = min(self._auditor.cost * radii, most)
            timely = min(objective.reserve, objective.within(last_seconds))
            objective.layout.least_fraction = least_fraction(int(timely) // radii)

        def keep_up() -> None:
            self._auditor.when_due()
            reserve_for_the_last_audit()

        reserve_for_the_last_audit()
        objective.after_scoring = keep_up
        try:
            with suppress(OutOfTime), time_limit((1 - _LAST_TIME) * seconds_left()):
                self._measure.require_independent_rows(self._budget, self._rng)
                self._search(self._budget - settling)
        except KeyboardInterrupt:
            self.interrupted = True
        objective.limit, objective.reserve = self._budget, 0
        last = objective.spare - settling
        if self.interrupted:
            last = min(last, max(self._measure.map.count // _AFTER_CTRL_C, LEAST_COST * radii))
        with suppress(OutOfTime):
            self._auditor.audit(last)
            self._auditor.settle()

    def _search(self, evaluations: int) -> None:
        objective = self._objective
        # The last of the budget is kept for handing a late discovery to the other radii.
        with self._spending_up_to(evaluations - (evaluations - objective.reserve) // 12):
            if self._measure.region._data is not None:
                self._moves.from_the_data(objective.layout.radii[self._asked.max()])
            while (levels := self._open_levels()).size:
                self._independent_run(levels)
                self._improve_records(levels)
                if not self._open_levels().size and self._measure.noise_map.needed:
                    self._auditor.audit(objective.spare)  # the runs may have agreed on noise
        with self._spending_up_to(evaluations):
            self._share_records(self._levels)
            self._moves.polish(sorted(set(self._asked.tolist()) & set(self._records.candidates)))

    def _spending_up_to(self, evaluations: int) -> suppress:
        self._objective.limit = evaluations
        return suppress(OutOfBudget)

    def agreed(self) -> BoolArray:
        """For each radius asked for, whether independent runs agreed on its value."""
        best = np.maximum.accumulate(self._records.log_value)[self._asked]
        with np.errstate(divide="ignore"):
            reported = np.log([w.value and w.value + 2 * w.noise for w in self.witnesses()])
        return self._agreement(2)[self._asked] & (reported >= best - _AGREEMENT)

    def witnesses(self) -> list[Witness]:
        """For each radius asked for, the best confirmed geodesic that is short enough."""
        sources, found, best = self._auditor.best_up_to(), {}, None
        for level in np.unique(self._asked).tolist():
            if level in sources:
                # Settling may have taken a longer geodesic's value under a shorter one's.
                reading = self._auditor.confirmed[sources[level]].reading
                best = reading if best is None or reading.value[0] > best.value[0] else best
            found[level] = self._nothing(level) if best is None else self._measure.witness(best)
        return [found[level] for level in self._asked]

    def _nothing(self, level: int) -> Witness:
        """Its noise covers what was seen but could not be confirmed."""
        point = frozen_copy(self._measure.region.sample(1, 0)[0])[()]
        hidden = max(self._objective.unseen[level], np.exp(self._records.log_value[level]))
        return Witness(point, point, 0.5, 0.0, float(hidden))

    def _agreeing_runs(self) -> IntArray:
        best = np.maximum.accumulate(self._records.log_value)[:, None]
        # A run above the record was drawn into noise, and is struck off.
        misled = self._best_runs > best + _AGREEMENT
        self._best_runs[misled] = np.nan
        self._runs -= misled.sum(axis=1)
        return np.count_nonzero(self._best_runs >= best - _AGREEMENT, axis=1)

    def _agreement(self, least: int) -> BoolArray:
        """Runs that ended elsewhere show that there are many summits, which calls for more runs."""
        agreeing = self._agreeing_runs()
        return agreeing >= np.clip(2 / 3 * self._runs, least, _RUNS_TO_OUTVOTE)

    def _needs_samples(self) -> bool:
        """Runs also agree when all miss a narrow feature, so a share of the budget goes to
        samples in any case; a larger share while nothing at all has been found."""
        samples = self._budget // (SAMPLES_IN_A_BUDGET if self._records.found else 8)
        return self._moves.explored < min(samples, self._moves.enough_samples)

    def _open_levels(self) -> IntArray:
        # A few starts may share a lesser summit by chance.
        if self._needs_samples() or (self._records.found and self._moves.started < _FEWEST_STARTS):
            return self._levels
        unsure = self._asked[~self._agreement(_RUNS_TO_STOP)[self._asked]]
        return self._moves.levels_for(unsure) if unsure.size else unsure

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
        """Work on the best geodesics of all runs, above all those that too few runs matched."""
        moves, records = self._moves, self._records
        held = [int(level) for level in levels if np.isfinite(records.log_value[level])]
        moves.polish([level for level in held if level in self._asked])
        for level in reversed(held[-3:]):
            moves.follow_ridge(level)
            self._share_records(levels)
        if doubted := [level for level in held if self._agreeing_runs()[level] < moves.convincing]:
            moves.rework(doubted, again=bool(np.isfinite(self._best_runs[:, 1]).any()))
            self._share_records(levels)
        moves.polish([level for level in held if level in self._asked])
        self._share_records(levels)

    def _share_records(self, levels: IntArray) -> None:
        self._shared[self._records.log_value < self._shared - _AGREEMENT] = -np.inf
        self._moves.share(self._records, levels, self._shared)
        self._shared = self._records.log_value.copy()
