"""Runs PyTorch code in float64, by converting each tensor of a lower precision as it is used.

The user's modules and tensors are not replaced, so hooks and closures see what they always do.
PyTorch's modes belong to one thread, unlike its default type. This module imports PyTorch.
"""

from __future__ import annotations

import copy
import threading
import weakref
from collections import Counter
from typing import Any

from ..._nested import leaves
from ._interface import imported

torch = imported("torch", "PyTorch")

_WIDER = dict.fromkeys([torch.float32, torch.float16, torch.bfloat16], torch.float64)
_WIDER[torch.complex64] = torch.complex128
_CASTS = {
    torch.Tensor.float: torch.float32,
    torch.Tensor.half: torch.float16,
    torch.Tensor.bfloat16: torch.bfloat16,
}
_TO_DOUBLE = torch.Tensor.double, torch.Tensor.cdouble
_LITERALS = {torch.tensor, torch.as_tensor, torch.linspace, torch.full, torch.arange}
_LIKE_X = "the type of x"  # which is float64 here, whatever it is in the user's own call
_LEAVE_THE_GRAPH = {
    "detach",
    "detach_",
    "data",
    "item",
    "tolist",
    "__float__",
    "tensor",
    "backward",
}


class Widening(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined, misc]
    """The mode that converts. It keeps a copy of each weight, for as long as that lives.

    A *constant* is a float64 tensor that the user's own call would have made in a lower precision,
    and that does not depend on x. Their code may keep one, in a cache, so `restore` narrows it.
    That includes one made in the type of x, as by ``table.to(x.dtype)`` or ``x.new_ones(n)``.
    """

    def __init__(self) -> None:
        super().__init__()
        self.narrow_types: set[Any] = set()  # all that have been converted
        self._copies: dict[int, Any] = {}
        self._constants: dict[int, tuple[Any, Any]] = {}  # a weak reference, and the own type
        self._type_was_read = False  # in this call, so that a float64 argument may be x.dtype

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, wanted = kwargs or {}, function
        if function in _CASTS:
            function, args = torch.Tensor.to, (args[0], _CASTS[function])
        self._type_was_read |= _property_name(function) == "dtype"
        kinds = self._own_types(function, args, kwargs)
        constant = kinds <= {*_WIDER, _LIKE_X} and wanted not in _TO_DOUBLE
        # A backward pass must not hold a constant itself, whose type will change.
        convert = self.widened if constant or _writes(function, kwargs) else self._for_keeping
        options = {name: convert(value) for name, value in kwargs.items()}
        result = function(*map(convert, args), **options)
        if isinstance(result, torch.Tensor) and result.dtype in _WIDER:
            kinds, wider = {result.dtype}, self.widened(result.dtype)
            if function in _LITERALS and options.get("dtype") is None:
                result = function(*args, **options | {"dtype": wider})  # without the rounding
            result = result.to(wider)
        if constant and kinds:
            own = _LIKE_X if _LIKE_X in kinds else max(kinds, key=lambda k: k.itemsize).to_real()
            if self._is_copy(result, args) and not _writes(function, kwargs):
                result = result.detach()  # the user may keep it, as after ``self.w = self.w.to(x)``
            for tensor in leaves(result, torch.Tensor):
                if tensor.dtype in _WIDER.values() and not self._is_copy(tensor, args):
                    self._constants[id(tensor)] = weakref.ref(tensor), own
        return result

    def restore(self, input_type: Any) -> None:
        """After a call, outside the mode: give the constants that are left their own type."""
        constants, self._constants, self._type_was_read = self._constants, {}, False
        for reference, kind in constants.values():
            tensor, own = reference(), input_type if kind is _LIKE_X else kind
            if tensor is None or torch._C._functorch.is_batchedtensor(tensor):
                continue
            if own in _WIDER and not tensor.requires_grad:
                self._keep(tensor, tensor.detach())
                tensor.data = tensor.to(own.to_complex() if tensor.is_complex() else own)

    def widened(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return value if value.dtype not in _WIDER and value.is_cpu else self._copy(value)
        if type(value) in (list, tuple):
            return type(value)(map(self.widened, value))
        if isinstance(value, torch.dtype) and value in _WIDER:
            self.narrow_types.add(value)
            return _WIDER[value]
        return self._method(value) if isinstance(value, torch.ScriptMethod) else value

    def _for_keeping(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._for_keeping, value))
        return value.detach() if self._constant_type(value) else self.widened(value)

    def _constant_type(self, value: Any) -> Any:
        reference, own = self._constants.get(id(value), (None, None))
        return own if reference and reference() is value and not value.requires_grad else None

    def _own_types(self, function: Any, args: Any, kwargs: dict[str, Any]) -> set[Any]:
        """The floating-point types that the arguments have, or ask for, in the user's own call."""
        name = getattr(function, "__name__", "")
        creates = name.startswith("new_") or name.endswith("_like")
        template = 0 if creates else 1 if name in ("to", "type_as") else None  # lends only its type
        kinds = set()
        for place, value in enumerate(leaves([*args, *kwargs.values()])):
            lent = place == template if isinstance(value, torch.Tensor) else self._type_was_read
            kind = self._own_type(value)
            kinds.add(_LIKE_X if lent and kind in _WIDER.values() else kind)
        return kinds - {None}

    def _own_type(self, value: Any) -> Any:
        dtype = value.dtype if isinstance(value, torch.Tensor) else value
        if isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex):
            return self._constant_type(value) or dtype
        return None

    def _is_copy(self, tensor: Any, args: Any) -> bool:
        """An operation in place, or with nothing to do, returns our copy of its first argument."""
        return bool(args) and self._copies.get(id(args[0]), (None,))[0] is tensor

    def _method(self, method: Any) -> Any:
        """A module in TorchScript holds its weights out of reach, so the whole is copied."""
        if (key := id(method)) not in self._copies:
            with torch.no_grad():
                module = copy.deepcopy(_script_module(method))
            module._apply(lambda tensor: self.widened(tensor.detach()))
            self._copies[key] = getattr(module, method.name), module, method
        return self._copies[key][0]

    def _copy(self, tensor: Any) -> Any:
        if not tensor.is_leaf:
            return tensor.to("cpu", self.widened(tensor.dtype))
        if id(tensor) not in self._copies:
            self._keep(tensor, tensor.detach().to("cpu", self.widened(tensor.dtype)))
        return self._copies[id(tensor)][0]

    def _keep(self, tensor: Any, wide: Any) -> None:
        copies, key = self._copies, id(tensor)
        copies[key] = wide, weakref.ref(tensor, lambda _: copies.pop(key, None))


def _property_name(function: Any) -> str | None:
    """A property arrives as the `__get__` of its descriptor."""
    return getattr(getattr(function, "__self__", None), "__name__", None)


def _writes(function: Any, kwargs: dict[str, Any]) -> bool:
    name = getattr(function, "__name__", "")
    in_place = name.endswith("_") and not name.endswith("__")
    return in_place or name.startswith(("__i", "__set")) or "out" in kwargs


class _ScriptCalls:
    """Inside, a call of TorchScript goes through the modes, as any other PyTorch function does.

    PyTorch has no setting for that, so its two `__call__` methods are wrapped for as long as some
    thread is inside. Where no mode is active, the wrappers only pass the call on.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        kinds = torch.ScriptFunction, torch.ScriptMethod
        self._calls = {kind: (kind.__call__, self._seen(kind.__call__)) for kind in kinds}

    @staticmethod
    def _seen(call: Any) -> Any:
        def seen(*args: Any, **kwargs: Any) -> Any:
            if torch.overrides.has_torch_function_unary(args[0]):
                return torch.overrides.handle_torch_function(seen, (), *args, **kwargs)
            return call(*args, **kwargs)

        return seen

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._inside += change
            for kind, (original, wrapper) in self._calls.items():
                kind.__call__ = wrapper if self._inside else original


SCRIPT_CALLS = _ScriptCalls()


class Survey(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined, misc]
    """Notes what a function does at its first call. Enter it after `Widening`, to see first."""

    def __init__(self, x: Any) -> None:
        super().__init__()
        self._known = {id(x): x}  # what is no weight, or has been counted
        self.weights: Counter[tuple[Any, Any]] = Counter()  # entries, by device and type
        self.leaves_the_graph = self.trains = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        self.trains |= kwargs.get("training") is True and kwargs.get("p") != 0
        names = {_property_name(function), getattr(function, "__name__", None)}
        cuts = not names.isdisjoint(_LEAVE_THE_GRAPH)
        cuts |= function is torch.autograd.grad and not kwargs.get("create_graph")
        with torch._C.DisableTorchFunction():
            scripts = [_script_module(method) for method in leaves(args, torch.ScriptMethod)]
            hidden = [list(module.parameters()) for module in scripts]
            for tensor in leaves([hidden, args, kwargs], torch.Tensor):
                if tensor.grad_fn is not None:
                    self.leaves_the_graph |= cuts or not torch.is_grad_enabled()
                elif id(tensor) not in self._known and tensor.dtype.to_real().is_floating_point:
                    self._known[id(tensor)] = tensor
                    self.weights[tensor.device, tensor.dtype.to_real()] += tensor.numel()
        result = function(*args, **kwargs)
        self._known.update((id(tensor), tensor) for tensor in leaves(result, torch.Tensor))
        return result


def _script_module(method: Any) -> Any:
    return torch.jit._recursive.wrap_cpp_module(method.owner)
