"""A geodesic from one mixture of data points towards another, cut off at its radius."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, IntArray
from .._candidates import CandidateLayout, Candidates

_ROUNDING = 1e-12  # in a weight


class Mixtures(NamedTuple):
    """The first three hold an entry for each data point in either end. Weights may be 0."""

    ends: IntArray  # 0 for the start, 1 for the mixture that the geodesic heads for
    labels: IntArray
    weights: Array
    t: float
    level: int
    reach: float = 1.0  # times the level's radius; a geodesic that may be longer sets no record

    @staticmethod
    def between(labels: IntArray, weights: Array, t: float, level: int) -> "Mixtures":
        """From a row of `weights` on the `labels` for each end."""
        labels, slots = np.unique(labels, return_inverse=True)
        totals = np.array([np.bincount(slots, row) / row.sum() for row in weights])
        ends, kept = np.nonzero(totals)
        return Mixtures(ends, labels[kept], totals[ends, kept], float(t), int(level))

    @staticmethod
    def of(layout: CandidateLayout, candidates: Candidates) -> list["Mixtures"]:
        numbers, t = candidates.numbers, layout.fractions(candidates.numbers)
        radii = layout.radii[candidates.level]
        ends = layout.region._chord(numbers[:, layout.anchor], numbers[:, layout.step], t, radii)
        columns = candidates.labels, np.stack(ends, axis=1), t, candidates.level
        return [Mixtures.between(*row) for row in zip(*columns, strict=True)]

    def radius(self, layout: CandidateLayout) -> float:
        return self.reach * float(layout.radii[self.level])

    def table(self) -> Array:
        """A row of weights on `labels` for each end."""
        return self.weights * (self.ends == np.arange(2)[:, None])

    def apart(self, other: "Mixtures") -> float:
        """The most weight that would have to move in one end, to make these the `other`."""
        keys = np.concatenate([2 * m.labels + m.ends for m in (self, other)])
        keys, slots = np.unique(keys, return_inverse=True)
        change = np.bincount(slots, np.append(self.weights, -other.weights))
        return float(np.bincount(keys % 2, np.abs(change)).max() / 2)

    def only(self, entries: IntArray) -> "Mixtures":
        return self._replace(
            ends=self.ends[entries], labels=self.labels[entries], weights=self.weights[entries]
        )

    def without_idle(self) -> "Mixtures":
        return self.only(np.flatnonzero(self.weights))

    def with_idle(self, labels: IntArray) -> "Mixtures":
        """The same geodesic, with further entries so that both ends have all these `labels`."""
        new = [np.setdiff1d(labels, self.labels[self.ends == end]) for end in (0, 1)]
        ends = np.repeat([0, 1], [len(new[0]), len(new[1])])
        return self._replace(
            ends=np.concatenate([self.ends, ends]),
            labels=np.concatenate([self.labels, *new]),
            weights=np.concatenate([self.weights, np.zeros(len(ends))]),
        )

    def moved(self, step: Array) -> "Mixtures":
        """By a `step` in the weights and then t, which keeps to their bounds but for rounding."""
        weights = self.weights + step[:-1]
        weights[weights < _ROUNDING] = 0
        weights /= np.bincount(self.ends, weights)[self.ends]
        return self._replace(weights=weights, t=self.t + float(step[-1]))

    def clear_of_the_ends(self, margin: float) -> "Mixtures":
        return self._replace(t=min(max(self.t, margin), 1 - margin))


def as_candidates(layout: CandidateLayout, batch: Sequence[Mixtures]) -> Candidates:
    labels = np.zeros((len(batch), layout.step.start), dtype=np.intp)
    weights = np.zeros((2, *labels.shape))
    for row, mixtures in enumerate(batch):
        used = np.flatnonzero(mixtures.weights)
        labels[row, : len(used)] = mixtures.labels[used]
        weights[mixtures.ends[used], row, np.arange(len(used))] = mixtures.weights[used]
    t, level = np.array([m.t for m in batch]), np.array([m.level for m in batch])
    return layout.from_ends(weights[0], weights[1], t, labels, level)


def by_ends(batch: Sequence[Mixtures]) -> tuple[Array, IntArray, IntArray, IntArray]:
    """Weights and labels for all starts and then all other ends; each entry's row and column."""
    rows = np.concatenate([m.ends * len(batch) + row for row, m in enumerate(batch)])
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
    columns = np.empty_like(rows)
    columns[order] = np.arange(len(rows)) - (np.cumsum(counts) - counts).repeat(counts)
    weights = np.zeros((len(counts), counts.max()))
    labels = np.zeros(weights.shape, dtype=np.intp)
    weights[rows, columns] = np.concatenate([m.weights for m in batch])
    labels[rows, columns] = np.concatenate([m.labels for m in batch])
    # Padding repeats a point that is mixed anyway, and so costs no geodesic.
    heaviest = np.take_along_axis(labels, weights.argmax(axis=1)[:, None], axis=1)
    labels = np.where(np.arange(counts.max()) < counts[:, None], labels, heaviest)
    return weights, labels, rows, columns
