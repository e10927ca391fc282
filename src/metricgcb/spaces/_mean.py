"""The Fréchet mean: the point with the least weighted sum of squared distances to the data.

Here the weights are positive and sum to 1.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import EPS, Array, real_array
from .._deadline import check_time
from ._numerics import BLOCK_FLOATS, length

if TYPE_CHECKING:
    from ._base import GeodesicSpace

TangentMap = Callable[[Array, Array], Array]

_MOST_STEPS = 500  # ten to forty are usual
_PATIENCE = 8  # steps without a new least gradient, after which rounding is taken to have won
_FINEST_SHARE = 2.0**-8  # the bias of a contraction falls with its square, and the cost doubles
_TOLERANCE = 1e-6  # without a logarithm, as a share of the data's spread
_TARGETS = 16
_MOST_SWEEPS = 200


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


def retrace_geodesics(
    space: GeodesicSpace, exp: TangentMap, log: TangentMap, points: Array
) -> bool:
    """Whether a user's methods of these names are the maps, with the base point first."""
    x, y = points[:-1][:_TARGETS], points[1:][:_TARGETS]
    try:
        with np.errstate(all="ignore"):
            reached = exp(x, log(x, y) / 4)
    except Exception:  # they may be anything, such as a logger
        return False
    if not space._contains(reached).all():
        return False
    miss = space._dist(reached, space._geodesic(x, y, np.array(0.25)))
    return bool(miss.max() <= 1e-4 * space._dist(x, y).max() + 8 * space._noise(x).max())


def by_logarithms(
    space: GeodesicSpace,
    exp: TangentMap,
    log: TangentMap,
    points: Array,
    weights: Array,
    start: Array | None = None,
) -> Array:
    """Follow the mean logarithm until it vanishes, with step sizes from secants.

    The usual step of 1 diverges on data that is spread widely in negative curvature.
    """

    def spread_at(center: Array) -> float:
        return float(spread_about(space, center[None], points, weights)[0])

    def pull_at(center: Array) -> Array:
        return np.tensordot(weights, log(center, points), axes=1)

    def norms(center: Array, *vectors: Array) -> Array:
        ends, found = exp(center, np.array(vectors)), np.full(len(vectors), np.inf)
        inside = space._contains(ends)
        found[inside] = space._dist(center, ends[inside])
        return found

    best = center = merged(space, points, weights) if start is None else start
    pull, spread = pull_at(center), spread_at(center)
    noise = float(weights @ space._noise(points)) + 4 * EPS * spread
    least, rate, idle = float(norms(center, pull)[0]), 1.0, 0
    for _ in range(_MOST_STEPS):
        check_time()
        if least <= EPS * spread or (idle >= _PATIENCE and least <= 64 * noise):
            return best
        moved = exp(center, rate * pull)
        if not (space._contains(moved) and (reached := spread_at(moved)) <= spread + 4 * noise):
            rate, idle = rate / 2, idle + 1
            continue
        before, pull = -log(moved, center) / rate, pull_at(moved)
        # Halved, since the difference may be longer than any geodesic of the data.
        size, old, change = norms(moved, pull / 2, before / 2, (before - pull) / 2) * 2
        if size >= least and least <= noise:
            return best
        best, least, idle = (moved, size, 0) if size < least else (best, least, idle + 1)
        center, spread = moved, reached
        measured = min(old, change) > 0 and old + change < np.inf
        rate = min(rate * old / change, 4 * rate, 16) if measured else 1.0
    warnings.warn(
        f"The mean in {space!r} did not settle: the mean logarithm at the result still has length "
        f"{least:.3g}. The points may be too far apart to have one mean.",
        RuntimeWarning,
        stacklevel=2,
    )
    return best


def by_geodesics(space: GeodesicSpace, points: Array, weights: Array) -> Array:
    """From the metric and geodesics alone."""
    center = merged(space, points, weights)
    spread = float(spread_about(space, center[None], points, weights)[0])
    tolerance = max(_TOLERANCE * spread, float(space._noise(center)))
    if len(points) == 2 or spread <= tolerance:
        return center
    return _descend(space, _contract(space, center, points, weights, tolerance), points, weights)


def _contract(
    space: GeodesicSpace, center: Array, points: Array, weights: Array, tolerance: float
) -> Array:
    """Draw the data towards the centre until they lie where the space is nearly flat, and merge.

    On a manifold that is a step along the mean logarithm, as long as the share that is left.
    """
    share = 0.5
    while share >= _FINEST_SHARE:
        before = center
        for _ in range(round(2 / share)):
            check_time()
            center = merged(space, space._geodesic(center, points, np.array(share)), weights)
        if space._dist(before, center) <= tolerance:
            break
        share /= 2
    return center


def _descend(space: GeodesicSpace, center: Array, points: Array, weights: Array) -> Array:
    """Step towards the data and their mixtures while that helps, as it does off manifolds."""
    rng, ladder = np.random.default_rng(0), np.array([[4], [1], [1 / 4]])
    spread = spread_about(space, center[None], points, weights)[0]
    rounding, share = 4 * EPS * spread, 1 / 16
    for _ in range(_MOST_SWEEPS):
        check_time()
        first, second = points[rng.choice(len(points), (2, _TARGETS), p=weights)]
        targets = space._geodesic(first, second, np.maximum(rng.uniform(-1, 1, _TARGETS), 0))
        tried = space._geodesic(center, targets, share * ladder).reshape(-1, *space.point_shape)
        spreads = spread_about(space, tried, points, weights)
        if spreads[best := int(spreads.argmin())] < spread - rounding:
            center, spread = tried[best], spreads[best]
            share = min(share * ladder[best // _TARGETS, 0], 1 / 4)
        elif (share := share / 4) < _TOLERANCE / 4:
            break
    return center
