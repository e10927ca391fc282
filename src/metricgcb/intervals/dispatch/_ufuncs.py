"""Functions that act entry by entry, in terms of the graph's few operations."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ..formula._graph import INFINITY, ONE, ZERO, Graph
from ._array import HANDLERS, IntervalArray, handles, lifted, refuse

Rule = Callable[..., int]


def entrywise(rule: Rule, *operands: Any, boolean: bool = False) -> IntervalArray:
    arrays = lifted(*operands)
    graph, nodes = arrays[0].graph, np.broadcast_arrays(*(array.nodes for array in arrays))
    entries = zip(*(part.ravel().tolist() for part in nodes), strict=True)
    result = IntervalArray.shaped(graph, [rule(graph, *entry) for entry in entries], nodes[0].shape)
    result.boolean = boolean
    return result


def _negative(graph: Graph, a: int) -> int:
    return graph.scaled(-1.0, a)


def minimum(graph: Graph, a: int, b: int) -> int:
    return _negative(graph, graph.maximum(_negative(graph, a), _negative(graph, b)))


def _power(graph: Graph, a: int, b: int) -> int:
    if (exponent := graph.value(b)) is not None:
        return graph.power(a, exponent)
    return graph.unary("exp", graph.product(b, graph.unary("log", a)))


def _greater(graph: Graph, a: int, b: int) -> int:
    if INFINITY in (graph.split(a)[1], graph.split(b)[1]):
        factor, core = graph.split(a)
        return ONE if (factor > 0 if core == INFINITY else graph.split(b)[0] < 0) else ZERO
    return graph.select(graph.subtract(a, b), ONE, ZERO)


def _unequal(graph: Graph, a: int, b: int) -> int:
    return graph.select(graph.unary("abs", graph.subtract(a, b)), ONE, ZERO)


def _pick(graph: Graph, mask: int, a: int, b: int) -> int:
    if mask in (ONE, ZERO):
        return a if mask == ONE else b
    c, left, right = graph.arguments[mask]
    return graph.select(c, _pick(graph, left, a, b), _pick(graph, right, a, b))


def _truth(x: IntervalArray) -> IntervalArray:
    return x if x.boolean else entrywise(_unequal, x, 0, boolean=True)


@handles("where")
def where(condition: Any, a: Any, b: Any, /) -> IntervalArray:
    condition, a, b = lifted(condition, a, b)
    return entrywise(_pick, _truth(condition), a, b, boolean=a.boolean and b.boolean)


def _and(a: Any, b: Any) -> IntervalArray:
    a, b = lifted(a, b)
    return where(a, _truth(b), False)


def _or(a: Any, b: Any) -> IntervalArray:
    a, b = lifted(a, b)
    return where(a, True, _truth(b))


def _not(a: Any) -> IntervalArray:
    return where(a, False, True)


def _arithmetic(rule: Rule, on_masks: Callable[..., IntervalArray] | None = None) -> Any:
    """NumPy's sum of two masks is their union, and so on."""

    def apply(a: Any, b: Any) -> IntervalArray:
        a, b = lifted(a, b)
        return on_masks(a, b) if on_masks and a.boolean and b.boolean else entrywise(rule, a, b)

    return apply


def _bitwise(name: str, logical: Callable[..., IntervalArray]) -> Any:
    def apply(*operands: Any) -> IntervalArray:
        arrays = lifted(*operands)
        if not all(array.boolean for array in arrays):
            refuse(arrays[0].graph, f"np.{name} of numbers", "Use it on comparisons alone.")
        return logical(*arrays)

    return apply


def _unary(name: str, x: Any) -> IntervalArray:
    return entrywise(lambda graph, a: graph.unary(name, a), x)


def raised(x: Any, exponent: float | Fraction) -> IntervalArray:
    return entrywise(lambda graph, a: graph.power(a, exponent), x)


def _log(x: Any, of: float) -> IntervalArray:
    """The exact logarithm of a constant, in the graph of `x`."""
    return _unary("log", lifted(x, of)[1])


def _pi(x: Any) -> Any:
    return 4 * np.arctan(x.like(1.0))


def _sign(x: Any) -> IntervalArray:
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def _logaddexp(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    if all(a.graph.value(node) is not None for node in a.listed):
        a, b = b, a
    return b + _unary("softplus", a - b)


def _hypot(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    return np.sqrt(a * a + b * b)


def _arctan2(y: Any, x: Any) -> IntervalArray:
    """By the half angle, whose pole lies on the cut, unless y is the constant 0."""
    y, x = lifted(y, x)
    angle = 2 * np.arctan(y / (_hypot(x, y) + x))
    on_axis = np.where(x < 0, _pi(x), 0.0)
    return entrywise(lambda _, y, a, b: b if y == ZERO else a, y, angle, on_axis)


@handles("clip")
def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lo, hi = min if a_min is None else a_min, max if a_max is None else a_max
    x = lifted(x, *(end for end in (lo, hi) if end is not None))[0].copy()
    x = x if lo is None else np.maximum(x, lo)
    return x if hi is None else np.minimum(x, hi)


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": _arithmetic(Graph.add, _or),
    "subtract": _arithmetic(Graph.subtract),
    "multiply": _arithmetic(Graph.product, _and),
    "divide true_divide": _arithmetic(Graph.quotient),
    "power float_power": _arithmetic(_power),
    "maximum": _arithmetic(Graph.maximum, _or),
    "minimum": _arithmetic(minimum, _and),
    "negative": lambda x: entrywise(_negative, x),
    "positive conjugate real": lambda x: x.copy(),
    "square": lambda x: raised(x, 2.0),
    "sqrt": lambda x: raised(x, 0.5),
    "cbrt": lambda x: _sign(x) * raised(abs(x), Fraction(1, 3)),
    "reciprocal": lambda x: raised(x, -1.0),
    "absolute fabs": partial(_unary, "abs"),
    "sign": _sign,
    "copysign": lambda a, b: where(np.less(b, 0), -np.abs(a), np.abs(a)),
    "heaviside": lambda x, at_zero: where(x > 0, 1.0, where(x < 0, 0.0, at_zero)),
    "hypot": _hypot,
    **{name: partial(_unary, name) for name in ("exp", "log", "sin", "cos", "tanh")},
    **{name: partial(_unary, name) for name in ("arctan", "arcsinh")},
    "expm1": lambda x: np.exp(x) - 1,
    "exp2": lambda x: np.exp(x * _log(x, 2)),
    "log1p": lambda x: np.log(1 + x),
    "log2": lambda x: np.log(x) / _log(x, 2),
    "log10": lambda x: np.log(x) / _log(x, 10),
    "logaddexp": _logaddexp,
    "expit": lambda x: entrywise(Graph.logistic, x),
    "logit": lambda x: np.log(x) - np.log(1 - x),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "sinh": lambda x: (np.exp(x) - np.exp(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "arcsin": lambda x: 2 * np.arctan(x / (1 + np.sqrt(1 - x * x))),
    "arccos": lambda x: _pi(x) / 2 - np.arcsin(x),
    "arctan2": _arctan2,
    "arccosh": lambda x: np.arcsinh(np.sqrt(x * x - 1)),
    "arctanh": lambda x: (np.log(1 + x) - np.log(1 - x)) / 2,
    "deg2rad radians": lambda x: x * _pi(x) / 180,
    "rad2deg degrees": lambda x: x * 180 / _pi(x),
    "greater": lambda a, b: entrywise(_greater, a, b, boolean=True),
    "less": lambda a, b: entrywise(_greater, b, a, boolean=True),
    "greater_equal": lambda a, b: _not(np.less(a, b)),
    "less_equal": lambda a, b: _not(np.greater(a, b)),
    "not_equal": lambda a, b: entrywise(_unequal, a, b, boolean=True),
    "equal": lambda a, b: _not(np.not_equal(a, b)),
    "logical_and": _and,
    "logical_or": _or,
    "logical_not": _not,
    "bitwise_and": _bitwise("bitwise_and", _and),
    "bitwise_or": _bitwise("bitwise_or", _or),
    "invert": _bitwise("invert", _not),
}
HANDLERS.update({name: rule for names, rule in _UFUNCS.items() for name in names.split()})
