"""The affine-invariant geometry of positive definite matrices of any size, through LAPACK.

With X = LL' and Y = KK', everything follows from the eigenvalues of RR' for the ratio R = inv(L) K.
Their rounding grows with their *spread*, the largest over the smallest. Past a limit, the singular
values of R take over: they cost twice as much, and lose half as many digits. The distance of a
close pair comes from inv(L) (Y - X) inv(L)' instead, which is accurate however small it is.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arrays import EPS, Array, BoolArray
from .._numerics import TINY, all_between, columns, length, rows

CLOSE = 0.5  # the distance of R from the identity, below which a pair is close
HARMLESS_SPREAD = 100.0  # costs a geodesic no more than storing its ends does
# One of the two matrices has a condition of at least the root of the spread, and the distance is at
# least its logarithm over √2. So up to here, the relative error is within about 15 eps cond.
_SPREAD_LIMIT_OF_DIST = 3e4
_SPREAD_LIMIT_OF_GEODESIC = 1e8  # up to here, a first-order correction is enough


class SymmetricLayout:
    """An orthonormal basis of the symmetric matrices."""

    def __init__(self, n: int) -> None:
        self.dim, lower = n * (n + 1) // 2, np.tril_indices(n)
        self._source = np.zeros((n, n), dtype=np.intp)
        self._source[lower] = self._source.T[lower] = np.arange(self.dim)
        self._weight = np.where(np.eye(n), 1, np.sqrt(0.5))

    def matrices(self, v: Array) -> Array:
        return v.take(self._source, axis=1) * self._weight


def transposed(x: Array) -> Array:
    return x.swapaxes(-1, -2)


def symmetrized(x: Array) -> Array:
    if (x == transposed(x)).all():
        return x
    half = x / 2
    return half + transposed(half)


def singular_below(n: int) -> float:
    """With a unit diagonal, the eigenvalue that rounding cannot tell from 0."""
    return 2 * n * EPS


def cholesky(x: Array) -> Array:
    return np.asarray(np.linalg.cholesky(x), dtype=np.float64)


def whitener_of(x: Array) -> Array:
    return inverse_of_lower(cholesky(x))


def is_definite(x: Array) -> BoolArray:
    """Which symmetric matrices are finite and positive definite beyond doubt, at any scaling."""
    n = x.shape[-1]
    shifted = x * (1 - singular_below(n) * np.eye(n))
    try:
        return np.asarray(np.isfinite(cholesky(shifted).diagonal(0, -2, -1)).all(axis=-1))
    except np.linalg.LinAlgError:
        # LAPACK does not say which matrix failed.
        return np.asarray(np.isfinite(cholesky_of_columns(columns(shifted, 0, 2))).all(axis=(0, 1)))


def cholesky_of_columns(x: Array) -> Array:
    """The lower factor, or entries that are not finite where there is none."""
    factor = np.zeros_like(x)
    for j in range(len(x)):
        rest = x[j:, j]
        if j:
            rest = rest - np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j])
        factor[j:, j] = rest / np.sqrt(rest[0])
    return factor


def inverse_of_columns(factor: Array) -> Array:
    inverse = np.zeros_like(factor)
    for i in range(len(factor)):
        inverse[i, i] = 1 / factor[i, i]
        if i:
            row = np.einsum("k...,kj...->j...", factor[i, :i], inverse[:i, :i])
            inverse[i, :i] = row * -inverse[i, i]
    return inverse


def inverse_of_lower(factor: Array) -> Array:
    n = factor.shape[-1]
    if factor.size < 400 * n or n > 64:
        # Reversed, the matrix is upper triangular, so LAPACK substitutes without pivoting.
        return np.ascontiguousarray(np.linalg.inv(factor[..., ::-1, ::-1])[..., ::-1, ::-1])
    return rows(inverse_of_columns(columns(factor, 0, 2)), 2)


def condition(x: Array, whitener: Array) -> Array:
    """The Frobenius norm of X times the trace of its inverse."""
    with np.errstate(over="ignore"):
        return (np.sqrt(_frobenius(x)) * _frobenius(whitener)) ** 2


def noise(x: Array) -> Array:
    x = symmetrized(x)
    return noise_at(condition(x, whitener_of(x)), x.shape[-1])


def noise_at(condition: Array, n: int) -> Array:
    return 1.5 * EPS * (condition + n**1.5)


def dist(x: Array, y: Array) -> Array:
    x = symmetrized(x)
    return whitened_dist(whitener_of(x), x, symmetrized(y))


def whitened_dist(whitener: Array, x: Array, y: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        if (_frobenius(whitener) ** 2 * _frobenius(y - x) < CLOSE).all():
            return _close_dist(whitener, x, y)
    ratio = whitener @ cholesky(y)
    close = _frobenius(ratio - np.eye(x.shape[-1])) < CLOSE
    if not close.any():
        return _distant_dist(ratio)
    result = np.empty(close.shape)
    result[close] = _close_dist(*(np.broadcast_to(a, ratio.shape)[close] for a in (whitener, x, y)))
    result[~close] = _distant_dist(ratio[~close])
    return result


def _close_dist(whitener: Array, x: Array, y: Array) -> Array:
    return length(np.log1p(np.linalg.eigvalsh(whitener @ (y - x) @ transposed(whitener))))


def _distant_dist(ratio: Array) -> Array:
    gram, scale = _scaled_gram(ratio)
    values = np.linalg.eigvalsh(gram)
    logs = _logs(np.sqrt(np.maximum(values, 0)) * scale)
    if (far := values[..., -1] > _SPREAD_LIMIT_OF_DIST * values[..., 0]).any():
        logs[far] = _logs(np.linalg.svd(ratio[far], compute_uv=False))
    return length(logs)


def geodesic(x: Array, y: Array, t: Array) -> Array:
    factor = cholesky(symmetrized(x))
    ratio = inverse_of_lower(factor) @ cholesky(symmetrized(y))
    gram, scale = _scaled_gram(ratio)
    values, vectors = np.linalg.eigh(gram)
    if (values[..., -1] < HARMLESS_SPREAD * values[..., 0]).all():
        return _congruent_exp(factor @ vectors, t[..., None] * _logs(np.sqrt(values) * scale))

    # In the basis found, the rows of the ratio give accurate eigenvalues, and the angles between
    # them what is left off the diagonal. That enters through divided differences of the power.
    turned = transposed(vectors) @ ratio
    sizes = np.maximum(length(turned), TINY)
    turned /= sizes[..., None]
    cosines = turned @ transposed(turned)
    if (far := values[..., -1] > _SPREAD_LIMIT_OF_GEODESIC * values[..., 0]).any():
        (vectors[far], sizes[far], _), cosines[far] = np.linalg.svd(ratio[far]), 0
    logs, (i, j) = _logs(sizes), np.tril_indices(x.shape[-1], -1)
    gaps = np.clip(np.abs(logs[..., i] - logs[..., j]) / 2, 1e-100, 700)
    root = factor @ vectors * np.exp(t[..., None] * logs / 2)[..., None, :]
    lower = np.broadcast_to(np.eye(x.shape[-1]), root.shape).copy()
    lower[..., i, j] = np.sinh(t[..., None] * gaps) * (cosines[..., i, j] / np.sinh(gaps))
    root = root @ lower  # to first order, the Cholesky factor of the corrected middle matrix
    return root @ transposed(root)


def exp(factor: Array, tangent: Array) -> Array:
    """L exp(V) L' for one factor L and a batch of symmetric V."""
    logs, vectors = np.linalg.eigh(tangent)
    return _congruent_exp(factor @ vectors, logs)


def _congruent_exp(basis: Array, logs: Array) -> Array:
    root = basis * np.exp(logs / 2)[..., None, :]
    return root @ transposed(root)


def _frobenius(x: Array) -> Array:
    return length(x.reshape(*x.shape[:-2], x.shape[-1] ** 2))


def _scaled_gram(ratio: Array) -> tuple[Array, Array]:
    """RR' over the square of a scale that keeps it in range, and that scale."""
    scale = _frobenius(ratio)[..., None]
    if all_between(1e-100, scale, 1e100):
        return ratio @ transposed(ratio), np.ones(1)
    unit = ratio / scale[..., None]
    return unit @ transposed(unit), scale


def _logs(singular_values: NDArray[np.floating[Any]]) -> Array:
    return 2 * np.log(np.maximum(singular_values, TINY))
