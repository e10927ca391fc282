"""Looks for discontinuities of a map on short windows of geodesics.

Four points in golden section make two overlapping triples. The zoom keeps the triple whose middle
image deviates more, and adds one point to it. At each such level the deviation of a smooth map
falls by 2.6 and that of a kink by 1.6, but that of a jump stays. Rounding is made of jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array, BoolArray, IntArray
from ..._deadline import OutOfTime
from ...spaces import GeodesicSpace

SHRINK = (1 + 5**0.5) / 2  # of a window, at each level
START_COST = 4  # evaluations; each further level takes one
_SECTION = np.array([0, SHRINK**-2, SHRINK**-1, 1])
_SPAN, _FALL = 6, 10.0  # over so many levels, a continuous map's deviation falls by more than this
_STEADY = 0.3  # and a jump keeps more than this share
_QUIET_LEVELS = 3  # in a row, below the model's rounding; noise dips under it for one or two
CLEAN_COST = START_COST + _QUIET_LEVELS  # of a window in which f is straight
_MOST_LEVELS = 90  # from 1 to below the resolution of float64
_RESOLUTION = 100  # a jump is one, and no cluster, once it lies so many widths from the edges
_RIVAL = 1 / 30  # of the roughness: a discarded triple that deviates so much may hold another jump


class Windows(NamedTuple):
    """Each is a range of fractions on a geodesic of its own."""

    low: Array
    high: Array
    grain: Array  # the fraction by which rounding moves a point
    finest: Array  # a deviation that stays down to this width is a jump
    slight: Array  # a deviation too small to matter


class Roughness(NamedTuple):
    """What the zoom found in one window."""

    size: float  # the most that discontinuities can add to a deviation here
    model: float  # the part of that which storing the points and their images explains
    double: float  # the same, for images in float64
    seen: bool  # otherwise `size` is only where the zoom stopped
    resolved: bool  # whether the zoom ended by itself
    still: BoolArray  # the entries of f that did not move at all
    at: tuple[float, float]  # where the zoom ended
    rival: tuple[float, float] | None  # the nearest range that may hold another jump


def zoom(
    images_at: Callable[[IntArray, Array], Array],
    codomain: GeodesicSpace,
    coarseness: float,
    windows: Windows,
    evaluations: int,
    at_low: Array | None = None,
) -> list[Roughness]:
    """`images_at(rows, fractions)` calls f. `at_low` holds the first images, if they are known.

    `evaluations` must pay for the start of every window.
    """
    count, known = len(windows.low), int(at_low is not None)
    rows = np.arange(count)
    s = windows.low + _SECTION[:, None] * (windows.high - windows.low)
    images = images_at(np.tile(rows, START_COST - known), s[known:].ravel())
    evaluations -= len(images)
    if at_low is not None:
        images = np.concatenate([at_low, images])
    images = images.reshape(START_COST, count, *images.shape[1:])
    still = (images == images[0]).all(axis=0)
    speed = codomain._dist(images[0], images[3]) / (s[3] - s[0])
    stored = codomain._noise(images[[0, 3]]).max(axis=0)
    model, double = np.outer([coarseness, 1], stored) + speed * windows.grain
    model = np.maximum(model, windows.slight)
    floor = np.maximum(4 * windows.grain, 64 * EPS * windows.high)

    # At each level: the deviation kept, the one discarded, and the latter's range.
    history = np.zeros((4, _MOST_LEVELS, count))
    depths, ends = np.zeros(count, dtype=np.intp), np.zeros((2, count))
    for depth in range(_MOST_LEVELS):
        straight = codomain._geodesic(images[:2], images[2:], (s[1:3] - s[:2]) / (s[2:] - s[:2]))
        first, second = np.fmax(codomain._dist(images[1:3], straight), 0)
        right = second > first
        history[:, depth, rows] = np.where(
            right, [second, first, s[0], s[2]], [first, second, s[1], s[3]]
        )
        depths[rows], ends[:, rows] = depth + 1, np.where(right, s[1::2], s[::2])

        kept, width = history[0, : depth + 1][-_SPAN - 2 :, rows], (s[3] - s[0]) / SHRINK
        done = width <= floor[rows]
        if len(kept) >= _QUIET_LEVELS:
            done |= kept[-_QUIET_LEVELS:].max(axis=0) <= model[rows]
        if len(kept) == _SPAN + 2:
            steady = kept[-2:].max(axis=0) > _STEADY * kept[:2].max(axis=0)
            room = np.minimum(s[0] - windows.low[rows], windows.high[rows] - s[3])
            done |= steady & (width <= np.minimum(windows.finest[rows], room / _RESOLUTION))
        if done.any():
            rows, right, s, images = rows[~done], right[~done], s[:, ~done], images[:, ~done]
        evaluations -= len(rows)
        if not rows.size or evaluations < 0:
            break

        low, high = ends[:, rows]
        new = low + np.where(right, _SECTION[2], _SECTION[1]) * (high - low)
        order = np.where(right, [[1], [2], [4], [3]], [[0], [4], [1], [2]]), np.arange(len(rows))
        s = np.concatenate([s, [new]])[order]
        try:
            images = np.concatenate([images, [images_at(rows, new)]])[order]
        except OutOfTime:
            break

    found = []
    for i, (low, high) in enumerate(ends.T):
        size, seen, rival = _summary(history[:, : depths[i], i], model[i], low, high)
        resolved = i not in rows or depths[i] == _MOST_LEVELS
        found.append(
            Roughness(size, model[i], double[i], seen, resolved, still[i], (low, high), rival)
        )
    return found


def _summary(
    history: Array, model: float, low: float, high: float
) -> tuple[float, bool, tuple[float, float] | None]:
    """A window's `size`, `seen` and `rival`."""
    kept, discarded, starts, stops = history
    # Many coordinates that each jump add up, so the size is taken where, going back from the finest
    # level, the deviation starts to grow as that of a continuous map does.
    largest = np.maximum.accumulate(np.maximum(kept[::-1], model))
    here = np.arange(1, len(kept) - 2)
    there = np.minimum(here + _SPAN, len(kept) - 1)
    grows = here[largest[there] > largest[here] * _FALL ** ((there - here) / _SPAN)]
    knee = grows[0] if grows.size else len(kept) - 1
    size = float(largest[knee])
    rivals = np.flatnonzero((discarded >= _RIVAL * size) & ((stops <= low) | (starts >= high)))
    rival = (starts[rivals[-1]], stops[rivals[-1]]) if rivals.size else None
    return size, bool(knee > 2), rival
