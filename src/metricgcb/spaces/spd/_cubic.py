"""The affine-invariant distance of 3×3 matrices, from the characteristic polynomial of inv(X) Y.

Where roots nearly meet, each is off by far more than eps. But together they are the exact roots of
a polynomial within rounding of this one, and a symmetric function of them keeps its accuracy.
Matrices come as columns.
"""

import numpy as np

from ..._arrays import Array

# The sum of λ - 1 - log λ, about half the squared distance, below which a pair is close.
_CLOSE = 0.25


def dist(x: Array, y: Array) -> Array:
    own, other = _factors(x), _factors(y)
    total, pairs, product = _invariants(own, other)
    log_product = np.log(product)
    close = total - log_product < 3 + _CLOSE
    if close.all():
        return _close_dist(own, y - x)
    result = _distant_dist(total, pairs, product, log_product)
    if close.any():
        factors = [np.broadcast_to(factor, close.shape)[close] for factor in own]
        start, end = (np.broadcast_to(a, (3, 3, *close.shape))[:, :, close] for a in (x, y))
        result[close] = _close_dist(factors, end - start)
    return result


def _factors(x: Array) -> list[Array]:
    """The diagonal of D, and the entries 10, 20 and 21 of the unit triangle L, in X = LDL'."""
    first, second = x[1, 0] / x[0, 0], x[2, 0] / x[0, 0]
    pivot, rest = x[1, 1] - first * x[1, 0], x[2, 1] - second * x[1, 0]
    third = rest / pivot
    return [x[0, 0], pivot, x[2, 2] - second * x[2, 0] - third * rest, first, second, third]


def _invariants(own: list[Array], other: list[Array]) -> tuple[Array, Array, Array]:
    """The sum of the roots, of their products in pairs, and their product; no terms cancel."""
    (p, q, r, a, b, c), (s, t, u, d, e, f) = own, other
    first, second, third = d - a, e - b, f - c
    forward, backward = second - c * first, second - f * first
    first *= first
    third *= third
    top, middle, bottom = s / p, t / q, u / r
    total = top + middle + bottom + first * (s / q) + (forward * forward * s + third * t) / r
    inverse = p / s + (q + first * p) / t + (r + backward * backward * p + third * q) / u
    product = top * middle * bottom
    return total, inverse * product, product


def _distant_dist(total: Array, pairs: Array, product: Array, log_product: Array) -> Array:
    """From the greatest root, and the sum and the product that it leaves for the others."""
    mean = total / 3
    second, third = pairs / (mean * mean), product / (mean * mean * mean)
    size = np.sqrt(np.maximum(1 - second / 3, 1e-100))
    greatest = mean * (
        1 + 2 * size * cosine_of_a_third((1 + (third - second) / 2) / size**2 / size)
    )
    rest, top = product / greatest, np.log(greatest)
    # cosh(g) - 1 for half the gap g of their logarithms, whose square rounding may make negative.
    excess = (pairs - rest) / (2 * greatest * np.sqrt(rest)) - 1
    size = np.abs(excess)
    half_gap = np.log1p(size + np.sqrt(size * (size + 2)))
    square = top**2 + (log_product - top) ** 2 / 2 + 2 * np.copysign(half_gap**2, excess)
    return np.sqrt(np.abs(square))


def _close_dist(factors: list[Array], step: Array) -> Array:
    """From the eigenvalues of the whitened step, which are accurate however small it is."""
    p, q, r, a, b, c = factors
    n10, n20 = step[1, 0] - a * step[0, 0], step[2, 0] - b * step[0, 0]
    n11 = step[1, 1] - a * (step[1, 0] + n10)
    n21 = step[2, 1] - a * step[2, 0] - b * n10
    n22 = step[2, 2] - b * (step[2, 0] + n20)
    n20, left = n20 - c * n10, n21 - c * n11
    n22 = n22 - c * (n21 + left)

    n = np.array(
        [
            step[0, 0] / p,
            n11 / q,
            n22 / r,
            n10 / np.sqrt(p * q),
            n20 / np.sqrt(p * r),
            left / np.sqrt(q * r),
        ]
    )
    unit = np.maximum(np.abs(n).max(axis=0), 1e-300)
    n /= unit
    mean = (n[0] + n[1] + n[2]) / 3
    n[:3] -= mean
    d0, d1, d2, e, f, g = n
    size = np.sqrt((d0 * d0 + d1 * d1 + d2 * d2) / 6 + (e * e + f * f + g * g) / 3 + 1e-100)
    half_det = (d0 * (d1 * d2 - g * g) - d1 * f * f - d2 * e * e) / 2 + e * f * g
    cosine = cosine_of_a_third(half_det / size**2 / size)
    sine = np.sqrt(3 - 3 * cosine * cosine)
    logs = np.log1p(unit * (mean + size * np.array([2 * cosine, sine - cosine, -sine - cosine])))
    logs /= unit
    return unit * np.sqrt(np.einsum("i...,i...->...", logs, logs))


def cosine_of_a_third(cosine: Array) -> Array:
    return np.cos(np.arccos(np.minimum(np.maximum(cosine, -1), 1)) / 3)
