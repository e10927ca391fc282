"""The logarithm of matrices, for whole batches and with no random numbers."""

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time

_ORTHOGONAL = 1e-10
_NEAR_HALF_TURN = -0.9  # the cosine beyond which angle / sine magnifies rounding
_PADE_NODES, _PADE_REACH = 8, 0.25  # these give full precision
_MOST_ROOTS = 64


def matrix_logarithm(matrices: Array) -> Array:
    """The principal logarithm, with NaN where a real matrix has no real one."""
    check_time()  # geomstats' solvers may ask for hundreds in a row
    stack = np.reshape(matrices, (-1, *matrices.shape[-2:]))
    result = np.full(stack.shape, np.nan, np.result_type(stack, float))
    gram = stack @ stack.swapaxes(1, 2)
    orthogonal = np.abs(gram - np.eye(stack.shape[1])).max(axis=(1, 2)) < _ORTHOGONAL
    orthogonal &= np.isrealobj(stack)
    result[orthogonal] = _of_rotations(stack[orthogonal].real)
    for row in np.flatnonzero(~orthogonal & np.isfinite(stack).all(axis=(1, 2))):
        result[row] = _by_square_roots(stack[row])
    return result.reshape(matrices.shape)


def _of_rotations(rotations: Array) -> Array:
    """In each invariant plane, the symmetric part is the cosine and the skew part the sine."""
    cosines, vectors = np.linalg.eigh((rotations + rotations.swapaxes(1, 2)) / 2)
    ratios = 1 / np.sinc(np.arccos(np.clip(cosines, _NEAR_HALF_TURN, 1)) / np.pi)
    skew = (rotations - rotations.swapaxes(1, 2)) / 2
    result = (vectors * ratios[:, None]) @ vectors.swapaxes(1, 2) @ skew
    for row in np.flatnonzero(cosines[:, 0] < _NEAR_HALF_TURN):
        result[row] = _by_planes(rotations[row])
    return (result - result.swapaxes(1, 2)) / 2


def _by_planes(rotation: Array) -> Array:
    from scipy.linalg import schur

    blocks, vectors = schur(rotation)
    angles, single = np.zeros_like(blocks), np.ones(len(blocks), dtype=bool)
    for i in np.flatnonzero(blocks.diagonal(-1)):
        angles[i + 1, i] = np.arctan2(blocks[i + 1, i], blocks[i, i])
        single[i : i + 2] = False
    reversed_axes = np.flatnonzero(single & (blocks.diagonal() < 0))
    if len(reversed_axes) % 2:
        return np.full_like(blocks, np.nan)
    angles[reversed_axes[1::2], reversed_axes[::2]] = np.pi
    return vectors @ (angles - angles.T) @ vectors.T


def _by_square_roots(matrix: Array) -> Array:
    """Roots bring it near I, where quadrature of log(I + X) = ∫ X / (I + sX) ds is exact."""
    from scipy.linalg import sqrtm

    identity, real = np.eye(len(matrix)), np.isrealobj(matrix)
    nodes, weights = np.polynomial.legendre.leggauss(_PADE_NODES)
    for roots in range(_MOST_ROOTS):
        if np.linalg.norm(rest := matrix - identity, 1) < _PADE_REACH:
            terms = np.linalg.solve(identity + (nodes[:, None, None] + 1) / 2 * rest, rest[None])
            result = 2.0**roots * np.tensordot(weights / 2, terms, 1)
            if not real:
                return result
            if np.abs(result.imag).max() <= _ORTHOGONAL * np.abs(result).max():
                return result.real
            break
        matrix = sqrtm(matrix).astype(np.complex128)  # older SciPy may give a wider type
        if not np.isfinite(matrix).all():
            break
    return np.full_like(identity, np.nan)
