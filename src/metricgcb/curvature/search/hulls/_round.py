"""What to climb next at one radius of a run, and when there has been enough."""

import numpy as np

from .._moves import NOTABLE
from .._objective import Leaders
from ._mixtures import Mixtures
from ._proposals import MixtureProposals

_FIRST_CLIMBS, _MOST_CLIMBS = 3, 12  # under way at once
_ARRIVALS, _LATE_ARRIVALS = 2, 3  # at the best summit: of the first climbs, or of all
_MARGIN = 0.1  # of a start's t from both ends; nearer, a kink makes a ridge too sharp to follow
# Where the first climbs end apart, two in three of the later ones begin with a longer geodesic.
# That has fewer good summits, which stand out more, so the best is found about thrice as often.
_LONGER, _PLAIN_EVERY = 1.3, 3
_CLOSE = 0.005  # in the log of a value: a climb that ends farther behind is not worked on


class Round:
    def __init__(
        self, level: int, starts: list[Mixtures], leaders: Leaders, propose: MixtureProposals
    ) -> None:
        self._level, self._waiting, self._leaders, self._propose = level, starts, leaders, propose
        self.begun = self.under_way = 0
        self._heights: list[float] = []
        self._best_longer = -np.inf

    @property
    def settled(self) -> bool:
        """Whether enough climbs have reached the leader."""
        reached = np.array(self._heights) > self._leaders.log_value[self._level] - NOTABLE
        return reached[:_FIRST_CLIMBS].sum() >= _ARRIVALS or reached.sum() >= _LATE_ARRIVALS

    def begin(self) -> list[Mixtures]:
        """The next start, unless it is too early or too late for one."""
        early = self.begun >= _FIRST_CLIMBS > self.begun - self.under_way
        if early or self.under_way >= _MOST_CLIMBS or self.settled or not self._waiting:
            return []
        start = self._waiting.pop(0).clear_of_the_ends(_MARGIN)
        self.begun, self.under_way = self.begun + 1, self.under_way + 1
        if self.begun > _FIRST_CLIMBS:
            # The best samples tend to share their t, and a climb keeps to its own for a while.
            reach = _LONGER if self.begun % _PLAIN_EVERY else 1.0
            start = self._propose.varied(start, _MARGIN, reach)
        return [start]

    def arrive(self, summit: Mixtures, height: float) -> list[Mixtures]:
        """Note where a climb ended, and return the choices for going on from there."""
        if summit.reach > 1:
            self._best_longer = max(self._best_longer, height)
            if height > self._best_longer - _CLOSE and not self.settled:
                return self._propose.transfers(summit, self._level)
        else:
            self._heights.append(height)
            if len(summit.weights) == 2 and height >= self._leaders.log_value[self._level]:
                # Each start is at another data point, so a pair of them is seldom reached twice.
                del self._waiting[max(_FIRST_CLIMBS - self.begun, 0) :]
        self.under_way -= 1
        return []
