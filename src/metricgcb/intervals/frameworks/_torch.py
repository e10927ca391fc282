"""A PyTorch function, as the graph of ATen operations that PyTorch traces and functionalises."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ..._nested import leaves
from ._aten import MASKS, MOVES, POOLS, VALUES, pool_windows
from ._model import BRANCH, Model, Varying, moved, refuse
from ._operations import pooled
from ._untraced import with_reads_traced

# Typed as Any, so that the types can be checked where PyTorch is not installed.
torch: Any = import_module("torch")
make_fx = import_module("torch.fx.experimental.proxy_tensor").make_fx
map_aggregate, map_arg = torch.fx.node.map_aggregate, torch.fx.node.map_arg

_ONLY_SHAPE = "empty_like full_like new_empty new_full new_ones new_zeros ones_like zeros_like"
_READ = "Control flow, item(), numpy() or tensor([...]) that depends on the input"
_REAL = torch.float32, torch.float64


class TorchModel(Model):
    def __init__(self, f: Callable[..., Any], example: Array) -> None:
        self._f = f
        weight = next(f.parameters(), None) if isinstance(f, torch.nn.Module) else None
        self._device = "cpu" if weight is None else weight.device
        self._dtype = torch.float64 if weight is None else weight.dtype
        try:
            with torch.inference_mode(False), torch.no_grad():
                traced = self._traced_in_its_own_type(example)
                self._module = _traced(_functional(traced), self._tensor(example))
        except NotImplementedError:
            raise
        except Exception as error:
            raise NotImplementedError(
                f"PyTorch could not export f as a graph without side effects: {error}"
            ) from error
        if _reads(self._module) != _reads(traced):
            refuse(_READ, f"{BRANCH} Join entries with torch.stack.")
        varying: set[Any] = set()
        for node in self._module.graph.nodes:  # before a lesser fault can hide this one
            if node.op == "placeholder" or not varying.isdisjoint(node.all_input_nodes):
                if _is_a_read(node):
                    refuse(_READ, f"{BRANCH} Join entries with torch.stack.")
                if not hasattr(node.target, "_schema") or _name(node) not in _ONLY_SHAPE.split():
                    varying.add(node)
        kinds = {_dtype(node) for node in self._module.graph.nodes}
        self.precision = max(torch.finfo(kind).eps for kind in _REAL if kind in kinds)

    def _traced_in_its_own_type(self, example: Array) -> Any:
        """A plain function gets float32 if it needs that, or if it has float32 weights."""

        def trace() -> Any:
            return _traced(with_reads_traced(self._value), self._tensor(example))

        if self._dtype not in _REAL:
            refuse(f"A model in {self._dtype}", "Call model.float() first.")
        try:
            traced = trace()
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, NotImplementedError) or self._dtype == torch.float32:
                raise
        else:
            types = {weight.dtype for weight in traced.parameters()}
            if self._dtype == torch.float32 or types != {torch.float32}:
                return traced
        self._dtype = torch.float32
        return trace()

    def _tensor(self, x: Array) -> Any:
        return torch.tensor(x, dtype=self._dtype, device=self._device)

    def _value(self, x: Any) -> Any:
        def stacked(y: Any) -> Any:
            if isinstance(y, list | tuple):
                return torch.stack([stacked(part) for part in y])
            return y if isinstance(y, torch.Tensor) else torch.tensor(y, dtype=torch.float64)

        return stacked(self._f(x.clone()))

    def own(self, x: Array) -> Array:
        with torch.no_grad():
            return _numbers(self._value(self._tensor(x)))

    def __call__(self, x: Any) -> Any:
        values: dict[Any, Any] = {}
        for node in self._module.graph.nodes:
            check_time()
            args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
            if node.op == "output":
                _refuse_missing(args)
                return _numbers(leaves(args)[0])
            if node.op == "placeholder":
                values[node] = Varying(x)
            elif node.op == "get_attr":
                values[node] = operator.attrgetter(node.target)(self._module)
            else:
                with torch.no_grad():
                    values[node] = _result(node, args, kwargs)
        raise AssertionError("every graph has an output")


def _traced(f: Callable[[Any], Any], x: Any) -> Any:
    """Without oneDNN, a recurrent layer is spelt out in products and activations."""
    enabled, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False
    try:
        return make_fx(f, _error_on_data_dependent_ops=False)(x)
    finally:
        torch.backends.mkldnn.enabled = enabled


def _functional(module: Any) -> Callable[[Any], Any]:
    """The constants go in as arguments, or PyTorch could not undo a write to a copy of one."""
    constants = dict(module.named_parameters()) | dict(module.named_buffers())
    call = torch.func.functionalize(partial(torch.func.functional_call, module), remove="mutations")
    return lambda x: call(constants, (x,))


@dataclass
class _Missing:
    """A further result of an operation, such as the place of a maximum, which few models use."""

    what: str


def _refuse_missing(values: Any) -> None:
    for x in leaves(values):
        if isinstance(x, _Missing):
            refuse(x.what)


def _name(node: Any) -> str:
    return node.target._schema.name.removeprefix("aten::")


def _is_a_read(node: Any) -> bool:
    """Whether it gives Python a number, on which the trace may have branched."""
    schema = getattr(node.target, "_schema", None)
    return schema is not None and any("Tensor" not in str(x.type) for x in schema.returns)


def _reads(module: Any) -> int:
    return sum(map(_is_a_read, module.graph.nodes))


def _dtype(node: Any) -> Any:
    results = leaves(node.meta.get("val"))
    return getattr(results[0], "dtype", None) if results else None


def _numbers(x: Any) -> Any:
    if isinstance(x, Varying):
        return x.array
    return x.detach().to("cpu", torch.float64).numpy() if isinstance(x, torch.Tensor) else x


def _result(node: Any, args: Any, kwargs: Any) -> Any:
    varies = any(isinstance(x, Varying) for x in leaves((args, kwargs)))
    if node.target is operator.getitem:
        missing = _Missing(f"Result {args[1]} of aten.{_name(node.args[0])}")
        return args[0][args[1]] if args[1] < len(args[0]) else missing
    if args and isinstance(args[0], _Missing) and _name(node) == "squeeze":  # as max_pool1d does
        return args[0]
    _refuse_missing((args, kwargs))
    name, schema = _name(node), node.target._schema
    if schema.is_mutable or (not varies and torch.Tag.nondeterministic_seeded in node.target.tags):
        refuse(f"aten.{name}, which is random or changes the model,", "Call model.eval() first.")
    if not varies:
        return node.target(*args, **kwargs)
    examples = map_arg(node.args, lambda other: other.meta.get("val"))
    if name in _ONLY_SHAPE.split() and not any(isinstance(x, Varying) for x in leaves(args[1:])):
        return node.target(
            torch.zeros(examples[0].shape, dtype=examples[0].dtype), *args[1:], **kwargs
        )
    if name not in VALUES | MOVES | POOLS:
        refuse(f"aten.{name}")
    kinds = {
        _dtype(x)
        for x, value in zip(leaves(node.args), leaves(args), strict=False)
        if isinstance(value, Varying)
    }
    keeps_masks = name in MASKS or (name in MOVES and kinds == {torch.bool})
    if _dtype(node) not in _REAL and not (_dtype(node) == torch.bool and keeps_masks):
        refuse(f"aten.{name} in {_dtype(node)}", "Keep to float32 or float64.")

    rest = schema.arguments[len(args) :]
    given = [*args, *(kwargs.get(x.name, x.default_value) for x in rest)]
    if name == "softplus" and np.exp(-given[2]) < torch.finfo(_dtype(node)).eps * given[2] / 4:
        given[2] = np.inf  # the jump at this threshold is lost in the type's own rounding
    if name in MOVES:
        found = _moved(node, given, len(schema.arguments) - sum(x.kwarg_only for x in rest))
    elif name in POOLS:
        x = args[0].array
        of_ones = leaves(
            node.target(torch.ones(x.shape, dtype=torch.float64), *args[1:], **kwargs)
        )[0]
        windows = pool_windows(name, x.shape, of_ones.shape, *given[1:])
        found = [pooled(x, windows, POOLS[name], _numbers(of_ones))]
    else:
        found = [VALUES[name](*map_aggregate(given, _numbers))]
    shapes = [x.shape for x in leaves(node.meta["val"])]
    results = [Varying(x.reshape(tuple(shape))) for x, shape in zip(found, shapes, strict=False)]
    return results if isinstance(node.meta["val"], list | tuple) else results[0]


def _moved(node: Any, given: list[Any], positional: int) -> list[Any]:
    name, places = _name(node), MOVES[_name(node)]
    if any(
        isinstance(x, Varying)
        for k, arg in enumerate(given)
        if k not in places
        for x in leaves(arg)
    ):
        if name != "index_put" or len(given[1]) > 1 or given[3] or np.ndim(_numbers(given[2])):
            refuse(f"aten.{name} steered by the input", BRANCH)
        x, mask, value = map(_numbers, (given[0], given[1][0], given[2]))
        return [np.where(mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim)), value, x)]

    def move(numbers: list[Any]) -> list[Any]:
        queue, arguments = iter(numbers), list(given[:positional])
        for k in places:
            arguments[k] = map_aggregate(given[k], lambda x: _numbered(x, next(queue)))
        return [x.numpy() for x in leaves(node.target(*arguments))]

    parts = [_numbers(x) for k in places for x in leaves(given[k])]
    return moved(f"aten.{name}", move, parts)


def _numbered(x: Any, numbers: Any) -> Any:
    is_tensor = isinstance(x, Varying | torch.Tensor)
    return torch.tensor(numbers, dtype=torch.float64) if is_tensor else float(numbers)
