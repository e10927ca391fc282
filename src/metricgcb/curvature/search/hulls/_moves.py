"""The moves of a search on a hull of large curved points, of which a geodesic mixes only a few.

Which few is then the main question.
"""

import numpy as np

from ...._arrays import Array
from ....spaces import Region
from .._ascent import ascend_in, iteration_cost
from .._candidates import CandidateLayout, Candidates
from .._moves import NOTABLE, ROUGH, Moves
from .._objective import Leaders, Scores
from ._mixtures import Mixtures

_FEW = 8  # slots; with more, the usual moves did better on the same budget
_ROOT_UNIT, _LOGIT_UNIT = 0.3, 3.0
_NEWCOMER = 0.05  # the weight at which another data point is tried
_MOST_TRIED = 128  # of those, for one geodesic
_ORDERS = 24  # in which the same points are tried
_EXCHANGES = 6
_CLOSE = 0.05  # in the log of a value: a climb that ends farther behind is not worked on


class HullMoves(Moves):
    @staticmethod
    def suit(region: Region) -> bool:
        return (
            region._label_choices > 0
            and len(region._extent) <= _FEW
            and (not region.space._is_elementwise())
        )

    @property
    def _layout(self) -> CandidateLayout:
        return self._objective.layout

    @staticmethod
    def bridges(size: int) -> int | None:
        """The pairs of data are long geodesics, and climbs are too costly for more."""
        return 1

    def _climb(
        self, leaders: Leaders, starts: Candidates, share: float, tolerance: float = ROUGH
    ) -> None:
        """Climb, and let other data points into the best results for as long as that pays."""
        if tolerance < ROUGH or not len(starts):
            # The usual coordinates turn a geodesic about its point at t, as a last polish needs.
            super()._climb(leaders, starts, share, tolerance)
            return
        floor = (1 - share) * self._objective.left
        mixtures, reached = Mixtures.of(self._layout, starts), np.full(len(starts), -np.inf)
        for _ in range(_EXCHANGES):
            cost = len(reached) * iteration_cost(self._size)
            iterations = int(min((self._objective.left - floor) / cost, 100 + 2 * self._size))
            if iterations < 1:
                return
            mixtures, log_value = self._ascend(leaders, mixtures, iterations, tolerance)
            hopeful = log_value > np.maximum(
                reached + NOTABLE / 3, leaders.log_value[mixtures.level] - _CLOSE
            )
            order = np.flatnonzero(hopeful)[np.argsort(-log_value[hopeful])]
            rows = order[np.unique(mixtures.level[order], return_index=True)[1]]
            if not rows.size:
                return
            mixtures, reached = mixtures[rows], log_value[rows]
            for row in range(len(rows)):
                self._admit(mixtures, row)

    def _ascend(
        self, leaders: Leaders, mixtures: Mixtures, iterations: int, tolerance: float
    ) -> tuple[Mixtures, Array]:
        def score(rows: Candidates, error: Array | None = None) -> Scores:
            found = Mixtures.from_roots(rows)
            return self._objective(found.candidates(self._layout), error)

        rows = mixtures.roots()
        units = np.full(rows.numbers.shape, _ROOT_UNIT)
        units[:, 2 * rows.labels.shape[1]] = _LOGIT_UNIT
        rows, log_value = ascend_in(
            score,
            units,
            self._objective.chunk,
            rows,
            self._rng,
            iterations,
            tolerance,
            leaders.log_value,
        )
        reached = Mixtures.from_roots(rows)
        leaders.offer(reached.candidates(self._layout), log_value)
        return reached, log_value

    def _admit(self, mixtures: Mixtures, row: int) -> None:
        """Change one row to the best of its variants with another point, in the best order."""
        trials = self._with_newcomers(mixtures[np.array([row])])
        trials = trials[np.argmax(self._values(trials)).repeat(_ORDERS)]
        # In a curved space the order in which points are mixed matters a little.
        for i in range(1, _ORDERS):
            order = self._rng.permutation(trials.labels.shape[1])
            for column in trials.near, trials.far, trials.labels:
                column[i] = column[i, order]
        best = np.argmax(self._values(trials))
        for column, new in zip(vars(mixtures).values(), vars(trials).values(), strict=True):
            column[row] = new[best]

    def _with_newcomers(self, now: Mixtures) -> Mixtures:
        """Variants in which another data point replaces the lightest, or an end's heaviest."""
        use = now.near[0] + now.far[0]
        data = np.arange(self._layout.region._label_choices)
        absent = self._rng.permutation(np.setdiff1d(data, now.labels[0, use > _NEWCOMER / 10]))
        absent = absent[:_MOST_TRIED] if absent.size else data
        slots = np.unique([np.argmin(use), np.argmax(now.near), np.argmax(now.far)])
        trials, slot = (
            now[np.zeros(len(absent) * len(slots), dtype=np.intp)],
            slots.repeat(len(absent)),
        )
        rows = np.arange(len(slot))
        trials.labels[rows, slot] = np.tile(absent, len(slots))
        trials.far[rows, slot] += _NEWCOMER * (use[slot] < _NEWCOMER)
        return trials

    def _values(self, mixtures: Mixtures) -> Array:
        return self._objective(mixtures.candidates(self._layout)).log_value

    def _relabel(self, leaders: Leaders) -> None:
        """Every climb has done that."""
