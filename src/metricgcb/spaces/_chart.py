"""Coordinates around a point, which let a search move freely in a ball or a box."""

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import EPS, Array
from ._interface import PullBack
from ._numerics import TINY, inner_products, largest, shortened, slopes, unit_vectors
from ._numerics import length as euclidean_length


class Chart(ABC):
    """Normal coordinates around one point of a space.

    A space that returns one from :meth:`GeodesicSpace.chart` gains :meth:`GeodesicSpace.ball`.
    The point with coordinates ``v`` must lie at distance ``norm(v)`` from the centre. On a
    manifold, that is the exponential map in an orthonormal basis of the tangent space.

    Attributes
    ----------
    dim : int
        The number of coordinates.
    """

    dim: int

    @abstractmethod
    def point(self, v: Array) -> Array:
        """Return the points whose coordinates are the rows of `v`, of shape ``(m, dim)``."""

    def norm(self, v: Array) -> Array:
        """Return the length of each row of `v`. The default is the Euclidean norm."""
        return euclidean_length(v)

    def _linearised(self, v: Array, reach: float) -> tuple[Array, PullBack]:
        """The points, and their pull-back to `v`; by differences, for coordinates up to `reach`."""

        def pull_back(cotangent: Array) -> Array:
            step, gradient = np.cbrt(EPS) * reach, np.empty(v.shape)
            for axis in range(self.dim):
                move = step * np.eye(1, self.dim, axis)
                ahead, behind = np.split(self.point(np.concatenate([v + move, v - move])), 2)
                gradient[:, axis] = inner_products(cotangent, ahead - behind) / (2 * step)
            return gradient

        return self.point(v), pull_back

    def _shorten(self, v: Array, length: Array | float) -> Array:
        """Each row brought to a norm of at most `length`, a number or one for each row.

        A norm with corners overrides this with the nearest-point projection, which sends an open
        set to each corner, where suprema tend to lie.
        """
        return v * (length / np.maximum(self.norm(v), np.maximum(length, TINY)))[:, None]

    def _linearised_shorten(self, v: Array, length: Array | float) -> tuple[Array, PullBack]:
        return shortened(v, self.norm(v), length, lambda: self._norm_gradient(v))

    def _norm_gradient(self, v: Array) -> Array:
        if type(self).norm is Chart.norm:
            return unit_vectors(v)
        return slopes(self.norm, v / largest(v)[:, None], np.cbrt(EPS))

    def _axis_lengths(self) -> Array:
        """The norm of each coordinate's unit vector, for the chart of a box."""
        return np.ones(self.dim)
