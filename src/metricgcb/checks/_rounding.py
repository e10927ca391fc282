"""Measuring the rounding near a suspected violation, for spaces that understate their noise.

A textbook formula such as arccos keeps only half its digits near 0, and its author has seldom said
so in `noise`. Third differences over a tiny step cancel any smooth fault, and leave rounding.
"""

import numpy as np

from .._arrays import EPS, Array
from ..spaces import GeodesicSpace
from ._laws import Law, Probe

_STEPS = np.arange(10.0)
_LONGEST_STEP = 1 / 256  # as a fraction of a geodesic


def measured_rounding(
    law: Law, space: GeodesicSpace, points: Array, t: Array, violation: float, others: Array
) -> float:
    """The rounding in `law` at one set of arguments. `others` are points to step towards."""
    reach = np.nan_to_num(np.abs(space._dist(points[:, None], others)), posinf=0)
    targets = others[reach.argmax(axis=1)]
    span = np.maximum(reach.max(axis=1), violation)

    def walk(shares: Array) -> tuple[Array, Array]:
        """Each argument, and points that leave it in equal steps, for each of its step sizes."""
        t = (np.clip(shares, 4 * EPS, _LONGEST_STEP)[..., None] * _STEPS).ravel()
        start, end = (np.repeat(p, len(t) // len(p), axis=0) for p in (points, targets))
        return start, Probe(space, start[None]).geodesic(start, end, t)

    # Steps well below the violation disturb rounding, but not a real fault.
    moved = walk(np.outer(violation / span, [1e-4, 1e-3, 1e-2]))[1]
    moved = moved.reshape(len(points), -1, *points.shape[1:])
    excess = law.evaluate(space, moved, np.repeat(t[:, None], moved.shape[1], axis=1))[0]
    # Longer steps show a distance that moves in jumps, as arccosh(1 + x) does, or not at all.
    shortest = np.clip(violation / span.max() / 10, 4 * EPS, _LONGEST_STEP)
    ladder = 10 ** np.arange(np.log10(shortest), np.log10(_LONGEST_STEP) + 0.5)
    ruler = space._dist(*walk(np.tile(ladder, (len(points), 1))))
    # Worse than the loss of half the digits is a fault, however erratic.
    ceiling = 16 * float(space._noise(points).max()) / np.sqrt(EPS) + 1e-5 * float(span.max())
    return min(max(_jitter(excess), _jitter(ruler)), ceiling)


def _jitter(values: Array) -> float:
    differences = np.abs(np.diff(values.reshape(-1, len(_STEPS)), 3))
    return float(differences[np.isfinite(differences)].max(initial=0))
