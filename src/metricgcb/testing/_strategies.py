"""Hypothesis strategies."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from .._arrays import Array, positive_number, whole_number
from ..spaces import GeodesicSpace, Region

_MOST_COORDINATES_TO_SHRINK = 64


def points(
    where: Region | GeodesicSpace, count: int | None = None, *, radius: float | None = None
) -> st.SearchStrategy[Array]:
    """Return a strategy for points of a region or of a built-in space.

    It reaches the centre, the boundary and the corners, and shrinks towards the centre of a ball or
    a box.

    Parameters
    ----------
    where : Region or GeodesicSpace
        A space stands for a ball around its usual origin: 0, the identity matrix, the first pole
        of a sphere. For a space of your own, pass a region.
    count : int, optional
        Draw this many points at once, stacked along the first axis. By default, one point with no
        batch axis.
    radius : float, optional
        The radius of that ball. By default 3, or less where such a ball would not be convex.

    Examples
    --------
    >>> from hypothesis import given
    >>> from metricgcb import SPD, testing
    >>> @given(testing.points(SPD(2)), testing.points(SPD(2)))
    ... def test_scaling_is_an_isometry(x, y):
    ...     assert abs(SPD(2).dist(5 * x, 5 * y) - SPD(2).dist(x, y)) < 1e-9
    >>> test_scaling_is_an_isometry()
    """
    region = as_region(where, radius)
    if count is None:
        return _point(region)
    size = whole_number(count, "count")
    return st.lists(_point(region), min_size=size, max_size=size).map(np.array)


def fractions() -> st.SearchStrategy[float]:
    """Return a strategy for the `t` of a geodesic: from 0 to 1, often at or near an end."""
    tiny = st.integers(1, 15).map(lambda digits: 10.0**-digits)
    return st.one_of(st.floats(0, 1, allow_subnormal=False), tiny, tiny.map(lambda t: 1 - t))


def as_region(where: Region | GeodesicSpace, radius: float | None = None) -> Region:
    if isinstance(where, Region):
        if radius is not None:
            raise ValueError("radius applies to a space. A region has its own size.")
        return where
    if not isinstance(where, GeodesicSpace):
        raise TypeError(f"Expected a region or a space, but got {where!r}.")
    return where._usual_region(None if radius is None else positive_number(radius, "radius"))


@st.composite
def _point(draw: st.DrawFn, region: Region) -> Array:
    rng, size = np.random.default_rng(draw(st.integers(0, 2**32 - 1))), len(region._extent)
    u = region._draw(rng, 1)
    if size <= _MOST_COORDINATES_TO_SHRINK:
        # Hypothesis favours special numbers, and the region's own sampler general position.
        share = draw(arrays(np.float64, (1, size), elements=st.floats(-1, 1, width=32)))
        u = u if draw(st.booleans()) else region._clip(share * region._extent)
    return region._point(u, region._draw_labels(rng, 1))[0]
