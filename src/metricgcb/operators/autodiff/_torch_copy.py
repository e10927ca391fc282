"""A twin of a function, in which the modules and tensors that it names are float64 copies."""

import copy
import dis
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any


class Copier:
    """Called on anything, it returns the twin, or the thing itself if it needs none."""

    def __init__(self, torch: Any) -> None:
        self._torch = torch
        self._twins: dict[int, tuple[Any, Any]] = {}
        self.modules: list[Any] = []  # those that the twins will call

    def __call__(self, thing: Any) -> Any:
        if id(thing) not in self._twins:
            self._twins[id(thing)] = thing, thing  # in case it refers to itself
            self._twins[id(thing)] = thing, self._twin(thing)
        return self._twins[id(thing)][1]

    def _twin(self, thing: Any) -> Any:
        torch = self._torch
        if isinstance(thing, torch.nn.Module):
            return self._module(thing)
        if isinstance(thing, torch.Tensor) and thing.dtype == torch.float32:
            twin = thing.detach().cpu().double()
            vars(twin).update(vars(thing))  # such as the manifold of a geoopt parameter
            return twin
        if isinstance(thing, MethodType) and isinstance(thing.__self__, torch.nn.Module):
            return MethodType(thing.__func__, self(thing.__self__))
        if isinstance(thing, partial):
            options = {name: self(value) for name, value in thing.keywords.items()}
            return partial(self(thing.func), *map(self, thing.args), **options)
        if isinstance(thing, FunctionType) and not f"{thing.__module__}.".startswith("torch."):
            return self._function(thing)
        return thing

    def _module(self, module: Any) -> Any:
        # One that holds a lock or a computed tensor has no copy, and is converted in use.
        with suppress(TypeError, RuntimeError):
            module = copy.deepcopy(module).cpu().double()
            for parameter in module.parameters():
                parameter.requires_grad_(False)
        self.modules.append(module)
        return module

    def _function(self, f: FunctionType) -> FunctionType:
        read, written = _globals_of(f.__code__)
        # A function that assigns to a global must keep the real ones.
        names = () if written else read & f.__globals__.keys()
        named = {name: self._if_near(f, f.__globals__[name]) for name in names}
        named = {name: twin for name, twin in named.items() if twin is not f.__globals__[name]}
        cells = tuple(self._cell(cell) for cell in f.__closure__ or ())
        if not named and all(a is b for a, b in zip(cells, f.__closure__ or (), strict=True)):
            return f
        scope = f.__globals__ | named if named else f.__globals__
        twin = FunctionType(f.__code__, scope, f.__name__, f.__defaults__, cells)
        twin.__kwdefaults__ = f.__kwdefaults__
        return twin

    def _if_near(self, f: FunctionType, thing: Any) -> Any:
        """Helpers in the same file are followed, and those of libraries are not."""
        foreign = isinstance(thing, FunctionType) and thing.__globals__ is not f.__globals__
        return thing if foreign else self(thing)

    def _cell(self, cell: CellType) -> CellType:
        try:
            contents = cell.cell_contents
        except ValueError:  # not yet assigned
            return cell
        return cell if self(contents) is contents else CellType(self(contents))


def _globals_of(code: CodeType) -> tuple[set[str], bool]:
    """The global names that `code` reads, and whether it writes any."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = any(step.opname == "STORE_GLOBAL" for step in steps)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            also_read, also_written = _globals_of(inner)
            read, written = read | also_read, written or also_written
    return read, written
