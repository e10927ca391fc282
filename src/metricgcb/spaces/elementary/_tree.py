"""Trees with lengths on their edges: Busemann spaces that are not manifolds."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import EPS, Array, BoolArray, IntArray, frozen_copy, positive_number
from .._builtin import BuiltinSpace
from ..regions._hull import HullRegion
from ..regions._region import Region


class MetricTree(BuiltinSpace, stored_as="MetricTree"):
    """The vertices of a tree and all points along its edges, at the length of the path between.

    A point is ``[i, s]``: on edge number ``i``, at the fraction ``s`` of the way from its first
    vertex to its second. A vertex has one such name for each of its edges, at distance 0 from one
    another.

    Parameters
    ----------
    edges : iterable of (vertex, vertex, length)
        Vertices are any hashable labels. An edge given as a pair has length 1.

    Attributes
    ----------
    edges : tuple of (vertex, vertex, float)
    vertices : tuple
        The labels, in order of first appearance.

    Examples
    --------
    >>> from metricgcb import MetricTree
    >>> tripod = MetricTree([("hub", "a", 1), ("hub", "b", 2), ("hub", "c", 4)])
    >>> a, c = tripod.vertex("a"), tripod.vertex("c")
    >>> float(tripod.dist(a, c))
    5.0
    >>> tripod.geodesic(a, c, 0.4)
    array([2.  , 0.25])
    """

    point_shape = (2,)
    vertices: tuple[Hashable, ...]

    def __init__(self, edges: Iterable[Sequence[Any]]) -> None:
        if not isinstance(edges, Iterable):
            raise ValueError(f"edges must list (vertex, vertex, length), but got {edges!r}.")
        self.edges = tuple(_edge(edge, f"edges[{i}]") for i, edge in enumerate(edges))
        if not self.edges:
            raise ValueError("edges is empty. A tree needs at least one edge.")
        self._touching: dict[Hashable, list[int]] = {}
        for i, (first, second, _) in enumerate(self.edges):
            self._touching.setdefault(first, []).append(i)
            self._touching.setdefault(second, []).append(i)
        self.vertices = tuple(self._touching)
        self._hang_from_root()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.edges)} edges)"

    def vertex(self, label: Hashable) -> Array:
        """Return the point at the vertex with this label."""
        if not isinstance(label, Hashable) or label not in self._touching:
            raise ValueError(f"label {label!r} is not a vertex of this tree; see .vertices.")
        i = self._touching[label][0]
        return np.array([i, self.edges[i][0] != label], dtype=np.float64)

    def ball(self, center: ArrayLike, radius: float) -> Region:
        """Return the region of all points within `radius` of `center`."""
        center = self._validate_one(center, "center")
        return _TreeBallRegion(self, center, positive_number(radius, "radius"))

    def _hang_from_root(self) -> None:
        """Number each vertex by the edge above it, and the root last."""
        root = len(self.edges)
        parent, self._level = np.full(root + 1, root), np.zeros(root + 1, dtype=np.intp)
        self._length = np.array([edge[2] for edge in self.edges])
        self._depth, self._downward = np.zeros(root + 1), np.ones(root, dtype=bool)
        number, queue = {self.vertices[0]: root}, [self.vertices[0]]
        for upper in queue:
            for i in self._touching[upper]:
                if i == number[upper]:
                    continue
                first, second, size = self.edges[i]
                lower = second if first == upper else first
                if lower in number:
                    raise ValueError(f"edges[{i}] closes a cycle, so this is no tree. Remove it.")
                number[lower], parent[i], self._downward[i] = i, number[upper], first == upper
                self._level[i] = self._level[parent[i]] + 1
                self._depth[i] = self._depth[parent[i]] + size
                queue.append(lower)
        if stray := [label for label in self.vertices if label not in number]:
            raise ValueError(
                f"edges are not connected: no path leads from {queue[0]!r} to {stray[0]!r}."
            )
        # Entry k holds the ancestor 2**k levels up.
        self._ancestors = [parent]
        while 2 ** len(self._ancestors) <= self._level.max():
            self._ancestors.append(self._ancestors[-1][self._ancestors[-1]])

    def _locate(self, x: Array) -> tuple[IntArray, Array]:
        """The edge of each point, and its distance from the root."""
        edge = x[..., 0].astype(np.intp)
        below_top = np.where(self._downward[edge], x[..., 1], 1 - x[..., 1]) * self._length[edge]
        return edge, self._depth[self._ancestors[0][edge]] + below_top

    def _common_ancestor(self, a: IntArray, b: IntArray) -> IntArray:
        gap = self._level[a] - self._level[b]
        a, b, gap = np.where(gap > 0, a, b), np.where(gap > 0, b, a), np.abs(gap)
        for k, ancestor in enumerate(self._ancestors):
            a = np.where(gap >> k & 1, ancestor[a], a)
        for ancestor in reversed(self._ancestors):
            apart = ancestor[a] != ancestor[b]
            a, b = np.where(apart, ancestor[a], a), np.where(apart, ancestor[b], b)
        return np.where(a == b, a, self._ancestors[0][a])

    def _path(self, x: Array, y: Array) -> tuple[IntArray, IntArray, Array, Array, Array]:
        """Both points' edges, and the depths of x, of the top of the path, and of y."""
        (a, depth_x), (b, depth_y) = self._locate(x), self._locate(y)
        top = np.minimum(self._depth[self._common_ancestor(a, b)], np.minimum(depth_x, depth_y))
        return a, b, depth_x, top, depth_y

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        a, b, depth_x, top, depth_y = self._path(x, y)
        along_one_edge = np.abs(x[..., 1] - y[..., 1]) * self._length[a]
        return np.where(a == b, along_one_edge, (depth_x - top) + (depth_y - top))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        a, b, depth_x, top, depth_y = self._path(x, y)
        total = (depth_x - top) + (depth_y - top)
        from_x, from_y = depth_x - t * total, depth_y - (1 - t) * total
        edge, depth = np.where(from_x >= from_y, a, b), np.maximum(from_x, from_y)
        for ancestor in reversed(self._ancestors):
            above = ancestor[edge]
            edge = np.where((self._depth[above] > depth) & (above < len(self.edges)), above, edge)
        share = np.clip((depth - self._depth[self._ancestors[0][edge]]) / self._length[edge], 0, 1)
        points = np.stack([edge, np.where(self._downward[edge], share, 1 - share)], axis=-1)
        return self._pin_ends(points, x, y, t)

    def _why_no_tangents(self) -> str:
        return "a tree is not a Riemannian manifold: its geodesics branch at vertices"

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        """Along an edge the sum of squares is a parabola. Walk down while it still falls."""
        (edge, depth), parent = self._locate(points), self._ancestors[0]
        # The weight in and below each edge, and that weight times its depth.
        mass, moment = (np.bincount(edge, w, len(parent)) for w in (weights, weights * depth))
        to_lower_end = mass * self._depth - moment  # so far, of the points on each edge alone
        children: list[list[int]] = [[] for _ in parent]
        for i in np.argsort(-self._level)[:-1].tolist():
            mass[parent[i]] += mass[i]
            moment[parent[i]] += moment[i]
            children[parent[i]].append(i)
        upper, behind = len(self.edges), 0.0  # the weighted distance to the points not below
        mean = self.vertex(self.vertices[0])
        while below := children[upper]:
            ahead = moment[below] - mass[below] * self._depth[upper]
            lower, behind = below[ahead.argmax()], behind + ahead.sum() - ahead.max()
            share = (ahead.max() - behind) / self._length[lower]
            if share <= 0:
                break
            mean = np.array([lower, min(share, 1) if self._downward[lower] else max(1 - share, 0)])
            if share <= 1:
                break
            behind += (1 - mass[lower]) * self._length[lower] + to_lower_end[lower]
            upper = lower
        return mean.astype(np.float64)

    def _contains_kernel(self, x: Array) -> BoolArray:
        edge, share = x[..., 0], x[..., 1]
        numbered = (edge == np.floor(edge)) & (edge >= 0) & (edge < len(self.edges))
        return np.asarray(numbered & (share >= 0) & (share <= 1))

    def _fault(self, point: Array) -> str:
        return (
            f"it must be [i, s] with an edge number i from 0 to {len(self.edges) - 1} and a "
            f"fraction s from 0 to 1, but is {point.tolist()}"
        )

    def _noise_kernel(self, x: Array) -> Array:
        return 4 * EPS * self._depth[x[..., 0].astype(np.intp)]

    def _usual_point(self) -> Array:
        return self.vertex(self.vertices[0])

    def _usual_region(self, radius: float | None) -> Region:
        return self.ball(self._usual_point(), radius or 2 * float(self._depth.max()))

    def _tips_of_ball(self, center: Array, radius: float) -> Array:
        """Where the ball ends: at leaves inside it, and on the edges that leave it."""
        ends = np.array([[[i, 0], [i, 1]] for i in range(len(self.edges))], dtype=np.float64)
        reach = self._dist_kernel(center, ends)
        leaf = np.array([[len(self._touching[v]) == 1 for v in edge[:2]] for edge in self.edges])
        entered = (reach.min(axis=1) < radius) | (ends[:, 0, 0] == center[0])
        cut = entered[:, None] & (reach >= radius)
        inner = max(radius - 4 * float(self._noise_kernel(ends[entered]).max()), 0)
        on_the_rim = self._geodesic_kernel(center, ends[cut], inner / reach[cut])
        return np.concatenate([ends[leaf & (reach < radius)], on_the_rim])


def _edge(edge: Sequence[Any], name: str) -> tuple[Hashable, Hashable, float]:
    items = tuple(edge) if isinstance(edge, Iterable) and not isinstance(edge, str) else ()
    if len(items) not in (2, 3) or not all(isinstance(label, Hashable) for label in items[:2]):
        raise ValueError(f"{name} must be (vertex, vertex, length), but is {edge!r}.")
    return items[0], items[1], positive_number((*items, 1)[2], f"the length of {name}")


class _TreeBallRegion(HullRegion, stored_as="MetricTree.ball"):
    def __init__(self, space: MetricTree, center: Array, radius: float) -> None:
        if radius < 64 * space._noise_kernel(center):
            raise ValueError(f"radius {radius:g} is within rounding of the center. Enlarge it.")
        super().__init__(space, space._tips_of_ball(center, radius))
        self.center, self.radius = frozen_copy(center), radius

    def __repr__(self) -> str:
        return f"a ball of radius {self.radius:g} in {self.space!r}"

    def contains(self, x: ArrayLike) -> BoolArray:
        return self._not_ruled_out(x)

    def _rules_out(self, x: Array) -> BoolArray:
        return self.space._dist(self.center, x) > self.radius + self.space._noise(x)
