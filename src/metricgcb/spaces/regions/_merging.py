"""One point from each row of weighted data points, by halving their number along geodesics.

Only the points that have weight are copied. They are the *nodes*, and each slot of a row holds the
number of its node. Where two meet, the first one moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from .._interface import PullBack
from .._numerics import inner_products

if TYPE_CHECKING:
    from .._base import GeodesicSpace


class _Round(NamedTuple):
    """Slot i takes in slot `kept` + i."""

    kept: int
    own: Array  # the weights of both before
    other: Array
    mixed: BoolArray  # where both have some
    moving: IntArray  # the two nodes there
    absorbed: IntArray
    share: Array
    slots: IntArray  # the node in each slot afterwards


def merge(space: GeodesicSpace, data: Array, labels: IntArray, weights: Array) -> Array:
    nodes, slots = _nodes(data, labels, weights)
    for step in _rounds(slots, weights):
        if len(step.share):
            nodes[step.moving] = space._geodesic(
                nodes[step.moving], nodes[step.absorbed], step.share
            )
        slots = step.slots
    return nodes[slots[:, 0]]


def linearised_merge(
    space: GeodesicSpace, data: Array, labels: IntArray, weights: Array
) -> tuple[Array, PullBack]:
    """The same points, and their pull-back to the weights."""
    nodes, slots = _nodes(data, labels, weights)
    rounds, geodesics, stages = list(_rounds(slots, weights)), {}, []
    for level, step in enumerate(rounds):
        if len(step.share):
            ends = nodes[step.moving], nodes[step.absorbed]
            geodesics[level], nodes = space._geodesic_derivatives(*ends, step.share), nodes.copy()
            nodes[step.moving] = geodesics[level].points
        stages.append(nodes)
    last = rounds[-1].slots[:, 0]

    def pull_back(cotangent: Array) -> Array:
        at_nodes = np.zeros_like(nodes)
        at_nodes[last] = cotangent
        at_weights, at_newcomers = np.zeros((2, *weights.shape))
        for level, step in reversed(list(enumerate(rounds))):
            total, pairs = step.own + step.other, step.own.shape[1]

            # A point without weight would first mix with its nearest partner that has some.
            row, place, slot = _newcomers(rounds[: level + 1], weights.shape[1])
            if len(row):
                node, newcomer = step.slots[row, slot], data[labels[row, place]]
                start, t = stages[level][node], np.zeros(len(row))
                leaving = space._geodesic_derivatives(start, newcomer, t)
                rate = inner_products(at_nodes[node], leaving.velocity()) / total[row, slot]
                at_newcomers[row, place] = at_weights[row, slot] + rate

            at_own, at_other = at_weights[:, :pairs], at_weights[:, step.kept : step.kept + pairs]
            at_other[:] = at_own
            if level in geodesics:
                incoming = at_nodes[step.moving]
                rate = inner_products(incoming, geodesics[level].velocity()) / total[step.mixed]
                at_own[step.mixed] -= rate * step.share
                at_other[step.mixed] += rate * (1 - step.share)
                if level:
                    at_ends = geodesics[level].to_ends(incoming)
                    at_nodes[step.moving], at_nodes[step.absorbed] = at_ends
        return np.where(weights > 0, at_weights, at_newcomers)

    return nodes[last], pull_back


def _nodes(data: Array, labels: IntArray, weights: Array) -> tuple[Array, IntArray]:
    present = weights > 0
    return data[labels[present]], np.cumsum(present).reshape(present.shape) - 1


def _rounds(slots: IntArray, weights: Array) -> Iterator[_Round]:
    while (count := weights.shape[1]) > 1:
        pairs, kept = count // 2, count - count // 2
        own, other = weights[:, :pairs], weights[:, kept:]
        left, right, mixed = slots[:, :pairs], slots[:, kept:], (own > 0) & (other > 0)
        weights, slots = weights[:, :kept].copy(), slots[:, :kept].copy()
        weights[:, :pairs] += other
        slots[:, :pairs] = np.where(own > 0, left, right)
        share = other[mixed] / weights[:, :pairs][mixed]
        yield _Round(kept, own, other, mixed, left[mixed], right[mixed], share, slots)


def _newcomers(rounds: list[_Round], count: int) -> tuple[IntArray, IntArray, IntArray]:
    """The row, place and new slot of each point whose weightless group meets weight at the end."""
    slot, step = np.arange(count), rounds[-1]
    for earlier in rounds[:-1]:
        slot = slot % earlier.kept
    own, other = step.own > 0, step.other > 0
    unpaired = np.zeros((len(own), step.kept - own.shape[1]), dtype=bool)
    row, place = np.nonzero(np.hstack([other & ~own, unpaired, own & ~other])[:, slot])
    return row, place, slot[place] % step.kept
