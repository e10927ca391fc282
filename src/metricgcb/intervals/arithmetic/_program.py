"""Nodes of a graph, scheduled so that one NumPy call serves many nodes and many boxes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, IntArray
from ..elementary._table import function_of
from ..formula._graph import Graph
from . import _affine as forms
from ._affine import AffineForms
from ._divided import divided
from ._elementary import elementary
from ._sums import Sums

_TABLE_BYTES = 2**25  # the enclosures of all nodes, for the boxes of one pass
_TERMS_PER_NODE = 16  # so many terms of a sum take about as long as one other operation
_COST_OF_A_STEP = 20_000  # the NumPy calls of one step take as long as so many numbers
_MOST_BOXES = 2048  # in one pass; more only fall out of the cache
_RULES = "product", "maximum", "mixture", "negative", "within", "either", "provided"


class _Step(NamedTuple):
    rows: slice
    operation: Callable[..., AffineForms]
    arguments: list[IntArray | slice]
    limits: tuple[Array, Array] | None


def _as_slice(rows: IntArray) -> IntArray | slice:
    """Evenly spaced rows can be read without a copy."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if step > 0 and np.all(np.diff(rows) == step):
        return slice(int(rows[0]), int(rows[-1]) + 1, step)
    return rows


class Program:
    """Encloses `outputs` on boxes of `inputs`, affinely in the first `symbols` of those."""

    def __init__(
        self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int], symbols: int = 0
    ) -> None:
        self._graph, self._symbols = graph, symbols
        level = dict.fromkeys(inputs, 0)
        groups: dict[tuple[int, str, Any], list[int]] = defaultdict(list)
        for a in graph.ancestors(outputs):
            if a not in level:
                level[a] = 1 + max(map(level.__getitem__, graph.arguments[a]), default=-1)
                op = graph.ops[a] if graph.arguments[a] else "constant"
                kind = None if op in ("constant", "linear") else graph.data[a]
                groups[level[a], op, kind].append(a)

        self._row = np.full(len(graph.ops), -1)
        self._row[list(inputs)] = np.arange(len(inputs))
        self._count, self._input_limits = len(inputs), self._limits(inputs)
        self._steps = []
        for (_, op, _), nodes in sorted(groups.items(), key=lambda group: group[0][0]):
            graph.tick()
            rows = slice(self._count, self._count + len(nodes))
            self._row[nodes], self._count = np.arange(rows.start, rows.stop), rows.stop
            operation, arguments = self._operation(op, nodes)
            views = [_as_slice(index) for index in arguments]
            self._steps.append(_Step(rows, operation, views, self._limits(nodes)))
        self._outputs = self._row[list(outputs)]
        terms = sum(len(graph.arguments[a]) for a in level)
        self.cost = (self._count + terms // _TERMS_PER_NODE) * (symbols + 6)  # of one box
        self.overhead = _COST_OF_A_STEP * len(self._steps)  # of a call
        self.batch = int(np.clip(_TABLE_BYTES // (8 * (symbols + 6) * self._count), 1, _MOST_BOXES))

    def __call__(self, lo: Array, hi: Array) -> AffineForms:
        """The outputs on the boxes with these ends, which have a row for each input."""
        passes = max(1, -(-lo.shape[1] // self.batch))
        with np.errstate(all="ignore"):
            pieces = zip(*(np.array_split(end, passes, axis=1) for end in (lo, hi)), strict=True)
            found = [self._pass(*piece) for piece in pieces]
        return AffineForms(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))

    def _pass(self, lo: Array, hi: Array) -> AffineForms:
        shape = self._count, lo.shape[1]
        affine = np.empty((self._count, 1 + self._symbols, lo.shape[1]))
        table = AffineForms._make([affine, *np.empty((4, *shape)), np.empty(shape, dtype=bool)])

        def store(rows: slice, value: AffineForms, limits: tuple[Array, Array] | None) -> None:
            value = value if limits is None else forms.limited(value, *limits)
            for whole, part in zip(table, value, strict=True):
                whole[rows] = part

        inputs = forms.of_intervals(lo, hi, self._symbols, own=True)
        store(slice(len(lo)), inputs, self._input_limits)
        for rows, operation, arguments, limits in self._steps:
            self._graph.tick()
            store(rows, operation(*(table.rows(index) for index in arguments)), limits)
        return table.rows(self._outputs)

    def _limits(self, nodes: Sequence[int]) -> tuple[Array, Array] | None:
        known = self._graph.limits
        if not any(a in known for a in nodes):
            return None
        ends = np.array([known.get(a, (-np.inf, np.inf)) for a in nodes])
        return ends[:, :1], ends[:, 1:]

    def _operation(
        self, op: str, nodes: list[int]
    ) -> tuple[Callable[..., AffineForms], list[IntArray]]:
        graph = self._graph
        if op == "constant":
            constants = self._constants(nodes)
            return lambda: constants, []
        terms = [self._row[list(graph.arguments[a])] for a in nodes]
        if op == "linear":
            sums = Sums(terms, [graph.data[a] for a in nodes])
            return sums, [sums.sources]
        arguments = list(np.transpose(terms))
        if op == "select":
            continuous = np.array([[a in graph.continuous] for a in nodes])
            return partial(forms.select, continuous=continuous), arguments
        if op == "divided":
            return partial(divided, function_of(*graph.data[nodes[0]][:2])), arguments
        if op in _RULES:
            return getattr(forms, op), arguments
        return partial(elementary, function_of(op, graph.data[nodes[0]])), arguments

    def _constants(self, nodes: list[int]) -> AffineForms:
        graph = self._graph
        assert "variable" not in {graph.ops[a] for a in nodes}, "a variable is not among the inputs"
        fixed = {"one": (1.0, 1.0), "linear": (0.0, 0.0), "infinity": (-np.inf, np.inf)}
        ends = np.array([fixed.get(graph.ops[a]) or graph.data[a][:2] for a in nodes])
        with np.errstate(all="ignore"):
            found = forms.of_intervals(ends[:, :1], ends[:, 1:], self._symbols)
        return found._replace(may_jump=np.array([[graph.ops[a] == "infinity"] for a in nodes]))
