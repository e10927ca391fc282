"""The rounding error of each entry of V, measured along a short segment."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from .._arrays import EPS, Array, BoolArray, frozen_copy

Value = Callable[[Array], Array | None]  # None where V is not finite

# Uneven, or the roundings of a linear V would fall into step with each other and cancel.
_SHARES = (np.arange(11) + 0.3 * np.sin(np.arange(11) * np.arange(10, -1, -1))) / 10
_STRETCHES = 1, 30, 1e3, 3e4, 1e6
_FELT = 7  # of the 10 intervals: an entry that changes in fewer shows steps, but not their size
# Points and terms: a parabola on each half, of which a kink spoils one, and a fit for a sharp bend.
_FITS = (slice(0, 6), 3), (slice(5, 11), 3), (slice(0, 11), 7)


@lru_cache(maxsize=8)
def scattered(size: int) -> Array:
    """Fixed numbers between 1/2 and 1, for a direction that no problem is likely to favour."""
    return frozen_copy(np.random.default_rng(0).uniform(0.5, 1, size))


def entry_noise(
    V: Value, x: Array, value: Array, end: Callable[[float], Array], asked: BoolArray
) -> tuple[Array, Array]:
    """The noise of each entry that is `asked` for, and its change for each unit of a move.

    ``end(stretch)`` is the far end of a segment from `x`. It is stretched for as long as an entry
    does not feel it. An entry that never changes is taken as constant, and gets 0 for both.
    """
    noise, rate, pending = np.zeros(len(x)), np.zeros(len(x)), asked.copy()
    for stretch in _STRETCHES:
        far = end(stretch)
        last = V(far)
        if last is None:
            break
        felt = pending & (last != value)
        if felt.any():
            between = [V(x + share * (far - x)) for share in _SHARES[1:-1]]
            if any(found is None for found in between):
                break
            changes = np.array([value, *between, last]) - value
            noise[felt] = np.maximum(_scatter(changes), EPS * np.abs(value))[felt]
            rate[felt] = np.abs(changes[-1, felt]) / np.abs(far - x).max()
            pending &= np.count_nonzero(np.diff(changes, axis=0), axis=0) < _FELT
        if not pending.any():
            break
    return noise, rate


def _scatter(changes: Array) -> Array:
    """How far each column lies from the best of the fits. Only noise escapes them all."""
    errors = [np.abs(misfit @ changes[part]).max(axis=0) for part, misfit in _misfits()]
    return 3 * np.min(errors, axis=0)


@cache
def _misfits() -> list[tuple[slice, Array]]:
    """For each fit, the matrix that leaves of the values what its polynomial does not explain."""
    misfits = []
    for part, terms in _FITS:
        rest = np.linalg.qr(np.vander(_SHARES[part] - 0.5, terms), "complete")[0][:, terms:]
        misfits.append((part, rest @ rest.T))
    return misfits
