"""Calls a user's PyTorch function, in float64 or as they would, and leaves their model as it is."""

from __future__ import annotations

import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, cached_property
from typing import Any

from ..._arrays import EPS
from ._interface import Function, UserFunction
from ._torch_linearisation import import_torch


@cache
def _modes() -> Any:
    from . import _torch_widening

    return _torch_widening


class TorchFunction(UserFunction):
    """`f` from a float64 tensor to a float64 tensor.

    Its first call finds the type that `f` is written for, and refuses a model that is training.
    """

    name = "torch"
    _hidden_by = (
        "no_grad, detach, item, a round trip through NumPy, or a custom Function whose backward "
        "is wrong or once_differentiable"
    )

    def __init__(self, f: Function, *options: Any) -> None:
        super().__init__(f, *options)
        self._can_vmap = self._widens = True
        self._inputs: list[tuple[Any, Any]] | None = None  # the devices and types that f may take
        self._weights: Counter[tuple[Any, Any]] = Counter()  # entries, by device and type
        self._leaves_the_graph = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_widening"}

    @cached_property
    def _widening(self) -> Any:
        return _modes().Widening()

    @property
    def own_precision(self) -> float:
        """The rounding of the coarsest type that `f` has used."""
        types = self._widening.narrow_types
        return max((import_torch().finfo(dtype).eps for dtype in types), default=EPS)

    @property
    def stands_in(self) -> bool:
        return self._widens and bool(self._inputs) and self.own_precision > EPS

    def _may_hide_derivatives(self) -> bool:
        return self._leaves_the_graph

    def _evaluate(self, x: Any, batched: bool) -> Any:
        if self._inputs is None:
            return self._first_call(x, batched)
        return self._in_double(x) if self._widens else self._as_written(x)

    def _as_written(self, x: Any) -> Any:
        """`f` as the user would call it. It is NaN if no type of input suits `f`."""
        while self._inputs:
            device, dtype = self._inputs[0]
            try:
                return self._call(x.to(device, dtype.to_complex() if x.is_complex() else dtype))
            except (RuntimeError, ValueError, TypeError):
                if not self._widens:
                    raise
                del self._inputs[0]
        return self._in_double(x) * float("nan")

    def _replace_stand_in(self, difference: float) -> None:
        assert self._inputs
        self._widens, name = False, self._subject
        warnings.warn(
            f"{name} is another function in float64: its values change by {difference:.3g}, which "
            "is more than rounding. Some layers take a margin or an epsilon from the type of "
            f"their input. So {name} is now called as it is, on {self._inputs[0][1]} tensors, and "
            "what is finer than float32 rounding cannot be resolved. To study the float64 "
            "function instead, call model.double() first.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _in_double(self, x: Any, survey: Any = None) -> Any:
        with self._as_called(), survey or nullcontext():
            return self._call(x)

    @contextmanager
    def _as_called(self) -> Iterator[None]:
        """A backward pass needs this too, where it runs Python: in a checkpoint or a Function."""
        if not self._widens:
            yield
            return
        try:
            with _modes().SCRIPT_CALLS, self._widening:
                yield
        finally:
            self._widening.restore(self._input_type())

    def _input_type(self) -> Any:
        return (self._inputs or _likely_inputs(self._weights))[0][1]

    def _call(self, x: Any) -> Any:
        if not self._takes_rows:
            return self._value(x)
        torch = import_torch()
        if self._can_vmap and len(x) > 1:
            # It fails on an `if` that depends on x, for one. A real fault shows again in the loop.
            # A checkpoint would fail only in the backward pass, so it is made to fail here.
            no_checkpoints = torch.autograd.graph.disable_saved_tensors_hooks("inside vmap")
            with suppress(RuntimeError), no_checkpoints:
                return torch.vmap(self._value)(x)
            self._can_vmap = False
        return torch.stack([self._value(row) for row in x])

    def _value(self, x: Any) -> Any:
        return self._as_tensor(self._f(x.clone()))  # f gets a copy, which it may overwrite

    def _first_call(self, x: Any, batched: bool) -> Any:
        torch, survey = import_torch(), _modes().Survey(x)
        self._weights = survey.weights
        with _in_eval_mode(self._f) as training:
            if self._takes_rows:  # one row alone, since `vmap` hides what is differentiated
                parts = [self._in_double(x[:1], survey)]
                value = torch.cat(parts + ([self._in_double(x[1:])] if len(x) > 1 else []))
            else:
                value = self._in_double(x, survey)
        self._inputs = _likely_inputs(self._weights)
        self._leaves_the_graph = survey.leaves_the_graph or not value.requires_grad
        rows = slice(2) if batched else slice(None)
        if survey.trains or (training and self._training_matters(x[rows], batched, training)):
            self._inputs = None
            raise ValueError(
                f"{self._subject} uses a module in training mode, where dropout or batch "
                "normalisation makes its output random or dependent on the batch. Call "
                "model.eval() first."
            )
        return value

    def _training_matters(self, x: Any, batched: bool, modules: list[Any]) -> bool:
        torch = import_torch()
        if not any(map(_may_read_training_flag, modules)):
            return False
        self.extra_rows += 2 * (len(x) if batched else 1)
        with _in_eval_mode(self._f), torch.random.fork_rng(devices=[]):
            expected, draws = self._in_double(x), torch.get_rng_state()
        saved = [(b, b.clone()) for module in modules for b in module.buffers(recurse=False)]
        try:
            with _in_eval_mode(self._f, switch=False), torch.random.fork_rng(devices=[]):
                same = torch.allclose(self._in_double(x), expected, 1e-12, 0, equal_nan=True)
                return not (same and torch.equal(draws, torch.get_rng_state()))
        except (ValueError, RuntimeError):  # as batch normalisation does on a single point
            return True
        finally:
            for buffer, contents in saved:
                buffer.data.copy_(contents)

    def _as_tensor(self, value: Any) -> Any:
        torch = import_torch()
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
        return value.cpu().cdouble() if value.is_complex() else value.cpu().double()


def _likely_inputs(entries: Counter[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """A model may mix types. The commonest among its weights is tried first."""
    torch = import_torch()
    weights, cpu = [kind for kind, _ in entries.most_common()], torch.device("cpu")
    return list(dict.fromkeys([*weights, (cpu, torch.float64), (cpu, torch.float32)]))


def _may_read_training_flag(module: Any) -> bool:
    """PyTorch's containers, activations and plain layers do not, which saves two calls."""
    plain = "container", "linear", "conv", "activation", "pooling", "normalization", "flatten"
    known = type(module).__module__ in [f"torch.nn.modules.{name}" for name in plain]
    return not known or hasattr(module, "dropout") or hasattr(module, "lower")  # attention, RReLU


@contextmanager
def _in_eval_mode(f: Function, switch: bool = True) -> Iterator[list[Any]]:
    """Yields the modules that are called and were training. All get their attributes back.

    So a cache that a module fills at its first call is left for the user's own call to fill.
    """
    torch, thread = import_torch(), threading.get_ident()
    saved: dict[Any, tuple[dict[str, Any], dict[str, Any]]] = {}
    training: list[Any] = []

    def enter(module: Any, *_: Any) -> None:
        if threading.get_ident() == thread and module not in saved:
            for part in (part for part in module.modules() if part not in saved):
                saved[part] = dict(vars(part)), dict(part._buffers.items())
                if part.training:
                    training.append(part)
                    part.training = not switch

    # The hook finds the modules that a plain function calls.
    hook = torch.nn.modules.module.register_module_forward_pre_hook(enter)
    try:
        if isinstance(owner := getattr(f, "__self__", f), torch.nn.Module):
            enter(owner)
        yield training
    finally:
        hook.remove()
        for module, (attributes, buffers) in saved.items():
            vars(module).clear()
            vars(module).update(attributes)
            for name, buffer in buffers.items():
                module._buffers[name] = buffer
        for module in training:
            module.training = True  # TorchScript keeps it elsewhere
