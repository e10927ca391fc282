"""An array of nodes of a graph, with the calculus that the library's geometry needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, IntArray
from ..arithmetic._program import Program
from ..arithmetic._sums import rounded
from ..formula._calculus import derivatives, substituted, terms_of_a_sum, transposed
from ..formula._continuity import prove_continuity
from ..formula._expansion import expanded
from ..formula._graph import Graph
from ..formula._guards import unpacked
from ..formula._nodes import ONE, ZERO
from ..formula._shifts import without_shifts


class Sum(NamedTuple):
    """``value = constant + weights @ variables[places] ** power``, each number rounded once."""

    value: Formulas
    constant: float
    weights: Array
    places: IntArray
    power: int


class Formulas(ABC):
    """`nodes` is an integer array or scalar. Every entry is a real number; a mask's are 0 and 1."""

    def __init__(self, graph: Graph, nodes: Any) -> None:
        self.graph, self.nodes = graph, nodes

    @classmethod
    def variables(cls, graph: Graph, shape: int | tuple[int, ...]) -> Self:
        count = int(np.prod(shape, dtype=np.intp))
        return cls.shaped(graph, [graph.variable() for _ in range(count)], shape)

    @classmethod
    def shaped(cls, graph: Graph, nodes: Sequence[int], shape: Any) -> Self:
        return cls(graph, np.array(nodes, dtype=np.intp).reshape(shape)[()])

    @abstractmethod
    def like(self, value: Any) -> Self:
        """`value`, which may be constant or a nested list, as an array of the same graph."""

    def moved(self, nodes: Any) -> Self:
        return type(self)(self.graph, nodes)

    shape = property(lambda self: np.shape(self.nodes))
    ndim = property(lambda self: np.ndim(self.nodes))
    size = property(lambda self: np.size(self.nodes))

    @property
    def listed(self) -> list[int]:
        return np.ravel(self.nodes).tolist()

    def _reshaped(self, nodes: Sequence[int]) -> Self:
        return self.shaped(self.graph, nodes, self.shape)

    def _pairs(self, values: Any) -> dict[int, int]:
        nodes = np.broadcast_to(self.like(values).nodes, self.shape)
        return dict(zip(self.listed, nodes.ravel().tolist(), strict=True))

    def at(self, *values: tuple[Formulas, Any]) -> Self:
        """With each pair's variables replaced by its values, at which all limits must hold."""
        mapping = {a: b for variables, new in values for a, b in variables._pairs(new).items()}
        return self._reshaped(substituted(self.graph, self.listed, mapping))

    def derivative(self, variables: Formulas, rates: Any) -> Self:
        return self._reshaped(derivatives(self.graph, self.listed, variables._pairs(rates)))

    def coefficients(self, weights: Formulas, variables: Self) -> Self:
        """Those of `variables` in the sum of ``weights * self``, which must be linear in them."""
        found = transposed(self.graph, self.listed, weights.listed, variables.listed)
        return variables._reshaped(found)

    def unknown(self, lo: float, hi: float, shape: tuple[int, ...] = ()) -> Self:
        """New numbers, of which only these bounds are known."""
        nodes = [self.graph.unknown(lo, hi) for _ in range(int(np.prod(shape)))]
        return self.shaped(self.graph, nodes, shape)

    def unguarded(self) -> Self:
        return self._reshaped([unpacked(self.graph, a)[0] for a in self.listed])

    def has_a_cone(self) -> bool:
        """Whether these derivatives pass through a norm that may vanish."""
        return any(self.graph.ops[a] == "within" for a in self.graph.ancestors(self.listed))

    def is_zero(self) -> bool:
        return set(self.listed) <= {ZERO}

    def prove_continuity(self) -> None:
        """Mark the choices in these formulas that algebra shows to have no jump."""
        prove_continuity(self.graph, self.listed)

    def limit(self, lo: Any, hi: Any) -> None:
        """Record bounds that hold at every point of interest."""
        ends = (np.broadcast_to(end, self.shape).ravel().tolist() for end in (lo, hi))
        for node, least, most in zip(self.listed, *ends, strict=True):
            self.graph.limit(node, least, most)

    def sums(self, variables: Formulas) -> Iterator[Sum]:
        """Each sum in these formulas of two or more of `variables`, or of their squares."""
        graph = self.graph
        places = {a: (1, i) for i, a in enumerate(variables.listed)}
        simple = {ONE, *places}
        for a in graph.ancestors(self.listed):
            op, arguments = graph.ops[a], graph.arguments[a]
            if op == "power" and graph.data[a] == 2 and places.get(arguments[0], (0,))[0] == 1:
                places[a] = 2, places[arguments[0]][1]
                simple.add(a)
            elif op == "linear" and simple.issuperset(arguments):
                graph.tick()
                simple.add(a)
                terms = terms_of_a_sum(graph, a)
                constant = terms.pop(ONE, 0.0)
                if len(terms) > 1 and len(powers := {places[b][0] for b in terms}) == 1:
                    weights = rounded([constant, *terms.values()])
                    index = np.array([places[b][1] for b in terms])
                    yield Sum(self.moved(np.intp(a)), weights[0], weights[1:], index, powers.pop())

    def expanded(self) -> Self:
        return self._reshaped([expanded(self.graph, a) for a in self.listed])

    def without_shifts(self, variables: Formulas, point: Array) -> Self:
        """Limits on the parts that change would be wrong, so this comes before any are recorded."""

        def at_the_point(a: int) -> float:
            return self.moved(np.intp(a)).ends(variables, point[None], point[None])[0].item()

        return self._reshaped(without_shifts(self.graph, self.listed, at_the_point))

    def divisors(self) -> Self:
        """What these formulas divide by or take logarithms of, innermost first."""
        graph = self.graph
        found = {
            graph.arguments[a][0]
            for a in graph.ancestors(self.listed)
            if graph.ops[a] == "log" or (graph.ops[a] == "power" and graph.data[a] < 0)
        }
        return self.shaped(graph, sorted(found), len(found))

    def either(self, other: Formulas) -> Self:
        """The numbers for which `other` holds second formulas."""
        return self._reshaped(list(map(self.graph.either, self.listed, other.listed)))

    def provided(self, continuous: Formulas) -> Self:
        """These numbers, but unbounded on a box where any of `continuous` may not be."""
        needed = self.graph.provided(ONE, continuous.listed)
        return self._reshaped([self.graph.provided(a, [needed]) for a in self.listed])

    def stumpff(self, k: int) -> Self:
        """The sum of q^n / (2n + k)!, for q >= 0: cosh(d) and sinh(d) / d begin them, at q = d²."""
        return self._reshaped([self.graph.stumpff(a, k) for a in self.listed])

    def arcsinh_ratio(self) -> Self:
        """arcsinh(x) / x, which is 1 at 0."""
        return self._reshaped([self.graph.divided("arcsinh", None, ZERO, a) for a in self.listed])

    def ends(self, variables: Formulas, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Bounds on the entries, for each of a batch of boxes of `variables`."""
        program = Program(self.graph, variables.listed, self.listed)
        found = program(lo.reshape(len(lo), -1).T, hi.reshape(len(hi), -1).T)
        return found.lo.T.reshape(-1, *self.shape), found.hi.T.reshape(-1, *self.shape)
