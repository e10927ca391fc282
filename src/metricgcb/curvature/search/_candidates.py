"""Rows of numbers that stand for geodesics of bounded length in a region.

A row holds, in order:

- an anchor, the region's coordinates of roughly the point at fraction t. A kink in the map then
  constrains the anchor alone, and the geodesic can turn about it;
- a step, from one end of a chord to the other;
- the logit of t;
- a shift of the window that is cut from a chord longer than the radius;
- the measure's direction, if it has one.

Every row stands for a feasible geodesic, so the search itself has no constraints.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ...spaces import Region
from ..measure._measure import Geodesics

_LOGIT_LIMIT = 31.0
_MOST_MIXED = 256  # data points in both ends together, which bounds the work of one step


def fraction(logit: Array) -> Array:
    return 1 / (1 + np.exp(-np.minimum(np.maximum(logit, -_LOGIT_LIMIT), _LOGIT_LIMIT)))


def logit_of(t: Array) -> Array:
    t = np.clip(t, 1e-14, 1 - 1e-14)
    return np.log(t / (1 - t))


@dataclass
class Candidates:
    numbers: Array
    labels: IntArray
    level: IntArray  # the index of each row's radius

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, rows: IntArray | BoolArray | slice | list[int]) -> "Candidates":
        return Candidates(self.numbers[rows], self.labels[rows], self.level[rows])

    @staticmethod
    def join(parts: Iterable["Candidates"]) -> "Candidates":
        columns = zip(*((p.numbers, p.labels, p.level) for p in parts), strict=True)
        return Candidates(*(np.concatenate(column) for column in columns))


class CandidateLayout:
    """Translates between candidates and geodesics, for one region and one list of radii."""

    def __init__(self, region: Region, radii: Array, direction_size: int) -> None:
        self.region, self.radii = region, radii
        self.least_fraction = 0.0  # how near an end t may be
        n = len(region._extent)
        if region._mixes_freely:
            n = min(2 * region._label_choices, _MOST_MIXED)
        self.anchor, self.step = slice(0, n), slice(n, 2 * n)
        self.logit, self.shift = 2 * n, 2 * n + 1
        self.size = 2 * n + 2 + direction_size
        self.direction = slice(2 * n + 2, self.size)

    def decode(self, candidates: Candidates, shrink: Array | float = 1.0) -> Geodesics:
        """`shrink` shortens each geodesic about its point at t."""
        _, chords, share = self._chords(candidates)
        window = self.window(candidates, chords.t, share)
        window += np.array([chords.t, chords.t - 1]) * share * (1 - shrink)
        share = window[1] - window[0]
        x, y, cut = chords.x, chords.y, share < 1
        if cut.any():
            trimmed = self.region.space._geodesic(x[cut], y[cut], window[:, cut])
            x[cut], y[cut] = self.region._snap(trimmed)
        return chords._replace(length=share * chords.length)

    def tighten(self, candidates: Candidates) -> Candidates:
        """Candidates of about the same geodesics, with nothing sticking out to be cut or slid."""
        (start, end), chords, share = self._chords(candidates)
        t = chords.t
        first, last = start + self.window(candidates, t, share)[..., None] * (end - start)
        numbers = candidates.numbers.copy()
        numbers[:, self.anchor] = first + t[:, None] * (last - first)
        numbers[:, self.step] = last - first
        numbers[:, self.logit] = logit_of(t)
        numbers[:, self.shift] = 0
        direction = numbers[:, self.direction]
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        return Candidates(numbers, candidates.labels.copy(), candidates.level.copy())

    def from_ends(
        self, start: Array, end: Array, t: Array, labels: IntArray, level: IntArray
    ) -> Candidates:
        """The geodesics that leave `start` for `end`, and go as far as their radius allows."""
        numbers = np.zeros((len(t), self.size))
        numbers[:, self.anchor] = start + t[:, None] * (end - start)
        numbers[:, self.step], numbers[:, self.shift] = end - start, -1
        numbers[:, self.logit] = logit_of(t)
        return Candidates(numbers, labels, level)

    def units(self, level: IntArray) -> Array:
        """For each number, a change that alters the geodesic by about its own length."""
        units = np.ones((len(level), self.size))
        reach = np.minimum(self.radii[level, None] * self.region._per_distance, self.region._extent)
        units[:, self.anchor] = units[:, self.step] = reach
        units[:, self.logit] = 3
        return units

    def fractions(self, numbers: Array) -> Array:
        least = self.least_fraction
        return np.minimum(np.maximum(fraction(numbers[:, self.logit]), least), 1 - least)

    def _chords(self, candidates: Candidates) -> tuple[Array, Geodesics, Array]:
        """The coordinates of both ends, the whole chords, and the share of each that fits."""
        region, numbers, radius = self.region, candidates.numbers, self.radii[candidates.level]
        t = self.fractions(numbers)
        chord = np.array(region._chord(numbers[:, self.anchor], numbers[:, self.step], t, radius))
        ends = region._point(np.concatenate(chord), np.concatenate([candidates.labels] * 2))
        ends = ends.reshape(2, -1, *ends.shape[1:])
        chords = Geodesics.joining(region.space, ends, t, numbers[:, self.direction])
        return chord, chords, self.share_that_fits(chords, radius)

    def share_that_fits(self, chords: Geodesics, radius: Array) -> Array:
        fits, length = np.maximum(radius * (1 - 1e-14) - 2 * chords.storage, 0), chords.length
        return np.divide(fits, length, out=np.ones_like(length), where=length > fits)

    def window(self, candidates: Candidates, t: Array, share: Array) -> Array:
        start = np.minimum(np.maximum(t + candidates.numbers[:, self.shift], 0), 1) * (1 - share)
        return np.array([start, np.minimum(start + share, 1)])
