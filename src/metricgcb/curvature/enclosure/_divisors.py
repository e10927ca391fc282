"""Proofs that what a formula divides by keeps clear of 0 on the whole region.

A derivative's formula is unbounded on any box where a divisor may vanish, such as a pivot of a
matrix that is not yet seen to be positive definite. Boxes for the divisor alone cost far less.
"""

from typing import Any

import numpy as np

from ..._deadline import check_time
from ...intervals import down
from ._boxes import Boxes, Formula, Memory
from ._traced import TracedMap

_SHARE_PROVED = 0.1  # of the least value that is seen; a closer bound takes many more boxes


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
        shortfall = Formula(size - sign * number, domain.constraints(p), p, domain.lo, domain.hi)
        boxes = Boxes(shortfall, Memory(memory))
        while boxes.seen < size and boxes.is_open(
            goal := size - _SHARE_PROVED * (size - boxes.seen)
        ):
            check_time()
            boxes.step(goal)
        least = float(down(size - boxes.upper))
    if least > 0:
        (sign * divisor).limit(least, hi.item())
    return least > 0
