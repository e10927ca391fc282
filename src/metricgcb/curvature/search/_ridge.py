"""Moves along the kinks that a geodesic already crosses, in search of one more.

With many kinks, as in a ReLU layer, the worst geodesic crosses all of them at one point. One that
crosses some sits on a level ridge, where no gradient points to the others.
"""

import numpy as np

from ..._arrays import Array
from ._candidates import Candidates, fraction
from ._objective import Objective

_MOST_KINKS = 100
_JITTER = 2e-3


def along_the_ridge(
    objective: Objective, candidate: Candidates, rng: np.random.Generator
) -> Candidates | None:
    """Variants of one geodesic that stay on its kinks; None if it has no ridge to follow."""
    layout, region = objective.layout, objective.layout.region
    candidate = layout.tighten(candidate)
    units = layout.units(candidate.level)[0, layout.anchor]
    normals = _kink_normals(objective, candidate, units, rng)
    if not 0 < len(normals) < np.count_nonzero(units):
        return None

    count = min(16 * layout.size, 2 * objective.chunk)
    moves = rng.normal(size=(count, len(units)))
    moves = (moves - moves @ normals.T @ normals) * units
    moves /= np.maximum(region._length(moves), 1e-300)[:, None]
    trials = candidate[np.zeros(count, dtype=np.intp)]
    anchor, step = trials.numbers[:, layout.anchor], trials.numbers[:, layout.step]
    anchor += moves * (region.diameter / 2 * rng.random((count, 1)) ** 2)
    # A geodesic parallel to a kink never crosses it, so most of them also turn that way.
    turn = rng.normal(size=count) * rng.choice([0, 0.03, 0.1, 0.3], count)
    step += moves * (turn * region._length(step))[:, None]
    trials.numbers[::2, layout.logit] = 0
    return trials


def _kink_normals(
    objective: Objective, candidate: Candidates, units: Array, rng: np.random.Generator
) -> Array:
    """Orthonormal rows that span the jumps in the gradient, on all sides of the anchor."""
    layout, n = objective.layout, len(units)
    t = fraction(candidate.numbers[0, layout.logit])
    jitter = _JITTER * min(t, 1 - t)
    nudges = np.vstack([np.zeros(n), jitter / 1000 * np.eye(n)])

    def gradients(count: int) -> Array:
        probes = candidate[np.zeros(count * (n + 1), dtype=np.intp)]
        moves = nudges + jitter * rng.normal(size=(count, 1, n))
        probes.numbers[:, layout.anchor] += moves.reshape(-1, n) * units
        log_value = objective(probes).log_value.reshape(count, n + 1)
        log_value = log_value[np.isfinite(log_value).all(axis=1)]
        return (log_value[:, 1:] - log_value[:, :1]) * 1000 / jitter

    wanted = min(2 * n + 4, _MOST_KINKS, objective.left // (8 * (n + 1)))
    batch = max(1, min(5, objective.chunk // (n + 1)))
    slopes = np.empty((0, n))
    for done in range(0, wanted, batch):
        slopes = np.concatenate([slopes, gradients(min(batch, wanted - done))])
        if len(slopes) >= 5 and np.ptp(slopes, axis=0).max() < 0.03:
            return slopes[:0]  # the map is smooth here
    if len(slopes) < 2:
        return slopes[:0]
    _, spread, normals = np.linalg.svd(slopes - np.mean(slopes, axis=0), full_matrices=False)
    return normals[spread > 0.01 * np.sqrt(len(slopes))]
