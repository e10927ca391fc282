"""The distinct summits that annealing has reached at one radius, and which to start from next."""

import numpy as np

from ...._arrays import Array, BoolArray, IntArray
from .._candidates import CandidateLayout, Candidates
from .._moves import NOTABLE

_APART = 0.4  # in angle and in radii of the region together; nearer geodesics are one summit
_FATIGUE = 0.03  # what a summit loses in log value as its tries grow by a factor of e


class Summits:
    def __init__(self, layout: CandidateLayout, first: Candidates, most: int) -> None:
        self._layout, self._most = layout, most
        self._candidates = first[:0]
        self._log_value: Array = np.empty(0)
        self._tries: IntArray = np.empty(0, dtype=np.intp)

    def add(self, candidates: Candidates, log_value: Array) -> None:
        """Each summit keeps its highest geodesic, and the tries of all."""
        every = Candidates.join([self._candidates, self._layout.tighten(candidates)])
        values = np.concatenate([self._log_value, log_value])
        order = np.argsort(-values)
        tries = np.concatenate([self._tries, np.zeros(len(candidates))])[order]
        highest_near = self._near(every[order], values[order]).argmax(axis=1)
        kept = np.flatnonzero(highest_near == np.arange(len(order)))[: self._most]
        self._candidates, self._log_value = every[order[kept]], values[order[kept]]
        self._tries = np.bincount(highest_near, tries, len(order))[kept].astype(np.intp)

    def highest(self, count: int) -> Candidates:
        return self._candidates[:count]

    def next_starts(self, count: int) -> Candidates:
        """High summits come first, but give way to lower ones the more often they were tried."""
        rows = []
        for _ in range(count):
            rows.append(int(np.argmax(self._log_value - _FATIGUE * np.log1p(self._tries))))
            self._tries[rows[-1]] += 1
        return self._candidates[rows]

    def _near(self, candidates: Candidates, log_value: Array) -> BoolArray:
        layout, region = self._layout, self._layout.region
        place = candidates.numbers[:, layout.anchor] / (region._per_distance * region.diameter / 2)
        heading = candidates.numbers[:, layout.step] / region._per_distance
        heading /= np.linalg.norm(heading, axis=1, keepdims=True) + 1e-300
        products = place @ place.T
        apart = products.diagonal() + products.diagonal()[:, None] - 2 * products
        # Along a level ridge, the place does not matter.
        apart *= ~np.isclose(log_value, log_value[:, None], rtol=0, atol=NOTABLE)
        apart += 2 - 2 * np.abs(heading @ heading.T)  # a geodesic and its reverse are alike
        return (apart < _APART**2) | np.eye(len(place), dtype=bool)
