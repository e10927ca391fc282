"""The order in which the direct methods are tried, for a term with a cheap proximal map.

Semismooth Newton steps come first. With P the derivative of the proximal map and A the system,

    (I − P + P A) d = −(u − prox(u − F(u)))

(Qi and Sun, "A nonsmooth version of Newton's method", 1993). They are the cheapest, and from a good
start they find the active set at once. If they do not, a globally convergent method takes over.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ...linalg._lu import cholesky
from ._interior import interior_point
from ._lifted import Iterate, Lifted
from ._multipliers import method_of_multipliers
from ._pivoting import MOST_UNKNOWNS, pivoting

# How many times its own rounding error a residual may be, and count as solved.
_EXACT = 2  # semismooth steps are cheap, so they go all the way
_SOLVED = 30  # no costlier method is begun for less
_NEARLY_SOLVED = 100  # no last round of semismooth steps is begun for less
_FAILED = 1e4  # no pivoting is begun for less

# Semismooth steps are tried again once the residual has fallen to this share of what it was:
_RETRY_AFTER_FAILURE = 0.01  # where they last failed
_FIRST_RETRY_ON_THE_PATH = 1e-3  # where the globally convergent method began

_RATE = 0.6  # a step that leaves more of the residual has not found the active set
_BLOW_UP = 100  # growth of the residual from which later steps seldom recover

_STARTS = 5  # of the interior-point method, each much deeper inside than the last


def iterates(lifted: Lifted, pivot: bool) -> Iterator[Iterate]:
    """One for each factorisation. With `pivot`, Lemke's path is the last resort on a box."""
    yield from _semismooth(lifted, patience=2)
    if lifted.solved(_SOLVED):
        return
    path = interior_point(lifted, _STARTS)
    if not lifted.term.has_barriers:
        path = method_of_multipliers(lifted)
    close = _FIRST_RETRY_ON_THE_PATH * lifted.best.size
    for iterate in path:
        yield iterate
        if lifted.best.size < close:
            yield from _semismooth(lifted, patience=1)
            if lifted.solved(_SOLVED):
                return
            close = _RETRY_AFTER_FAILURE * lifted.best.size
    if not lifted.solved(_NEARLY_SOLVED):
        yield from _semismooth(lifted, patience=2)
    bounds = lifted.term.bounds if pivot else None
    if bounds is not None and len(lifted.scale) <= MOST_UNKNOWNS and not lifted.solved(_FAILED):
        matrix = lifted.system.written_out()
        if not _is_monotone(matrix):
            for iterate in pivoting(lifted, matrix, bounds):
                yield iterate
                yield from _semismooth(lifted, patience=2)


def _is_monotone(matrix: Array) -> bool:
    """Then the interior-point method has done all that can be done."""
    return cholesky(matrix + matrix.T + 1e-8 * np.eye(len(matrix))) is not None


def _semismooth(lifted: Lifted, patience: int) -> Iterator[Iterate]:
    """Full Newton steps on the natural residual, until `patience` in a row miss `_RATE`."""
    current, misses = lifted.best, 0
    while misses < patience:
        record = lifted.best.size
        step = lifted.system.factor(current.derivative())(current.residual)
        current = lifted.evaluate(current.u - step)
        if not current.size < _BLOW_UP * record:
            return
        yield lifted.remember(current)
        if lifted.solved(_EXACT):
            return
        misses = 0 if current.size < _RATE * record else misses + 1
