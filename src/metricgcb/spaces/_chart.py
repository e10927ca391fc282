"""Coordinates around a point, which let a search move freely in a ball or a box."""

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import Array
from ._numerics import TINY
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

    def _shorten(self, v: Array, length: Array | float) -> Array:
        """Each row brought to a norm of at most `length`, a number or one for each row.

        A norm with corners overrides this with the nearest-point projection, which sends an open
        set to each corner, where suprema tend to lie.
        """
        return v * (length / np.maximum(self.norm(v), np.maximum(length, TINY)))[:, None]
