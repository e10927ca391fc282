"""Elementary functions that keep their accuracy over the range of float64, and array layouts.

NumPy is slow on a short last axis. Kernels for points with few coordinates therefore work on
*columns*: arrays with the point's axes first and the batch axes last.
"""

import numpy as np

from .._arrays import Array

TINY = float(np.finfo(np.float64).tiny)

# A constraint such as symmetry or unit length may be off by this much: data often come as float32.
CONSTRAINT_TOLERANCE = 1e-6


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
