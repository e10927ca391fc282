"""Elementary functions that keep their relative accuracy over the whole range of float64."""

import numpy as np

from .._arrays import Array

TINY = float(np.finfo(np.float64).tiny)

# A constraint such as symmetry or unit length may be off by this much: data often come as float32.
CONSTRAINT_TOLERANCE = 1e-6


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def length(v: Array) -> Array:
    """The Euclidean norm along the last axis, free of overflow and underflow."""
    squares = dot(v, v)
    if not squares.size or (squares.min() > 1e-280 and squares.max() < 1e280):
        return np.sqrt(squares)
    result = np.array(np.sqrt(squares))
    extreme = ~((squares > 1e-280) & (squares < 1e280))
    rows = v[extreme]
    if rows.any():
        scale = largest(rows)
        with np.errstate(all="ignore"):
            rows = rows / scale[:, None]
            result[extreme] = scale * np.sqrt(dot(rows, rows))
    return result


def largest(v: Array) -> Array:
    """A positive, finite scale for each row: its largest entry in absolute value."""
    return np.minimum(np.maximum(np.abs(v).max(axis=-1), TINY), 1e308)


def log_ratio(x: Array, y: Array, difference: Array) -> Array:
    """log(y / x) for positive numbers, as accurate as the given y - x."""
    with np.errstate(over="ignore"):
        size = np.log1p(np.abs(difference) / np.minimum(x, y))
    if size.size and size.max() == np.inf:
        size = np.where(size == np.inf, np.abs(np.log(y) - np.log(x)), size)
    return np.copysign(size, difference)
