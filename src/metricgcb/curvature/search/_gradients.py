"""Scores together with their gradients: by the chain rule from f's own, or else by differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray
from ...spaces._numerics import dot
from ..measure._measure import Readings
from ._candidates import Candidates, ChordGradients, Chords
from ._differences import Differences, Scales
from ._objective import Objective

_TRAVEL_GAIN = 0.5  # in a score


class Scored(NamedTuple):
    score: Array
    chords: Chords
    length: Array  # of each chord, before it was cut
    share: Array  # of it that was kept
    # Of the log of the value, at the rows that a mask selects; 0 at the others.
    gradients: Callable[[BoolArray], ChordGradients]
    to_numbers: Callable[[ChordGradients], Array]


class Gradients:
    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._differences = objective, Differences(objective)
        self._rng = rng
        self._measure, self._layout = objective.measure, objective.layout

    @property
    def cost(self) -> int:
        """About how many geodesics a score with its gradient takes."""
        return 1 if self._measure.differentiable else self._differences.cost

    def __call__(
        self,
        candidates: Candidates,
        radius: Array | None = None,
        travel: Array | None = None,
        slots: BoolArray | None = None,
        with_stretch: bool = False,
    ) -> Scored:
        """Each row may have a `radius` of its own, and a `travel` as in `travel_for`.

        On a hull, the gradient covers the weights in use and those that `slots` selects.
        """
        chords, to_numbers = self._layout.chords(candidates, radius)
        count = len(candidates)
        slots = np.zeros(chords.start.shape, dtype=bool) if slots is None else slots
        score, whole, length, noise_share, error = np.empty((5, count))
        shapes = [column.shape for column in chords[:5]]
        shapes += [(count,), (count, 2 * self._layout.dim * with_stretch)]
        found = ChordGradients(*map(np.zeros, shapes))
        for rows in self._objective.batches(count):
            gradients_here = [array[rows] for array in found]
            readings, whole[rows] = self._read(
                chords.take(rows), gradients_here, slots[rows], with_stretch
            )
            score[rows] = self._objective.note(candidates[rows], readings)
            length[rows], error[rows] = readings.at.length, readings.error
            noise_share[rows] = readings.noise_share
        share = np.divide(length, whole, out=np.ones(count), where=length > 0)

        def gradients(wanted: BoolArray) -> ChordGradients:
            wanted = wanted & (score > -np.inf)
            with np.errstate(over="ignore", invalid="ignore"):
                broken = ~(np.abs(np.column_stack(found)).max(axis=1) < 1e100)
            for array in found:
                array[broken | ~wanted] = 0
            if self._measure.differentiable:
                # f's own gradient is NaN at a repeated eigenvalue, for one.
                wanted &= broken
                wanted &= 4 * self._differences.cost * wanted.sum() < self._objective.left
            if wanted.any():
                far = length if travel is None else np.maximum(travel, length)
                scales = Scales(*np.array([whole, length, far, noise_share, error])[:, wanted])
                differences = self._differences(
                    chords.take(wanted), scales, slots[wanted], with_stretch
                )
                for array, values in zip(found, differences, strict=True):
                    array[wanted] = values
            return found

        return Scored(score, chords, whole, share, gradients, to_numbers)

    def some_slots(self, rows: int, count: int) -> BoolArray:
        """For each row, so many of a hull's slots at random, or all if they cost no more."""
        if self._measure.differentiable or self._layout.region._data is None or not count:
            return np.full((rows, self._layout.dim), count > 0)
        return np.argsort(self._rng.random((rows, self._layout.dim))) < count

    def _read(
        self, chords: Chords, gradients: list[Array], slots: BoolArray, with_stretch: bool
    ) -> tuple[Readings, Array]:
        """The readings and the chords' lengths. If f has `gradients` of its own, fill them in."""
        if not self._measure.differentiable:
            whole = self._layout.whole(chords)
            return self._measure.read(self._layout.cut(chords, whole)), whole.length
        at, length, pull_back = self._layout.linearised(chords, slots, with_stretch)
        readings, at_the_geodesics = self._measure.linearised(at)
        with np.errstate(all="ignore"):
            for array, values in zip(gradients, pull_back(*at_the_geodesics()), strict=True):
                array[:] = values
        return readings, length


def travel_for(gradient: Array, length: Array) -> Array:
    """How far each chord can move before its score changes much, from a `gradient` per `length`.

    Where f is smooth, a short geodesic must travel many times its length.
    """
    return length * _TRAVEL_GAIN / (np.sqrt(dot(gradient, gradient)) + 1e-12)
