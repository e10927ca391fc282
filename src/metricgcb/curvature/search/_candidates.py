"""Rows of numbers that stand for geodesics of bounded length in a region.

A row holds, in order:

- an anchor, the region's coordinates of roughly the point at fraction t. A kink in the map then
  constrains the anchor alone, and the geodesic can turn about it;
- a step, from one end of a chord to the other;
- the logit of t;
- a shift of the window that is cut from a chord longer than the radius;
- the measure's direction, if it has one.

Every row stands for a feasible geodesic, so the search itself has no constraints. A *task* is one
supremum to find, and has a radius of its own.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray, per_point
from ...spaces import Region
from ..measure._measure import Geodesics

Rows = IntArray | BoolArray | slice | list[int]

_LOGIT_LIMIT = 31.0  # beyond it, 1 - t is rounding


def fraction(logit: Array) -> Array:
    return 1 / (1 + np.exp(-np.minimum(np.maximum(logit, -_LOGIT_LIMIT), _LOGIT_LIMIT)))


def logit_of(t: Array) -> Array:
    t = np.clip(t, 1e-14, 1 - 1e-14)
    return np.log(t / (1 - t))


@dataclass
class Candidates:
    numbers: Array
    labels: IntArray
    task: IntArray

    def __len__(self) -> int:
        return len(self.task)

    def __getitem__(self, rows: Rows) -> "Candidates":
        return Candidates(self.numbers[rows], self.labels[rows], self.task[rows])

    def __setitem__(self, rows: Rows, new: "Candidates") -> None:
        self.numbers[rows], self.labels[rows], self.task[rows] = new.numbers, new.labels, new.task

    def repeat(self, count: int) -> "Candidates":
        """A copy, with so many consecutive rows for each of these."""
        return self[np.arange(len(self)).repeat(count)]

    @staticmethod
    def join(parts: Iterable["Candidates"]) -> "Candidates":
        columns = zip(*((p.numbers, p.labels, p.task) for p in parts), strict=True)
        return Candidates(*(np.concatenate(column) for column in columns))


class Chords(NamedTuple):
    """Candidates once they lie in the region, before any is cut to its radius."""

    start: Array  # in the region's coordinates
    end: Array
    t: Array
    place: Array  # of the window: 0 keeps the start, and 1 the end
    direction: Array
    labels: IntArray
    task: IntArray
    radius: Array

    def take(self, rows: Rows) -> "Chords":
        return Chords._make(column[rows] for column in self)


class ChordGradients(NamedTuple):
    """Gradients at the first five fields of `Chords`, whether or not a boundary lets them move.

    The last two fields serve an ascent that treats the radius as a constraint.
    """

    start: Array
    end: Array
    t: Array
    place: Array
    direction: Array
    share: Array  # at the log of the share of the chord that is kept
    stretch: Array  # of the log of the chord's length, at both ends; it may be left empty


class CandidateLayout:
    """Translates between candidates, chords and geodesics, for one region and one list of tasks."""

    def __init__(self, region: Region, radii: Array, direction_size: int) -> None:
        self.region, self.radii = region, radii
        self.nested = not region._parts  # whether the tasks are ascending radii in one region
        self.least_fraction = 0.0  # how near an end t may be
        self.dim = n = len(region._extent)
        self.anchor, self.step = slice(0, n), slice(n, 2 * n)
        self.logit, self.shift = 2 * n, 2 * n + 1
        self.size = 2 * n + 2 + direction_size
        self.direction = slice(2 * n + 2, self.size)

    def sources(self, score: Array) -> IntArray:
        """For each task, the one with the best `score` among those whose geodesics it may take."""
        tasks = np.arange(len(score))
        if not self.nested:
            return tasks
        return np.maximum.accumulate(tasks * (score == np.maximum.accumulate(score)))

    def fractions(self, numbers: Array) -> Array:
        least = self.least_fraction
        return np.minimum(np.maximum(fraction(numbers[:, self.logit]), least), 1 - least)

    def reach(self, length: Array) -> Array:
        """For each `length`, the change in each coordinate that moves a point about so far."""
        return np.minimum(length[:, None] * self.region._per_distance, self.region._extent)

    def chords(
        self, candidates: Candidates, radius: Array | None = None
    ) -> tuple[Chords, Callable[[ChordGradients], Array]]:
        """The chords, and the pull-back of gradients at them to the numbers."""
        numbers, t = candidates.numbers, self.fractions(candidates.numbers)
        radius = self.radii[candidates.task] if radius is None else radius
        ends, to_anchor_and_step = self.region._linearised_chord(
            numbers[:, self.anchor], numbers[:, self.step], t, radius
        )
        wanted = t + numbers[:, self.shift]
        place = np.minimum(np.maximum(wanted, 0), 1)

        def pull_back(at: ChordGradients) -> Array:
            gradient, at_place = np.empty_like(numbers), at.place * (place == wanted)
            gradient[:, self.anchor], gradient[:, self.step], at_t = to_anchor_and_step(*at[:2])
            free = t == fraction(numbers[:, self.logit])
            gradient[:, self.logit] = (at.t + at_t + at_place) * t * (1 - t) * free
            gradient[:, self.shift], gradient[:, self.direction] = at_place, at.direction
            return gradient

        direction, labels, task = numbers[:, self.direction], candidates.labels, candidates.task
        return Chords(*ends, t, place, direction, labels, task, radius), pull_back

    def whole(self, chords: Chords) -> Geodesics:
        """The geodesics from end to end."""
        coordinates = np.concatenate([chords.start, chords.end])
        ends = self.region._point(coordinates, np.concatenate([chords.labels] * 2))
        return self.joining(chords, ends.reshape(2, -1, *ends.shape[1:]))

    def joining(self, chords: Chords, ends: Array, length: Array | None = None) -> Geodesics:
        space = self.region.space
        return Geodesics.joining(space, ends, chords.t, chords.direction, chords.task, length)

    def cut(self, chords: Chords, whole: Geodesics) -> Geodesics:
        """Each cut to its radius."""
        share = share_that_fits(whole, chords.radius)
        if not (long := share < 1).any():
            return whole
        x, y = whole.x.copy(), whole.y.copy()
        trimmed = self.region.space._geodesic(
            x[long], y[long], _window(chords.place, share)[:, long]
        )
        x[long], y[long] = self.region._snap(trimmed)
        return whole._replace(x=x, y=y, length=share * whole.length)

    def geodesics(self, candidates: Candidates, radius: Array | None = None) -> Geodesics:
        chords = self.chords(candidates, radius)[0]
        return self.cut(chords, self.whole(chords))

    def linearised(
        self, chords: Chords, slots: BoolArray, with_stretch: bool
    ) -> tuple[Geodesics, Array, Callable[[Array, Array, Array, Array], ChordGradients]]:
        """The cut geodesics, the chords' lengths, and the pull-back from x, y, t and direction."""
        region, space, count = self.region, self.region.space, len(chords.t)
        points, to_coordinates = region._linearised_in(
            np.concatenate(chords[:2]), np.tile(chords.labels, (2, 1)), np.tile(slots, (2, 1))
        )
        ends = points.reshape(2, count, *points.shape[1:])
        length, length_gradients = space._linearised_dist(ends[0], ends[1])
        whole = self.joining(chords, ends, length)
        share = share_that_fits(whole, chords.radius)
        # Where nothing is cut, the window is (0, 1), and a geodesic's ends are exact.
        twice = ends.repeat(2, axis=0).reshape(2, *points.shape)
        window = _window(chords.place, share).ravel()
        cut, to_ends = space._linearised_geodesic(twice[0], twice[1], window)
        x, y = region._snap(cut).reshape(ends.shape)

        def pull_back(at_x: Array, at_y: Array, at_t: Array, at_direction: Array) -> ChordGradients:
            at_start, at_end, at_window = to_ends(np.concatenate([at_x, at_y]))
            at_first, at_last = at_window.reshape(2, count)
            at_share = at_last - chords.place * (at_first + at_last)
            at_length = per_point(np.where(share < 1, -at_share * share / length, 0), x.ndim - 1)
            of_length = length_gradients()
            at_points = [
                both[:count] + both[count:] + at_length * at_this_end
                for both, at_this_end in zip((at_start, at_end), of_length, strict=True)
            ]
            at_start, at_end = to_coordinates(np.concatenate(at_points)).reshape(2, count, -1)
            at_place, stretch = (at_first + at_last) * (1 - share), np.empty((count, 0))
            if with_stretch:
                stretch = np.hstack(np.split(to_coordinates(np.concatenate(of_length)), 2))
            return ChordGradients(
                at_start,
                at_end,
                at_t,
                at_place,
                at_direction,
                at_share * share,
                stretch / length[:, None],
            )

        return whole._replace(x=x, y=y, length=share * length), length, pull_back

    def tighten(self, candidates: Candidates) -> tuple[Candidates, Array]:
        """About the same geodesics, with nothing sticking out to be cut or slid; their lengths."""
        chords = self.chords(candidates)[0]
        whole = self.whole(chords)
        share = share_that_fits(whole, chords.radius)
        window = _window(chords.place, share)[..., None]
        start, end = chords.start + window * (chords.end - chords.start)
        tight = self.from_ends(start, end, chords.t, chords.labels.copy(), chords.task.copy())
        norms = np.linalg.norm(chords.direction, axis=1, keepdims=True)
        tight.numbers[:, self.direction] = chords.direction / norms
        return tight, share * whole.length

    def extended(self, tight: Candidates, factor: float) -> Candidates:
        """The same geodesics, as windows of chords that are so much longer if there is room."""
        longer = tight.repeat(1)
        longer.numbers[:, self.step] *= factor
        old, new = self.chords(tight)[0], self.chords(longer)[0]
        before, after = (
            np.linalg.norm(a - b, axis=1) for a, b in zip(old[:2], new[:2], strict=True)
        )
        longer.numbers[:, self.shift] = before / np.maximum(before + after, 1e-300) - new.t
        return longer

    def from_ends(
        self, start: Array, end: Array, t: Array, labels: IntArray, task: IntArray
    ) -> Candidates:
        numbers = np.zeros((len(t), self.size))
        numbers[:, self.anchor] = start + t[:, None] * (end - start)
        numbers[:, self.step], numbers[:, self.logit] = end - start, logit_of(t)
        return Candidates(numbers, labels, task)


def share_that_fits(whole: Geodesics, radius: Array) -> Array:
    """Of each geodesic, with room for the rounding of its ends."""
    fits = np.maximum(radius * (1 - 1e-14) - 2 * whole.storage, 0)
    return np.divide(fits, whole.length, out=np.ones_like(fits), where=whole.length > fits)


def _window(place: Array, share: Array) -> Array:
    start = place * (1 - share)
    return np.array([start, np.minimum(start + share, 1)])
