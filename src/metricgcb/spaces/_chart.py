"""Coordinates around a point, which let a search move freely in a ball or a box."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from .._arrays import EPS, Array, IntArray
from ..storage._format import Arguments, StoredLazily
from ._interface import PullBack
from ._numerics import inner_products, length, slopes
from ._vector_norms import EUCLIDEAN, DifferencedNorm, Norm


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
        return length(v)

    def _linearised(self, v: Array, reach: float) -> tuple[Array, PullBack]:
        """The points, and their pull-back to `v`, for coordinates up to `reach`."""
        return _by_differences(self.point, v, reach)

    def _norm_of_coordinates(self) -> Norm:
        inherited = getattr(self.norm, "__func__", None) is Chart.norm  # an instance may replace it
        return EUCLIDEAN if inherited else DifferencedNorm(self.norm)


class FormulaChart(Chart, StoredLazily, stored_as="GeodesicSpace.chart"):
    """The chart of a built-in space: a function that does the work of `_linearised`, and a norm."""

    def __init__(
        self,
        dim: int,
        formula: Callable[[Array, float], tuple[Array, PullBack]],
        norm: Norm = EUCLIDEAN,
    ) -> None:
        self.dim, self._formula, self._norm = dim, formula, norm

    def point(self, v: Array) -> Array:
        return self._formula(v, 0)[0]

    def norm(self, v: Array) -> Array:
        return self._norm(v)

    def _linearised(self, v: Array, reach: float) -> tuple[Array, PullBack]:
        return self._formula(v, reach)

    def _norm_of_coordinates(self) -> Norm:
        return self._norm

    def _stored_with(self, space: Any, center: Array) -> Self:
        """Its space and its centre are all that its pickle holds."""
        self._space, self._center = space, center
        return self

    def _arguments(self) -> Arguments:
        return {"space": self._space, "center": self._center}

    def _build(self, arguments: Arguments) -> None:
        space, center = arguments["space"], arguments["center"]
        vars(self).update(vars(space._chart_kernel(center)._stored_with(space, center)))


def differenced_chart(dim: int, point: Callable[[Array], Array]) -> FormulaChart:
    """For points whose derivative has no formula."""
    return FormulaChart(dim, partial(_by_differences, point))


def _by_differences(
    point: Callable[[Array], Array], v: Array, reach: float
) -> tuple[Array, PullBack]:
    points = np.asarray(point(v))

    def pull_back(cotangent: Array) -> Array:
        def along(moved: Array, rows: IntArray) -> Array:
            return inner_products(cotangent[rows], point(moved) - points[rows])

        return slopes(along, v, np.cbrt(EPS) * reach)

    return points, pull_back
