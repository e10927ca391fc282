"""Running each operation on numbers and on formulas, and holding the two together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, IntArray
from ..._nested import leaves, mapped
from ..dispatch._array import BRANCH, SymbolicArray, refuse
from ..formula._graph import Graph
from ..formula._guards import must_vanish, unpacked
from ._array import RecordedArray, RecordedScalar
from ._errors import may_be_caught
from ._memory import Block
from ._scipy import scipy_redirected
from ._types import cast, holds, require_real_arithmetic

AGREEMENT = 1e-6  # of the values' size: far above rounding, and below any other formula
_ABOUT_LAYOUT = "shape ndim size result_type iscomplexobj isrealobj shares_memory"
_INTO_PLAIN = "Write a = a + b for a += b, or start from np.zeros_like(x)."


def record(
    function: Callable[..., Any], variables: Sequence[SymbolicArray], point: Sequence[Any]
) -> SymbolicArray:
    """The formulas that `function` makes of `variables`, checked step by step at `point`."""
    recording = Recording(variables[0].graph)
    pairs = zip(point, variables, strict=True)
    arguments = [recording.stored("the argument", value.copy(), x, []) for value, x in pairs]
    with scipy_redirected():
        result = variables[0].like(mapped(recording.formulas, function(*arguments)))
    recording.check(variables, point)
    return result.copy()


class _Step(NamedTuple):
    """The entries that an operation gave, and the size of the numbers that it worked on."""

    operation: str
    nodes: IntArray
    values: Array
    size: float


def _is_recorded(x: Any) -> bool:
    return isinstance(x, RecordedArray)


def _numbers(x: Any) -> Any:
    return x.value if _is_recorded(x) else x


def _size(values: list[Any]) -> float:
    arrays = [x for x in values if isinstance(x, np.ndarray | np.floating | float)]
    sizes = [np.abs(x, dtype=float) for x in arrays if np.result_type(x).kind == "f"]
    return max((np.max(x, initial=0, where=np.isfinite(x)) for x in sizes), default=0.0)


class Recording:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._steps: list[_Step] = []

    def formulas(self, x: Any) -> Any:
        if not _is_recorded(x):
            return x
        if x.recording is not self:
            refuse(self.graph, "A value kept from an earlier call", "Remove the map's cache.")
        return SymbolicArray(self.graph, x.nodes)

    @contextmanager
    def _refusing(self, operation: str) -> Iterator[None]:
        """NumPy has done this, so an error is ours, and the user's code must not swallow it."""
        self.graph.tick()
        try:
            yield
        except NotImplementedError as error:
            self.graph.refusal = self.graph.refusal or error
            raise
        except Exception as error:
            refuse(self.graph, f"{operation} with these arguments ({error!r})")

    def run(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        options: dict[str, Any],
        out: Any = None,
        in_place: Callable[..., Any] | None = None,
    ) -> Any:
        """One call. With `out`, `function` takes that keyword, or `in_place` does the writing."""
        operation, operands = f"np.{name}", leaves([tuple(arguments), options])
        if "where" in options:
            refuse(self.graph, f"{operation} with these arguments (where)", BRANCH)
        if out is not None and not _is_recorded(out):
            refuse(self.graph, f"{operation} into a plain array", _INTO_PLAIN)
        numbers, keywords = mapped(_numbers, (tuple(arguments), options))
        try:
            values = function(*numbers, **keywords)
        except (np.linalg.LinAlgError, FloatingPointError, Warning) as error:
            refuse(self.graph, f"{operation}, which raises {error!r} at some points,", BRANCH)
        if name in _ABOUT_LAYOUT.split():
            return values
        if name == "empty_like":
            values[...] = 0
        with self._refusing(operation):
            require_real_arithmetic(self.graph, name, leaves(numbers), options)
            formulas, keywords_too = mapped(self.formulas, (tuple(arguments), options))
            if (dtype := keywords_too.pop("dtype", None)) is not None and "_like" not in name:
                self._require_exact_conversion(operation, operands, np.dtype(dtype))
            if any(map(_is_recorded, operands)):
                found = function(*formulas, **keywords_too)
            else:  # only `out` is recorded
                found = self.formulas(out).like(values)
            parts = iter(leaves(found))
            result = mapped(lambda x: self.stored(operation, x, next(parts), operands), values)
            if may_be_caught(name, record.__code__):
                for a in {a for part in leaves(found) for a in part.listed}:
                    must_vanish(
                        self.graph, f"{operation} may raise an error", unpacked(self.graph, a)[1]
                    )
        if out is None:
            return result
        # Others compute in the type of `out`; a ufunc only converts its result.
        converts = out.dtype == np.float64 and isinstance(getattr(np, name, None), np.ufunc)
        if out.dtype != result.dtype and not converts:
            refuse(self.graph, f"{operation} into {out.dtype}", "Keep to float64.")
        in_place(*numbers) if in_place else function(*numbers, **keywords, out=out.value)
        out.nodes[...] = result.nodes
        self._log(operation, out.nodes, out.value, operands, self._steps[-1].size)
        return out

    def _require_exact_conversion(self, operation: str, operands: list[Any], dtype: Any) -> None:
        model = self.formulas(next(filter(_is_recorded, operands)))
        for x in operands:
            is_data = _is_recorded(x) or isinstance(x, np.ndarray | float)
            if is_data and not holds(model.like(self.formulas(x)), dtype):
                refuse(self.graph, f"{operation} with dtype {dtype}", "Keep to float64.")

    def converted(self, method: str, value: Any, x: RecordedArray) -> Any:
        with self._refusing(method):
            return self.stored(method, value, self.formulas(x), [x])

    def stored(self, operation: str, value: Any, found: SymbolicArray, operands: list[Any]) -> Any:
        """The result of an operation, which may be one of its operands or a view of one."""
        is_array = type(value) is np.ndarray
        if not (is_array or isinstance(value, np.generic)) or value.shape != found.shape:
            refuse(self.graph, f"{operation} with these arguments")
        if is_array and value.size:
            for x in operands:
                if isinstance(x, np.ndarray) and np.may_share_memory(value, _numbers(x)):
                    return self._viewed(operation, value, found, x)
        nodes = cast(operation, found, value.dtype).nodes
        self._log(operation, nodes, value, operands)
        if not is_array:
            return RecordedScalar(self, value, np.intp(nodes), None)
        block = Block(value)
        block.nodes(value)[...] = nodes
        return RecordedArray(self, value, block.nodes(value), block)

    def _viewed(self, operation: str, value: Any, found: SymbolicArray, base: Any) -> Any:
        if not _is_recorded(base):
            nodes, view = found.like(value).nodes, value
        else:
            nodes = base.block.nodes(value)
            view = base if value is base.value else RecordedArray(self, value, nodes, base.block)
        if not np.array_equal(nodes, found.nodes):
            refuse(self.graph, f"{operation} into the memory of an operand", _INTO_PLAIN)
        return view

    def assign(self, x: RecordedArray, index: Any, value: Any) -> None:
        if not any(map(_is_recorded, leaves(index))):
            self.write("assignment", lambda a, b: a.__setitem__(index, b), x, value, part=index)
            return
        if not (_is_recorded(index) and index.dtype == bool and np.ndim(value) == 0):
            refuse(self.graph, "Assigning an array through a mask or a value", BRANCH)
        x.value[index.value] = _numbers(value)
        with self._refusing("assignment"):
            whole, mask = self.formulas(x), self.formulas(index)
            mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
            new = cast("assignment to", whole.like(self.formulas(value)), x.dtype)
            whole[...] = np.where(mask, new, whole)
        self._log("assignment", x.nodes, x.value, [])

    def write(
        self, operation: str, function: Any, a: Any, val: Any, part: Any = ..., **options: Any
    ) -> None:
        """NumPy moves the nodes just as it moves the numbers, overlaps included."""
        if not _is_recorded(a):
            refuse(self.graph, f"{operation} of a plain array", _INTO_PLAIN)
        function(a.value, mapped(_numbers, val), **options)
        with self._refusing(operation):
            like = self.formulas(a).like
            nodes = mapped(
                lambda x: cast(f"{operation} to", like(self.formulas(x)), a.dtype).nodes, val
            )
            function(a.nodes, nodes, **options)
        self._log(operation, a.nodes[part], a.value[part], [])

    def _log(
        self, operation: str, nodes: Any, value: Any, operands: list[Any], size: float = 0.0
    ) -> None:
        size = max(size, _size([value, *map(_numbers, operands)]))
        self._steps.append(_Step(operation, nodes.flatten(), np.ravel(value).astype(float), size))

    def check(self, variables: Sequence[SymbolicArray], point: Sequence[Any]) -> None:
        """Refuse the first operation whose formulas miss the numbers that NumPy gave."""
        model = variables[0]
        inputs, first = np.unique(np.concatenate([x.listed for x in variables]), return_index=True)
        at = np.concatenate([np.ravel(x) for x in point])[first][None]
        nodes = model.moved(np.concatenate([step.nodes for step in self._steps])).unguarded()
        # Where the code is discontinuous or ill-conditioned, its rounding is like a small move.
        moved = AGREEMENT**2 * np.abs(at)
        (lo,), (hi,) = nodes.ends(model.moved(inputs), at - moved, at + moved)
        start, floor = 0, AGREEMENT * np.abs(at).max()
        for operation, _, values, size in self._steps:
            own, margin = slice(start, start := start + len(values)), AGREEMENT * (size + floor)
            wrong = (values < lo[own] - margin) | (values > hi[own] + margin)
            if np.any(wrong & np.isfinite(values)):
                refuse(
                    self.graph,
                    f"{operation}, which gives other values on floats than on real numbers,",
                    "Keep NaN, overflow, underflow and cancellation of ten digits away from it.",
                )
