"""Coordinates around a point of a normed space."""

import numpy as np

from ..._arrays import Array
from .._chart import Chart
from .._interface import PullBack
from ._norms import Norm
from ._weighted import WeightedNorm


class OffsetChart(Chart):
    def __init__(self, center: Array, norm: Norm) -> None:
        self.dim, self._center, self._norm = center.size, center.copy(), norm

    def point(self, v: Array) -> Array:
        return self._center + v.reshape(-1, *self._center.shape)

    def norm(self, v: Array) -> Array:
        return self._norm(v)

    def _linearised(self, v: Array, reach: float) -> tuple[Array, PullBack]:
        return self.point(v), lambda cotangent: np.array(cotangent).reshape(v.shape)

    def _shorten(self, v: Array, length: Array | float) -> Array:
        return self._norm.shorten(v, length)

    def _linearised_shorten(self, v: Array, length: Array | float) -> tuple[Array, PullBack]:
        return self._norm.linearised_shorten(v, length)

    def _axis_lengths(self) -> Array:
        return self._norm.of_axes(self.dim)

    def _norm_gradient(self, v: Array) -> Array:
        return self._norm.linearised(v)[1]()


class OrthonormalChart(Chart):
    def __init__(self, center: Array, norm: WeightedNorm) -> None:
        self.dim, self._center, self._norm = center.size, center.copy(), norm

    def point(self, v: Array) -> Array:
        return self._center + self._norm.orthonormal_steps(v).reshape(-1, *self._center.shape)

    def _linearised(self, v: Array, reach: float) -> tuple[Array, PullBack]:
        return self.point(v), lambda c: self._norm.to_orthonormal(c.reshape(v.shape))
