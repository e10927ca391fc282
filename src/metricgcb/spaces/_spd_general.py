"""The affine-invariant geometry of positive definite matrices of any size, through LAPACK.

With X = LL', everything follows from the eigenvalues of inv(L) Y inv(L)'. Rounding in those grows
with their *spread*, the ratio of the largest to the smallest. Past a limit, the singular values of
the ratio of the two Cholesky factors take over: they cost more, and lose half as many digits.
"""

import numpy as np

from .._arrays import EPS, Array, BoolArray
from ._numerics import TINY, columns, length, rows

SPREAD_LIMIT = 100.0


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
    flat = (*x.shape[:-2], x.shape[-1] ** 2)
    with np.errstate(over="ignore"):
        return (np.sqrt(length(x.reshape(flat))) * length(whitener.reshape(flat))) ** 2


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
        change = whitener @ (y - x) @ transposed(whitener)
    overflowed = ~np.isfinite(np.einsum("...ii->...", change))
    change[overflowed] = 0
    excess = np.asarray(np.linalg.eigvalsh(change), dtype=np.float64)
    far = overflowed | is_far(excess[..., 0], excess[..., -1])
    if not far.any():
        return length(np.log1p(excess))
    logs = np.log1p(np.where(far[..., None], 0, excess))
    whitener, y = (np.broadcast_to(a, change.shape)[far] for a in (whitener, y))
    logs[far] = _logs(np.linalg.svd(whitener @ cholesky(y), compute_uv=False))
    return length(logs)


def is_far(least: Array, greatest: Array) -> BoolArray:
    """Where log1p of eigenvalues in this range would lose digits."""
    return np.maximum(greatest, 1) / SPREAD_LIMIT > 1 + least


def frame(x: Array, y: Array) -> tuple[Array, Array]:
    """F and a row of logs, with X = FF' and Y = F diag(exp(logs)) F'."""
    x = symmetrized(x)
    factor = cholesky(x)
    whitener = inverse_of_lower(factor)
    ratio = whitener @ cholesky(symmetrized(y))
    scale = length(ratio.reshape(*ratio.shape[:-2], x.shape[-1] ** 2))[..., None]
    unit = ratio / scale[..., None]
    values, vectors = np.linalg.eigh(unit @ transposed(unit))
    # A spread up to the condition number adds nothing to the error that storing X has made.
    limit = SPREAD_LIMIT + np.minimum(condition(x, whitener), 1e5)
    far = values[..., -1] > limit * values[..., 0]
    logs = _logs(np.sqrt(np.maximum(values, 0)) * scale)
    if far.any():
        vectors[far], singular_values, _ = np.linalg.svd(ratio[far])
        logs[far] = _logs(singular_values)
    return factor @ vectors, logs


def geodesic(x: Array, y: Array, t: Array) -> Array:
    basis, logs = frame(x, y)
    return _congruent_exp(basis, t[..., None] * logs)


def exp(factor: Array, tangent: Array) -> Array:
    """L exp(V) L' for one factor L and a batch of symmetric V."""
    logs, vectors = np.linalg.eigh(tangent)
    return _congruent_exp(factor @ vectors, logs)


def _congruent_exp(basis: Array, logs: Array) -> Array:
    root = basis * np.exp(logs / 2)[..., None, :]
    return root @ transposed(root)


def _logs(singular_values: Array) -> Array:
    return 2 * np.log(np.maximum(singular_values, TINY))
