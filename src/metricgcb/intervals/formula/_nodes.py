"""The graph: each node is one real number, and equal formulas are one node.

========  ===================  ==========================================================
op        arguments            value
========  ===================  ==========================================================
one                            1
variable                       an input
unknown                        some number between the two in its data
infinity                       infinity or NaN, which bound nothing
linear    any                  their sum, with the exact weights in its data
product   a, b                 a b
power     a                    a to the exact exponent in its data
odd       a                    sign(a) |a| to the exponent in its data, which is above 0
select    c, a, b              a where c > 0, and b elsewhere
maximum   a - b, a, b          the larger of a and b
(a name)  a                    a function from the table of elementary ones
stumpff   a                    derivative j of the sum of a^n / (2n + k)!, for (k, j) in its data
ratio     a                    derivative j of a `Ratio`, for (name, j) in its data
divided   two or three         the divided difference of the function in its data
mixture   m, a, b              m a + (1 - m) b, for m between 0 and 1
within    a, b                 a, which is known to lie between -b and b
either    a, b                 the one number that both stand for
provided  a, others            a where the others are continuous, and unbounded elsewhere
negative  a                    1 where a < 0, and 0 elsewhere
guarded   a, g                 a where g is 0, and perhaps no number elsewhere; see `_guards`
========  ===================  ==========================================================
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ..elementary import _exact as exact
from ..elementary._exact import Exact

ONE, ZERO, INFINITY = 0, 1, 2

MOST_NODES = 1_000_000  # about 400 MB
MOST_TERMS = 8_000_000  # of all sums together: as much again
_TERMS_PER_TICK = 256


class TooLarge(NotImplementedError):
    """The graph has reached its cap on memory."""


class Nodes:
    """Nodes are integers, and each comes after its arguments.

    `tick` is called now and then during long work, and may raise to end it.
    """

    def __init__(self, tick: Callable[[], None] = lambda: None) -> None:
        self.tick = tick
        self.ops: list[str] = []
        self.arguments: list[tuple[int, ...]] = []
        self.data: list[Any] = []
        self.limits: dict[int, tuple[float, float]] = {}  # they hold at all points of interest
        self._nodes: dict[tuple[Any, ...], int] = {}
        self._terms = self._since_tick = 0
        self.node("one")
        self.node("linear", (), ())
        self.node("infinity")

    def node(self, op: str, arguments: tuple[int, ...] = (), data: Any = None) -> int:
        """The node as given, with no rewriting."""
        self._since_tick += 1 + len(arguments)  # finding an old node is work too
        if self._since_tick > _TERMS_PER_TICK:
            self._since_tick = 0
            self.tick()
        count = len(self.ops)
        found = self._nodes.setdefault((op, arguments, data), count)
        if found == count:
            self.ops.append(op)
            self.arguments.append(arguments)
            self.data.append(data)
            self._terms += len(arguments)
            if count > MOST_NODES or self._terms > MOST_TERMS:
                raise TooLarge(
                    f"The map takes more than {MOST_NODES:,} scalar operations, or {MOST_TERMS:,} "
                    "terms of sums, which is too many to enclose one by one. A PyTorch or JAX "
                    "model between flat spaces has no such limit; otherwise use estimate."
                )
        return found

    def variable(self) -> int:
        return self.node("variable", (), len(self.ops))

    def unknown(self, lo: float, hi: float) -> int:
        return self.node("unknown", (), (lo, hi, len(self.ops)))

    def split(self, a: int) -> tuple[Exact, int]:
        """`a` as a factor times a node that is not itself a multiple."""
        if self.ops[a] == "linear" and len(self.arguments[a]) < 2:
            return (0.0, ONE) if a == ZERO else (self.data[a][0], self.arguments[a][0])
        return 1.0, a

    def value(self, a: int) -> Exact | None:
        """None unless `a` is a rational constant."""
        factor, core = self.split(a)
        return factor if core == ONE else None

    def infinite(self, a: int) -> float:
        """Plus or minus infinity if `a` is that constant, and otherwise 0."""
        factor, core = self.split(a)
        return 0.0 if core != INFINITY else math.inf if factor > 0 else -math.inf

    def limit(self, a: int, lo: float, hi: float) -> None:
        """Record that lo <= a <= hi, at every point that an enclosure is to hold for."""
        factor, core = self.split(a)
        if core == ONE or not lo <= hi or (lo, hi) == (-math.inf, math.inf):
            return
        if factor != 1:
            ends = [
                exact.floats_around(exact.over(end, factor))
                if math.isfinite(end)
                else (end if factor > 0 else -end,) * 2
                for end in (lo, hi)
            ]
            lo, hi = min(ends[0] + ends[1]), max(ends[0] + ends[1])
        known = self.limits.get(core, (lo, hi))
        self.limits[core] = max(lo, known[0]), min(hi, known[1])

    def ancestors(self, nodes: Iterable[int]) -> list[int]:
        """`nodes` and all that they are computed from, in the order of computing."""
        found = set(nodes)
        pending = list(found)
        while pending:
            if len(pending) % _TERMS_PER_TICK == 0:
                self.tick()
            new = set(self.arguments[pending.pop()]) - found
            found |= new
            pending += new
        return sorted(found)
