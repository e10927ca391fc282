"""The norm of a first or second derivative, which rids a bound of its direction."""

import itertools
import math
from functools import cache

import numpy as np

from ...._arrays import Array
from ....intervals import grown, slack, spectral_norm_above
from ._norms import Ball, Norm, magnitudes, spectral

_HIGHEST_WITH_NET = 4
_MOST_DIRECTIONS = 1500  # they then cost about as much as the rest of a box


def operator_norm(tensor: Ball, inner: Norm, outer: Norm, accuracy: float) -> Array:
    """For each T[box, output, i] or T[box, output, i, j], the most that T[u] or T[u, u] can be.

    The Euclidean norm of T[u, u] is at most the spectral norm of any matrix that T unfolds to.
    """
    boxes, outputs, *slots = tensor[0].shape
    widening = inner.under_euclidean ** len(slots)

    def unfolded(*shape: int) -> Array:
        return spectral(
            (tensor[0].reshape(boxes, *shape), tensor[1].reshape(boxes, *shape)), accuracy
        )

    euclidean = unfolded(-1, inner.size)
    if len(slots) == 2 and outputs > 1:
        euclidean = np.minimum(euclidean, unfolded(outputs, -1))
        if 1 < inner.size <= _HIGHEST_WITH_NET:
            radius = tensor[1].reshape(boxes, outputs, -1)
            by_net = _on_a_net(tensor[0], accuracy) + spectral_norm_above(radius, accuracy)
            euclidean = np.fmin(euclidean, grown(by_net))
    bound = grown(euclidean * widening * outer.over_euclidean, 4)
    if inner.p == outer.p == 2:
        return bound
    each = grown(unfolded(outputs, -1, inner.size) * widening, 3)
    each = np.minimum(each, inner.dual_above(magnitudes(tensor).reshape(boxes, outputs, -1)))
    return np.minimum(bound, outer.above((np.zeros_like(each), each), accuracy))


def _on_a_net(tensors: Array, accuracy: float) -> Array:
    """The most that the Euclidean norm of T[u, u] can be, from its values in many directions.

    Along the best output T is a quadratic form, which at an angle θ from its peak keeps at least
    cos 2θ of it.
    """
    boxes, outputs, n, _ = tensors.shape
    collect, quartics, kept = _net(n, accuracy)
    rows = tensors.reshape(boxes, outputs, -1)
    gram = (np.swapaxes(rows, 1, 2) @ rows).reshape(boxes, -1)
    rounding = slack((rows * rows).sum(axis=(1, 2)), 2 * (outputs + n**4 + 8))
    return grown(np.sqrt((gram @ collect @ quartics).max(axis=1) + rounding) / kept, 4)


@cache
def _net(n: int, accuracy: float) -> tuple[Array, Array, float]:
    """What sums a quartic's equal terms; those at unit vectors; and cos 2θ to the nearest of these.

    The vectors point to a grid on the faces of the cube. With k cells along a side, any point of
    a face is within √(n - 1) / k of the grid, which bounds sin θ.
    """
    affordable = (_MOST_DIRECTIONS / n) ** (1 / (n - 1))
    k = math.ceil(min(math.sqrt(2 * (n - 1) / accuracy) + 2, affordable))
    face = np.array(list(itertools.product((2 * np.arange(k) + 1.0) - k, repeat=n - 1)))
    u = np.concatenate([np.insert(face, i, k, axis=1) for i in range(n)])
    factors = np.sort(np.indices([n] * 4).reshape(4, -1), axis=0)
    terms, which = np.unique(factors, axis=1, return_inverse=True)
    # Whole numbers, so all is exact until the division.
    quartics = u.T[terms].prod(axis=0) / np.sum(u * u, axis=1) ** 2
    return np.eye(len(quartics))[which.ravel()], quartics, (k * k - 2 * (n - 1)) / (k * k)
