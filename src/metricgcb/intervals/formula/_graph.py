"""The graph: each node is one real number, and equal formulas are one node.

Every rewriting here is an identity of real numbers, wherever the original is defined.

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
(a name)  a                    exp, log, sin, cos, tanh, arctan, arcsinh, softplus or abs
stumpff   a                    derivative j of the sum of a^n / (2n + k)!, for (k, j) in its data
divided   two or three         the divided difference of the function in its data
mixture   m, a, b              m a + (1 - m) b, for m between 0 and 1
within    a, b                 a, which is known to lie between -b and b
either    a, b                 the one number that both stand for
provided  a, others            a where the others are continuous, and unbounded elsewhere
mean      a, m                 the mean of a over the last input; see `IntervalArray.averaged`
========  ===================  ==========================================================
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from . import _exact as exact
from ._exact import Exact

ONE, ZERO, INFINITY = 0, 1, 2

MOST_NODES = 1_000_000  # about 400 MB
WIDE = 16  # a longer sum is stored as given: merging its terms would cost more than it cancels
_DEEPEST_DISTRIBUTION = 4  # each level of branches doubles a product that is moved inside them
_NODES_PER_TICK = 256
_KNOWN_VALUES = {
    ("exp", ZERO): ONE,
    ("cos", ZERO): ONE,
    ("log", ONE): ZERO,
    **{(name, ZERO): ZERO for name in ("sin", "tanh", "arctan", "arcsinh")},
}


class TooLarge(NotImplementedError):
    """The graph has reached its cap on memory."""


class Graph:
    """Nodes are integers, and each comes after its arguments.

    `tick` is called now and then during long work, and may raise to end it.
    """

    def __init__(self, tick: Callable[[], None] = lambda: None) -> None:
        self.tick = tick
        self.ops: list[str] = []
        self.arguments: list[tuple[int, ...]] = []
        self.data: list[Any] = []
        self.limits: dict[int, tuple[float, float]] = {}  # they hold at all points of interest
        self.seamless: set[int] = set()  # the selects whose branches agree where c = 0
        self.refusal: NotImplementedError | None = None  # in case the user's code swallows it
        self._nodes: dict[tuple[Any, ...], int] = {}
        self._branching: dict[int, int] = {}
        self.node("one")
        self.node("linear", (), ())
        self.node("infinity")

    def node(self, op: str, arguments: tuple[int, ...] = (), data: Any = None) -> int:
        """The node as given, with no rewriting."""
        count = len(self.ops)
        found = self._nodes.setdefault((op, arguments, data), count)
        if found == count:
            self.ops.append(op)
            self.arguments.append(arguments)
            self.data.append(data)
            if count % _NODES_PER_TICK == 0 or len(arguments) > _NODES_PER_TICK:
                self.tick()
            if count > MOST_NODES:
                raise TooLarge(
                    f"The map takes more than {MOST_NODES:,} scalar operations, which is too many "
                    "to enclose. Enclose its layers one at a time, or use estimate."
                )
        return found

    def variable(self) -> int:
        return self.node("variable", (), len(self.ops))

    def unknown(self, lo: float, hi: float) -> int:
        return self.node("unknown", (), (lo, hi, len(self.ops)))

    def constant(self, value: Exact) -> int:
        if isinstance(value, float) and not math.isfinite(value):
            if math.isnan(value):
                return self.node("infinity", (), len(self.ops))
            return self.scaled(math.copysign(1.0, value), INFINITY)
        return self.scaled(value, ONE)

    def split(self, a: int) -> tuple[Exact, int]:
        """`a` as a factor times a node that is not itself a multiple."""
        if self.ops[a] == "linear" and len(self.arguments[a]) < 2:
            return (0.0, ONE) if a == ZERO else (self.data[a][0], self.arguments[a][0])
        return 1.0, a

    def value(self, a: int) -> Exact | None:
        """None unless `a` is a rational constant."""
        factor, core = self.split(a)
        return factor if core == ONE else None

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

    def scaled(self, factor: Exact, a: int) -> int:
        own, core = self.split(a)
        factor = exact.times(factor, own)
        if factor == 0 or factor == 1:
            return ZERO if factor == 0 else core
        return self.node("linear", (core,), (factor,))

    def add(self, a: int, b: int) -> int:
        return self.linear((a, b), (1.0, 1.0))

    def subtract(self, a: int, b: int) -> int:
        return self.linear((a, b), (1.0, -1.0))

    def total(self, nodes: Sequence[int]) -> int:
        return self.linear(nodes, [1.0] * len(nodes))

    def linear(self, nodes: Iterable[int], weights: Iterable[Exact]) -> int:
        terms = [(a, w) for a, w in zip(nodes, weights, strict=True) if w and a != ZERO]
        if len(terms) == 1:
            return self.scaled(terms[0][1], terms[0][0])
        if len(terms) <= WIDE or all(self.value(a) is not None for a, _ in terms):
            terms = self._merged(terms)
        if len(terms) < 2:
            return self.scaled(terms[0][1], terms[0][0]) if terms else ZERO
        return self.node("linear", *zip(*terms, strict=True))

    def _merged(self, terms: list[tuple[int, Exact]]) -> list[tuple[int, Exact]]:
        sums: dict[int, Exact] = {}
        while terms:
            a, w = terms.pop()
            if self.ops[a] == "linear" and len(self.data[a]) <= WIDE and a not in self.limits:
                inner = zip(self.arguments[a], self.data[a], strict=True)
                terms += [(b, exact.times(w, v)) for b, v in inner]
            else:
                sums[a] = exact.plus(sums[a], w) if a in sums else w
        return sorted((a, w) for a, w in sums.items() if w)

    def product(self, a: int, b: int) -> int:
        (first, a), (second, b) = self.split(a), self.split(b)
        factor = exact.times(first, second)
        return self.scaled(factor, self._product_of_cores(a, b)) if factor else ZERO

    def _product_of_cores(self, a: int, b: int) -> int:
        if ONE in (a, b):
            return b if a == ONE else a
        # Inside the branches, sign(x) * |x| ** 1.5 can be seen to have no jump.
        if 0 < self._branching.get(a, 0) + self._branching.get(b, 0) <= _DEEPEST_DISTRIBUTION:
            a, b = (a, b) if a in self._branching else (b, a)
            c, left, right = self.arguments[a]
            return self.select(c, self.product(left, b), self.product(right, b), a in self.seamless)
        if (merged := self._merged_powers(a, b)) is not None:
            return merged
        for top, bottom in (a, b), (b, a):
            total, p = self._as_power(bottom)
            if self.ops[top] == "exp" and p < 0 and self._is_sum_of_exponentials(total):
                # As in a softmax, where the two then vary together.
                logs = self.arguments[top][0], self.unary("log", total)
                return self.unary("exp", self.linear(logs, (1.0, p)))
        for pair, single in (a, b), (b, a):
            factors = self.arguments[pair] if self.ops[pair] == "product" else ()
            for one, other in zip(factors, factors[::-1], strict=True):
                if (
                    merged := self._merged_powers(one, single)
                ) is not None and pair not in self.limits:
                    return self.product(merged, other)
        return self.node("product", (min(a, b), max(a, b)))

    def _is_sum_of_exponentials(self, a: int) -> bool:
        return (
            self.ops[a] == "linear"
            and len(self.data[a]) > 1
            and all(
                w > 0 and (b == ONE or self.ops[b] == "exp")
                for b, w in zip(self.arguments[a], self.data[a], strict=True)
            )
        )

    def _merged_powers(self, a: int, b: int) -> int | None:
        """The product of two powers of x or |x| as one, whose slope is no 0 times infinity."""
        (base, p), (other, q) = sorted([self._as_power(a), self._as_power(b)])
        if base == other:
            return self.power(base, exact.plus(p, q))
        if self.ops[other] != "abs" or self.arguments[other] != (base,) or not exact.is_whole(p):
            return None
        size = self.power(other, exact.plus(p, q))
        return size if exact.is_even(p) else self.select(base, size, self.scaled(-1.0, size))

    def _as_power(self, a: int) -> tuple[int, Exact]:
        return (self.arguments[a][0], self.data[a]) if self.ops[a] == "power" else (a, 1.0)

    def quotient(self, a: int, b: int) -> int:
        return self.product(a, self.power(b, -1.0))

    def power(self, a: int, p: Exact) -> int:
        if p == 0 or p == 1:
            return ONE if p == 0 else a
        factor, core = self.split(a)
        if factor != 1 or core == ONE:
            folded = exact.power(factor, p)
            if folded is None:
                return self.node("power", (a,), p)
            return self.scaled(folded, ONE if core == ONE else self.power(core, p))
        op, inner = self.ops[a], self.arguments[a]
        if op == "power":
            q = self.data[a]
            loses_sign = exact.is_even(q) and not exact.is_whole(p)
            base = self.unary("abs", inner[0]) if loses_sign else inner[0]
            return self.power(base, exact.times(p, q))
        if op == "abs" and exact.is_even(p):
            return self.power(inner[0], p)
        if op == "exp":
            return self.unary("exp", self.scaled(p, inner[0]))
        if p == -1 and (pair := self._two_exponents(a)) and pair[0] == ZERO:
            return self.logistic(self.scaled(-1.0, pair[1]))
        return self.node("power", (a,), p)

    def logistic(self, a: int) -> int:
        return self.linear((ONE, self.unary("tanh", self.scaled(0.5, a))), (0.5, 0.5))

    def _two_exponents(self, a: int) -> list[int] | None:
        """The b and c in a = exp(b) + exp(c), whose logarithm has a tighter form."""
        if self.data[a] == (1, 1) and self._is_sum_of_exponentials(a):
            return [ZERO if b == ONE else self.arguments[b][0] for b in self.arguments[a]]
        return None

    def unary(self, op: str, a: int) -> int:
        factor, core = self.split(a)
        if op == "abs":
            positive = core == ONE or self.ops[core] in ("abs", "exp")
            return self.scaled(max(factor, -factor), core if positive else self.node(op, (core,)))
        if (op, self.ops[a]) in (("log", "exp"), ("exp", "log")):
            return self.arguments[a][0]
        if op == "log" and (pair := self._two_exponents(a)):
            return self.add(pair[0], self.node("softplus", (self.subtract(pair[1], pair[0]),)))
        known = _KNOWN_VALUES.get((op, a))
        return self.node(op, (a,)) if known is None else known

    def stumpff(self, a: int, k: int, j: int = 0) -> int:
        if a == ZERO:
            return self.constant(exact.over(math.factorial(j), math.factorial(2 * j + k)))
        return self.node("stumpff", (a,), (k, j))

    def divided(self, op: str, data: Any, *points: int) -> int:
        return self.node("divided", tuple(sorted(points)), (op, data, len(points)))

    def either(self, a: int, b: int) -> int:
        return a if a == b or self.value(a) is not None else self.node("either", (a, b))

    def provided(self, a: int, continuous: Iterable[int]) -> int:
        nodes = tuple({*continuous, ONE, ZERO})
        return self.node("provided", (a, self.node("linear", nodes, (1.0,) * len(nodes))))

    def mixture(self, share: int, a: int, b: int) -> int:
        if a == b:
            return a
        if ZERO in (a, b):
            return self.product(*((share, a) if b == ZERO else (self.subtract(ONE, share), b)))
        return self.node("mixture", (share, a, b))

    def maximum(self, a: int, b: int) -> int:
        for node, other in (a, b), (b, a):
            factor, core = self.split(node)
            if core == INFINITY:
                return node if factor > 0 else other
        gap = self.subtract(a, b)
        if (known := self.value(gap)) is not None:
            return a if known > 0 else b
        return self.node("maximum", (gap, a, b))

    def select(self, c: int, a: int, b: int, seamless: bool = False) -> int:
        factor, core = self.split(c)
        if core == ONE or a == b:
            return a if factor > 0 else b
        if (odd := self._as_odd_power(factor, core, a, b)) is not None:
            return odd
        c = self.scaled(1.0 if factor > 0 else -1.0, core)
        for side, inner in (1, a), (2, b):
            if self.ops[inner] == "select" and self.arguments[inner][0] == c:
                taken = self.arguments[inner][side]
                branches = (taken, b) if side == 1 else (a, taken)
                return self.select(c, *branches, seamless and inner in self.seamless)
        node = self.node("select", (c, a, b))
        self._branching[node] = 1 + max(self._branching.get(a, 0), self._branching.get(b, 0))
        if seamless:
            self.seamless.add(node)
        return node

    def _as_odd_power(self, factor: Exact, x: int, a: int, b: int) -> int | None:
        """The select on factor * x, if it is a multiple of sign(x) |x|^p, which encloses better."""
        weight, size = self.split(a)
        base, p = self._as_power(size)
        if p <= 0 or self.ops[base] != "abs" or self.arguments[base] != (x,):
            return None
        opposite, sign = self.scaled(-1.0, a), 1.0 if factor > 0 else -1.0
        as_by_sign = self.ops[b] == "select" and self.arguments[b] == (
            self.scaled(-sign, x),
            opposite,
            ZERO,
        )
        if b != opposite and not as_by_sign:
            return None
        return self.scaled(exact.times(sign, weight), self.odd(x, p))

    def odd(self, a: int, p: Exact) -> int:
        if a == ZERO or (exact.is_whole(p) and not exact.is_even(p)):
            return self.power(a, p)
        return self.node("odd", (a,), p)

    def rebuilt(self, a: int, arguments: tuple[int, ...]) -> int:
        """The operation of node `a`, on other arguments."""
        op = self.ops[a]
        if arguments == self.arguments[a]:
            return a
        if op == "linear":
            return self.linear(arguments, self.data[a])
        if op == "product":
            return self.product(*arguments)
        if op in ("power", "odd"):
            return (self.power if op == "power" else self.odd)(arguments[0], self.data[a])
        if op == "select":
            return self.select(arguments[0], arguments[1], arguments[2], a in self.seamless)
        if op == "maximum":
            return self.maximum(*arguments[1:])
        if op == "within" and self.value(arguments[0]) is not None:
            return arguments[0]
        if op == "stumpff":
            return self.stumpff(arguments[0], *self.data[a])
        if op == "mixture":
            return self.mixture(*arguments)
        if op in ("divided", "within", "either", "provided", "mean"):
            return self.node(op, arguments, self.data[a])
        return self.unary(op, arguments[0])

    def ancestors(self, nodes: Iterable[int]) -> list[int]:
        """`nodes` and all that they are computed from, in the order of computing."""
        found = set(nodes)
        pending = list(found)
        while pending:
            new = set(self.arguments[pending.pop()]) - found
            found |= new
            pending += new
        return sorted(found)
