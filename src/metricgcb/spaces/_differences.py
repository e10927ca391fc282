"""Derivatives of a space's distance and geodesics from their values, where no formula is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import EPS, Array, BoolArray, IntArray, per_point
from .._deadline import check_time
from ._interface import GeodesicDerivatives, Gradients
from ._numerics import TINY, along_axes, as_real, inner_products, max_abs

if TYPE_CHECKING:
    from ._base import GeodesicSpace

# A number for each of some points, given the row of the batch whose end each point replaces.
Function = Callable[[Array, IntArray], Array]

_LONGEST_SHARE = 0.05  # of a geodesic, for a step
_LEAST_STEP = 1e3  # in units of rounding
_JUMP = 100.0  # one-sided slopes this unlike are no estimates of one derivative
_BEYOND_TOLERANCES = 1e-3  # a relative change of coordinates that any constraint would notice


def dist_derivatives(space: GeodesicSpace, x: Array, y: Array) -> tuple[Array, Gradients]:
    distance = space._dist(x, y)
    unit = np.where(distance > 0, distance, np.inf)

    # The square is smooth where the points meet, and near a parabola elsewhere.
    def of_x(points: Array, rows: IntArray) -> Array:
        return (space._dist(points, y[rows]) / unit[rows]) ** 2 * distance[rows] / 2

    def of_y(points: Array, rows: IntArray) -> Array:
        return (space._dist(x[rows], points) / unit[rows]) ** 2 * distance[rows] / 2

    return distance, lambda: (
        _gradient(space, of_x, distance / 2, x, y, distance),
        _gradient(space, of_y, distance / 2, y, x, distance),
    )


def geodesic_derivatives(space: GeodesicSpace, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
    points, ndim = space._geodesic(x, y, t), len(space.point_shape)

    def velocity() -> Array:
        share = _share(space._noise(points), space._dist(x, y))
        # Over the last stretch to an end, both steps go inwards.
        inwards = np.where(t < share, 1, np.where(t > 1 - share, -1, 0))
        steps = share * np.where(inwards, inwards * np.array([[0.5], [1]]), [[1], [-1]])
        near, other = (space._geodesic(x, y, t + steps) - points) / per_point(steps, ndim)
        smooth = near + (near - other) * per_point(np.where(inwards, 1, -0.5), ndim)
        sizes = max_abs(space._rows(near)), max_abs(space._rows(other))
        gentler = np.where(per_point(sizes[0] < sizes[1], ndim), near, other)
        # Coordinates may jump at the end itself, as at a tree's vertex. Both steps then cross that.
        beyond = 2 * other - near
        at_the_end = (inwards != 0) & _jumps(max_abs(space._rows(beyond)), sizes[0])
        smooth = np.where(per_point(at_the_end, ndim), beyond, smooth)
        return np.where(per_point(_jumps(*sizes), ndim), gentler, smooth)

    def to_ends(cotangent: Array) -> tuple[Array, Array]:
        def along(moved: Array, rows: IntArray) -> Array:
            return inner_products(cotangent[rows], moved - points[rows])

        def of_x(ends: Array, rows: IntArray) -> Array:
            return along(space._geodesic(ends, y[rows], t[rows]), rows)

        def of_y(ends: Array, rows: IntArray) -> Array:
            return along(space._geodesic(x[rows], ends, t[rows]), rows)

        distance, zero = space._dist(x, y), np.zeros(len(x))
        return (
            _gradient(space, of_x, zero, x, y, distance),
            _gradient(space, of_y, zero, y, x, distance),
        )

    return GeodesicDerivatives(points, velocity, to_ends)


def _share(noise: Array, distance: Array) -> Array:
    """The share of a geodesic over which a central difference best trades rounding for bias."""
    balance = np.cbrt(np.maximum(noise, EPS * distance) / np.maximum(distance, noise + TINY))
    return np.where(balance > 0, np.minimum(balance, _LONGEST_SHARE), _LONGEST_SHARE)


def _jumps(first: Array, second: Array) -> BoolArray:
    return np.maximum(first, second) > _JUMP * np.minimum(first, second)


def _gradient(
    space: GeodesicSpace, function: Function, value: Array, x: Array, y: Array, distance: Array
) -> Array:
    """The gradient at `x`, from steps that are short beside the `distance` to the other end `y`.

    Steps follow the axes where the space fills its coordinates. Where it is constrained, they
    follow its chart. Without one they go along the axes all the same, since most formulas hold just
    outside their space; and if these do not, towards the other points of the batch.
    """
    noise, size = space._noise(x), max_abs(space._rows(x))
    share = _share(noise, distance)
    step = np.minimum(
        max_abs(space._rows(space._geodesic(x, y, share) - x)), share * max_abs(space._rows(y - x))
    )
    step = np.where(distance > 0, np.maximum(step, _LEAST_STEP * EPS * size), np.cbrt(EPS) * size)
    step = np.where(step > 0, step, np.cbrt(EPS))
    reach = np.maximum(share * distance, _LEAST_STEP * noise)

    gradient: Array = np.zeros(x.shape, space._entry_type)
    on_axes = np.ones(len(x), dtype=bool)
    pattern = np.random.default_rng(0).uniform(0.5, 1, space.point_shape)
    nudge = per_point(_BEYOND_TOLERANCES * size, pattern.ndim) * pattern
    for row in np.flatnonzero(~(space._contains(x + nudge) | space._contains(x - nudge))):
        check_time()
        around = space._points_around(x[row], float(reach[row]))
        if around is None:
            break
        ahead, behind = (function(side, np.full(len(side), row)) for side in around)
        gradient[row], on_axes[row] = _fit(around[0] - around[1], ahead - behind), False
    rows = np.flatnonzero(on_axes)
    try:
        gradient[rows] = _along_axes(space, function, value, x, step, rows)
    except (ValueError, ArithmeticError, AssertionError):
        for row in rows:
            ahead = space._geodesic(x[row], np.concatenate([x, y]), share[row])
            changes = function(ahead, np.full(len(ahead), row)) - value[row]
            gradient[row] = _fit(ahead - x[row], changes)
    return gradient


def _along_axes(
    space: GeodesicSpace, function: Function, value: Array, x: Array, step: Array, rows: IntArray
) -> Array:
    flat = as_real(space._rows(x[rows].astype(space._entry_type, copy=False)))
    slopes = np.empty(flat.shape)
    for which, axes, moved, steps in along_axes(flat, step[rows, None]):
        row = rows[which]
        points: Array = moved.view(space._entry_type).reshape(2, len(row), *space.point_shape)
        usable = space._contains(points)
        usable |= ~usable.any(axis=0)
        sides = np.full(steps.shape, np.nan)
        with np.errstate(all="ignore"):
            owners = np.array([row, row])[usable]
            sides[usable] = (function(points[usable], owners) - value[owners]) / steps[usable]
        slopes[which, axes] = _reconciled(*sides)
    return slopes.view(space._entry_type).reshape(len(rows), *space.point_shape)


def _reconciled(ahead: Array, behind: Array) -> Array:
    """One slope from those on both sides, of which either may be missing or cross a jump."""
    ahead = np.where(np.isfinite(ahead), ahead, np.where(np.isfinite(behind), behind, 0))
    behind = np.where(np.isfinite(behind), behind, ahead)
    gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    return np.where(_jumps(np.abs(ahead), np.abs(behind)), gentler, (ahead + behind) / 2)


def _fit(moves: Array, changes: Array) -> Array:
    """The least gradient that explains the change of a function over each move."""
    system, known = as_real(moves.reshape(len(moves), -1)), np.isfinite(changes)
    known &= np.isfinite(system).all(axis=1)
    solution = np.linalg.lstsq(system[known], changes[known], rcond=np.sqrt(EPS))[0]
    return solution.view(moves.dtype).reshape(moves.shape[1:])
