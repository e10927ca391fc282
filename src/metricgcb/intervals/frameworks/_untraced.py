"""Numbers that leave a tensor unseen by PyTorch's trace, which would freeze them as constants.

They leave through a method such as `numpy`, through a list that is made a tensor, or through a new
tensor on the same memory. Each such tensor is read once more by `item`, which the trace does see.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ..._nested import leaves
from ._model import refuse

# Typed as Any, so that the types can be checked where PyTorch is not installed.
torch: Any = import_module("torch")
dispatch: Any = import_module("torch.utils._python_dispatch")

_RAW = (
    "__array__ __bool__ __complex__ __deepcopy__ __dlpack__ __float__ __index__ __int__ "
    "__reduce_ex__ apply_ data_ptr item map2_ map_ numpy storage tolist untyped_storage"
)


def _with_memory(value: Any) -> list[tuple[Any, range]]:
    """The dense tensors that hold any numbers, each with the addresses of its storage."""
    dense = [x for x in leaves(value, torch.Tensor) if x.layout == torch.strided and x.numel()]
    storages = ((x, x.untyped_storage()) for x in dense)
    return [(x, range(s.data_ptr(), s.data_ptr() + s.nbytes())) for x, s in storages]


class _Operations(dispatch.TorchDispatchMode):  # type: ignore[misc]
    """It sees what the trace sees. `lifts` counts the tensors that were made from Python data."""

    def __init__(self, read: list[Any]) -> None:
        super().__init__()
        self._read, self.lifts = read, 0
        self._results: dict[int, tuple[Any, range]] = {}  # kept, so no address is used again

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.lifts += op is torch.ops.aten.lift_fresh.default
        result = op(*args, **kwargs or {})
        with torch._C.DisableTorchFunction():
            for x, own in _with_memory((args, kwargs)):
                if id(x) not in self._results:
                    self._read += [y for y, span in self._results.values() if own.start in span]
            self._results |= {id(x): (x, span) for x, span in _with_memory(result)}
        return result


class _Calls(torch.overrides.TorchFunctionMode):  # type: ignore[misc]
    def __init__(self, read: list[Any], operations: _Operations) -> None:
        super().__init__()
        self._read, self._operations = read, operations

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = getattr(f, "__name__", ""), [*args, *(kwargs or {}).values()]
        if name == "__set__" and getattr(f.__self__, "__name__", "") == "data":
            refuse("Assigning to a tensor's .data", "Make a new tensor instead.")
        before, result = self._operations.lifts, f(*args, **kwargs or {})
        if name in _RAW.split():
            self._read += leaves(given, torch.Tensor)
        elif self._operations.lifts > before:
            data = given[2:] if name == "__setitem__" else given  # an index may be a tuple
            self._read += leaves([x for x in data if isinstance(x, list | tuple)], torch.Tensor)
        return result


def with_reads_traced(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def watched(x: Any) -> Any:
        read: list[Any] = []
        with _Operations(read) as operations, _Calls(read, operations):
            value = f(x).clone()  # the result too may be such a new tensor
        for tensor in {id(tensor): tensor for tensor in read}.values():
            tensor.sum().item()
        return value

    return watched
