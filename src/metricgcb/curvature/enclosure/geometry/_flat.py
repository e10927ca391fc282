"""Regions and codomains of vector spaces, and of the orthant through its logarithms."""

import math
from typing import Any

import numpy as np

from ...._arrays import Array, IntArray
from ...._deadline import check_time
from ....intervals import (
    LIBRARY_ROUNDINGS,
    Chord,
    Graph,
    SymbolicArray,
    down,
    grown,
    p_norm_above,
    slack,
    up,
)
from ....intervals.networks import Inputs
from ._codomain import Codomain
from ._domain import Domain
from ._norms import Ball, Norm, Whitening, ball_of, exactly, limit_sums, magnitudes, matmul

_MOST_FACETS = 48  # any subset of them bounds a region that contains the hull
_HIGHEST_WITH_FACETS = 4
_MOST_CORNERS = 1000  # from which the facets are chosen
_MOST_ENTRIES_IN_PAIRS = 2_000_000
_ROUGHLY = 1e-3


class FlatDomain(Domain):
    """The ambient coordinates are the user's, flattened, or their logarithms."""

    flat = True

    def __init__(
        self, graph: Graph, shape: tuple[int, ...], norm: Norm, B: Any, logarithmic: bool
    ) -> None:
        self.norm, self._logarithmic = norm, logarithmic
        self._whitening = None if B is None else Whitening.of(B)
        self.stretch = 1.0 if self._whitening is None else self._whitening.stretch
        self.user = SymbolicArray.variables(graph, shape)
        self.ambient = (
            SymbolicArray.variables(graph, norm.size) if logarithmic else self.user.ravel()
        )

    def users(self, x: Any) -> Any:
        """The user's coordinates of an ambient point."""
        return (np.exp(x) if self._logarithmic else x).reshape(self.user.shape)

    def substituted(self, values: Any) -> Any:
        """`in_ambient`, without the limits that a network finds for itself."""
        return values.at((self.user, self.users(self.ambient))) if self._logarithmic else values

    def inputs(self) -> Inputs:
        """The region of coordinates, for a network."""
        center, error, steps = self._steps_from_center()
        reach = grown(self._longest(steps) * self.norm.under_euclidean)
        basis = None if self._whitening is None else self._whitening.basis
        return Inputs(center, error, float(reach), self.lo, self.hi, basis)

    def _steps_from_center(self) -> tuple[Array, float, Ball]:
        """A point, its distance from one of the region, and steps from there that none exceeds."""
        center, radius = ball_of(self.lo, self.hi)
        return center, 0.0, (0 * radius[None], radius[None])

    def in_ambient(self, values: Any) -> Any:
        if self._logarithmic:
            values = values.at((self.user, self.users(self.ambient)))
        lo, hi = self._bounding_box()
        self.ambient.limit(lo, hi)
        limit_sums(values, self.ambient, self._span, self._farthest())
        return values

    def velocity(self, p: Any, u: Any) -> Any:
        return u if self._whitening is None else self._whitening.basis @ u

    def christoffel(self, p: Any, u: Any, w: Any) -> Any:
        return np.zeros_like(u)

    def point(self, p: Any) -> Any:
        return p

    def geodesic(self, p: Any, h: Any, s: Any) -> tuple[Any, Any]:
        moved = p + self._step(s * h)
        return self.point(moved), self.constraints(moved)

    def longest_steps(self, length: float) -> Array:
        steps = super().longest_steps(length)
        return steps if self._whitening else np.minimum(steps, grown(self.hi - self.lo))

    def _step(self, h: Any) -> Any:
        """The change of coordinates along the tangent vector h."""
        return self.velocity(None, h)

    def _bounding_box(self) -> tuple[Array, Array]:
        return self.lo, self.hi

    def _span(self, index: IntArray, weights: Array) -> tuple[Any, Any]:
        return -math.inf, math.inf

    def _farthest(self) -> float:
        return math.inf

    def _flattened(self, points: Array) -> Ball:
        rows = np.reshape(points, (-1, self.norm.size))
        if not self._logarithmic:
            return exactly(rows)
        return np.log(rows), slack(np.abs(np.log(rows)), LIBRARY_ROUNDINGS)

    def _longest(self, steps: Ball) -> float:
        if self._whitening is not None:
            steps = matmul(steps, exactly(self._whitening.inverse.T))
        return float(grown(self.stretch * self.norm.above(steps, _ROUGHLY).max()))

    def _enclose(self, points: Ball) -> None:
        """Take the bounding box of `points` for the coordinates."""
        middle, radius = points
        self.lo = np.where(radius > 0, down(middle - radius), middle).min(axis=0)
        self.hi = np.where(radius > 0, up(middle + radius), middle).max(axis=0)
        sides = grown(self.hi - self.lo)[None]
        self.diameter = self._longest((0 * sides, sides))


class FlatBox(FlatDomain):
    def __init__(self, *space: Any, lower: Array, upper: Array) -> None:
        super().__init__(*space)
        self._enclose(self._flattened(np.stack([lower, upper])))

    def constraints(self, p: Any) -> Any:
        return np.concatenate([self.lo - p, p - self.hi])


class FlatHull(FlatDomain):
    def __init__(self, *space: Any, points: Array) -> None:
        super().__init__(*space)
        self._points = middle, radius = self._flattened(points)
        self._enclose(self._points)
        if len(middle) * middle.size <= _MOST_ENTRIES_IN_PAIRS:
            steps, error, factor = middle[:, None] - middle, radius[:, None] + radius, 1
        else:
            steps, error, factor = middle - middle.mean(axis=0), radius, 2
        longest = self._longest((steps, grown(error) + slack(np.abs(steps))))
        self.diameter = min(self.diameter, factor * longest)
        self._normals = self._facets()
        everything = np.arange(self.norm.size)
        self._offsets = np.array([self._span(everything, normal)[1] for normal in self._normals])

    def substituted(self, values: Any) -> Any:
        return self.in_ambient(values)  # the points say more of a sum than their box and reach

    def _steps_from_center(self) -> tuple[Array, float, Ball]:
        middle, radius = self._points
        center = middle.mean(axis=0)
        error = grown(radius.max(axis=0) + slack(np.abs(middle).max(axis=0), len(middle) + 1))
        steps = middle - center
        enclosed = steps, grown(radius + error + slack(np.abs(steps)), 2)
        return center, float(p_norm_above(error, 2)), enclosed

    def _facets(self) -> Array:
        """Normals need no rigour: each is given an offset that holds for it."""
        from scipy.spatial import ConvexHull, QhullError

        points, size = self._points[0], self.norm.size
        if not 2 <= size <= _HIGHEST_WITH_FACETS:
            return np.empty((0, size))
        centred = points - points.mean(axis=0)
        if len(points) > _MOST_CORNERS:  # Qhull cannot be interrupted
            directions = np.random.default_rng(0).normal(size=(_MOST_CORNERS, size))
            centred = centred[np.unique([_farthest_along(centred, u) for u in directions])]
        try:
            normals = np.unique(ConvexHull(centred).equations[:, :-1].round(12), axis=0)
        except QhullError:  # the points lie in a subspace, which their principal axes show
            axes = np.linalg.eigh(centred.T @ centred)[1].T
            normals = np.concatenate([axes, -axes])
        return normals[np.random.default_rng(0).permutation(len(normals))[:_MOST_FACETS]]

    def constraints(self, p: Any) -> Any:
        facets = [self._normals @ p - self._offsets] if len(self._normals) else []
        return np.concatenate([self.lo - p, p - self.hi, *facets])

    def _span(self, index: IntArray, weights: Array) -> tuple[Any, Any]:
        column = weights[:, None], slack(np.abs(weights))[:, None]
        middle, radius = matmul((self._points[0][:, index], self._points[1][:, index]), column)
        return down(middle - radius).min(), up(middle + radius).max()

    def _farthest(self) -> float:
        return float(p_norm_above(magnitudes(self._points), 2).max())


def _farthest_along(points: Array, direction: Array) -> int:
    check_time()
    return int(np.argmax(points @ direction))


class FlatBall(FlatDomain):
    """Its coordinates are the components of the step from the centre."""

    def __init__(self, *space: Any, center: Array, radius: float) -> None:
        super().__init__(*space)
        (self._center,), (error,) = self._flattened(center)
        self._radius = float(grown(radius * self.stretch + p_norm_above(error, 1), 2))
        self.hi = np.full(self.norm.size, self._radius)
        self.lo, self.diameter = -self.hi, 2 * radius

    def point(self, p: Any) -> Any:
        return self._center + self.velocity(None, p)

    def constraints(self, p: Any) -> Any:
        return self.norm.excess(p, self._radius)

    def _step(self, h: Any) -> Any:
        return h

    def inputs(self) -> Inputs:
        reach = float(grown(self._radius * self.norm.under_euclidean))
        return Inputs(np.zeros(self.norm.size), 0.0, reach, self.lo, self.hi)

    def _bounding_box(self) -> tuple[Array, Array]:
        rows = 1.0 if self._whitening is None else p_norm_above(self._whitening.basis, 2)
        reach = grown(self._radius * rows)
        return down(self._center - reach), up(self._center + reach)

    def _span(self, index: IntArray, weights: Array) -> tuple[Any, Any]:
        row = weights[None], slack(np.abs(weights))[None]
        middle, error = matmul(row, exactly(self._center[index, None]))
        if self._whitening is not None:
            row = matmul(row, exactly(self._whitening.basis[index]))
        reach = grown(self._radius * self.norm.dual_above(magnitudes(row)) + error, 2)
        return down(middle - reach).item(), up(middle + reach).item()

    def _farthest(self) -> float:
        if self._whitening is not None:
            return math.inf
        return float(
            grown(p_norm_above(self._center, 2) + self._radius * self.norm.under_euclidean, 2)
        )


class FlatCodomain(Codomain):
    flat = True

    def __init__(self, norm: Norm, B: Any, logarithmic: bool) -> None:
        self.norm, self._logarithmic = norm, logarithmic
        self._whitening = None if B is None else Whitening.of(B)
        self.stretch = 1.0 if self._whitening is None else self._whitening.stretch

    def ambient(self, values: Any) -> Any:
        y = np.log(values).ravel() if self._logarithmic else values.ravel()
        return y if self._whitening is None else self._whitening.inverse @ y

    def velocity(self, y: Any, dy: Any) -> Any:
        return dy

    def acceleration(self, y: Any, du: Any, dw: Any, second: Any) -> Any:
        return second

    def measure(self, chord: Chord, t: Any) -> tuple[Any, Any]:
        second_difference = chord.closed(chord.second_difference)
        return self.norm.formula(second_difference), second_difference
