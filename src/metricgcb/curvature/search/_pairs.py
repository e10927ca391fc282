"""The geodesics between the data points of a hull, which plain brute force would try.

The image of each data point is computed once, so a pair costs one evaluation and not three.
"""

import numpy as np

from ..._arrays import Array, IntArray
from ..._deadline import check_time
from ..measure._measure import Geodesics
from ._candidates import Candidates
from ._objective import Objective

_ALL_PAIRS, _SOME_PAIRS = 0.75, 0.4  # of the budget: for certainty, and for a choice among more
_MOST_PAIRS = 2_000_000  # whose lengths are computed; a twentieth of that are tried in a choice
_ROUNDS = 6  # of a choice: one at random, then new partners for the ends of the best
_RETRIED = 100  # pairs for each radius that are tried at other fractions
BEST_PAIRS = 3  # for each radius, that are kept
_FRACTIONS = 0.02, 0.98, 0.25, 0.75


def best_pairs(objective: Objective, rng: np.random.Generator) -> Candidates:
    """Measure the midpoints of pairs that fit a radius, and return the best at each radius."""
    pairs, budget = _Pairs(objective, rng), max(objective.budget.left, 0)
    count = len(pairs.data)
    # A length costs far less than a measurement.
    if count * (count - 1) // 2 <= min(8 * budget, _MOST_PAIRS):
        ends, lengths = pairs.short_enough(np.array(np.triu_indices(count, 1)))
        if len(np.unique(ends)) + len(lengths) <= _ALL_PAIRS * budget:
            pairs.measure(ends, lengths)
            return pairs.best_at_any_fraction()
    tried: set[tuple[int, int]] = set()
    each = int(min(_SOME_PAIRS * budget, _MOST_PAIRS / 20)) // _ROUNDS
    for _ in range(_ROUNDS if each else 0):
        drawn = rng.integers(count, size=(2, 3 * each))
        if pairs.values.size:
            drawn[0] = rng.choice(pairs.ends[:, pairs.best(BEST_PAIRS)].ravel(), 3 * each)
        new = {(min(i, j), max(i, j)) for i, j in drawn.T.tolist() if i != j} - tried
        ends, lengths = pairs.short_enough(np.array(sorted(new), np.intp).reshape(-1, 2).T)
        # The measure tends to grow with the length. A pair may bring two new points.
        chosen = np.argsort(-lengths * rng.uniform(0.7, 1, len(lengths)))
        chosen = chosen[: max(each - min(count - len(pairs.images), 2 * each // 3), 1)]
        tried |= set(map(tuple, ends[:, chosen].T.tolist()))
        pairs.measure(ends[:, chosen], lengths[chosen])
    return pairs.best_at_any_fraction()


class _Pairs:
    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._measure, self._rng = objective, objective.measure, rng
        self._radii = objective.layout.radii * (1 + 1e-9)  # a radius may be the length of a pair
        assert self._measure.region._data is not None
        self.data: Array = self._measure.region._data
        self._direction = rng.normal(size=(1, self._measure.direction_size))
        self.images: dict[int, Array] = {}
        # Of the best pairs so far.
        self.ends: IntArray = np.empty((2, 0), dtype=np.intp)
        self._task: IntArray = np.empty(0, dtype=np.intp)
        self._lengths, self._t, self.values = np.empty((3, 0))

    def short_enough(self, ends: IntArray) -> tuple[IntArray, Array]:
        lengths, step = np.empty(ends.shape[1]), 8 * self._objective.batch
        for first in range(0, len(lengths), step):
            check_time()
            part = slice(first, first + step)
            lengths[part] = self._measure.region.space._dist(*self.data[ends[:, part]])
        kept = np.flatnonzero((lengths > 0) & (lengths <= self._radii[-1]))
        kept = kept[np.argsort(-lengths[kept])]  # time may run out before the last
        return ends[:, kept], lengths[kept]

    def measure(self, ends: IntArray, lengths: Array, t: float = 0.5) -> None:
        measure = self._measure
        for rows in self._objective.batches(len(lengths)):
            pairs, task = ends[:, rows], np.searchsorted(self._radii, lengths[rows])
            (x, y), zero = self.data[pairs], np.zeros(len(task))
            at = Geodesics(x, y, zero + t, self._directions(len(task)), task, lengths[rows], zero)
            fz = measure.images(measure.between(x, y, at.t), at.direction)
            images = np.concatenate([self._images_of(pairs.ravel()), fz])
            values = measure.compare(at, images.reshape(3, *fz.shape), zero).value
            self._keep(pairs, at, values)

    def best(self, count: int) -> IntArray:
        """The rows of so many of the best pairs at each radius."""
        order = np.lexsort((-self.values, self._task))
        rank = np.arange(len(order)) - np.searchsorted(self._task[order], self._task[order])
        return order[rank < count]

    def best_at_any_fraction(self) -> Candidates:
        objective, layout = self._objective, self._objective.layout
        affordable = objective.left // (2 * len(_FRACTIONS) * len(self._radii))
        rows = self.best(min(affordable, _RETRIED))
        ends, lengths = self.ends[:, rows], self._lengths[rows]
        for t in _FRACTIONS:
            self.measure(ends, lengths, t)
        rows = self.best(BEST_PAIRS)
        first, second = self.ends[:, rows]
        start, end, labels = layout.region._between_data(first, second, self._rng)
        found = layout.from_ends(start, end, self._t[rows], labels, self._task[rows])
        found.numbers[:, layout.direction] = self._direction
        return found

    def _keep(self, ends: IntArray, at: Geodesics, values: Array) -> None:
        self.ends, self._task = np.hstack([self.ends, ends]), np.append(self._task, at.part)
        self._lengths, self._t = np.append(self._lengths, at.length), np.append(self._t, at.t)
        self.values = np.append(self.values, values)
        kept = self.best(_RETRIED)
        self.ends, self._task, self.values = self.ends[:, kept], self._task[kept], self.values[kept]
        self._lengths, self._t = self._lengths[kept], self._t[kept]

    def _directions(self, count: int) -> Array:
        return self._direction.repeat(count, axis=0)

    def _images_of(self, indices: IntArray) -> Array:
        if new := sorted(set(indices.tolist()) - self.images.keys()):
            images = self._measure.images(self.data[new], self._directions(len(new)))
            self.images.update(zip(new, images, strict=True))
        return np.array([self.images[i] for i in indices.tolist()])
