"""A derivative along a unit vector, carried through a network forwards or backwards.

On the region each nonlinear layer has the Jacobian ``middle + left Δ right``, with diagonal `left`
and `right`, and an unknown Δ that lengthens no row. So a layer's rate of change is

    v = Σ G[s] ξ[s] + rest,        |ξ[s]| <= 1,

with one *source* ξ[s] for the direction itself and one for each Δ so far. The matrices G are known,
and keep the signs that intervals would forget. One that grows too large is moved into the rest, of
which only sizes are kept; with none left, this is the chain rule on spectral norms.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray
from ..._deadline import check_time
from ..arithmetic._norms import p_norm_above
from ..elementary._rounding import grown, slack
from ._layers import Local
from ._linear import Linear, length, row_norms, selection, spectral

_NEGLIGIBLE = 1e-9  # of a layer's steepest slope; a stable unit's radius is only rounding


@dataclass(eq=False)
class Source:
    """Its `entries` bound those of ξ. For a layer's Δ, |ξ| <= |`gains` * v| in each active row."""

    entries: Array
    gains: Any = None
    active: Any = None


class Sizes(NamedTuple):
    """Bounds on a vector's Euclidean norm, and on each of its entries."""

    norm: float
    entries: Array

    @classmethod
    def of(cls, norm: float, entries: Array) -> Sizes:
        norm = float(np.fmin(norm, length(entries)))
        return cls(norm, np.fmin(entries, norm))

    def plus(self, other: Sizes) -> Sizes:
        return Sizes(float(grown(self.norm + other.norm)), grown(self.entries + other.entries))

    def least(self, other: Sizes) -> Sizes:
        return Sizes.of(min(self.norm, other.norm), np.minimum(self.entries, other.entries))

    def times(self, operator: Linear) -> Sizes:
        entries = np.fmin(operator.at_most(self.entries), grown(operator.row_norms * self.norm))
        return Sizes.of(float(grown(operator.norm * self.norm)), entries)

    def weighted(self, weights: Array) -> float:
        by_entries = length(grown(weights * self.entries))
        return float(np.fmin(grown(weights.max() * self.norm), by_entries))

    def through(self, left: Array, right: Array) -> Sizes:
        """Those of ``left Δ right`` times the vector."""
        rows = p_norm_above(grown(right * self.entries.reshape(right.shape)), 2)[:, None]
        gains = grown(left.max(axis=1, keepdims=True) * right).ravel()
        return Sizes.of(self.weighted(gains), grown(left * rows).ravel())


def _block_entries(source: Source, matrix: Any) -> Array:
    by_entries = grown(abs(matrix) @ source.entries, matrix.shape[1])
    return np.minimum(row_norms(matrix), by_entries)


@dataclass(frozen=True)
class Rates:
    """`whole` bounds v itself. `budget` is the most entries that the matrices may store."""

    whole: Sizes
    rest: Sizes
    budget: int
    blocks: dict[Source, Any] = field(default_factory=dict)

    @classmethod
    def zero(cls, size: int, budget: int) -> Rates:
        nothing = Sizes(0.0, np.zeros(size))
        return cls(nothing, nothing, budget)

    @classmethod
    def direction(cls, size: int, budget: int) -> tuple[Rates, Source]:
        source = Source(np.ones(size))
        start = replace(cls.zero(size, budget), whole=Sizes(1.0, np.ones(size)))
        return replace(start, blocks={source: selection(np.arange(size), size)}), source

    def _spread(self) -> Array:
        """For each entry, a bound on the sum of the sizes of its terms."""
        return sum(map(row_norms, self.blocks.values()), np.zeros(len(self.whole.entries)))

    def times(self, operator: Linear) -> Rates:
        check_time()
        kept, rest, stored = {}, self.rest, 0
        for source, matrix in self.blocks.items():
            if stored + operator.fills(matrix) <= self.budget:
                stored, kept[source] = stored + operator.fills(matrix), operator @ matrix
            else:
                rest = rest.plus(Sizes(spectral(matrix), _block_entries(source, matrix)))
        if not kept:
            whole = self.whole.least(rest).times(operator)
            return Rates(whole, whole, self.budget)
        rounding = slack(operator.at_most(self._spread()), operator.roundings + len(kept))
        rest = rest.times(operator).plus(Sizes.of(np.inf, rounding))
        return Rates(self.whole.times(operator), rest, self.budget, kept)

    def plus(self, other: Rates) -> Rates:
        blocks, rest = dict(self.blocks), self.rest.plus(other.rest)
        for source, matrix in other.blocks.items():
            blocks[source] = blocks[source] + matrix if source in blocks else matrix
        if blocks.keys() & other.blocks.keys() & self.blocks.keys():
            rest = rest.plus(Sizes.of(np.inf, slack(self._spread() + other._spread(), 2)))
        return Rates(self.whole.plus(other.whole), rest, self.budget, blocks)

    def part(self, sources: Iterable[Source], with_rest: bool) -> Rates:
        """The terms of some sources alone."""
        size, blocks = len(self.whole.entries), {s: self.blocks[s] for s in sources}
        rest = self.rest if with_rest else Sizes(0.0, np.zeros(size))
        return Rates(Sizes(np.inf, np.full(size, np.inf)), rest, self.budget, blocks).tightened()

    def tightened(self) -> Rates:
        terms = [_block_entries(*block) for block in self.blocks.items()]
        entries = grown(sum(terms, self.rest.entries), len(terms))
        return replace(self, whole=self.whole.least(Sizes(np.inf, entries)))

    def weighted(self, weights: Array) -> float:
        """A bound on |`weights` * v|, which adds up the norms of the weighted G[s]."""
        weights, rows = weights.ravel(), np.flatnonzero(weights)
        by_sizes = self.whole.weighted(weights)
        if not (self.blocks and rows.size and by_sizes < np.inf):
            return by_sizes
        scale = selection(rows, len(weights), weights[rows])
        total = self.rest.weighted(weights) + sum(spectral(scale @ G) for G in self.blocks.values())
        total += float(slack(length(weights * self._spread()), len(self.blocks) + 6))
        return float(np.fmin(by_sizes, grown(total, len(self.blocks) + 4)))

    def through(self, layer: Uncertain) -> tuple[Rates, Source | None, float]:
        """The rates after a nonlinear layer; its source, if it has one; and |right * v|."""
        active, source = layer.active, None
        known = self.times(layer.middle)
        rest = known.rest.plus(self.whole.through(layer.left * ~active, layer.right))
        left, right = layer.left * active, layer.right * active
        size, blocks = self.weighted(right), dict(known.blocks)
        if active.any():
            columns = np.flatnonzero(np.broadcast_to(active, left.shape))
            gains = grown(right / size)
            source = Source(self.whole.through(np.ones_like(left), gains).entries[columns])
            source.gains, source.active = gains, active[:, 0]
            blocks[source] = selection(
                columns, left.size, grown(size * left).flat[columns]
            ).T.tocsr()
        return Rates(self.whole.through(*layer.steepest), rest, self.budget, blocks), source, size


class Uncertain(NamedTuple):
    """A Jacobian ``middle + left Δ right``, which is also ``a Δ b`` for the pair `steepest`."""

    middle: Linear
    left: Array
    right: Array
    steepest: tuple[Array, Array]
    active: BoolArray

    @classmethod
    def of(cls, local: Local) -> Uncertain:
        """The radius is shared evenly between the two sides."""
        largest, ones = local.radius.max(axis=1, keepdims=True), np.ones_like(local.lo)
        root = np.sqrt(largest)
        right = np.where(local.radius > 0, grown(local.radius / root), 0)
        active = largest > _NEGLIGIBLE * local.steepest.max()
        return cls(local.jacobian(), root * ones, right, (ones, local.steepest), active)

    @property
    def T(self) -> Uncertain:
        return Uncertain(self.middle.T, self.right, self.left, self.steepest[::-1], self.active)
