"""Where to look next: at random, along the line of a good geodesic, or beside it."""

import numpy as np

from ..._arrays import Array, IntArray
from ._candidates import CandidateLayout, Candidates, fraction, logit_of

_OVERSIZE = 1.3  # of a random step, whose length the region knows only roughly
_SHORTER = 0.25  # the share of geodesics that are drawn shorter than their radius
_RAYS, _RAY_FRACTION = 0.5, 0.02  # on a hull: the share of geodesics that are rays, and their t
_GENTLEST = 1e-2  # of a perturbation, in lengths of the geodesic


class Proposals:
    def __init__(self, layout: CandidateLayout, rng: np.random.Generator) -> None:
        self._layout, self._region, self._rng = layout, layout.region, rng
        self._next_axis = np.zeros(len(layout.radii), dtype=np.intp)

    def fresh(self, task: IntArray, radius: Array | None = None) -> Candidates:
        """One random geodesic for each entry of `task`, about as long as its radius or less."""
        layout, region, rng, count = self._layout, self._region, self._rng, len(task)
        start, end = region._draw(rng, 2 * count).reshape(2, count, -1)
        chord, numbers = end - start, np.zeros((count, layout.size))
        # Most are anchored on a drawn point, which may be on the boundary; the rest on a chord.
        along = rng.random(count) * (rng.random(count) < 0.3)
        numbers[:, layout.anchor] = start + along[:, None] * chord
        wanted = (layout.radii[task] if radius is None else radius) * self._sizes(count, _OVERSIZE)
        length = region._length(chord)
        stretch = np.divide(wanted, length, out=np.ones(count), where=length > 0)
        numbers[:, layout.step] = chord * stretch[:, None]
        numbers[:, layout.logit] = self._logits(count, near_ends=0.2)
        numbers[:, layout.shift] = rng.choice([0, 0, 0, 0, -1, 1], count)
        numbers[:, layout.direction] = rng.normal(size=numbers[:, layout.direction].shape)
        drawn = Candidates(numbers, region._labels_in(task, rng), task)
        if region._data is not None:
            rays = rng.random(count) < _RAYS
            drawn[rays] = self._rays(drawn[rays], len(region._data))
        return drawn

    def _rays(self, drawn: Candidates, data: int) -> Candidates:
        """From one data point towards another, and measured near the first.

        Curvature tends to grow towards the edge of the data, and such a ray shows it at once.
        """
        layout, rng, count = self._layout, self._rng, len(drawn)
        first = rng.integers(data, size=count)
        second = (first + rng.integers(1, data, count)) % data
        start, end, labels = self._region._between_data(first, second, rng)
        rays = layout.from_ends(start, end, np.full(count, _RAY_FRACTION), labels, drawn.task)
        rays.numbers[:, layout.shift] = -_RAY_FRACTION
        rays.numbers[:, layout.direction] = drawn.numbers[:, layout.direction]
        return rays

    def along_the_axes(self, task: IntArray) -> Candidates:
        """Random geodesics on lines through the centre, each along its task's next axis.

        A kink in one coordinate of many lies beyond the reach of nearly every random direction.
        """
        layout, rng, drawn = self._layout, self._rng, self.fresh(task)
        order, turn = np.argsort(task, kind="stable"), np.empty_like(task)
        turn[order] = np.arange(len(task)) - np.searchsorted(task[order], task[order])
        axis = (self._next_axis[task] + turn) % layout.dim
        np.add.at(self._next_axis, task, 1)
        across = np.zeros((len(task), layout.dim))
        across[np.arange(len(task)), axis] = self._region._extent[axis]
        drawn.numbers[:, layout.anchor] = rng.uniform(-1, 1, (len(task), 1)) * across
        drawn.numbers[:, layout.step], drawn.numbers[:, layout.logit] = 2 * across, 0
        return drawn

    def diameters(self, task: IntArray) -> Candidates:
        """A random diameter of a ball for each entry of `task`, with t = 1/2."""
        layout, rng, count = self._layout, self._rng, len(task)
        rim = rng.normal(size=(count, layout.dim))
        rim *= (self._region.diameter / 2 / self._region._length(rim))[:, None]
        labels = self._region._labels_in(task, rng)
        return layout.from_ends(-rim, rim, np.full(count, 0.5), labels, task)

    def along(self, sources: Candidates, task: IntArray, count: int) -> Candidates:
        """For each source, `count` geodesics on the same line, within the radius of its `task`.

        Each has a length, a fraction t, and a *pivot*: a point of the source that it keeps at some
        fraction of its own. The likeliest come first.
        """
        layout, rng = self._layout, self._rng
        tight, length = layout.tighten(sources)
        new, rows = tight.repeat(count), count * len(sources)
        new.task[:] = task.repeat(count)
        t = fraction(new.numbers[:, layout.logit])
        near_end, recipe = np.round(t), np.arange(rows) % count
        longest = layout.radii[new.task] / np.maximum(length.repeat(count), 1e-300)
        scale = longest * np.where(recipe < 4, 1, self._sizes(rows, 1))
        recipe = np.where(recipe < 4, recipe, rng.integers(2, 8, rows))
        # 0 scales about the anchor, and 1 about the nearer end. 2 keeps both of those points.
        new_t = np.where(recipe == 2, near_end + (t - near_end) / scale, t)
        # 3 is centred on the anchor. The rest have any t: 4 at the anchor, 5 with the nearer end
        # kept, and 6 and 7 elsewhere along the source.
        new_t[recipe == 3] = 0.5
        # At a jump or a singular point, the supremum is neared by halving t again and again.
        nearer = near_end + (t - near_end) * rng.uniform(0.1, 0.9, rows) / scale
        any_t = np.where(
            rng.random(rows) < 0.5, nearer, fraction(self._logits(rows, near_ends=0.5))
        )
        new_t = np.where(recipe > 3, any_t, new_t)
        new_t = np.clip(new_t, 1e-13, 1 - 1e-13)
        elsewhere = (rng.random(rows) - t) * np.where(recipe == 7, _GENTLEST ** rng.random(rows), 1)
        by_the_end = near_end - t + scale * (new_t - near_end)
        move = np.select([(recipe == 1) | (recipe == 5), recipe > 5], [by_the_end, elsewhere])

        new.numbers[:, layout.anchor] += move[:, None] * new.numbers[:, layout.step]
        new.numbers[:, layout.step] *= scale[:, None]
        new.numbers[:, layout.logit] = logit_of(new_t)
        return new

    def beside(self, parents: Candidates, count: int) -> Candidates:
        """`count` variants of each parent, each of which goes part of the way to a random one."""
        layout, rng = self._layout, self._rng
        new = layout.tighten(parents)[0].repeat(count)
        rows, other = len(new), self.fresh(new.task)
        anchor, step = new.numbers[:, layout.anchor], new.numbers[:, layout.step]
        # The anchor, the step or both move, in all coordinates or in a few. A few move all the
        # way, for maxima at different corners.
        few = rng.random((rows, layout.dim)) < 0.5 / layout.dim
        few[np.arange(rows), rng.integers(layout.dim, size=rows)] = True
        sparse, kind = rng.random((rows, 1)) < 0.3, rng.integers(3, size=(rows, 1))
        push, turn = np.where(sparse, few, _GENTLEST ** rng.random((2, rows, 1)))
        # A push may be as short as a hundredth of the geodesic, or as long as the region.
        push *= (layout.radii[new.task, None] / self._region.diameter) ** (
            rng.random((rows, 1)) * ~sparse
        )
        anchor += (kind != 0) * push * (other.numbers[:, layout.anchor] - anchor)
        size = self._region._length(step)
        step += (kind != 1) * turn * (other.numbers[:, layout.step] - step)
        step *= (1.02 * size / np.maximum(self._region._length(step), 1e-300))[:, None]
        new.numbers[:, layout.direction] += turn[:, :1] * other.numbers[:, layout.direction]
        centred = rng.random(rows) < 0.5
        new.numbers[centred, layout.logit] = self._logits(rows, near_ends=0.2)[centred]
        return new

    def _sizes(self, count: int, full: float) -> Array:
        """Lengths over radii. On a map that saturates, the worst geodesic is not the longest."""
        return np.where(self._rng.random(count) < _SHORTER, self._rng.uniform(0.1, 1, count), full)

    def _logits(self, count: int, near_ends: float) -> Array:
        wide = self._rng.random(count) < near_ends
        return self._rng.normal(size=count) * np.where(wide, 5.0, 0.7)
