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

    def walk(spacings: list[float]) -> tuple[Array, Array]:
        """Each argument, and points that leave it in steps of `spacings` times the violation."""
        share = np.minimum(np.outer(violation / span, spacings), _LONGEST_STEP)
        share = (np.maximum(share, 4 * EPS)[..., None] * _STEPS).ravel()
        start, end = (np.repeat(p, len(share) // len(p), axis=0) for p in (points, targets))
        return start, Probe(space, start[None]).geodesic(start, end, share)

    # Steps well below the violation disturb rounding, but not a real fault.
    moved = walk([1e-4, 1e-3, 1e-2])[1].reshape(len(points), -1, *points.shape[1:])
    excess = law.evaluate(space, moved, np.repeat(t[:, None], moved.shape[1], axis=1))[0]
    # Steps as long as the violation show whether the distance can resolve it at all.
    ruler = space._dist(*walk([0.1, 0.3, 1.0, 3.0]))
    # Worse than the loss of half the digits is a fault, however erratic.
    ceiling = 16 * float(space._noise(points).max()) / np.sqrt(EPS) + 1e-5 * float(span.max())
    return min(max(_jitter(excess), _jitter(ruler)), ceiling)


def _jitter(values: Array) -> float:
    differences = np.abs(np.diff(values.reshape(-1, len(_STEPS)), 3))
    return float(differences[np.isfinite(differences)].max(initial=0))
