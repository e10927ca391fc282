"""One point from each row of weighted data points, by halving their number along geodesics.

Each weight has a *place*, a leaf of a binary tree in which neighbours merge first. Only the
*nodes* that carry weight exist. A node's key is its row followed by the bits of its place, so its
sibling's differs in the last bit, and its parent's lacks that bit.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray, per_point
from .._interface import GeodesicDerivatives, PullBack
from .._numerics import inner_products

if TYPE_CHECKING:
    from .._base import GeodesicSpace

_SAME_SHARE = 2.0**-46  # merges whose shares differ by less are taken for one


class _Level(NamedTuple):
    """The nodes at one height, and how they arose from those below."""

    keys: IntArray  # ascending
    weights: Array
    points: Array
    parents: IntArray  # of the nodes below
    left: IntArray  # those of them that merged with the next
    share: Array  # the weight of that next one, over the weight of both
    geodesics: GeodesicDerivatives | None

    def find(self, keys: IntArray) -> tuple[IntArray, BoolArray]:
        """The node with each key, and whether there is one."""
        nodes = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return nodes, self.keys[nodes] == keys


class Merger:
    """`labels` name the data point of each weight. Weights that share a place share a label."""

    def __init__(
        self, space: GeodesicSpace, data: Array, weights: Array, labels: IntArray, places: IntArray
    ) -> None:
        self._space, self._data, self._weights, self._labels = space, data, weights, labels
        self._height = int(places.max(initial=0)).bit_length()
        self._keys = np.arange(len(weights))[:, None] << self._height | places

    def points(self) -> Array:
        return deque(self._levels(linearised=False), maxlen=1)[0].points

    def linearised(self, slots: BoolArray) -> tuple[Array, PullBack]:
        """The points, and their pull-back to the weights; those at 0 only in these `slots`."""
        levels, keys = list(self._levels(linearised=True)), self._keys.ravel()

        def pull_back(cotangent: Array) -> Array:
            at_points, at_weights = [cotangent], [np.zeros(len(cotangent))]
            for level in levels[:0:-1]:
                points, weights = _below(level, at_points[0], at_weights[0], level is levels[1])
                at_points, at_weights = [points, *at_points], [weights, *at_weights]
            leaves, present = levels[0].find(keys)
            gradient = np.where(present, at_weights[0][leaves], 0)
            if (idle := np.flatnonzero(slots.ravel() & ~present)).size:
                nodes, velocity = self._newcomers(levels, idle)
                rate = inner_products(np.concatenate(at_points)[nodes], velocity)
                gradient[idle] = np.concatenate(at_weights)[nodes] + rate
            return gradient.reshape(self._keys.shape)

        return levels[-1].points, pull_back

    def _newcomers(self, levels: list[_Level], slots: IntArray) -> tuple[IntArray, Array]:
        """A point without weight would first mix with the lowest node above its place.

        Returns those nodes, as numbered through all levels, and the velocity that a unit of weight
        in each of the `slots` gives them.
        """
        keys, first = self._keys.ravel(), 0
        nodes = np.full(len(slots), -1)
        for height, level in enumerate(levels):
            found, present = level.find(keys[slots] >> height)
            nodes = np.where(present & (nodes < 0), first + found, nodes)
            first += len(level.keys)
        points = np.concatenate([level.points for level in levels])[nodes]
        newcomers, t = self._data[self._labels.ravel()[slots]], np.zeros(len(slots))
        velocity = self._space._geodesic_derivatives(points, newcomers, t).velocity()
        weights = np.concatenate([level.weights for level in levels])[nodes]
        return nodes, velocity / per_point(weights, velocity.ndim - 1)

    def _levels(self, linearised: bool) -> Iterator[_Level]:
        present = self._weights > 0
        keys, first, parents = np.unique(
            self._keys[present], return_index=True, return_inverse=True
        )
        weights = _totals(parents, self._weights[present])
        names = self._labels[present][first]  # nodes of one name hold the same point
        points = self._data[names]
        yield _Level(keys, weights, points, parents, first[:0], weights[:0], None)
        for _ in range(self._height):
            keys, kept = keys >> 1, np.ones(len(keys), dtype=bool)
            kept[1:] = keys[1:] != keys[:-1]
            parents, left = np.cumsum(kept) - 1, np.flatnonzero(~kept) - 1
            share = weights[left + 1] / (weights[left] + weights[left + 1])
            ends, geodesics = (points[left], points[left + 1]), None
            pairs = names[left], names[left + 1], np.rint(share / _SAME_SHARE).astype(np.intp)
            keys, weights, points = keys[kept], _totals(parents, weights), points[kept]
            names = names[kept]
            if len(left) and linearised:
                geodesics = self._space._geodesic_derivatives(*ends, share)
                points[parents[left]] = geodesics.points
            elif len(left):
                # The rows of a finite difference have all but a few of their merges in common.
                distinct, copies = _distinct(*pairs)
                merged = self._space._geodesic(
                    ends[0][distinct], ends[1][distinct], share[distinct]
                )
                points[parents[left]], names[parents[left]] = (
                    merged[copies],
                    names.max() + 1 + copies,
                )
            yield _Level(keys, weights, points, parents, left, share, geodesics)


def _distinct(*columns: IntArray) -> tuple[IntArray, IntArray]:
    """One row of each kind, and for every row the number of its kind."""
    order = np.lexsort(columns)
    new = np.r_[True, np.diff(np.array(columns)[:, order]).any(axis=0)]
    kinds = np.empty_like(order)
    kinds[order] = np.cumsum(new) - 1
    return order[new], kinds


def _totals(parents: IntArray, weights: Array) -> Array:
    return np.asarray(np.bincount(parents, weights), dtype=np.float64)


def _below(level: _Level, at_points: Array, at_weights: Array, leaves: bool) -> tuple[Array, Array]:
    """Gradients at the nodes of `level`, pulled back to those below, whose `leaves` are fixed."""
    at_points, at_weights = at_points[level.parents], at_weights[level.parents]
    if level.geodesics is not None:
        left, incoming = level.left, at_points[level.left]
        rate = inner_products(incoming, level.geodesics.velocity())
        rate /= level.weights[level.parents[left]]
        at_weights[left] -= rate * level.share
        at_weights[left + 1] += rate * (1 - level.share)
        if not leaves:
            at_points[left], at_points[left + 1] = level.geodesics.to_ends(incoming)
    return at_points, at_weights
