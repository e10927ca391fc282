"""Divided differences of formulas along a parameter s, at s = -t, 0 and 1 - t.

For values g0, g and g1 there, the increment is δg = g1 - g0, the chord is ḡ = (1 - t) g0 + t g1,
and the second difference is Δg = (ḡ - g) / (t (1 - t)). Their chain rules never divide by t:

    δφ(g) = φ[g0, g1] δg,        Δφ(g) = φ[ḡ, g] Δg + φ[g0, ḡ, g1] (δg)².

The last term is Jensen's *gap* of φ on the chord, over t (1 - t). It is bounded at a kink too,
where a second derivative is not. Only values at the three points enter, so nothing need be
continuous.

The second difference is also the mean slope on [0, 1 - t], less that on [-t, 0]. This serves the
nodes that have no bounded rule, and is the tighter form as t → 0 where kinks are nested.

For first differences, see Kahan and Fateman, "Symbolic Computation of Divided Differences" (1999).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

from ._calculus import derivatives, substituted, transposed
from ._graph import Graph
from ._nodes import ONE, ZERO
from ._secants import Rule, lacks_a_bounded_rule, rule_of


class Differences:
    """`start`, `middle`, `stop`, `increment` and `second_difference` map each node to another.

    In a `second_difference`, each gap of a kink is a variable, until `closed` fills it in.
    """

    def __init__(self, graph: Graph, outputs: Sequence[int], s: int, t: int) -> None:
        self._graph, self._s, self._t = graph, s, t
        self._rest, nodes = graph.subtract(ONE, t), graph.ancestors(outputs)
        self.start, self.middle, self.stop = (
            dict(zip(nodes, substituted(graph, nodes, {s: time}), strict=True))
            for time in (graph.scaled(-1.0, t), ZERO, self._rest)
        )
        self.increment: dict[int, int] = defaultdict(lambda: ZERO, {s: ONE})
        self.second_difference: dict[int, int] = defaultdict(lambda: ZERO)
        self._closed: dict[int, int] = defaultdict(lambda: ZERO)  # with its gaps filled in
        self._variables: dict[int, int] = {}  # of each gap
        pieced = self._by_slopes([a for a in nodes if lacks_a_bounded_rule(graph, a)])
        varying = {s}
        for a in nodes:
            if varying.isdisjoint(arguments := graph.arguments[a]):
                continue
            varying.add(a)
            if graph.ops[a] == "linear":
                for table in self.increment, self.second_difference, self._closed:
                    table[a] = graph.linear([table[b] for b in arguments], graph.data[a])
                continue
            if rule := rule_of(graph, t, a):
                self._apply(rule, a)
            if a in pieced:
                for table, found in zip((self.increment, self._closed), pieced[a], strict=True):
                    own = table[a] if rule else self._branch(a, table, found)
                    table[a] = graph.either(own, found)
                self.second_difference[a] = self._variable_for(self._closed[a])

    def tighten_by_slopes(self, outputs: Sequence[int]) -> None:
        """Give the differences of `outputs` their second form too."""
        graph = self._graph
        for a, (increment, second_difference) in self._by_slopes(outputs).items():
            (by_rules,) = self.closed([self.second_difference[a]])
            self.increment[a] = graph.either(self.increment[a], increment)
            self.second_difference[a] = graph.either(by_rules, second_difference)

    def closed(self, outputs: Sequence[int]) -> list[int]:
        """Formulas that are affine in the second differences, with each gap once, times its effect.

        A gap that is known only as a range then cancels where its effects do.
        """
        graph, variables = self._graph, list(self._variables.values())
        smooth = substituted(graph, outputs, dict.fromkeys(variables, ZERO))
        effects = (transposed(graph, [a], [ONE], variables) if variables else [] for a in outputs)
        return [
            graph.total([rest, *map(graph.product, weights, self._variables)])
            for rest, weights in zip(smooth, effects, strict=True)
        ]

    def _chord(self, a: int) -> int:
        if self._closed[a] == ZERO:
            return self.middle[a]
        return self._graph.mixture(self._t, self.stop[a], self.start[a])

    def _variable_for(self, gap: int) -> int:
        factor, core = self._graph.split(gap)
        if core not in self._variables:
            self._variables[core] = self._graph.variable()
        return self._graph.scaled(factor, self._variables[core])

    def _apply(self, rule: Rule, a: int) -> None:
        graph = self._graph
        start, middle, stop, increments = (
            [table[b] for b in rule.inputs]
            for table in (self.start, self.middle, self.stop, self.increment)
        )
        chord = [self._chord(b) for b in rule.inputs]
        self.increment[a] = rule.secant(start, stop, increments)
        if graph.ops[a] != "product":  # on a long chord the plain difference is the tighter
            self.increment[a] = graph.either(
                self.increment[a], graph.subtract(self.stop[a], self.start[a])
            )
        gap = rule.gap(start, chord, stop, increments)
        own = self._variable_for(gap) if rule.nonsmooth else gap
        for table, term in (self._closed, gap), (self.second_difference, own):
            table[a] = graph.add(rule.secant(chord, middle, [table[b] for b in rule.inputs]), term)

    def _branch(self, a: int, table: dict[int, int], otherwise: int) -> int:
        """The entry of the select's branch, if all three points take the same one."""
        graph, (c, first, second) = self._graph, self._graph.arguments[a]
        conditions = self.start[c], self.middle[c], self.stop[c]
        highest = reduce(graph.maximum, conditions)
        lowest = graph.scaled(
            -1.0, reduce(graph.maximum, (graph.scaled(-1.0, b) for b in conditions))
        )
        return graph.select(lowest, table[first], graph.select(highest, otherwise, table[second]))

    def _by_slopes(self, nodes: Sequence[int]) -> dict[int, tuple[int, int]]:
        """Each node's increment and second difference, from its slopes on both sides of 0."""
        graph, t, rest = self._graph, self._t, self._rest
        rates = derivatives(graph, nodes, {self._s: ONE})

        def slopes(ends: dict[int, int], time: int) -> list[int]:
            """Each is a mean of the derivative on the way to `time`, and also a quotient."""
            anywhere = {self._s: graph.product(graph.unknown(0.0, 1.0), time)}
            rows = zip(*(substituted(graph, x, anywhere) for x in (rates, nodes)), strict=True)
            means = [graph.provided(rate, [value]) for rate, value in rows]
            steps = (graph.subtract(ends[a], self.middle[a]) for a in nodes)
            return list(map(graph.either, means, (graph.quotient(x, time) for x in steps)))

        # t (1 - t), in a form that has t once.
        square = graph.power(graph.subtract(t, graph.constant(0.5)), 2.0)
        hat, found = graph.subtract(graph.constant(0.25), square), {}
        sides = slopes(self.start, graph.scaled(-1.0, t)), slopes(self.stop, rest)
        for a, behind, ahead in zip(nodes, *sides, strict=True):
            # The node's slope cancels here before anything is divided by t.
            increment = graph.subtract(self.stop[a], self.start[a])
            gap = graph.add(
                graph.subtract(self.start[a], self.middle[a]), graph.product(t, increment)
            )
            found[a] = (
                graph.either(increment, graph.mixture(t, behind, ahead)),
                graph.either(graph.subtract(ahead, behind), graph.quotient(gap, hat)),
            )
        return found
