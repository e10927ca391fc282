"""The mean in a space with `exp` and `log`, to rounding.

The gradient of Σ w dist(x, p)² / 2 is −g, for the mean logarithm g = Σ w log(x, p). A step moves to
exp(x, τ g). The step size τ is a secant's: the last τ times |g| over the change in g. For the
step with τ = 1, see Pennec, Fillard and Ayache, "A Riemannian framework for tensor computing"
(2006).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from ._spread import merged, spread_about

if TYPE_CHECKING:
    from .._base import GeodesicSpace

TangentMap = Callable[[Array, Array], Array]

_MOST_STEPS = 500  # ten to forty are usual
_SETTLED = 1 / 64  # of the noise, which is an estimate from above
_PATIENCE = 8  # steps without a new least gradient, after which rounding is taken to have won
_PAIRS_TO_TRY = 16


def retrace_geodesics(
    space: GeodesicSpace, exp: TangentMap, log: TangentMap, x: Array, y: Array
) -> bool:
    """Whether a user's methods of these names are the maps, with the base point first."""
    x, y = x[:_PAIRS_TO_TRY], y[:_PAIRS_TO_TRY]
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

    def mean_log_at(center: Array) -> Array:
        return np.tensordot(weights, log(center, points), axes=1)

    def exp_or_nan(center: Array, v: Array) -> Array:
        try:
            return exp(center, v)
        except ValueError:  # a user's space or a wrapped one refuses a step that is too long
            return np.full_like(v, np.nan)

    def norms(center: Array, *vectors: Array) -> Array:
        ends, found = exp_or_nan(center, np.array(vectors)), np.full(len(vectors), np.inf)
        inside = space._contains(ends)
        found[inside] = space._dist(center, ends[inside])
        return found

    best = center = merged(space, points, weights) if start is None else start
    descent, spread = mean_log_at(center), spread_at(center)
    noise = float(weights @ space._noise(points)) + 4 * EPS * spread
    settled = max(EPS * spread, _SETTLED * min(noise, float(space._noise(center))))
    least, rate, idle = float(norms(center, descent)[0]), 1.0, 0
    for _ in range(_MOST_STEPS):
        check_time()
        if least <= settled or (idle >= _PATIENCE and least <= 64 * noise):
            return best
        if not space._contains(moved := exp_or_nan(center, rate * descent)):
            rate, idle = rate / 2, idle + 1
            continue
        before, after = -log(moved, center) / rate, mean_log_at(moved)
        # Halved, since the difference may be longer than any geodesic of the data.
        size, old, change = norms(moved, after / 2, before / 2, (before - after) / 2) * 2
        if size >= least and least <= noise and idle:
            return best
        # Spreads are costly, and add nothing for a step that halves the gradient or is this near.
        doubtful = size > max(least / 2, np.sqrt(noise) * np.sqrt(spread))
        if doubtful and spread_at(moved) > spread_at(center) + 4 * noise:
            rate, idle = rate / 2, idle + 1
            continue
        best, least, idle = (moved, size, 0) if size < least else (best, least, idle + 1)
        center, descent = moved, after
        measured = min(old, change) > 0 and old + change < np.inf
        rate = min(rate * old / change, 4 * rate, 16) if measured else 1.0
    warnings.warn(
        f"The mean in {space!r} did not settle: the mean logarithm at the result still has length "
        f"{least:.3g}. The points may be too far apart to have one mean.",
        RuntimeWarning,
        stacklevel=2,
    )
    return best
