"""The geodesics between the data points of a hull, which plain brute force would try.

The image of each data point is computed once, so a pair costs one evaluation and not three.
"""

import numpy as np

from ...._arrays import Array, IntArray
from ...._deadline import check_time
from ...measure._measure import Geodesics
from .._candidates import Candidates
from .._objective import Objective

# As shares of the budget.
_ALL_PAIRS = 0.75  # what certainty may cost
_SOME_PAIRS = 0.4  # what a choice among more pairs may
_OTHER_FRACTIONS = 0.15

_MOST_LISTED = 2_000_000  # pairs whose lengths are all computed
_LISTED_PER_TRIED = 8  # a length costs far less than a measurement
_MOST_TRIED = 100_000  # in a choice, or at other fractions
_MOST_RETRIED = 400  # pairs at other fractions, where a climb does that for less
_ROUNDS = 6  # of a choice: one at random, then new partners for the ends of the best
_FRACTIONS = np.array([0.25, 0.75, 0.02, 0.98, 0.375, 0.625, 0.125, 0.875])
_STARTS = 3  # for each radius


def best_pairs(objective: Objective, longest: float, rng: np.random.Generator) -> Candidates:
    """Measure pairs at most `longest` apart, and return the best at each radius."""
    pairs, budget = _Pairs(objective, longest, rng), objective.limit - objective.reserve
    count = len(pairs.data)
    listed = None
    if count * (count - 1) // 2 <= min(_LISTED_PER_TRIED * budget, _MOST_LISTED):
        listed = pairs.short_enough(np.array(np.triu_indices(count, 1)))
    if listed is not None and len(np.unique(listed[0])) + len(listed[1]) <= _ALL_PAIRS * budget:
        pairs.measure(*listed, 0.5)
    else:
        tried: set[tuple[int, int]] = set()
        each = int(min(_SOME_PAIRS * budget, _MOST_TRIED)) // _ROUNDS
        for _ in range(_ROUNDS if each else 0):
            drawn = rng.integers(count, size=(2, 3 * each))
            if pairs.values.size:
                drawn[0] = rng.choice(pairs.ends[:, pairs.best(_STARTS)].ravel(), 3 * each)
            elif listed is not None and listed[1].size:
                drawn = listed[0][:, rng.integers(len(listed[1]), size=3 * each)]
            new = {(min(i, j), max(i, j)) for i, j in drawn.T.tolist() if i != j} - tried
            ends, lengths = pairs.short_enough(np.array(sorted(new), np.intp).reshape(-1, 2).T)
            # The measure tends to grow with the length. A pair may bring two new points.
            chosen = np.argsort(-lengths * rng.uniform(0.7, 1, len(lengths)))
            chosen = chosen[: max(each - min(pairs.unseen, 2 * each // 3), 1)]
            tried |= set(map(tuple, ends[:, chosen].T.tolist()))
            pairs.measure(ends[:, chosen], lengths[chosen], 0.5)

    most = min(_OTHER_FRACTIONS * objective.spare, _MOST_TRIED) / len(_FRACTIONS)
    if objective.layout.region._mixes_freely:
        most = min(most, _MOST_RETRIED)
    rows = pairs.best(int(most / max(len(np.unique(pairs.level)), 1)))
    for t in _FRACTIONS:
        pairs.measure(pairs.ends[:, rows], pairs.lengths[rows], t)
    return pairs.candidates(pairs.best(_STARTS))


class _Pairs:
    def __init__(self, objective: Objective, longest: float, rng: np.random.Generator) -> None:
        self._objective, self._measure = objective, objective.measure
        self._longest, self._rng = longest, rng
        assert self._measure.region._data is not None
        self.data: Array = self._measure.region._data
        self._direction = rng.normal(size=(1, self._measure.direction_size))
        self._images: dict[int, Array] = {}
        # One entry for each measurement.
        self.ends: IntArray = np.empty((2, 0), dtype=np.intp)
        self.lengths, self.t, self.values = np.empty((3, 0))

    @property
    def unseen(self) -> int:
        return len(self.data) - len(self._images)

    @property
    def level(self) -> IntArray:
        return np.searchsorted(self._objective.layout.radii, self.lengths)

    def short_enough(self, ends: IntArray) -> tuple[IntArray, Array]:
        lengths, step = np.empty(ends.shape[1]), 8 * self._objective.chunk
        for first in range(0, len(lengths), step):
            check_time()
            part = slice(first, first + step)
            lengths[part] = self._measure.region.space._dist(*self.data[ends[:, part]])
        kept = np.flatnonzero((lengths > 0) & (lengths <= self._longest))
        kept = kept[np.argsort(-lengths[kept])]  # time may run out before the last
        return ends[:, kept], lengths[kept]

    def measure(self, ends: IntArray, lengths: Array, t: float) -> None:
        """Add these pairs at `t`. Each that beats a record is at once made one."""
        objective, measure = self._objective, self._measure
        values, done = np.zeros(len(lengths)), 0
        while done < len(lengths):
            rows = slice(done, done + objective.batch_rows())
            pairs = ends[:, rows]
            count, (x, y) = pairs.shape[1], self.data[pairs]
            zero = np.zeros(count)
            at = Geodesics(x, y, zero + t, self._directions(count), lengths[rows], zero)
            fz = measure.images(measure.between(x, y, at.t), at.direction)
            images = np.concatenate([self._images_of(pairs.ravel()), fz])
            values[rows] = measure.compare(at, images.reshape(3, *fz.shape), zero).value
            done += count
            if done == len(lengths) or done.bit_length() > (done - count).bit_length():
                self._offer(ends[:, :done], lengths[:done], t, values[:done])
        self.ends, self.lengths = np.hstack([self.ends, ends]), np.append(self.lengths, lengths)
        self.t, self.values = np.append(self.t, [t] * len(values)), np.append(self.values, values)

    def best(self, count: int) -> IntArray:
        """The rows of the `count` best pairs at each level, each at its best t."""
        order = np.argsort(-self.values)
        codes = self.ends[0, order] * len(self.data) + self.ends[1, order]
        order = order[np.sort(np.unique(codes, return_index=True)[1])]
        level = self.level[order]
        return np.concatenate([order[:0], *(order[level == k][:count] for k in np.unique(level))])

    def candidates(self, rows: IntArray) -> Candidates:
        return self._candidates(self.ends[:, rows], self.t[rows], self.level[rows])

    def _offer(self, ends: IntArray, lengths: Array, t: float, values: Array) -> None:
        objective = self._objective
        level = np.searchsorted(objective.layout.radii, lengths)
        rows = np.flatnonzero(values > np.exp(objective.records.log_value[level]))
        rows = rows[np.argsort(-values[rows])]
        rows = rows[np.unique(level[rows], return_index=True)[1]][::-1]
        if rows.size:
            objective(self._candidates(ends[:, rows], np.full(len(rows), t), level[rows]))

    def _candidates(self, ends: IntArray, t: Array, level: IntArray) -> Candidates:
        layout = self._objective.layout
        start, end, labels = layout.region._between_data(ends[0], ends[1], self._rng)
        if layout.region._mixes_freely:
            idle = (0, 0), (0, layout.step.start - start.shape[1])
            start, end, labels = np.pad(start, idle), np.pad(end, idle), np.pad(labels, idle)
        candidates = layout.from_ends(start, end, t, labels, level)
        candidates.numbers[:, layout.shift] = 0
        candidates.numbers[:, layout.direction] = self._direction
        return candidates

    def _directions(self, count: int) -> Array:
        return self._direction.repeat(count, axis=0)

    def _images_of(self, indices: IntArray) -> Array:
        if new := sorted(set(indices.tolist()) - self._images.keys()):
            images = self._measure.images(self.data[new], self._directions(len(new)))
            self._images.update(zip(new, images, strict=True))
        return np.array([self._images[i] for i in indices.tolist()])
