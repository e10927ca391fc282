"""Calls a user's PyTorch function in float64, and leaves their model and settings as they are."""

from __future__ import annotations

import threading
import weakref
from functools import cache
from typing import Any

from ._interface import Function, imported
from ._torch_copy import Copier


def import_torch() -> Any:
    return imported("torch", "PyTorch")


class InDoublePrecision:
    """The modules and tensors that `f` names are copied and converted. Any tensor of a lower
    precision that is still met is converted as it is used, which TorchScript alone escapes.
    """

    def __init__(self, f: Function, subject: str) -> None:
        self._torch, self._subject = import_torch(), subject
        copier = Copier(self._torch)
        self._f, self._modules = copier(f), copier.modules
        self._converting = _converting_mode()()
        self._examined = False

    def __call__(self, x: Any) -> Any:
        with self._converting:
            # f gets a copy, so it may overwrite its argument.
            return self._as_tensor(self._f(x.clone()))

    def examine(self, x: Any) -> None:
        """The first time, refuse a module whose training mode changes its value at `x`."""
        if self._examined:
            return
        torch, thread = self._torch, threading.get_ident()
        flags: dict[Any, bool] = {}

        def evaluating(module: Any, *_: Any) -> None:
            for part in module.modules() if threading.get_ident() == thread else ():
                flags.setdefault(part, part.training)
                part.training = False

        # The hook finds the modules that a plain function calls.
        hook = torch.nn.modules.module.register_module_forward_pre_hook(evaluating)
        try:
            for module in self._modules:
                evaluating(module)
            expected = self._value_and_draws(x)
        finally:
            hook.remove()
            for module, training in flags.items():
                module.training = training
        if any(flags.values()) and self._differs_in_training(x, expected, list(flags)):
            raise ValueError(
                f"{self._subject} uses a module in training mode, where dropout or batch "
                "normalisation makes its output random or dependent on the batch. Call "
                "model.eval() first."
            )
        self._examined = True

    def _differs_in_training(self, x: Any, expected: tuple[Any, Any], modules: list[Any]) -> bool:
        torch = self._torch
        saved = [(b, b.clone()) for module in modules for b in module.buffers(recurse=False)]
        try:
            value, draws = self._value_and_draws(x)
        except (ValueError, RuntimeError):  # as batch normalisation does on a single point
            return True
        finally:
            for buffer, contents in saved:
                buffer.data.copy_(contents)
            self._converting = _converting_mode()()
        same = torch.allclose(value, expected[0], rtol=1e-12, atol=0, equal_nan=True)
        return not (same and torch.equal(draws, expected[1]))

    def _value_and_draws(self, x: Any) -> tuple[Any, Any]:
        with self._torch.random.fork_rng(devices=[]):
            return self(x).detach(), self._torch.get_rng_state()

    def _as_tensor(self, value: Any) -> Any:
        torch = self._torch
        if isinstance(value, list | tuple) and value:
            parts = [
                torch.tensor(v, dtype=torch.float64)
                if isinstance(v, int | float)
                else self._as_tensor(v)
                for v in value
            ]
            if len({part.shape for part in parts}) == 1:
                return torch.stack(parts)
        if not isinstance(value, torch.Tensor):
            raise TypeError(
                f'With autodiff="torch", {self._subject} must return one tensor, but it returned '
                f"{type(value).__name__}. Write it with torch operations, and pick one output."
            )
        return value.to(torch.complex128 if value.is_complex() else torch.float64)


@cache
def _converting_mode() -> type:
    """PyTorch's modes belong to one thread, unlike its default type."""
    torch = import_torch()
    wider = dict.fromkeys([torch.float32, torch.float16, torch.bfloat16], torch.float64)
    wider[torch.complex64] = torch.complex128
    casts = {torch.Tensor.float, torch.Tensor.half, torch.Tensor.bfloat16}

    class Converting(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined, misc]
        def __init__(self) -> None:
            super().__init__()
            self._copies: dict[int, Any] = {}

        def __torch_function__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            function = torch.Tensor.double if function in casts else function
            options = {name: self._widened(value) for name, value in (kwargs or {}).items()}
            result = function(*map(self._widened, args), **options)
            if isinstance(result, torch.Tensor) and result.dtype in wider:
                # Constants are made again, so that they are not rounded first.
                if "dtype" not in options and function in (
                    torch.tensor,
                    torch.as_tensor,
                    torch.linspace,
                    torch.full,
                    torch.arange,
                ):
                    return function(*args, **options, dtype=wider[result.dtype])
                return result.to(wider[result.dtype])
            return result

        def _widened(self, value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(self._widened, value))
            if isinstance(value, torch.dtype):
                return wider.get(value, value)
            if not isinstance(value, torch.Tensor) or value.dtype not in wider:
                return value
            if not value.is_leaf:
                return value.to(wider[value.dtype])
            if (key := id(value)) not in self._copies:
                copies = self._copies
                gone = weakref.ref(value, lambda _: copies.pop(key, None))
                copies[key] = value.detach().to(wider[value.dtype]), gone
            return self._copies[key][0]

    return Converting
