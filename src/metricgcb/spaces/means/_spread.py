"""The weights, the function that a mean minimises, and a first guess."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, real_array
from .._numerics import BLOCK_FLOATS, length

if TYPE_CHECKING:
    from .._base import GeodesicSpace


def normalised_weights(weights: ArrayLike | None, count: int) -> Array:
    values = np.ones(count) if weights is None else real_array(weights, "weights")
    if values.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of the {count} points, but has shape "
            f"{values.shape}."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        i = int(bad.argmax())
        raise ValueError(f"weights must be finite and at least 0, but weights[{i}] is {values[i]}.")
    if not values.any():
        raise ValueError("weights are all 0. At least one must be positive.")
    values = values / values.max()
    return values / values.sum()


def spread_about(space: GeodesicSpace, centers: Array, points: Array, weights: Array) -> Array:
    """The root mean square distance from each of a batch of centres to the points."""
    block = max(BLOCK_FLOATS // points.size, 1)
    spreads = [
        length(space._dist(centers[first : first + block, None], points) * np.sqrt(weights))
        for first in range(0, len(centers), block)
    ]
    return np.concatenate(spreads)


def merged(space: GeodesicSpace, points: Array, weights: Array) -> Array:
    """One point from many, by geodesics between pairs. It is the mean where the space is flat."""
    while (count := len(points)) > 1:
        pairs, kept = count // 2, count - count // 2
        total = weights[:pairs] + weights[kept:]
        middles = space._geodesic(points[:pairs], points[kept:], weights[kept:] / total)
        points = np.concatenate([middles, points[pairs:kept]])
        weights = np.concatenate([total, weights[pairs:kept]])
    return points[0]
