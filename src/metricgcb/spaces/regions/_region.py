"""What every region offers: a bounded convex set, and coordinates that cover it."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, IntArray, Seed, generator, whole_number
from ...storage._format import Arguments, StoredLazily
from .._interface import ChordPullBack, PullBack, RegionInterface
from .._numerics import dot

if TYPE_CHECKING:
    from .._base import GeodesicSpace


class Region(RegionInterface, StoredLazily):
    """A bounded, geodesically convex part of a space, over which a supremum is taken.

    Make one with :meth:`GeodesicSpace.ball`, :meth:`GeodesicSpace.box` or
    :meth:`GeodesicSpace.hull`. The class is public for type annotations, not for subclassing.

    Attributes
    ----------
    space : GeodesicSpace
        The space that the region lies in.
    """

    space: GeodesicSpace

    @property
    @abstractmethod
    def diameter(self) -> float:
        """The greatest distance between two of its points, or a bound where that is intractable."""

    @abstractmethod
    def contains(self, x: ArrayLike) -> BoolArray:
        """Return one bool for each point: whether it lies in the region, up to rounding.

        Raises
        ------
        NotImplementedError
            For a hull in a curved space, where no finite test decides this.
        """

    def sample(self, count: int, rng: Seed = None) -> Array:
        """Return `count` random points, spread over the inside and the boundary (not uniformly)."""
        count, rng = whole_number(count, "count"), generator(rng)
        return self._point(self._draw(rng, count), self._draw_labels(rng, count))

    def _formula(self) -> tuple[str, Arguments]:
        return self._stored_as.rpartition(".")[2], self._arguments()

    def _draw_labels(self, rng: np.random.Generator, count: int) -> IntArray:
        return np.empty((count, 0), dtype=np.intp)

    def _labels_in(self, parts: IntArray, rng: np.random.Generator) -> IntArray:
        return self._draw_labels(rng, len(parts))

    def _sample_in(self, parts: IntArray, rng: np.random.Generator) -> Array:
        return self._point(self._draw(rng, len(parts)), self._labels_in(parts, rng))

    def _clip(self, u: Array) -> Array:
        return self._linearised_clip(u)[0]

    def _point(self, u: Array, labels: IntArray) -> Array:
        return self._linearised_point(u, labels)[0]

    def _linearised_chord(
        self, anchor: Array, step: Array, t: Array, length: Array
    ) -> tuple[tuple[Array, Array], ChordPullBack]:
        # A chord that sticks out slides back in, which unlike clipping keeps its length.
        step, to_step = self._linearised_limit(step, length)
        first, to_first = self._linearised_clip(anchor - t[:, None] * step)
        end, to_end = self._linearised_clip(first + step)
        start, to_start = self._linearised_clip(end - step)

        def pull_back(at_start: Array, at_end: Array) -> tuple[Array, Array, Array]:
            at_start = to_start(at_start)
            at_end = to_end(at_end + at_start)
            at_anchor = to_first(at_end)
            at_step = at_end - at_start - t[:, None] * at_anchor
            return at_anchor, to_step(at_step), -dot(at_anchor, step)

        return (start, end), pull_back

    def _linearised_limit(self, step: Array, length: Array) -> tuple[Array, PullBack]:
        """`step`, cut down to what a segment of `length` can need, and its pull-back."""
        return step, lambda cotangent: cotangent

    def _snap(self, x: Array) -> Array:
        return x

    def _rules_out(self, x: Array) -> BoolArray:
        return ~self.contains(x)

    def _not_ruled_out(self, x: ArrayLike) -> BoolArray:
        """`contains`, for a region whose own `_rules_out` is exact."""
        points = self.space._shaped(x, "x")
        inside = np.array(self.space._contains(points))
        if inside.any():
            inside[inside] = ~self._rules_out(points[inside])
        return inside[()]


def require_region(value: object, name: str) -> None:
    if not isinstance(value, Region):
        raise TypeError(
            f"{name} must be a bounded region, but got {value!r}. Make one with "
            "space.ball(center, radius), space.box(lower, upper) or space.hull(points)."
        )
