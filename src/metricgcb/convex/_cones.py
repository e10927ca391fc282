"""The second-order cone and the positive semidefinite cone. Both act through eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._arrays import EPS, Array, BoolArray
from ._kernel import Groups, Kernel, Pair, Slope, Smoothed, soft_plus
from ._term import BuiltInTerm, Shape

_LARGEST_STORED = 16  # the derivative for a matrix of this order has 65,536 entries


class SecondOrderCone(BuiltInTerm):
    """The constraint ``x[0] >= |x[1:]|`` on a vector.

    Examples
    --------
    >>> from metricgcb import convex
    >>> convex.SecondOrderCone().project([0, 0, 2])
    array([1., 0., 1.])
    """

    def _kernel(self, shape: Shape) -> Kernel:
        if len(shape) != 1:
            raise ValueError(
                f"SecondOrderCone needs a vector, but x has shape {shape}. "
                "Use Blocks for a product of cones."
            )
        return ConeKernel(Groups.single(shape[0]))


class PSDCone(BuiltInTerm):
    """The constraint that a square matrix is symmetric and positive semidefinite.

    x has shape ``(n, n)``, or is such a matrix flattened, or a stack ``(..., n, n)`` of them.

    Examples
    --------
    >>> from metricgcb import convex
    >>> convex.PSDCone().project([[0, 2], [2, 0]]).round(12)
    array([[1., 1.],
           [1., 1.]])
    """

    def _kernel(self, shape: Shape) -> Kernel:
        size = math.prod(shape)
        order = shape[-1] if len(shape) > 1 else math.isqrt(size)
        if math.prod(shape[-2:]) != order * order:
            raise ValueError(
                f"PSDCone needs a square matrix, or one flattened, but x has shape {shape}."
            )
        return MatrixConeKernel(order, size // order**2)


class ConeKernel(Kernel):
    def __init__(self, groups: Groups) -> None:
        self.groups, self.size = groups, len(groups.labels)

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        return cls(Groups.join([kernel.groups for kernel in kernels]))

    @cached_property
    def _is_head(self) -> BoolArray:
        return np.diff(self.groups.labels, prepend=-1) > 0

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        """The lower and the upper eigenvalue of each block, and the direction of its tail."""
        length, unit = self.groups.polar(np.where(self._is_head, 0, z))
        return z[self._is_head] - length, z[self._is_head] + length, unit

    def _merge(self, low: Array, high: Array, unit: Array) -> Array:
        z = unit * ((high - low) / 2)[self.groups.labels]
        z[self._is_head] = (high + low) / 2
        return z

    def tie(self, step: Array) -> Array:
        return self.groups.tie(step)

    def snap(self, x: Array) -> Array:
        length = self.groups.polar(np.where(self._is_head, 0, x))[0]
        x = x.copy()
        x[self._is_head] = np.maximum(x[self._is_head], length * (1 + 2 * EPS))
        return x

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        low, high, unit = self._split(z)
        x = self._merge(np.maximum(low, 0), np.maximum(high, 0), unit)
        x = self.snap(np.where((low >= 0)[self.groups.labels], z, x))
        return Pair(x, self._merge(np.minimum(low, 0), np.minimum(high, 0), unit) / step)

    def support(self, direction: Array) -> float:
        return 0.0 if (self._split(direction)[1] <= 0).all() else np.inf

    def smooth(self, z: Array, step: Array, mu: float) -> Smoothed:
        low, high, unit = self._split(z)
        width2 = mu * step[self._is_head]
        (under, root_low), (over, root_high) = soft_plus(-low, width2), soft_plus(-high, width2)

        def slope() -> Slope:
            from scipy import sparse

            labels = self.groups.labels
            across = (under + over) / (root_low + root_high)
            down, up = self._is_head - unit, self._is_head + unit
            left = [
                self.groups.columns(down * (across - under / root_low)[labels] / 2),
                self.groups.columns(up * (across - over / root_high)[labels] / 2),
            ]
            right = [self.groups.columns(down), self.groups.columns(up)]
            return Slope(1 - across[labels], *(sparse.hstack(m, "csr") for m in (left, right)))

        return -self._merge(under, over, unit) / step, slope


class MatrixConeKernel(Kernel):
    def __init__(self, order: int, count: int) -> None:
        self.order, self.count, self.size = order, count, count * order**2

    @property
    def family(self) -> Hashable:
        return type(self), self.order

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        return cls(kernels[0].order, sum(kernel.count for kernel in kernels))

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        """The eigenvalues and eigenvectors of the symmetric part, and the flat skew part."""
        matrices = z.reshape(self.count, self.order, self.order)
        symmetric = _symmetric(matrices)
        values, vectors = np.linalg.eigh(symmetric)
        return values, vectors, (matrices - symmetric).ravel()

    def tie(self, step: Array) -> Array:
        return np.repeat(1 / (1 / step).reshape(self.count, -1).mean(axis=1), self.order**2)

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        values, vectors, skew = self._split(z)
        x = _compose(np.maximum(values, 0), vectors)
        return Pair(x, (skew + _compose(np.minimum(values, 0), vectors)) / step)

    def subgradient(self, x: Array, wanted: Array) -> Array:
        return wanted - _symmetric(wanted.reshape(self.count, self.order, self.order)).ravel()

    def support(self, direction: Array) -> float:
        return 0.0 if (self._split(direction)[0] <= 0).all() else np.inf

    def smooth(self, z: Array, step: Array, mu: float) -> Smoothed:
        values, vectors, skew = self._split(z)
        under, root = soft_plus(-values, mu * step[:: self.order**2, None])

        def slope() -> Slope:
            from scipy import sparse

            gain = 1 - (under[:, :, None] + under[:, None]) / (root[:, :, None] + root[:, None])
            action = partial(_in_eigenbasis, vectors, gain)
            if self.order > _LARGEST_STORED:
                return Slope(np.zeros(self.size), actions=[(np.arange(self.size), action)])
            width, diagonal = self.order**2, np.arange(self.count + 1)
            blocks = action(np.tile(np.eye(width), (self.count, 1))).reshape(-1, width, width)
            left = sparse.bsr_array((blocks, diagonal[:-1], diagonal)).tocsr()
            return Slope(np.zeros(self.size), left, sparse.eye_array(self.size, format="csr"))

        return (skew - _compose(under, vectors)) / step, slope


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _compose(values: Array, vectors: Array) -> Array:
    return _symmetric((vectors * values[:, None]) @ vectors.swapaxes(-1, -2)).ravel()


def _in_eigenbasis(vectors: Array, gain: Array, columns: Array) -> Array:
    """Each column, as a stack of matrices, symmetrised and scaled by `gain` in the eigenbasis."""
    matrices = _symmetric(columns.T.reshape(-1, *vectors.shape))
    inverse = vectors.swapaxes(-1, -2)
    return (
        (vectors @ (gain * (inverse @ matrices @ vectors)) @ inverse).reshape(len(matrices), -1).T
    )
