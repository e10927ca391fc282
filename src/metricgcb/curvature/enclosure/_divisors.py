"""Proofs that what a formula divides by keeps clear of 0 on the whole region.

A derivative's formula is unbounded on any box where a divisor may vanish, such as a pivot of a
matrix that is not yet seen to be positive definite. Boxes for the divisor alone cost far less.
"""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ...intervals import Program, down, greatest
from ._boxes import Boxes, Memory, Objective
from ._traced import TracedMap

_SHARE_PROVED = 0.1  # of the least value that is seen; a closer bound takes many more boxes


class _Shortfall(Objective):
    """How far a number falls below its `size` at the centre, where it is positive."""

    def __init__(self, traced: TracedMap, number: Any, size: float) -> None:
        domain, p = traced.domain, traced.coordinates
        self.lo, self.hi = domain.lo, domain.hi
        outputs: Any = np.concatenate([(size - number)[None], domain.constraints(p)])
        self._program = Program(traced.graph, p.listed, outputs.listed, p.size)
        self.cost, self.overhead = self._program.cost, self._program.overhead

    def bounds(self, lo: Array, hi: Array) -> Array:
        return self.narrowed(lo, hi, -np.inf)[0]

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        outputs = self._program(lo.T, hi.T)
        bound, lo, hi = greatest(
            outputs.rows(slice(1)), outputs.rows(slice(1, None)), lo.T, hi.T, enough
        )
        return bound, lo.T, hi.T

    def looseness(self, lo: Array, hi: Array, goal: float) -> Array:
        starts, stops = (end.reshape(-1, end.shape[-1]).T for end in (lo, hi))
        return self._program(starts, stops).error[0].reshape(lo.shape[:-1])


def keep_clear_of_zero(traced: TracedMap, memory: int) -> bool:
    """Record limits for the divisors that need them. False if one cannot be proved."""
    domain, p = traced.domain, traced.coordinates
    y = traced.at(domain.point(p))
    for divisor in y.divisors():
        if not _limited(traced, divisor, divisor.expanded(), memory):
            return False
    earlier = 1.0
    for pivot, minor in traced.codomain.pivots(y):
        if not _limited(traced, pivot, minor.expanded() / earlier, memory):
            return False
        earlier = earlier * pivot
    return True


def _limited(traced: TracedMap, divisor: Any, other_formula: Any, memory: int) -> bool:
    domain, p = traced.domain, traced.coordinates
    number, center = divisor.either(other_formula), domain.lo[None] / 2 + domain.hi[None] / 2
    value = number.ends(p, center, center)[0].item()
    sign, size = np.sign(value), abs(value)
    if not 0 < size < np.inf:
        return False
    lo, hi = (sign * number).ends(p, domain.lo[None], domain.hi[None])
    least = lo.item()
    if least <= 0:
        boxes = Boxes(_Shortfall(traced, sign * number, size), Memory(memory))
        while boxes.seen < size and boxes.is_open(
            goal := size - _SHARE_PROVED * (size - boxes.seen)
        ):
            check_time()
            boxes.step(goal)
        least = float(down(size - boxes.upper))
    if least > 0:
        (sign * divisor).limit(least, hi.item())
    return least > 0
