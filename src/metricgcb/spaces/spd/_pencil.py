"""The affine-invariant geometry of positive definite matrices of any size, through LAPACK.

With X = LL' and Y = KK', everything follows from the eigenvalues of RR' for the ratio R = inv(L) K.
Their rounding grows with their *spread*, the largest over the smallest. Past a limit, the singular
values of R take over: they cost twice as much, and lose half as many digits. The eigenvalues of a
close pair come from inv(L) (Y - X) inv(L)' instead, which is accurate however small it is.

None of this depends on the units of the channels. If the units differ between X and Y, the pair is
*graded*: the channels are then sorted, so that the rows of R fall in size and LAPACK resolves each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Array, BoolArray
from .._interface import GeodesicDerivatives, Gradients, PullBack
from .._numerics import TINY, all_between, as_real, length, sinh_weights, unit_vectors
from ._general import (
    cholesky,
    congruent,
    frobenius,
    from_spectrum,
    gram,
    half_gaps,
    inverse_of_lower,
    symmetrized,
    transposed,
    whitener_of,
)

_CLOSE = 0.5  # the distance of R from the identity, below which a pair is close
HARMLESS_SPREAD = 100.0  # costs a geodesic no more than storing its ends does
# One of the two matrices has a condition of at least the root of the spread, and the distance is at
# least its logarithm over √2. So up to here, the relative error is within about 15 eps cond.
_SPREAD_LIMIT_OF_DIST = 3e4
_GRADED = np.log(1e3)  # between two channels' variances; ignoring less costs no more than storing
_SPREAD_LIMIT_OF_GEODESIC = 1e8  # up to here, a first-order correction is enough


class Pencil(NamedTuple):
    """X = BB' and Y = B exp(logs) B', for the basis B = factor @ vectors."""

    factor: Array
    whitener: Array
    vectors: Array
    logs: Array

    def basis(self) -> Array:
        return self.factor @ self.vectors

    def dual_bases(self) -> tuple[Array, Array]:
        """The inverses of B' and of (B exp(logs / 2))', for gradients at X and at Y."""
        dual = transposed(self.whitener) @ self.vectors
        return dual, _scaled(dual, -self.logs)


def graded(x: Array, y: Array) -> BoolArray:
    change = _diagonal_change(x, y)
    return np.asarray(change.max(axis=-1) - change.min(axis=-1) > _GRADED)


def _diagonal_change(x: Array, y: Array) -> Array:
    return np.log(y.diagonal(0, -2, -1).real) - np.log(x.diagonal(0, -2, -1).real)


def _sorted_pencil(x: Array, y: Array) -> Pencil:
    """For one batch axis."""
    from scipy.linalg import svd

    order = np.eye(x.shape[-1])[_diagonal_change(x, y).argsort()]
    factor, other = (cholesky(congruent(order, symmetrized(end))) for end in (x, y))
    whitener = inverse_of_lower(factor)
    # NumPy's driver divides and conquers, which resolves only what is large.
    ratios = transposed(whitener @ other)[:, ::-1, ::-1]
    _, sizes, right = map(
        np.array, zip(*(svd(r, lapack_driver="gesvd") for r in ratios), strict=True)
    )
    vectors = transposed(right)[:, ::-1]
    return Pencil(transposed(order) @ factor, whitener @ order, vectors, _logs(sizes))


def _with_graded_pairs(found: Pencil, x: Array, y: Array, rows: BoolArray) -> Pencil:
    x, y, *matrices = (np.array(part) for part in np.broadcast_arrays(x, y, *found[:3]))
    parts = [*matrices, found.logs]
    for part, mended in zip(parts, _sorted_pencil(x[rows], y[rows]), strict=True):
        part[rows] = mended
    return Pencil(*parts)


def _eigenproblem(
    whitener: Array, x: Array, y: Array
) -> tuple[Array, Array, Callable[[Any], Array]]:
    """R, a matrix with the eigenvectors of RR', and the map from its eigenvalues to the `logs`."""
    ratio = whitener @ cholesky(y)
    middle, scale = _scaled_gram(ratio)
    if (close := frobenius(ratio - np.eye(x.shape[-1])) < _CLOSE).any():
        middle[close] = congruent(np.broadcast_to(whitener, ratio.shape)[close], (y - x)[close])

    def logs_of(values: Array) -> Array:
        logs = _logs(np.sqrt(np.maximum(values, 0)) * scale)
        logs[close] = np.log1p(values[close])
        return logs

    return ratio, middle, logs_of


def _decomposed(x: Array, y: Array, limit: float) -> tuple[Pencil, Array, BoolArray]:
    """The pencil, R, and which pairs have a harmful spread that is still within the `limit`."""
    x, y = symmetrized(x), symmetrized(y)
    factor = cholesky(x)
    whitener = inverse_of_lower(factor)
    ratio, middle, logs_of = _eigenproblem(whitener, x, y)
    values, vectors = np.linalg.eigh(middle)
    logs = logs_of(values)
    found = Pencil(factor, whitener, vectors, logs)
    if not (spread := _spread_beyond(logs, HARMLESS_SPREAD)).any():  # then none is graded either
        return found, ratio, spread
    if (far := _spread_beyond(logs, limit)).any():
        vectors[far], sizes, _ = np.linalg.svd(ratio[far])
        logs[far] = _logs(sizes)
    if (rows := graded(x, y)).any():
        found = _with_graded_pairs(found, x, y, rows)
    return found, ratio, spread & ~far & ~rows


def pencil(x: Array, y: Array) -> Pencil:
    return _decomposed(x, y, _SPREAD_LIMIT_OF_DIST)[0]


def log(x: Array, y: Array) -> Array:
    found = pencil(x, y)
    return symmetrized(from_spectrum(found.basis(), found.logs))


def linearised_dist(x: Array, y: Array) -> tuple[Array, Gradients]:
    found = pencil(x, y)

    def gradients() -> tuple[Array, Array]:
        (at_x, at_y), heading = found.dual_bases(), unit_vectors(found.logs)
        return from_spectrum(at_x, -heading), from_spectrum(at_y, heading)

    return length(found.logs), gradients


def dist(x: Array, y: Array) -> Array:
    x = symmetrized(x)
    return whitened_dist(whitener_of(x), x, symmetrized(y))


def whitened_dist(whitener: Array, x: Array, y: Array) -> Array:
    """Without the eigenvectors, which would take half as long again."""
    if graded(x, y).any():
        return length(pencil(x, y).logs)
    ratio, middle, logs_of = _eigenproblem(whitener, x, y)
    logs = logs_of(np.linalg.eigvalsh(middle))
    if (far := _spread_beyond(logs, _SPREAD_LIMIT_OF_DIST)).any():
        logs[far] = _logs(np.linalg.svd(ratio[far], compute_uv=False))
    return length(logs)


def geodesic(x: Array, y: Array, t: Array) -> GeodesicDerivatives:
    root, found = _geodesic_root(x, y, t)

    def to_ends(cotangent: Array) -> tuple[Array, Array]:
        # In this basis the Jacobi fields are independent, one for each entry.
        at_point = congruent(transposed(_scaled(found.basis(), t[:, None] * found.logs)), cotangent)
        own, other = sinh_weights(half_gaps(found.logs), t[:, None, None])
        at_x, at_y = found.dual_bases()
        return congruent(at_x, own * at_point), congruent(at_y, other * at_point)

    def velocity() -> Array:
        return from_spectrum(_scaled(found.basis(), t[:, None] * found.logs), found.logs)

    return GeodesicDerivatives(gram(root), velocity, to_ends)


def _geodesic_root(x: Array, y: Array, t: Array) -> tuple[Array, Pencil]:
    found, ratio, spread = _decomposed(x, y, _SPREAD_LIMIT_OF_GEODESIC)
    if not spread.any():
        return _scaled(found.basis(), t[..., None] * found.logs), found

    # In the basis found, the lengths of the rows of R give accurate logarithms.
    turned, cosines = transposed(found.vectors[spread]) @ ratio[spread], np.zeros_like(ratio)
    sizes = np.maximum(length(as_real(turned)), TINY)
    turned /= sizes[..., None]
    found.logs[spread], cosines[spread] = _logs(sizes), turned @ transposed(turned)
    root = _scaled(found.basis(), t[..., None] * found.logs)
    batch = root.shape[:-2]
    spread, t = np.broadcast_to(spread, batch), np.broadcast_to(t, batch)
    gaps = half_gaps(np.broadcast_to(found.logs, root.shape[:-1])[spread])
    # The cosines between those rows enter through divided differences of the power. To first
    # order, the identity plus this is the Cholesky factor of the corrected middle matrix.
    lower = np.tril(np.broadcast_to(cosines, root.shape)[spread] / np.sinh(gaps), -1)
    root[spread] += root[spread] @ (np.sinh(t[spread][:, None, None] * gaps) * lower)
    return root, found


def exp(factor: Array, tangent: Array) -> tuple[Array, PullBack]:
    """L exp(V) L' for symmetric V, and its pull-back to V."""
    logs, vectors = np.linalg.eigh(tangent)
    root = _scaled(factor @ vectors, logs)

    def pull_back(cotangent: Array) -> Array:
        gaps = half_gaps(logs)
        return congruent(vectors, congruent(transposed(root), cotangent) * (np.sinh(gaps) / gaps))

    return gram(root), pull_back


def _spread_beyond(logs: Array, limit: float) -> BoolArray:
    """For logarithms in order, rising or falling."""
    return np.asarray(np.abs(logs[..., -1] - logs[..., 0]) > np.log(limit))


def _scaled(basis: Array, logs: Array) -> Array:
    return basis * np.exp(logs / 2)[..., None, :]


def _scaled_gram(ratio: Array) -> tuple[Array, Array]:
    """RR' over the square of a scale that keeps it in range, and that scale."""
    scale = frobenius(ratio)[..., None]
    if all_between(1e-100, scale, 1e100):
        return ratio @ transposed(ratio), np.ones(1)
    unit = ratio / scale[..., None]
    return unit @ transposed(unit), scale


def _logs(singular_values: NDArray[np.floating[Any]]) -> Array:
    return 2 * np.log(np.maximum(singular_values, TINY))
