"""Elementary functions that keep their accuracy over the range of float64, and array layouts.

NumPy is slow on a short last axis. Kernels for points with few coordinates therefore work on
*columns*: arrays with the point's axes first and the batch axes last.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib import NumpyVersion

from .._arrays import EPS, Array, IntArray
from .._deadline import check_time

TINY = float(np.finfo(np.float64).tiny)

# A constraint such as symmetry or unit length may be off by this much: data often come as float32.
CONSTRAINT_TOLERANCE = 1e-6

# Work that multiplies the size of its input goes in blocks of about this many numbers.
BLOCK_FLOATS = 2**20


def columns(x: Array, batch_ndim: int = 0, point_ndim: int = 1) -> Array:
    """A copy of `x` with the point's axes first, then at least `batch_ndim` batch axes."""
    x = x.reshape((1,) * (batch_ndim + point_ndim - x.ndim) + x.shape)
    first = x.ndim - point_ndim
    return x.transpose(*range(first, x.ndim), *range(first)).copy()


def rows(x: Array, point_ndim: int = 1) -> Array:
    """The inverse of `columns`."""
    return x.transpose(*range(point_ndim, x.ndim), *range(point_ndim)).copy()


def all_between(low: float, values: Array, high: float) -> bool:
    """Whether all lie strictly between; NaN does not. On short arrays argmin beats min fivefold."""
    return not values.size or (
        low < values.item(values.argmin()) and values.item(values.argmax()) < high
    )


def dot(a: Array, b: Array, axis: int = -1) -> Array:
    """The inner product along the first or the last axis."""
    return np.einsum("i...,i...->..." if axis == 0 else "...i,...i->...", a, b)


def as_real(v: Array) -> Array:
    """Complex numbers as pairs of real ones along the last axis; real numbers as they are."""
    return np.ascontiguousarray(v).view(np.float64) if v.dtype.kind == "c" else v


def inner_products(a: Array, b: Array) -> Array:
    """The real inner product of each pair of points, for one batch axis."""
    shape = len(a), math.prod(a.shape[1:])
    return dot(a.reshape(shape).conj(), b.reshape(shape)).real


def length(v: Array, axis: int = -1) -> Array:
    """The Euclidean norm along the first or the last axis, free of overflow and underflow."""
    squares = dot(v, v, axis)
    if all_between(1e-280, squares, 1e280):
        return np.sqrt(squares)
    result = np.array(np.sqrt(squares))
    extreme = ~((squares > 1e-280) & (squares < 1e280))
    vectors = v[:, extreme].T if axis == 0 else v[extreme]
    if vectors.any():
        scale = largest(vectors)
        with np.errstate(all="ignore"):
            vectors = vectors / scale[:, None]
            result[extreme] = scale * np.sqrt(dot(vectors, vectors))
    return result


def unit_vectors(v: Array, axis: int = -1) -> Array:
    """Each vector along the first or the last axis over its length; 0 stays 0."""
    return v / np.expand_dims(np.maximum(length(v, axis), TINY), axis)


def along_face(v: Array, signs: Array) -> Array:
    """Each row projected on a face of the l1 ball, given by the signs of a point on that face."""
    count = np.maximum(np.count_nonzero(signs, axis=1), 1)
    return np.abs(signs) * v - signs * (dot(signs, v) / count)[:, None]


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """The x ≥ 0 that brings `matrix @ x` nearest to `target`.

    Before SciPy 1.15, `nnls` solves normal equations. Where columns are nearly dependent, it warns,
    raises, or stops far from the solution. The slower BVLS stands in there.
    """
    import scipy.optimize

    most = 10 * matrix.shape[1]  # iterations; about one for each column is usual
    if NumpyVersion(scipy.__version__) >= "1.15.0":
        with contextlib.suppress(RuntimeError):  # it ran out of iterations
            return scipy.optimize.nnls(matrix, target, maxiter=most)[0]
    with np.errstate(all="ignore"):
        found = scipy.optimize.lsq_linear(
            matrix, target, (0, np.inf), "bvls", tol=EPS**2, max_iter=most
        )
    return np.maximum(found.x, 0)


def slopes(function: Callable[[Array, IntArray], Array], v: Array, steps: Array) -> Array:
    """Central differences of a function of rows, with `steps` that broadcast against `v`.

    The function is also told which row of `v` each of its rows was moved from.
    """
    found = np.empty(v.shape)
    for rows, axes, moved, taken in along_axes(v, steps):
        ahead, behind = (function(side, rows) for side in moved)
        found[rows, axes] = (ahead - behind) / (taken[0] - taken[1])
    return found


def along_axes(v: Array, steps: Array) -> Iterator[tuple[IntArray, IntArray, Array, Array]]:
    """In blocks: rows of `v`, an axis for each, the rows moved both ways, and the rounded steps."""
    size, steps = v.shape[1], np.broadcast_to(steps, v.shape)
    block = max(BLOCK_FLOATS // size, 1)
    for first in range(0, v.size, block):
        check_time()
        rows, axes = np.divmod(np.arange(first, min(first + block, v.size)), size)
        moved, each, step = np.array([v[rows]] * 2), np.arange(len(rows)), steps[rows, axes]
        moved[:, each, axes] += np.array([step, -step])
        yield rows, axes, moved, moved[:, each, axes] - v[rows, axes]


def max_abs(v: Array) -> Array:
    """The largest absolute value along the last axis."""
    return np.abs(columns(v)).max(axis=0) if v.shape[-1] < 32 else np.abs(v).max(axis=-1)


def largest(v: Array) -> Array:
    """A positive, finite scale for each row: its largest entry in absolute value."""
    return np.minimum(np.maximum(max_abs(v), TINY), 1e308)


def moderate_log_ratio(x: Array, y: Array, difference: Array) -> Array:
    """log(y / x) for positive numbers whose ratio is finite, as accurate as the given y - x."""
    return np.copysign(np.log1p(np.abs(difference) / np.minimum(x, y)), difference)


def log_ratio(x: Array, y: Array) -> Array:
    """log(y / x) for any positive numbers, however close or far apart."""
    with np.errstate(over="ignore"):
        result = moderate_log_ratio(x, y, y - x)
    if (overflowed := np.isinf(result)).any():
        return np.where(overflowed, np.log(y) - np.log(x), result)
    return result


def sinh_weights(d: Array, t: Array) -> tuple[Array, Array]:
    """sinh((1 - t) d) / sinh(d) and sinh(t d) / sinh(d), for 0 <= d < 710."""
    d = np.maximum(d, 1e-100)
    whole = np.sinh(d)
    return np.sinh((1 - t) * d) / whole, np.sinh(t * d) / whole
