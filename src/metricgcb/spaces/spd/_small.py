"""Closed forms of the affine-invariant geometry for 2×2 and 3×3 matrices.

LAPACK spends microseconds on each matrix however small it is. These formulas work on the whole
batch, entry by entry. They take points as `entries` returns them.
"""

import numpy as np

from ..._arrays import EPS, Array
from .._numerics import TINY, all_between, columns, dot, moderate_log_ratio, rows, sinh_weights
from . import _cubic as cubic
from . import _general as general
from ._pencil import HARMLESS_SPREAD

# Below this many matrices, the many array operations of the 3×3 forms cost more than LAPACK.
_LEAST_BATCH_OF_3 = 48
_MOST_SWEEPS = 12  # five are usual


def pays(x: Array) -> bool:
    n = x.shape[-1]
    return x.dtype.kind == "f" and (n == 2 or (n == 3 and x.size >= 9 * _LEAST_BATCH_OF_3))


def entries(x: Array, batch_ndim: int = 0) -> Array | None:
    """The symmetric parts as columns, or None if an entry is so extreme that formulas overflow."""
    found = _moderate_columns(x, batch_ndim)
    return None if found is None else _symmetric_parts(found)


def entries_if_plainly_inside(x: Array, batch_ndim: int = 0) -> Array | None:
    """The same, after a quick test by minors that only matrices well inside the space pass."""
    found = _moderate_columns(x, batch_ndim)
    if found is None:
        return None
    a, b, scale = found[0, 0], found[0, 1], found[0, 0] * found[1, 1]
    minor = scale - b * b
    plain = minor > 1e-9 * scale
    if len(found) == 3:
        c, d = found[0, 2], found[2, 2]
        plain &= minor * (a * d - c * c) - (a * found[1, 2] - b * c) ** 2 > 1e-9 * scale * a * d
    if not plain.all():
        return None
    for i, j in _asymmetric_entries(found):
        if not ((found[i, j] - found[j, i]) ** 2 < 1e-22 * found[i, i] * found[j, j]).all():
            return None
        found[i, j] = found[j, i] = (found[i, j] + found[j, i]) / 2
    return found


def _moderate_columns(x: Array, batch_ndim: int) -> Array | None:
    n = x.shape[-1]
    if n not in (2, 3) or not x.size:
        return None
    x = columns(x, batch_ndim, 2)
    diagonal = x.reshape(n * n, -1)[:: n + 1]
    return x if all_between(-1e30, x, 1e30) and diagonal.min() > 1e-30 else None


def _asymmetric_entries(x: Array) -> list[tuple[int, int]]:
    return [(i, j) for i in range(len(x)) for j in range(i) if (x[i, j] != x[j, i]).any()]


def _symmetric_parts(x: Array) -> Array:
    for i, j in _asymmetric_entries(x):
        x[i, j] = x[j, i] = (x[i, j] + x[j, i]) / 2
    return x


def dist(start: Array, end: Array) -> Array:
    if len(start) == 2:
        mean, half_gap = _mean_and_half_gap_2(start, end)
        return np.sqrt(2 * (mean * mean + half_gap * half_gap))
    return cubic.dist(start, end)


def geodesic(start: Array, end: Array, t: Array) -> Array:
    if len(start) == 2:
        mean, half_gap = _mean_and_half_gap_2(start, end)
        first, second = sinh_weights(half_gap, t)
        return rows(first * np.exp(t * mean) * start + second * np.exp((t - 1) * mean) * end, 2)

    factor = general.cholesky_of_columns(start)
    ratio = _times(general.inverse_of_columns(factor), general.cholesky_of_columns(end))
    values, terms = _spectrum(_times(ratio, ratio.swapaxes(0, 1)), factor)
    if (values.max(axis=0) < HARMLESS_SPREAD * values.min(axis=0)).all():
        return _combine(np.exp(t * np.log(values)), terms)
    values, basis = _jacobi(ratio, factor)
    return _combine(np.exp(t * np.log(values)), basis[:, :, None] * basis[:, None, :])


def _mean_and_half_gap_2(x: Array, y: Array) -> tuple[Array, Array]:
    """The mean and half the difference of the two log-eigenvalues of inv(X) Y."""
    det_x, det_y, det_step, excess = _invariants_2(x, y)
    half_gap = np.log1p(excess + np.sqrt(excess * (excess + 2)))
    return moderate_log_ratio(det_x, det_y, det_step) / 2, half_gap


def _invariants_2(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Both determinants, their difference, and cosh(half gap) - 1.

    Each matrix is LDL' with L = [[1, 0], [slope, 1]] and D = diag(top, pivot). Close pairs get the
    changes in these from the changes in the entries, so that no digits cancel. Arrays are reused,
    which keeps them in the cache.
    """
    top_x, top_y, side_x, side_y = x[0, 0], y[0, 0], x[0, 1], y[0, 1]
    top_step, side_step, pivot_step = top_y - top_x, side_y - side_x, y[1, 1] - x[1, 1]
    slope_x, slope_y = side_x / top_x, side_y / top_y
    pivot_x, pivot_y = x[1, 1] - slope_x * side_x, y[1, 1] - slope_y * side_y
    pivot_step -= side_step * slope_y
    shear = side_step
    shear -= slope_x * top_step
    shear /= top_y
    pivot_step -= side_x * shear
    pivot_step *= top_x
    det_step, skew = top_step * pivot_y + pivot_step, top_step * pivot_x - pivot_step
    del top_step, pivot_step
    one_way, other_way = top_y * pivot_x, top_x * pivot_y
    det_x, det_y = pivot_x, pivot_y
    det_x *= top_x
    det_y *= top_y
    # Where an entry shrinks by much, it is these forms that cancel.
    if (shrunk := (8 * top_y < top_x) | (8 * y[1, 1] < x[1, 1])).any():
        shear = np.where(shrunk, slope_y - slope_x, shear)
        det_step = np.where(shrunk, det_y - det_x, det_step)
        skew = np.where(shrunk, one_way - other_way, skew)
    del slope_x, slope_y
    root = 2 * np.sqrt(det_x * det_y)
    skew *= skew
    skew /= one_way + other_way + root
    return det_x, det_y, det_step, (skew + shear * shear * top_x * top_y) / root


def _spectrum(a: Array, factor: Array) -> tuple[Array, Array]:
    """The eigenvalues of `a`, which is overwritten, and L P L' for the projector P of each.

    The trigonometric solution of the cubic is accurate only for the eigenvalue that stands most
    apart. The gap between the others is the size of what remains once that one is removed.
    """
    # `a` is mean I + size B, where B has the characteristic polynomial x³ - 3x - det(B).
    mean = (a[0, 0] + a[1, 1] + a[2, 2]) / 3
    b = _shifted(a, -mean)
    size = np.sqrt(_sum_of_squares(b) / 6)
    b /= np.maximum(size, 1e-150)
    (p, q, r), (_, s, u), (_, _, v) = b
    half_det = (p * (s * v - u * u) - q * (q * v - 2 * r * u) - r * r * s) / 2
    apart = np.copysign(2 * cubic.cosine_of_a_third(np.abs(half_det)), half_det)
    projector = _shifted(_times(b, b) + apart * b, apart**2 - 3) / (3 * apart**2 - 3)
    rest = _shifted(b - 1.5 * apart * projector, apart / 2)
    half_gap = np.sqrt(_sum_of_squares(rest) / 2)
    values = mean + size * np.array([apart, half_gap - apart / 2, -half_gap - apart / 2])

    # The other two projectors sum to I less the first, and differ by the rest over its size.
    first = _congruent(factor, projector)
    others = (_times(factor, factor.swapaxes(0, 1)) - first) / 2
    split = _congruent(factor, rest / np.maximum(half_gap, EPS)) / 2
    return values, np.array([first, others + split, others - split])


def _jacobi(ratio: Array, factor: Array) -> tuple[Array, Array]:
    """The eigenvalues of RR', accurate at any spread, and L times each eigenvector.

    Plane rotations make the rows of R orthogonal, and turn the columns of L along with them.
    """
    work = np.concatenate(np.broadcast_arrays(ratio, factor.swapaxes(0, 1)), axis=1)
    squares = np.einsum("ij...,ij...->i...", ratio, ratio)
    for _ in range(_MOST_SWEEPS):
        settled = True
        for i, j in ((0, 1), (0, 2), (1, 2)):
            overlap = dot(work[i, :3], work[j, :3], 0)
            if (overlap**2 <= (4 * EPS) ** 2 * squares[i] * squares[j]).all():
                continue
            settled, half_gap = False, (squares[j] - squares[i]) / 2
            reach = np.abs(half_gap) + np.sqrt(half_gap**2 + overlap**2) + TINY
            tangent = overlap / np.copysign(reach, half_gap)
            work[i], work[j] = work[i] - tangent * work[j], work[j] + tangent * work[i]
            cosine = 1 / np.sqrt(1 + tangent**2)
            for k in (i, j):
                work[k] *= cosine
                squares[k] = dot(work[k, :3], work[k, :3], 0)
        if settled:
            break
    return squares, work[:, 3:]


def _combine(weights: Array, terms: Array) -> Array:
    total = np.einsum("k...,kij...->ij...", weights, terms)
    return rows(total / 2 + total.swapaxes(0, 1) / 2, 2)


def _times(a: Array, b: Array) -> Array:
    return np.einsum("ik...,kj...->ij...", a, b)


def _congruent(factor: Array, a: Array) -> Array:
    return _times(_times(factor, a), factor.swapaxes(0, 1))


def _sum_of_squares(a: Array) -> Array:
    return np.einsum("ij...,ij...->...", a, a)


def _shifted(a: Array, shift: Array) -> Array:
    """`a`, with `shift` added to its diagonal in place."""
    for i in range(len(a)):
        a[i, i] += shift
    return a
