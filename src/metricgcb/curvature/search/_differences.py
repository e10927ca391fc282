"""The gradient of the log of the measure, by one-sided differences that stay inside the region.

A step from coordinates u heads for a target q of the region, so it is feasible even in a corner,
and its slope is g·(q − u). The targets lie on the axes and at the origin, whose slope is taken from
the others. In a hull they are the data points, and g matters only up to a constant.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ._candidates import ChordGradients, Chords
from ._objective import Objective

_USUAL_SLOTS = 30  # that a step on a hull differences: its working set, and its share of pricing

# What a step moves: nothing; both ends; the end that is farther from t; or another field.
_NOTHING, _BOTH, _FAR, _T, _PLACE, _SHARE, _DIRECTION = range(7)


class Scales(NamedTuple):
    """For each chord, what sets the size of its steps."""

    whole: Array  # its length
    length: Array  # that of the geodesic that was cut from it
    travel: Array  # the distance over which the score changes as both ends move
    noise_share: Array
    error: Array


class Differences:
    def __init__(self, objective: Objective) -> None:
        self._objective, self._layout = objective, objective.layout
        self._region, dim = objective.layout.region, objective.layout.dim
        # A column for each possible step. The axis `dim` stands for the origin.
        counts = [1, dim + 1, dim + 1, 1, 1, 1, objective.measure.direction_size]
        self._kind = np.arange(len(counts)).repeat(counts)
        self._axis = np.concatenate([np.arange(count) for count in counts])
        axes = dim if self._region._data is None else min(dim, _USUAL_SLOTS)
        self.cost = len(self._kind) - 2 * (dim - axes) - 1  # geodesics, for a typical chord

    def __call__(
        self, chords: Chords, scales: Scales, slots: BoolArray, with_stretch: bool
    ) -> ChordGradients:
        """On a hull, it covers the weights in use and those that `slots` selects."""
        # The share of a length that best trades rounding for bias. The model of rounding allows
        # for the worst case, which is about a hundred times the usual.
        size = np.clip(np.sqrt(scales.noise_share / 100), 1e-8, 0.03)
        # The score has a kink where a chord is just as long as its radius: keep to one side of it.
        cut = scales.length < (1 - size) * scales.whole
        chords = chords._replace(radius=np.where(cut, chords.radius, np.inf))
        lever = scales.length
        if self._region._data is not None:  # a chord may be far longer than what is kept of it
            lever = np.minimum(scales.travel, scales.whole)
        far, near = size * np.array([scales.travel, lever]) / self._region.diameter
        inwards = np.where(np.array([chords.t, chords.place]) < 0.5, size, -size)
        in_t = inwards[0] * chords.t * (1 - chords.t)
        in_place = inwards[1] * scales.length / np.maximum(scales.whole, 1e-300)
        steps = [size, far, near, in_t, in_place, -size, size]
        step, axes = np.array(steps).T[:, self._kind], self._axes(chords, slots)
        taken = np.ones(step.shape, dtype=bool)
        taken[:, self._kind == _BOTH], taken[:, self._kind == _FAR] = axes
        taken[:, self._kind == _PLACE], taken[:, self._kind == _SHARE] = cut[:, None], with_stretch

        # After each step: the log of the value, and that of the chord's length.
        logs, reach = np.full((2, *step.shape), np.nan), np.zeros(step.shape)
        every = np.nonzero(taken)
        for part in self._objective.batches(len(every[0])):
            row, column = every[0][part], every[1][part]
            moved = chords.take(row)
            reach[row, column] = self._move(moved, column, step[row, column], scales.whole[row])
            whole = self._layout.whole(moved)
            at = self._layout.cut(moved, whole)
            value = self._objective.measure.read(at, scales.error[row]).log_value
            logs[:, row, column] = value, np.log(whole.length + 1e-300)
        with np.errstate(all="ignore"):
            slopes = (logs - logs[..., :1]) / step
        slopes[~np.isfinite(slopes)] = 0

        at_t, at_place, at_share = slopes[0][:, np.isin(self._kind, [_T, _PLACE, _SHARE])].T
        # A chord that is cut by less than a step was differenced whole.
        slopes[0] -= (at_share * (~cut & (scales.length < scales.whole)))[:, None] * slopes[1]
        at_ends, stretch = self._at_the_ends(chords, slopes, reach[:, self._kind == _FAR])
        if self._region._data is not None:
            # A weight that was not tried is to stay at 0, so it gets the least gradient of any.
            tried = np.where(chords.t[:, None] < 0.5, axes, axes[::-1])[..., :-1]
            least = np.where(tried, at_ends, np.inf).min(axis=(0, 2))
            at_ends = np.where(tried, at_ends, least[:, None])
        at_direction = slopes[0][:, self._kind == _DIRECTION]
        stretch = np.hstack(stretch)[:, : None if with_stretch else 0]
        at_start, at_end = at_ends
        return ChordGradients(at_start, at_end, at_t, at_place, at_direction, at_share, stretch)

    def _axes(self, chords: Chords, slots: BoolArray) -> BoolArray:
        """Which targets each chord steps towards, with both ends and with the far one."""
        count, dim = chords.start.shape
        if self._region._data is None:
            return np.ones((2, count, dim + 1), dtype=bool)
        near = slots | (np.where(chords.t[:, None] < 0.5, chords.start, chords.end) > 0)
        used = chords.start + chords.end > 0
        return np.pad([near, near | used], [(0, 0), (0, 0), (0, 1)])

    def _move(self, chords: Chords, column: IntArray, step: Array, length: Array) -> Array:
        """Take one step in each row, and return how far along its axis the target lies."""
        kind, axis, dim = self._kind[column], self._axis[column], self._layout.dim
        targets = np.zeros((len(step), dim))
        (rows,) = np.nonzero(((kind == _BOTH) | (kind == _FAR)) & (axis < dim))
        targets[rows, axis[rows]] = 2 * self._region._extent[axis[rows]]
        targets = self._region._clip(targets)
        for coordinates, is_far in (chords.start, chords.t >= 0.5), (chords.end, chords.t < 0.5):
            share = step * ((kind == _BOTH) | ((kind == _FAR) & is_far))
            coordinates += share[:, None] * (targets - coordinates)
        chords.t[kind == _T] += step[kind == _T]
        chords.place[kind == _PLACE] += step[kind == _PLACE]
        shortened = np.minimum(chords.radius, length) * np.exp(step)
        chords.radius[kind == _SHARE] = shortened[kind == _SHARE]
        chords.direction[kind == _DIRECTION, axis[kind == _DIRECTION]] += step[kind == _DIRECTION]
        return targets.max(axis=1)

    def _at_the_ends(self, chords: Chords, slopes: Array, reach: Array) -> Array:
        """For each function whose `slopes` are stacked, its gradients at both ends."""
        per_unit = np.divide(1, reach, out=np.zeros_like(reach), where=reach > 0)[:, :-1]
        both, far = (
            (towards[..., :-1] - towards[..., -1:]) * per_unit
            for towards in (slopes[..., self._kind == _BOTH], slopes[..., self._kind == _FAR])
        )
        near_first = np.stack([both - far, far], axis=1)
        return np.where(chords.t[:, None] < 0.5, near_first, near_first[:, ::-1])
