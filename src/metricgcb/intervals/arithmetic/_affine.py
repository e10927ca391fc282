"""Enclosures that are both an interval and an affine function of the position in the box.

The affine part keeps track of how quantities vary together, so that its overestimate falls with
the square of a box's width. The interval keeps signs and ranges on wide boxes. An infinite end
means that no bound is known: the quantities themselves are real numbers.

See de Figueiredo and Stolfi, "Affine Arithmetic: Concepts and Applications" (2004).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray
from ..elementary._rounding import down, grown, slack, up


class AffineForms(NamedTuple):
    """Quantities along the first axis, and boxes along the last.

    At the point of a box with coordinates e in [-1, 1]^k, a quantity lies between `lo` and `hi`,
    and within `error` of ``affine[:, 0] + sum of e[i] * affine[:, 1 + i]``. It is then within
    `spread` of the centre, ``affine[:, 0]``. Unless it is `may_jump`, it is continuous on the box.
    """

    affine: Array
    error: Array
    spread: Array
    lo: Array
    hi: Array
    may_jump: BoolArray

    @property
    def center(self) -> Array:
        return self.affine[:, 0]

    @property
    def size(self) -> Array:
        """The most that the affine part and its error can come to."""
        return np.abs(self.center) + self.spread

    def rows(self, index: Any) -> AffineForms:
        return AffineForms(*(part[index] for part in self))


def tightened(
    affine: Array, error: Array, lo: Array, hi: Array, may_jump: BoolArray
) -> AffineForms:
    """Each of the two enclosures improved by the other. NaN stands for no knowledge.

    Overwrites `affine` and `error`.
    """
    center, slopes = affine[:, 0], affine[:, 1:]
    spread = grown(np.abs(slopes).sum(axis=1) + error, affine.shape[1])
    reach = spread + slack(np.abs(center) + spread, 2)
    lo = np.fmax(np.fmax(lo, center - reach), -np.inf)
    hi = np.fmin(np.fmin(hi, center + reach), np.inf)
    rows, boxes = useless = np.nonzero(~((2 * error <= hi - lo) & (reach < np.inf)))
    if rows.size:
        least, most = lo[useless], hi[useless]
        middle = least / 2 + most / 2
        middle[~np.isfinite(middle)] = 0
        slopes[rows, :, boxes], center[useless] = 0, middle
        radius = np.maximum(np.abs(most - middle), np.abs(middle - least))
        error[useless] = spread[useless] = grown(radius)
    return AffineForms(affine, error, spread, lo, hi, may_jump)


def of_intervals(lo: Array, hi: Array, symbols: int, own: bool = False) -> AffineForms:
    """Any numbers in the intervals. If `own`, the first of them are the box's coordinates."""
    affine = np.zeros((len(lo), 1 + symbols, lo.shape[1]))
    affine[:, 0] = middle = lo / 2 + hi / 2
    error = grown(np.maximum(hi - middle, middle - lo))
    if own:
        i = np.arange(symbols)
        affine[i, 1 + i], error[i] = error[i], 0
    return tightened(affine, error, lo, hi, np.zeros(lo.shape, dtype=bool))


def limited(a: AffineForms, lo: Array, hi: Array) -> AffineForms:
    """Where the limits leave nothing, the box is of no interest, and `a` goes on showing why."""
    if not (np.any(a.lo < lo) or np.any(a.hi > hi)):
        return a
    lo, hi = np.maximum(a.lo, lo), np.minimum(a.hi, hi)
    empty = lo > hi
    lo, hi = np.where(empty, a.lo, lo), np.where(empty, a.hi, hi)
    return tightened(a.affine.copy(), a.error.copy(), lo, hi, a.may_jump)


def product(a: AffineForms, b: AffineForms) -> AffineForms:
    affine = a.affine * b.affine[:, :1]
    affine[:, 1:] += a.affine[:, :1] * b.affine[:, 1:]
    error = np.abs(a.center) * b.error + np.abs(b.center) * a.error + a.spread * b.spread
    error = grown(error, 4) + slack(a.size * b.size, 3)
    # 0 times infinity is NaN, which fmin and fmax pass over: 0 times a real number is 0.
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    lo = down(np.fmin(np.fmin(p, q), np.fmin(r, s)))
    hi = up(np.fmax(np.fmax(p, q), np.fmax(r, s)))
    return tightened(affine, error, lo, hi, a.may_jump | b.may_jump)


def _choose(first: BoolArray, a: AffineForms, b: AffineForms) -> tuple[Array, Array]:
    return np.where(first[:, None], a.affine, b.affine), np.where(first, a.error, b.error)


def select(c: AffineForms, a: AffineForms, b: AffineForms, continuous: BoolArray) -> AffineForms:
    """`a` where c > 0, and `b` elsewhere."""
    first = c.lo > 0
    affine, error = _choose(first, a, b)
    lo, hi = np.where(first, a.lo, b.lo), np.where(first, a.hi, b.hi)
    may_jump = np.where(first, a.may_jump, b.may_jump)
    both = ~first & (c.hi > 0)
    if both.any():
        apart = np.abs(a.affine - b.affine).sum(axis=1) / 2
        between = grown(apart + np.maximum(a.error, b.error), affine.shape[1] + 2)
        np.copyto(affine, (a.affine + b.affine) / 2, where=both[:, None])
        np.copyto(error, between + slack(a.size + b.size), where=both)
        np.minimum(a.lo, b.lo, out=lo, where=both)
        np.maximum(a.hi, b.hi, out=hi, where=both)
        may_jump |= both & (~continuous | c.may_jump | a.may_jump)
    return tightened(affine, error, lo, hi, may_jump)


def maximum(gap: AffineForms, a: AffineForms, b: AffineForms) -> AffineForms:
    """With gap = a - b and any s in [0, 1], it is s a + (1 - s) b + max((1 - s) gap, -s gap)."""
    first, second = gap.lo >= 0, gap.hi <= 0
    affine, error = _choose(first, a, b)
    both = ~first & ~second
    if both.any():
        share = np.clip(gap.hi / (gap.hi - gap.lo), 0, 1)
        half = np.maximum((1 - share) * gap.hi, -share * gap.lo) / 2
        mixed = share[:, None] * a.affine + (1 - share)[:, None] * b.affine
        mixed[:, 0] += half
        mixed_error = grown(share * a.error + (1 - share) * b.error + half, 6)
        np.copyto(affine, mixed, where=both[:, None])
        np.copyto(error, mixed_error + slack(a.size + b.size + half, 6), where=both)
    may_jump = np.where(both, a.may_jump | b.may_jump, np.where(first, a.may_jump, b.may_jump))
    return tightened(affine, error, np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi), may_jump)


def mixture(share: AffineForms, a: AffineForms, b: AffineForms) -> AffineForms:
    """With m the centre of the share, it is m a + (1 - m) b + (share - m) (a - b)."""
    m, apart = share.center, a.affine - b.affine
    affine = b.affine + m[:, None] * apart
    affine[:, 1:] += apart[:, :1] * share.affine[:, 1:]
    varies = np.abs(apart[:, 1:]).sum(axis=1) + a.error + b.error
    error = np.abs(m) * a.error + np.abs(1 - m) * b.error + np.abs(apart[:, 0]) * share.error
    error = grown(error + share.spread * varies, affine.shape[1] + 8)
    error += slack((a.size + b.size) * (1 + share.size), 6)
    ends = np.clip([share.lo, share.hi], 0, 1)

    def most(first: Array, second: Array) -> Array:
        sizes = ends * np.abs(first) + (1 - ends) * np.abs(second)
        mixed = (ends * first + (1 - ends) * second + slack(sizes, 4)).max(axis=0)
        return np.fmin(mixed, np.maximum(first, second))

    may_jump = share.may_jump | a.may_jump | b.may_jump
    return tightened(affine, error, -most(-a.lo, -b.lo), most(a.hi, b.hi), may_jump)


def negative(a: AffineForms) -> AffineForms:
    """1 where a < 0. Unlike a select on -a, it is exact for an `a` that begins at 0."""
    found = of_intervals((a.hi < 0).astype(float), (a.lo < 0).astype(float), a.affine.shape[1] - 1)
    return found._replace(may_jump=found.lo < found.hi)


def within(a: AffineForms, b: AffineForms) -> AffineForms:
    return limited(a, -b.hi, b.hi)


def either(a: AffineForms, b: AffineForms) -> AffineForms:
    lo, hi = np.maximum(a.lo, b.lo), np.minimum(a.hi, b.hi)
    return tightened(*_choose(a.error <= b.error, a, b), lo, hi, a.may_jump & b.may_jump)


def provided(a: AffineForms, others: AffineForms) -> AffineForms:
    void = others.may_jump
    lo, hi = np.where(void, -np.inf, a.lo), np.where(void, np.inf, a.hi)
    return tightened(a.affine.copy(), np.where(void, np.inf, a.error), lo, hi, a.may_jump | void)
