"""An array whose entries are nodes of a graph, and which follows NumPy's dispatch protocols."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from ..._arrays import EPS, Array, IntArray
from ..arithmetic._program import Program
from ..arithmetic._sums import rounded
from ..formula._calculus import derivatives, substituted, terms_of_a_sum, transposed
from ..formula._expansion import expanded
from ..formula._graph import ONE, ZERO, Graph
from ..formula._seams import prove_seams
from ..formula._shifts import without_shifts

Function = TypeVar("Function", bound=Callable[..., Any])

HANDLERS: dict[str, Callable[..., Any]] = {}  # by NumPy's name, such as "sum" or "linalg.inv"

_BRANCH = "Write the choice with np.where, np.maximum or np.clip."
_GENERAL = (
    "Write it with arithmetic, elementary functions, np.where, sums, @, indexing and stacking; "
    "the manual's page on upper bounds lists all that is supported."
)
_METHODS = (
    "all any clip cumprod cumsum diagonal dot max mean min prod ravel repeat squeeze std sum "
    "swapaxes take trace var"
)


def handles(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        HANDLERS.update(dict.fromkeys(names, function))
        return function

    return register


def refuse(graph: Graph, operation: str, way_round: str = _GENERAL) -> NoReturn:
    error = NotImplementedError(f"{operation} cannot be enclosed in intervals. {way_round}")
    graph.refusal = graph.refusal or error
    raise error


class Sum(NamedTuple):
    """``value = constant + weights @ variables[places] ** power``, each number rounded once."""

    value: IntervalArray
    constant: float
    weights: Array
    places: IntArray
    power: int


class IntervalArray(np.lib.mixins.NDArrayOperatorsMixin):
    """`nodes` is an integer array or scalar, so views and copies behave as NumPy's own do.

    In a `boolean` array every node is 0, 1, or a select between such nodes.
    """

    __slots__ = ("boolean", "graph", "nodes")
    __array_priority__ = 1000

    def __init__(self, graph: Graph, nodes: Any, boolean: bool = False) -> None:
        self.graph, self.nodes, self.boolean = graph, nodes, boolean

    @classmethod
    def variables(cls, graph: Graph, shape: int | tuple[int, ...]) -> IntervalArray:
        count = int(np.prod(shape, dtype=np.intp))
        return cls.shaped(graph, [graph.variable() for _ in range(count)], shape)

    @classmethod
    def shaped(cls, graph: Graph, nodes: Sequence[int], shape: Any) -> IntervalArray:
        return cls(graph, np.array(nodes, dtype=np.intp).reshape(shape)[()])

    def like(self, value: Any) -> IntervalArray:
        """`value`, which may be constant or a nested list, as an array of the same graph."""
        graph = self.graph
        if isinstance(value, IntervalArray):
            if value.graph is not graph:
                refuse(graph, "A value kept from an earlier call", "Remove the map's cache.")
            return value
        if isinstance(value, list | tuple) and find(value) is not None:
            parts = [self.like(part) for part in value]
            nodes = np.stack([part.nodes for part in parts])
            return IntervalArray(graph, nodes, all(part.boolean for part in parts))
        array = self.numbers(value)
        distinct, where = np.unique(array, return_inverse=True)
        nodes = np.array([graph.constant(number) for number in distinct.tolist()], dtype=np.intp)
        return IntervalArray(graph, nodes[where].reshape(array.shape)[()], _is_boolean(value))

    def numbers(self, value: Any) -> Array:
        """A constant operand, as the same numbers in float64."""
        if isinstance(value, np.matrix) or hasattr(value, "mask"):  # their arithmetic is their own
            refuse(self.graph, f"An operand of type {type(value).__name__}", "Use a plain array.")
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
            refuse(self.graph, f"An operand of type {array.dtype}", "Keep to real float64 arrays.")
        return array.astype(np.float64, copy=False)

    # For the library's own geometry.

    @property
    def listed(self) -> list[int]:
        return np.ravel(self.nodes).tolist()

    def _reshaped(self, nodes: Sequence[int]) -> IntervalArray:
        return IntervalArray.shaped(self.graph, nodes, self.shape)

    def _pairs(self, values: Any) -> dict[int, int]:
        nodes = np.broadcast_to(self.like(values).nodes, self.shape)
        return dict(zip(self.listed, nodes.ravel().tolist(), strict=True))

    def at(self, *values: tuple[IntervalArray, Any]) -> IntervalArray:
        """With each pair's variables replaced by its values, at which all limits must hold."""
        mapping = {a: b for variables, new in values for a, b in variables._pairs(new).items()}
        return self._reshaped(substituted(self.graph, self.listed, mapping))

    def derivative(self, variables: IntervalArray, rates: Any) -> IntervalArray:
        return self._reshaped(derivatives(self.graph, self.listed, variables._pairs(rates)))

    def coefficients(self, weights: IntervalArray, variables: IntervalArray) -> IntervalArray:
        """Those of `variables` in the sum of ``weights * self``, which must be linear in them."""
        found = transposed(self.graph, self.listed, weights.listed, variables.listed)
        return variables._reshaped(found)

    def unknown(self, lo: float, hi: float, shape: tuple[int, ...] = ()) -> IntervalArray:
        """New numbers, of which only these bounds are known."""
        nodes = [self.graph.unknown(lo, hi) for _ in range(int(np.prod(shape)))]
        return IntervalArray.shaped(self.graph, nodes, shape)

    def has_a_cone(self) -> bool:
        """Whether these derivatives pass through a norm that may vanish."""
        return any(self.graph.ops[a] == "within" for a in self.graph.ancestors(self.listed))

    def is_zero(self) -> bool:
        return set(self.listed) <= {ZERO}

    def prove_seams(self) -> None:
        """Mark the choices in these formulas that algebra shows to have no jump."""
        prove_seams(self.graph, self.listed)

    def limit(self, lo: Any, hi: Any) -> None:
        """Record bounds that hold at every point of interest."""
        ends = (np.broadcast_to(end, self.shape).ravel().tolist() for end in (lo, hi))
        for node, least, most in zip(self.listed, *ends, strict=True):
            self.graph.limit(node, least, most)

    def sums(self, variables: IntervalArray) -> Iterator[Sum]:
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

    def expanded(self) -> IntervalArray:
        return self._reshaped([expanded(self.graph, a) for a in self.listed])

    def without_shifts(self, variables: IntervalArray, point: Array) -> IntervalArray:
        """Limits on the parts that change would be wrong, so this comes before any are recorded."""

        def at_the_point(a: int) -> float:
            return self.moved(np.intp(a)).ends(variables, point[None], point[None])[0].item()

        return self._reshaped(without_shifts(self.graph, self.listed, at_the_point))

    def divisors(self) -> IntervalArray:
        """What these formulas divide by or take logarithms of, innermost first."""
        graph = self.graph
        found = {
            graph.arguments[a][0]
            for a in graph.ancestors(self.listed)
            if graph.ops[a] == "log" or (graph.ops[a] == "power" and graph.data[a] < 0)
        }
        return IntervalArray.shaped(graph, sorted(found), len(found))

    def either(self, other: IntervalArray) -> IntervalArray:
        """The numbers for which `other` holds second formulas."""
        return self._reshaped(list(map(self.graph.either, self.listed, other.listed)))

    def provided(self, continuous: IntervalArray) -> IntervalArray:
        """These numbers, but unbounded on a box where any of `continuous` may not be."""
        needed = self.graph.provided(ONE, continuous.listed)
        return self._reshaped([self.graph.provided(a, [needed]) for a in self.listed])

    def averaged(self, position: Any) -> IntervalArray:
        """Means over a program's last affine input, under weights that give it mean `position`.

        That input must range over [-1, 1].
        """
        # The box's own coordinate spans an interval that rounding has made a little wider.
        (mean,) = (self.unknown(-8 * EPS, 8 * EPS) + position).listed
        return self._reshaped([self.graph.node("mean", (a, mean)) for a in self.listed])

    def stumpff(self, k: int) -> IntervalArray:
        """The sum of q^n / (2n + k)!, for q >= 0: cosh(d) and sinh(d) / d begin them, at q = d²."""
        return self._reshaped([self.graph.stumpff(a, k) for a in self.listed])

    def arcsinh_ratio(self) -> IntervalArray:
        """arcsinh(x) / x, which is 1 at 0."""
        return self._reshaped([self.graph.divided("arcsinh", None, ZERO, a) for a in self.listed])

    def ends(self, variables: IntervalArray, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Bounds on the entries, for each of a batch of boxes of `variables`."""
        program = Program(self.graph, variables.listed, self.listed)
        found = program(lo.reshape(len(lo), -1).T, hi.reshape(len(hi), -1).T)
        return found.lo.T.reshape(-1, *self.shape), found.hi.T.reshape(-1, *self.shape)

    # NumPy's protocols.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if method == "outer" and ufunc.__name__ in HANDLERS:
            name, (a, b) = ufunc.__name__, map(self.like, inputs)
            inputs = a.reshape(a.shape + (1,) * b.ndim), b
        return self._call(name, inputs, options | {"out": options.get("out", [None])[0]})

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        package = function.__module__.split(".")
        name = ".".join([*(part for part in package[1:] if part[0] != "_"), function.__name__])
        return self._call(name, arguments, dict(options))

    def _call(self, name: str, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if name not in HANDLERS:
            refuse(self.graph, f"np.{name}")
        if (dtype := options.pop("dtype", None)) is not None:
            self._require_float64(dtype, f"np.{name} with dtype")
            arguments = [x.astype(dtype) if isinstance(x, IntervalArray) else x for x in arguments]
        out = options.pop("out", None)
        try:
            inspect.signature(HANDLERS[name]).bind(*arguments, **options)
        except TypeError as error:
            refuse(self.graph, f"np.{name} with these arguments ({error})", "Leave that one out.")
        return self._written(HANDLERS[name](*arguments, **options), out, name)

    def _written(self, result: Any, out: Any, name: str) -> Any:
        if out is None:
            return result
        if not isinstance(out, IntervalArray):
            way_round = "Write a = a + b for a += b, or start from np.zeros_like(x)."
            refuse(self.graph, f"np.{name} into a plain array", way_round)
        if not isinstance(out.nodes, np.ndarray):  # a scalar, which `+=` replaces
            return result
        out[...] = result
        return out

    def _require_float64(self, dtype: Any, operation: str) -> None:
        if np.dtype(dtype) != np.float64:
            refuse(self.graph, f"{operation} {np.dtype(dtype)}", "Keep to float64.")

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        way_round = (
            "Leave it out, since the argument is an array already; to build an array from entries, "
            "use np.stack. SciPy, JAX and PyTorch convert like this too: use dense NumPy."
        )
        refuse(self.graph, "np.asarray or np.array of a value", way_round)

    def __bool__(self) -> NoReturn:
        refuse(self.graph, "A Python `if`, bool(), max() or min() on a value", _BRANCH)

    def __float__(self) -> NoReturn:
        way_round = (
            "Leave float() out, use NumPy's functions in place of math's, and fill an array made "
            "by np.zeros_like(x) or build it with np.stack."
        )
        refuse(self.graph, "float() of a value, or storing it in a plain array,", way_round)

    def __int__(self) -> NoReturn:
        refuse(self.graph, "int() of a value, or indexing by it,", _BRANCH)

    __index__ = __int__

    def __round__(self, digits: Any = None) -> NoReturn:
        refuse(self.graph, "round()")

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return lambda *arguments, **options: self._call(name, (self, *arguments), options)
        if not name.startswith("_") and hasattr(np.ndarray, name):
            refuse(self.graph, f"The array method .{name}")
        raise AttributeError(f"An array has no attribute {name!r}.")

    def __repr__(self) -> str:
        return f"<array of intervals, of shape {self.shape}>"

    shape = property(lambda self: np.shape(self.nodes))
    ndim = property(lambda self: np.ndim(self.nodes))
    size = property(lambda self: np.size(self.nodes))
    dtype = property(lambda self: np.dtype(bool if self.boolean else np.float64))
    real = property(lambda self: self)
    T = property(lambda self: self.moved(self.nodes.T))
    mT = property(lambda self: self.moved(np.swapaxes(self.nodes, -1, -2)))

    def moved(self, nodes: Any) -> IntervalArray:
        return IntervalArray(self.graph, nodes, self.boolean)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[IntervalArray]:
        return map(self.moved, iter(self.nodes))

    def __getitem__(self, index: Any) -> IntervalArray:
        if find(index) is not None:
            refuse(self.graph, "Indexing by a mask or a value", _BRANCH)
        return self.moved(self.nodes[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        value = self.like(value)
        if self.boolean and not value.boolean:
            value = np.not_equal(value, 0)
        if isinstance(index, IntervalArray) and index.boolean and value.ndim == 0:
            mask = index.reshape(index.shape + (1,) * (self.ndim - index.ndim))
            index, value = ..., np.where(mask, value, self)
        elif find(index) is not None:
            refuse(self.graph, "Assigning an array through a mask or a value", _BRANCH)
        self.nodes[index] = value.nodes

    def reshape(self, *shape: Any, **options: Any) -> IntervalArray:
        return self.moved(self.nodes.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> IntervalArray:
        return self.moved(self.nodes.transpose(*axes))

    def flatten(self, order: Any = "C") -> IntervalArray:
        return self.moved(self.nodes.flatten(order))

    def copy(self, order: Any = "C") -> IntervalArray:
        return self.moved(self.nodes.copy(order))

    conj = conjugate = __copy__ = copy

    def __deepcopy__(self, memo: Any) -> IntervalArray:
        return self.copy()

    def astype(self, dtype: Any, copy: bool = True) -> IntervalArray:
        if not self.boolean or np.dtype(dtype).kind not in "iuf":
            self._require_float64(dtype, "astype")
        return IntervalArray(self.graph, self.nodes.copy() if copy or self.boolean else self.nodes)


def find(value: Any) -> IntervalArray | None:
    """The first interval array in nested lists and tuples."""
    if isinstance(value, list | tuple):
        return next((found for part in value if (found := find(part)) is not None), None)
    return value if isinstance(value, IntervalArray) else None


def lifted(*values: Any) -> list[Any]:
    """All the operands as interval arrays, which NumPy's stubs would reject under that type."""
    model = find(values)
    assert model is not None
    return [model.like(value) for value in values]


def _is_boolean(value: Any) -> bool:
    return not hasattr(value, "toarray") and np.asarray(value).dtype == bool
