"""Scores mixtures together with their gradients, in the cheapest way that the map allows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, IntArray, per_point
from ...measure._measure import Geodesics, Readings
from ...measure._secants import Secants, step_for
from .._objective import Objective, OutOfBudget
from ._mixtures import Mixtures, as_candidates, by_ends

_MOST_TARGETS_TRIED = 128
_MOST_PRICED = 512  # data points at a time
_PRICINGS = 8  # what is left of the budget must pay for so many


class Slope(NamedTuple):
    """The gradients hold a number for each weight, and then one for t.

    The *chord* joins the two mixtures, and the geodesic is a share of it.
    """

    log_value: float
    noise_share: float
    chord: float  # its length
    gradient: Array  # of the log value, for a fixed share
    stretch: Array  # the gradient of the log of the chord's length
    power: float  # the derivative of the log value in the log of the share

    def only(self, entries: IntArray) -> "Slope":
        kept = np.append(entries, -1)
        return self._replace(gradient=self.gradient[kept], stretch=self.stretch[kept])


def slopes_for(objective: Objective, rng: np.random.Generator) -> "Slopes":
    measure = objective.measure
    if measure.map.differentiable:
        return ByChainRule(objective, rng, None)
    if measure.region.space._has_closed_forms() and measure.codomain._has_closed_forms():
        data = measure.region._data
        assert data is not None
        some = data[rng.permutation(len(data))[:_MOST_TARGETS_TRIED]]
        if secants := Secants.towards(measure, some, rng):
            return ByChainRule(objective, rng, secants)
    return ByDifferences(objective, rng)


class Slopes(ABC):
    waiting: int  # the most idle weights in an end whose gradients are worth having at every step

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._measure, self._rng = objective, objective.measure, rng
        self._region, self._space = objective.measure.region, objective.measure.region.space

    def __call__(self, batch: Sequence[Mixtures], to_beat: Array) -> list[Slope]:
        """Gradients mean something only where the log value is above `to_beat`."""
        readings, chords, (gradient, stretch, at_t, power) = self._read(batch, to_beat)
        self._objective.report()
        self._objective.after_scoring()
        cuts = np.cumsum([len(mixtures.weights) for mixtures in batch])[:-1]
        gradient, stretch, at_t, power = (
            np.nan_to_num(array, posinf=0, neginf=0) for array in (gradient, stretch, at_t, power)
        )
        columns = (
            readings.log_value,
            readings.noise_share,
            chords,
            map(np.append, np.split(gradient, cuts), at_t),
            (np.append(part, 0) for part in np.split(stretch, cuts)),
            power,
        )
        return [Slope(*row) for row in zip(*columns, strict=True)]

    def to_price(self) -> IntArray:
        """All data points, or as many as can be afforded."""
        count, each = self._region._label_choices, self.cost(2) - self.cost(0)
        affordable = max(self._objective.spare, 0) // (_PRICINGS * each) if each else count
        return self._rng.choice(count, min(count, affordable, _MOST_PRICED), replace=False)

    @abstractmethod
    def cost(self, entries: int) -> int:
        """The evaluations for one slope."""

    @abstractmethod
    def _read(
        self, batch: Sequence[Mixtures], to_beat: Array
    ) -> tuple[Readings, Array, tuple[Array, Array, Array, Array]]:
        """The chords' lengths; each entry's gradient and stretch; each row's for t, and power."""

    def _chords(
        self, batch: Sequence[Mixtures], points: Array, length: Array | None = None
    ) -> tuple[Geodesics, Array]:
        """With the share of each that fits its radius."""
        layout, ends = self._objective.layout, points.reshape(2, len(batch), *points.shape[1:])
        t, no_direction = np.array([m.t for m in batch]), np.empty((len(batch), 0))
        chords = Geodesics.joining(self._space, ends, t, no_direction, length)
        return chords, layout.share_that_fits(chords, np.array([m.radius(layout) for m in batch]))

    def _keep(self, batch: Sequence[Mixtures], readings: Readings, to_beat: Array) -> IntArray:
        """Keep the records, and return the rows that need gradients."""
        candidates = as_candidates(self._objective.layout, batch)
        self._objective.keep_records(candidates, readings, np.array([m.reach == 1 for m in batch]))
        rows = np.flatnonzero(readings.log_value > to_beat)
        if (
            sum(self.cost(len(batch[row].weights)) - 3 for row in rows.tolist())
            > self._objective.spare
        ):
            raise OutOfBudget
        return rows


class ByChainRule(Slopes):
    """f's own gradients, or `secants` for them, pulled back through the geometry."""

    waiting = 128  # they cost no evaluations, and BFGS then learns about them before they enter

    def __init__(
        self, objective: Objective, rng: np.random.Generator, secants: Secants | None
    ) -> None:
        super().__init__(objective, rng)
        self._secants = secants

    def cost(self, entries: int) -> int:
        return 3 + (self._secants.cost if self._secants else 0)

    def _read(
        self, batch: Sequence[Mixtures], to_beat: Array
    ) -> tuple[Readings, Array, tuple[Array, Array, Array, Array]]:
        weights, labels, *entries = by_ends(batch)
        points, to_weights = self._region._linearised_point(weights, labels)
        length, length_gradients = self._space._linearised_dist(*np.split(points, 2))
        chords, share = self._chords(batch, points, length)
        y, to_chord = self._space._linearised_geodesic(chords.x, chords.y, share)
        at = chords._replace(y=self._region._snap(y), length=share * length)

        def by_secants(readings: Readings, points: Array, at_values: Array) -> Array:
            assert self._secants is not None
            return self._secants.gradients(readings, points, at_values, wanted)

        spare = self._objective.spare - 3 * len(batch)
        readings, gradients = self._measure.linearised(
            at, spare, by_secants if self._secants else None
        )
        wanted = self._keep(batch, readings, to_beat)
        if not wanted.size:
            zero = np.zeros(len(entries[0]))
            return readings, length, (zero, zero, 0 * length, 0 * length)
        # A cotangent of 0 spares the work for its row.
        needed = np.isin(np.arange(len(batch)), wanted)
        mask = per_point(1.0 * needed, points.ndim - 1)
        with np.errstate(all="ignore"):
            per_length = per_point(np.where(needed, 1 / length, 0), points.ndim - 1)
            at_x, at_y, at_t = gradients()
            at_start, at_end, at_share = to_chord(at_y)
            gradient = to_weights(np.concatenate(mask * np.array([at_x + at_start, at_end])))
            stretch = to_weights(np.concatenate(per_length * np.array(length_gradients())))
        return readings, length, (gradient[*entries], stretch[*entries], at_t, at_share * share)


class ByDifferences(Slopes):
    """The whole measure, read again with a little more of each weight."""

    waiting = 6

    def cost(self, entries: int) -> int:
        return 3 * (entries + 3)

    def _read(
        self, batch: Sequence[Mixtures], to_beat: Array
    ) -> tuple[Readings, Array, tuple[Array, Array, Array, Array]]:
        weights, labels, places, columns = by_ends(batch)
        points, nudged = self._region._nudgeable_point(weights, labels)
        chords, share = self._chords(batch, points)
        y = self._measure.between(chords.x, chords.y, share)
        readings = self._measure.read(chords._replace(y=y, length=share * chords.length))
        wanted, step = self._keep(batch, readings, to_beat), step_for(readings.noise_share)

        def rise(rows: IntArray, moved: Geodesics, shares: Array) -> Array:
            there = self._read_part(moved, shares, readings.error[rows])
            return np.maximum(there.log_value - readings.log_value[rows], -1)

        gradient, stretch = np.zeros((2, len(places)))
        entries = np.flatnonzero(np.isin(places % len(batch), wanted))
        for first in range(0, len(entries), self._objective.chunk):
            part = entries[first : first + self._objective.chunk]
            ends, rows = np.divmod(places[part], len(batch))
            # A short chord turns quickly as an end moves.
            extra = step[rows] * np.sqrt(chords.length[rows] / self._region.diameter)
            moved = np.array([chords.x[rows], chords.y[rows]])
            moved[ends, np.arange(len(part))] = nudged(places[part], columns[part], extra)
            others = chords.take(rows)._replace(x=moved[0], y=moved[1])
            gradient[part] = rise(rows, others, share[rows]) / extra
            stretch[part] = np.log(self._space._dist(*moved) / others.length) / extra

        at_t, power = np.zeros((2, len(batch)))
        if wanted.size:
            same, small = chords.take(wanted), step[wanted]
            inwards = small * np.where(same.t < 0.5, 1, -1)
            at_t[wanted] = rise(wanted, same._replace(t=same.t + inwards), share[wanted]) / inwards
            power[wanted] = rise(wanted, same, share[wanted] * np.exp(-small)) / -small
        return readings, chords.length, (gradient, stretch, at_t, power)

    def _read_part(self, chords: Geodesics, share: Array, error: Array) -> Readings:
        """As `Measure.read` on a share of each chord, which is factorised only once."""
        y, z = self._measure.between(chords.x, chords.y, np.array([share, share * chords.t]))
        points = np.concatenate([chords.x, y, z])
        images = self._measure.images(points, np.empty((len(points), 0)))
        at = chords._replace(y=y)
        return self._measure.compare(at, images.reshape(3, -1, *images.shape[1:]), error)
