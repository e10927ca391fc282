"""Runs many climbs in lockstep, so that the geometry and f get their trials in batches."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...._arrays import Array
from .._objective import Objective
from ._climb import SPELL, Climb
from ._mixtures import Mixtures
from ._separations import Separations
from ._slopes import Slopes, slopes_for

_USUAL_STEPS, _USUAL_WEIGHTS = 50, 30  # of a climb, whose pricings count as steps

# Is told of what a climb reached, and the log value there; returns further starts.
Arrival = Callable[[Mixtures, float], Sequence[Mixtures]]


class Climber:
    def __init__(
        self, objective: Objective, separations: Separations, rng: np.random.Generator
    ) -> None:
        self._objective, self._separations, self._rng = objective, separations, rng

    @cached_property
    def _slopes(self) -> Slopes:
        return slopes_for(self._objective, self._rng)

    @property
    def usual_cost(self) -> int:
        """The evaluations of a climb."""
        return _USUAL_STEPS * self._slopes.cost(_USUAL_WEIGHTS)

    def __call__(
        self,
        starts: Sequence[Mixtures],
        evaluations: float,
        tolerance: float,
        rivals: Array,
        arrive: Arrival,
    ) -> None:
        """Climb within about so many `evaluations`, against the log values of `rivals`."""
        objective, climbs = self._objective, list[Climb]()
        best = {(level, 1.0): float(height) for level, height in enumerate(rivals)}
        floor = max(objective.spare - evaluations, 0)
        while climbs := climbs + [
            Climb(objective.layout, self._slopes, self._separations, start, tolerance, best)
            for start in starts
        ]:
            # As the allowance dwindles, it goes to the climbs that are nearest their rivals.
            climbs.sort(key=lambda climb: climb.behind)
            costs = np.cumsum([self._slopes.cost(len(climb.trial.weights)) for climb in climbs])
            if costs[0] > (left := objective.spare - floor):
                break
            count = max(int(np.count_nonzero(costs * SPELL <= left)), 1)
            batch = climbs[: min(count, objective.batch_rows())]
            slopes = self._slopes([c.trial for c in batch], np.array([c.to_beat for c in batch]))
            starts = []
            for climb, slope in zip(batch, slopes, strict=True):
                if not climb.advance(slope):
                    climbs.remove(climb)
                    starts += arrive(climb.now.without_idle(), climb.log_value)
        for climb in climbs:
            if climb.log_value > -np.inf:
                arrive(climb.now.without_idle(), climb.log_value)
