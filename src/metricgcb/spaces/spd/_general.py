"""Linear algebra on batches of symmetric or Hermitian matrices, which every metric shares."""

from collections.abc import Callable

import numpy as np

from ..._arrays import EPS, Array, BoolArray
from .._numerics import TINY, as_real, columns, length

# From here on, substituting across a batch of triangular matrices beats LAPACK, as measured.
_LEAST_ENTRIES_PER_ROW = 150


class TriangularLayout:
    """An orthonormal basis of the lower triangular matrices."""

    def __init__(self, n: int) -> None:
        self.dim, self._n, self._lower = n * (n + 1) // 2, n, np.tril_indices(n)

    def matrices(self, v: Array) -> Array:
        matrices = np.zeros((len(v), self._n, self._n))
        matrices[:, *self._lower] = v
        return matrices

    def coordinates(self, matrices: Array) -> Array:
        """The transpose of `matrices`."""
        return matrices[:, *self._lower]


class SymmetricLayout(TriangularLayout):
    """An orthonormal basis of the symmetric matrices."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self._source = np.zeros((n, n), dtype=np.intp)
        self._source[self._lower] = self._source.T[self._lower] = np.arange(self.dim)
        self._weight = np.where(np.eye(n), 1, np.sqrt(0.5))

    def matrices(self, v: Array) -> Array:
        return v.take(self._source, axis=1) * self._weight

    def coordinates(self, matrices: Array) -> Array:
        i, j = self._lower
        return (matrices[:, i, j] + matrices[:, j, i]).real * np.where(i == j, 0.5, np.sqrt(0.5))


class HermitianLayout(SymmetricLayout):
    """The same basis, followed by one of the imaginary Hermitian matrices."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self._real_dim, self.dim, self._below = self.dim, n * n, np.tril_indices(n, -1)

    def matrices(self, v: Array) -> Array:
        (i, j), imaginary = self._below, 1j * np.sqrt(0.5) * v[:, self._real_dim :]
        matrices: Array = super().matrices(v).astype(imaginary.dtype)
        matrices[:, i, j] += imaginary
        matrices[:, j, i] -= imaginary
        return matrices

    def coordinates(self, matrices: Array) -> Array:
        i, j = self._below
        imaginary = (matrices[:, i, j] - matrices[:, j, i]).imag * np.sqrt(0.5)
        return np.hstack([super().coordinates(matrices), imaginary])


def transposed(x: Array) -> Array:
    """Conjugated too. A prime stands for this in the formulas."""
    return x.swapaxes(-1, -2).conj()


def symmetrized(x: Array) -> Array:
    if (x == transposed(x)).all():
        return x
    half = x / 2
    return half + transposed(half)


def singular_below(n: int) -> float:
    """With a unit diagonal, the eigenvalue that rounding cannot tell from 0."""
    return 2 * n * EPS


def cholesky(x: Array) -> Array:
    return np.asarray(np.linalg.cholesky(x), dtype=x.dtype)


def whitener_of(x: Array) -> Array:
    return inverse_of_lower(cholesky(x))


def is_definite(x: Array) -> BoolArray:
    """Which symmetric matrices are finite and positive definite beyond doubt, at any scaling."""
    n = x.shape[-1]
    # A subnormal diagonal entry has lost its digits, and counts as 0.
    shifted = x * (1 - singular_below(n) * np.eye(n)) - TINY * np.eye(n)
    try:
        return np.asarray(np.isfinite(cholesky(shifted).diagonal(0, -2, -1)).all(axis=-1))
    except np.linalg.LinAlgError:
        # LAPACK does not say which matrix failed.
        with np.errstate(all="ignore"):
            factors = cholesky_of_columns(columns(shifted, 0, 2))
        return np.asarray(np.isfinite(factors).all(axis=(0, 1)))


def cholesky_of_columns(x: Array) -> Array:
    """The lower factor, or entries that are not finite where there is none."""
    factor = np.zeros_like(x)
    for j in range(len(x)):
        rest = x[j:, j]
        if j:
            rest = rest - np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j].conj())
        factor[j:, j] = rest / np.sqrt(rest[0].real)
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
    """NumPy has no triangular solver, and its general one takes up to six times as long."""
    n = factor.shape[-1]
    if factor.size < _LEAST_ENTRIES_PER_ROW * n:
        # Reversed, the matrix is upper triangular, so LAPACK substitutes without pivoting.
        return np.ascontiguousarray(np.linalg.inv(factor[..., ::-1, ::-1])[..., ::-1, ::-1])
    inverse, pivots = np.zeros(factor.shape, factor.dtype), 1 / factor.diagonal(0, -2, -1)
    inverse.reshape(*factor.shape[:-2], n * n)[..., :: n + 1] = pivots
    scaled = factor * -pivots[..., None]
    for i in range(1, n):
        row = inverse[..., i : i + 1, :i]
        np.matmul(scaled[..., i : i + 1, :i], inverse[..., :i, :i], out=row)
    return inverse


def condition(x: Array, whitener: Array) -> Array:
    """The Frobenius norm of X times the trace of its inverse."""
    with np.errstate(over="ignore"):
        return (np.sqrt(frobenius(x)) * frobenius(whitener)) ** 2


def noise(x: Array) -> Array:
    x = symmetrized(x)
    return 1.5 * EPS * (condition(x, whitener_of(x)) + x.shape[-1] ** 1.5)


def frobenius(x: Array) -> Array:
    return length(as_real(x.reshape(*x.shape[:-2], x.shape[-1] ** 2)))


def gram(root: Array) -> Array:
    """RR', with no asymmetry."""
    product = root @ transposed(root)
    return symmetrized(product) if product.dtype.kind == "c" else product


def congruent(basis: Array, middle: Array) -> Array:
    return basis @ middle @ transposed(basis)


def from_spectrum(basis: Array, values: Array) -> Array:
    """B diag(values) B'."""
    return basis * values[..., None, :] @ transposed(basis)


def spectrum(x: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of points. Rounding makes no value negative."""
    values, vectors = np.linalg.eigh(x)
    if (lost := values[..., 0] < np.sqrt(EPS) * values[..., -1]).any():
        left, roots, _ = np.linalg.svd(cholesky(x[lost]))
        values[lost], vectors[lost] = np.maximum(roots[:, ::-1] ** 2, TINY), left[..., ::-1]
    return values, vectors


def half_gaps(logs: Array) -> Array:
    """Half the distance between each two of them, kept where sinh(g) / g can be formed."""
    return np.clip(np.abs(logs[..., :, None] - logs[..., None, :]) / 2, 1e-100, 700)


def with_unit_diagonal(x: Array) -> Array:
    unit = 1 / np.sqrt(np.abs(x.diagonal(0, -2, -1)))
    return x * unit[..., :, None] * unit[..., None, :]


def where_finite(x: Array, function: Callable[[Array], Array]) -> Array:
    """The function of each matrix, and NaN for one that is not finite, on which LAPACK raises."""
    finite = np.isfinite(x).all(axis=(-2, -1), keepdims=True)
    return (
        function(x) if finite.all() else np.where(finite, function(np.where(finite, x, 0)), np.nan)
    )
