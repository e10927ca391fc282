"""Confirms records against the noise at their own points. Only what is confirmed is reported."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import IntArray
from ..measure._measure import Readings
from ..measure._probe import LEAST_COST, SIDES_COST, USUAL_COST, Probe
from ._candidates import Candidates
from ._objective import Objective

# Between audits, the search spends so many times what the last one cost.
_PAUSE, _PAUSE_AFTER_A_FALL = 8, 1
_MOST_COST = 1000  # evaluations for each record, which is ample where f has jumps
_WORTHWHILE = 300  # evaluations for each record, in an audit on the way
_GLANCE_FROM = 250  # evaluations for each radius in all, from which one brief audit comes first
_FALL = 1e-3  # in the log of a value
_RETREATS = np.array([0, 0.25, 0.5, 0.75])  # shares of the logit of t
_SHRINK_TRIALS = 2.0 ** np.arange(-2, 8)
SETTLING_COST = 3 * len(_SHRINK_TRIALS)


class Confirmed(NamedTuple):
    candidate: Candidates
    reading: Readings  # with the error that was measured


class Auditor:
    def __init__(self, objective: Objective, probe: Probe, asked: IntArray) -> None:
        self._objective, self._probe, self._asked = objective, probe, np.unique(asked)
        self.confirmed: dict[int, Confirmed] = {}
        self._audited: dict[int, tuple[Readings, int]] = {}  # and with how many evaluations
        self._due = 0
        self.cost = USUAL_COST  # what to keep in hand for each record

    def when_due(self) -> None:
        """Audit now and then, so that the search leaves noise early, and an error loses little."""
        objective, count = self._objective, self._objective.measure.map.count
        if count >= self._due:
            share = objective.spare // 2
            if share >= _WORTHWHILE * len(self._asked):
                self.audit(share)
            elif count + objective.spare >= _GLANCE_FROM * len(self._asked) and not self._audited:
                self.audit(min(SIDES_COST * len(self._asked), share))

    def audit(self, evaluations: int) -> bool:
        """Audit the records that would be reported; return whether any of them fell."""
        objective, counter = self._objective, self._objective.measure.map
        start, fell = counter.count, False
        self._due = np.iinfo(np.int64).max
        while (left := start + evaluations - counter.count) >= LEAST_COST:
            pending = self._pending(left)
            if not pending:
                break
            each = min(max(left // len(pending), LEAST_COST), 2 * _MOST_COST)
            levels = pending[-min(left // each, objective.chunk) :]
            audited, before = objective.records.at(levels), objective.records.log_value[levels]
            self._confirm(levels, each)
            self._revise_records()
            fallen = audited[objective.records.log_value[levels] < before - _FALL]
            left = start + evaluations - counter.count
            if 0 < len(fallen) * (3 * len(_RETREATS) + LEAST_COST) <= left:
                self._retreat(fallen)
            fell |= bool(fallen)
        cost = counter.count - start
        growth = 0.5 if objective.measure.noise_map.needed else 2
        pause = _PAUSE_AFTER_A_FALL * cost if fell else max(_PAUSE * cost, growth * counter.count)
        self._due = counter.count + (int(pause) if cost else counter.count // 16)
        return fell

    def settle(self) -> None:
        """Shorten each witness until its value, rounding included, is one that is certain.

        The search favours geodesics on which rounding happens to help, so its best raw value can
        be slightly above the supremum.
        """
        objective, trials = self._objective, len(_SHRINK_TRIALS)
        for level in sorted(set(self.best_up_to().values())):
            candidate, reading = self.confirmed[level]
            noise_share = reading.noise[0] / reading.value[0]
            if noise_share < 1e-12 or objective.left < trials:
                continue
            shorter = objective.read(
                candidate[np.zeros(trials, dtype=np.intp)],
                np.exp(-np.minimum(noise_share * _SHRINK_TRIALS, 1)),
                reading.error.repeat(trials),
            )
            safe = (shorter.value <= reading.certain[0]) & (shorter.certain > 0)
            if safe.any():
                settled = shorter.row(int(np.argmax(shorter.value * safe)))
                self.confirmed[level] = Confirmed(candidate, settled)

    def best_up_to(self) -> dict[int, int]:
        """For each level asked for, the one at or below it with the best confirmed reading."""
        certain = np.zeros(len(self._objective.layout.radii))
        for level, confirmed in self.confirmed.items():
            certain[level] = confirmed.reading.certain[0]
        best = {int(level): int(np.argmax(certain[: level + 1])) for level in self._asked}
        return {level: source for level, source in best.items() if certain[source] > 0}

    def _pending(self, evaluations: int) -> list[int]:
        """The records that are new, or that so many evaluations would probe far better."""
        each = min(evaluations // len(self._asked), self.cost)
        log_value, readings = self._objective.records.log_value, self._objective.readings
        pending = []
        for level in sorted({int(np.argmax(log_value[: level + 1])) for level in self._asked}):
            reading, spent = self._audited.get(level, (None, 0))
            if np.isfinite(log_value[level]) and (
                reading is not readings[level] or spent < each / 2
            ):
                pending.append(level)
        return pending

    def _confirm(self, levels: list[int], each: int) -> None:
        objective, start = self._objective, self._objective.measure.map.count
        measured = self._probe.remeasured(
            Readings.join(objective.readings[level] for level in levels), each
        )
        spent = (objective.measure.map.count - start) // len(levels)
        if spent > self.cost * 4 // 5:
            self.cost = min(2 * spent, _MOST_COST)
        for row, level in enumerate(levels):
            reading, known = measured.row(row), self.confirmed.get(level)
            again = known is not None and known.reading.at is objective.readings[level].at
            reading.at = objective.readings[level].at
            if reading.certain[0] == 0:
                objective.unseen[level] = max(objective.unseen[level], reading.threshold[0])
                if again:
                    del self.confirmed[level]
            elif known is None or again or reading.certain[0] > known.reading.certain[0]:
                self.confirmed[level] = Confirmed(objective.records.candidates[level], reading)
            self._audited[level] = objective.readings[level], each

    def _revise_records(self) -> None:
        """Score the records by the noise that is now known. One that fell may give way."""
        objective, measure = self._objective, self._objective.measure
        if not measure.noise_map.needed:
            return
        for level, record in objective.readings.items():
            record.error = measure.error(record.at, record.images, record.deviation)
            objective.records.log_value[level] = record.log_value[0]
            known = self.confirmed.get(level)
            if known is not None and known.reading.log_value[0] > record.log_value[0] + _FALL:
                objective.records.candidates[level] = known.candidate
                objective.records.log_value[level] = known.reading.log_value[0]
                objective.readings[level] = restored = replace(known.reading)
                self._audited[level] = restored, self.cost

    def _retreat(self, fallen: Candidates) -> None:
        """Noise counts for most near the ends, so the same geodesics may do at a milder t."""
        objective = self._objective
        trials = fallen[np.arange(len(fallen)).repeat(len(_RETREATS))]
        trials.numbers[:, objective.layout.logit] *= np.tile(_RETREATS, len(fallen))
        objective.keep_records(trials, objective.read(trials))
