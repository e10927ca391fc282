"""The mean in a space without a logarithm: the minimum of F(x) = Σ w dist(x, p)² / 2.

Under a norm, BFGS minimises F, which it can do at kinks too: Lewis and Overton, "Nonsmooth
optimization via quasi-Newton methods" (2013).

From geodesics alone, the data are contracted to [x, p]_s for a small share s, and merged pair by
pair. On a manifold that is the gradient step exp(x, s Σ w log(x, p)), up to O(s³). A direct search
along geodesics follows, for spaces that are no manifolds, and then BFGS in the stored coordinates
if that search had far to go.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from ...optimize._quasi_newton import minimum
from .._numerics import slopes
from ._spread import merged, spread_about

if TYPE_CHECKING:
    from .._base import GeodesicSpace

# The bias of a contraction falls with the square of its share, and the cost rises as its inverse.
_FINEST_SHARE = 2.0**-8
_FINEST_SHARE_AT_ANY_COST = 2.0**-5
_MOST_GEODESICS = 10**5  # at one share, below that
_TOLERANCE = 1e-6  # as a share of the data's spread
_NO_MANIFOLD = 1e-4  # a miss, as such a share, that contraction does not make on one
_TARGETS = 16
_MOST_SWEEPS = 200
_BEYOND_TOLERANCES = 1e-3  # a relative change of coordinates that any constraint would notice
_MOST_COORDINATES_TO_DIFFERENCE = 64


def by_norm(
    linearised_norm: Callable[[Array], tuple[Array, Callable[[], Array]]],
    points: Array,
    weights: Array,
) -> Array:
    """For rows under a norm that is not Euclidean, where the mean is not the average."""
    average = weights @ points
    unit = linearised_norm(points - average)[0].max()
    if not unit:
        return average
    data = (points - average) / unit

    def objective(x: Array) -> tuple[float, Array]:
        distances, gradients = linearised_norm(x - data)
        return float(weights @ distances**2) / 2, (weights * distances) @ gradients()

    return average + unit * minimum(objective, np.zeros(len(average)))


def by_geodesics(space: GeodesicSpace, points: Array, weights: Array) -> Array:
    """From the metric and geodesics alone."""
    center = merged(space, points, weights)
    spread = float(spread_about(space, center[None], points, weights)[0])
    tolerance = max(_TOLERANCE * spread, float(space._noise(center)))
    if len(points) == 2 or spread <= tolerance:
        return center
    smooth = _contract(space, center, points, weights, tolerance)
    center = _direct_search(space, smooth, points, weights)
    small = center.size <= _MOST_COORDINATES_TO_DIFFERENCE and space._entry_type is np.float64
    if small and space._dist(smooth, center) > _NO_MANIFOLD * spread:
        # The direct search ends on a kink, where BFGS would find no first step.
        both = np.array([center, _in_coordinates(space, smooth, points, weights)])
        return both[spread_about(space, both, points, weights).argmin()]
    return center


def _contract(
    space: GeodesicSpace, center: Array, points: Array, weights: Array, tolerance: float
) -> Array:
    """Draw the data towards the centre until they lie where the space is nearly flat, and merge.

    On a manifold that is a step along the mean logarithm, as long as the share that is left.
    """
    share = 0.5
    finest = np.clip(4 * len(points) / _MOST_GEODESICS, _FINEST_SHARE, _FINEST_SHARE_AT_ANY_COST)
    while share >= finest:
        before = center
        for _ in range(round(2 / share)):
            check_time()
            center = merged(space, space._geodesic(center, points, np.array(share)), weights)
        if space._dist(before, center) <= tolerance:
            break
        share /= 2
    return center


def _direct_search(space: GeodesicSpace, center: Array, points: Array, weights: Array) -> Array:
    """Step towards the data and their mixtures while that helps, as it does off manifolds."""
    rng, factors = np.random.default_rng(0), np.array([[4], [1], [1 / 4]])
    spread = spread_about(space, center[None], points, weights)[0]
    rounding, share = 4 * EPS * spread, 1 / 16
    for _ in range(_MOST_SWEEPS):
        check_time()
        first, second = points[rng.choice(len(points), (2, _TARGETS), p=weights)]
        targets = space._geodesic(first, second, np.maximum(rng.uniform(-1, 1, _TARGETS), 0))
        tried = space._geodesic(center, targets, share * factors).reshape(-1, *space.point_shape)
        spreads = spread_about(space, tried, points, weights)
        if spreads[best := int(spreads.argmin())] < spread - rounding:
            center, spread = tried[best], spreads[best]
            share = min(share * factors[best // _TARGETS, 0], 1 / 4)
        elif (share := share / 4) < _TOLERANCE / 4:
            break
    return center


def _in_coordinates(space: GeodesicSpace, center: Array, points: Array, weights: Array) -> Array:
    """Follow the kinks of the metric in stored coordinates, if the space fills those."""
    unit, spread = np.abs(points - center).max(), spread_about(space, center[None], points, weights)
    axes = np.eye(center.size).reshape(-1, *center.shape)

    def around(x: Array, step: float) -> Array:
        return center + unit * (x.reshape(center.shape) + step * np.concatenate([axes, -axes]))

    def values(rows: Array, _: object = None) -> Array:
        centers = center + unit * rows.reshape(-1, *center.shape)
        return (spread_about(space, centers, points, weights) / spread) ** 2 / 2

    def objective(x: Array) -> tuple[float, Array]:
        if not space._contains(around(x, _BEYOND_TOLERANCES)).all():
            return np.inf, np.zeros_like(x)
        return float(values(x[None])[0]), slopes(values, x[None], np.sqrt(EPS))[0]

    return center + unit * minimum(objective, np.zeros(center.size)).reshape(center.shape)
