"""Closed forms of the affine-invariant geometry for 2×2 and 3×3 matrices.

LAPACK spends microseconds on each matrix however small it is. These formulas work on the whole
batch, entry by entry. They need entries of moderate size; see `suits`.
"""

import numpy as np

from .._arrays import EPS, Array, BoolArray
from . import _spd_general as general
from ._numerics import TINY, columns, length, moderate_log_ratio, rows, sinh_weights

# Below this many matrices, the many array operations of the 3×3 forms cost more than LAPACK.
_LEAST_BATCH_OF_3 = 48


def has_closed_form(x: Array) -> bool:
    return x.shape[-1] == 2 or (x.shape[-1] == 3 and x.size >= 9 * _LEAST_BATCH_OF_3)


def suits(x: Array, y: Array) -> bool:
    """Whether closed forms exist, pay, and are safe from overflow for these points."""
    if not (has_closed_form(x) or has_closed_form(y)) or not (x.size and y.size):
        return False
    return _moderate(x) and (y is x or _moderate(y))


def _moderate(x: Array) -> bool:
    return bool(-1e30 < x.min() <= x.max() < 1e30 and x.diagonal(0, -2, -1).T.copy().min() > 1e-30)


def _entries(x: Array, batch_ndim: int = 0) -> Array:
    """The symmetric part, as columns."""
    x = columns(x, batch_ndim, 2)
    for i in range(len(x)):
        for j in range(i):
            x[i, j] = x[j, i] = (x[i, j] + x[j, i]) / 2
    return x


def all_plainly_inside(x: Array) -> bool:
    """A quick test by minors, which only matrices well inside the space pass."""
    if x.shape[-1] not in (2, 3) or not x.size or not _moderate(x):
        return False
    x = columns(x, 1, 2)
    scale = x[0, 0] * x[1, 1]
    minor = scale - x[0, 1] * x[0, 1]
    plain = (minor > 1e-9 * scale) & ((x[0, 1] - x[1, 0]) ** 2 < 1e-22 * scale)
    if len(x) == 3:
        a, b, c, d = x[0, 0], x[0, 1], x[0, 2], x[2, 2]
        plain &= minor * (a * d - c * c) - (a * x[1, 2] - b * c) ** 2 > 1e-9 * scale * a * d
        for i in (0, 1):
            plain &= (x[i, 2] - x[2, i]) ** 2 < 1e-22 * x[i, i] * d
    return bool(plain.all())


def noise(x: Array) -> Array:
    x = _entries(x)
    whitener = general.inverse_of_columns(general.cholesky_of_columns(x))
    return general.noise_at(np.sqrt(_sum_of_squares(x)) * _sum_of_squares(whitener), len(x))


def dist(x: Array, y: Array) -> Array:
    ndim = max(x.ndim, y.ndim) - 2
    start, end = _entries(x, ndim), _entries(y, ndim)
    if len(start) == 2:
        mean, half_gap = _mean_and_half_gap_2(start, end)
        return np.sqrt(2 * (mean * mean + half_gap * half_gap))
    whitener = general.inverse_of_columns(general.cholesky_of_columns(start))
    excess = _spectrum(_congruent(whitener, end - start))[0]
    far = general.is_far(excess.min(axis=0), excess.max(axis=0))
    result = length(np.log1p(np.where(far, 0, excess)), 0)
    if far.any():
        result[far] = general.dist(*_select(far, x, y))
    return result


def geodesic(x: Array, y: Array, t: Array) -> Array:
    ndim = max(x.ndim - 2, y.ndim - 2, t.ndim)
    start, end = _entries(x, ndim), _entries(y, ndim)
    if len(start) == 2:
        mean, half_gap = _mean_and_half_gap_2(start, end)
        first, second = sinh_weights(half_gap, t)
        return rows(first * np.exp(t * mean) * start + second * np.exp((t - 1) * mean) * end, 2)

    factor = general.cholesky_of_columns(start)
    ratio = _times(general.inverse_of_columns(factor), general.cholesky_of_columns(end))
    values, terms = _terms(factor, _times(ratio, ratio.swapaxes(0, 1)))
    far = values.max(axis=0) > general.SPREAD_LIMIT * values.min(axis=0)
    logs = np.log(np.where(far, 1, values))
    if far.any():
        basis, far_logs = general.frame(*_select(far, x, y))
        logs[:, far], terms[:, :, :, far] = far_logs.T, _outer_squares(basis)
    return _combine(np.exp(t * logs), terms)


def exp(factor: Array, tangent: Array) -> Array:
    """L exp(V) L' for one factor L and a batch of symmetric V with small eigenvalues."""
    logs, terms = _terms(factor[..., None], columns(tangent, 0, 2))
    return _combine(np.exp(logs), terms)


def _mean_and_half_gap_2(x: Array, y: Array) -> tuple[Array, Array]:
    """The mean and half the difference of the two log-eigenvalues of inv(X) Y.

    Each matrix is LDL' with L = [[1, 0], [slope, 1]] and D = diag(top, pivot). Close pairs get the
    changes in these from the changes in the entries, so that no digits cancel.
    """
    top_x, top_y, side_x, side_y = x[0, 0], y[0, 0], x[0, 1], y[0, 1]
    top_step, side_step, corner_step = top_y - top_x, side_y - side_x, y[1, 1] - x[1, 1]
    slope_x, slope_y = side_x / top_x, side_y / top_y
    pivot_x, pivot_y = x[1, 1] - slope_x * side_x, y[1, 1] - slope_y * side_y
    slope_step = (side_step - slope_x * top_step) / top_y
    pivot_step = corner_step - side_step * slope_y - side_x * slope_step
    # Where an entry shrinks by much, it is these forms that cancel.
    if (shrunk := (8 * top_y < top_x) | (8 * y[1, 1] < x[1, 1])).any():
        slope_step = np.where(shrunk, slope_y - slope_x, slope_step)
        pivot_step = np.where(shrunk, pivot_y - pivot_x, pivot_step)
    top_log = moderate_log_ratio(top_x, top_y, top_step)
    pivot_log = moderate_log_ratio(pivot_x, pivot_y, pivot_step)
    shear_squared = slope_step**2 / 4 * np.sqrt(top_x * top_y / (pivot_x * pivot_y))
    stretch = np.sinh((top_log - pivot_log) / 4)
    return (top_log + pivot_log) / 2, 2 * np.arcsinh(np.sqrt(stretch**2 + shear_squared))


def _spectrum(a: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues of symmetric 3×3 matrices, the first one's projector, and the difference
    of the other two projectors.

    The trigonometric solution of the cubic is accurate only for the eigenvalue that stands most
    apart. The gap between the others is the size of what remains once that one is removed.
    """
    mean = (a[0, 0] + a[1, 1] + a[2, 2]) / 3
    b = _shifted(a.copy(), -mean)
    size = np.sqrt(_sum_of_squares(b) / 6)
    b /= np.maximum(size, 1e-150)
    projector = _times(b, b)
    half_det = np.einsum("ij...,ij...->...", projector, b) / 6
    apart = np.copysign(2 * np.cos(np.arccos(np.minimum(np.abs(half_det), 1)) / 3), half_det)
    projector = _shifted(projector + apart * b, apart**2 - 3) / (3 * apart**2 - 3)
    rest = _shifted(b - 1.5 * apart * projector, apart / 2)
    half_gap = np.sqrt(_sum_of_squares(rest) / 2)
    values = mean + size * np.array([apart, half_gap - apart / 2, -half_gap - apart / 2])
    return values, projector, rest / np.maximum(half_gap, EPS)


def _terms(factor: Array, a: Array) -> tuple[Array, Array]:
    """The eigenvalues of `a`, and L P L' for the projector P of each."""
    whole = _times(factor, factor.swapaxes(0, 1))
    if len(a) == 2:
        mean = (a[0, 0] + a[1, 1]) / 2
        rest = _shifted(a.copy(), -mean)
        half_gap = np.maximum(length(rest[0], 0), TINY)
        split = _congruent(factor, rest / half_gap)
        return mean + np.array([half_gap, -half_gap]), np.array([whole + split, whole - split]) / 2
    values, projector, rest = _spectrum(a)
    first, split = _congruent(factor, projector), _congruent(factor, rest) / 2
    others = (whole - first) / 2
    return values, np.array([first, others + split, others - split])


def _outer_squares(basis: Array) -> Array:
    return np.einsum("mik,mjk->kijm", basis, basis)


def _combine(weights: Array, terms: Array) -> Array:
    total = np.einsum("k...,kij...->ij...", weights, terms)
    return rows(total / 2 + total.swapaxes(0, 1) / 2, 2)


def _select(mask: BoolArray, x: Array, y: Array) -> tuple[Array, Array]:
    shape = mask.shape + x.shape[-2:]
    return np.broadcast_to(x, shape)[mask], np.broadcast_to(y, shape)[mask]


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
