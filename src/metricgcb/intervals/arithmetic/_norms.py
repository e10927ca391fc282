"""Upper bounds on the norms of float arrays, rounding included. NaN gives infinity.

A spectral norm is proved by a factorisation: s I - AA' = LL' + E, for any L at all, gives
|A|² <= s + |E|. See Rump, "Verification of Positive Definiteness".
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._arrays import EPS, Array
from ..elementary._rounding import LIBRARY_ROUNDINGS, TINY, grown

_MOST_DECOMPOSED = 400  # rows; with more, Lanczos's method finds the largest eigenvalue sooner
_WORK_PER_TICK = 4e9  # multiplications: a fraction of a second


def p_norm_above(x: Array, p: float) -> Array:
    """Along the last axis, for p from 1 to infinity."""
    with np.errstate(all="ignore"):
        size = np.abs(x)
        norm = size.max(axis=-1, initial=0)
        if p < np.inf:
            total = ((size / np.maximum(norm, TINY)[..., None]) ** p).sum(axis=-1)
            # Each term errs by p roundings, and the root takes that back to one.
            operations = 2 * (x.shape[-1] + LIBRARY_ROUNDINGS + 2)
            norm = grown(np.maximum(norm, TINY) * np.maximum(total, 1) ** (1 / p), operations)
        return np.fmin(norm, np.inf)


def spectral_norm_above(
    matrices: Array, accuracy: float, tick: Callable[[], None] = lambda: None
) -> Array:
    """The largest singular value of each matrix, too high by about `accuracy` of it at most."""
    A = matrices if matrices.shape[-2] <= matrices.shape[-1] else np.swapaxes(matrices, -1, -2)
    (rank, width), scale = A.shape[-2:], _frobenius_above(A)
    ordinary = (scale > 4 * TINY) & (scale < np.inf)
    if rank == 1 or not ordinary.any():
        return scale
    with np.errstate(all="ignore"):
        unit = A / scale[..., None, None]
        unit[~ordinary] = 0
        shifted = _gram(unit, tick)
        estimate, margin = _largest_eigenvalue(shifted, accuracy, tick)
        shifted *= -1
        diagonal = np.einsum("...ii->...i", shifted)
        own, margin = diagonal.copy(), margin + 8 * rank * EPS
        while True:  # it ends by s = 2, since no eigenvalue is above 1
            s = estimate + margin
            diagonal[...] = own + s[..., None]
            with suppress(np.linalg.LinAlgError):
                factor = np.linalg.cholesky(shifted)
                break
            tick()
            margin = 10 * margin
        shifted -= _gram(factor, tick)
        squares = np.einsum("...ij,...ij->...", factor, factor)
        rounding = (width + 6) * EPS + (rank + 4) * EPS * (squares + s + 1)
        norm = grown(scale * np.sqrt(s + _frobenius_above(shifted) + rounding), 6)
        return np.where(ordinary, np.fmin(norm, scale), scale)


def _frobenius_above(A: Array) -> Array:
    return p_norm_above(A.reshape(*A.shape[:-2], A.shape[-2] * A.shape[-1]), 2)


def _gram(A: Any, tick: Callable[[], None]) -> Array:
    total = np.zeros((*A.shape[:-1], A.shape[-2]))
    width = max(int(_WORK_PER_TICK / total.size), 1)
    for first in range(0, A.shape[-1], width):
        tick()
        part = A[..., first : first + width]
        total += part @ np.swapaxes(part, -1, -2)
    return total


def _largest_eigenvalue(gram: Array, accuracy: float, tick: Callable[[], None]) -> Any:
    """An estimate, and how far too low it may be, apart from rounding."""
    if gram.ndim > 2 or len(gram) <= _MOST_DECOMPOSED:
        return np.linalg.eigvalsh(gram)[..., -1], 0.0
    from scipy.sparse.linalg import LinearOperator, eigsh

    def times(x: Array) -> Array:
        tick()
        return gram @ x

    start = np.random.default_rng(0).normal(size=len(gram))
    operator = LinearOperator(gram.shape, times, dtype=np.float64)
    (value,) = eigsh(operator, 1, v0=start, tol=accuracy / 4, return_eigenvectors=False)
    return value, accuracy * value
