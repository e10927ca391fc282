"""Products with the Jacobian J of one recorded PyTorch call, all in reverse mode.

Every layer supports that mode. A backward pass gives J'w, which is linear in the weights w. So a
backward pass through that one, with weights v, gives Jv.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ._interface import imported


@cache
def import_torch() -> Any:
    return imported("torch", "PyTorch")


class Linearisation:
    """`output` as a function of `point`. J is 0 if it does not depend on it.

    A backward pass may run the user's Python again, and does so inside ``as_called()``.
    """

    def __init__(
        self,
        point: Any,
        output: Any,
        as_called: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.point, self.output, self._as_called = point, output, as_called

    @cached_property
    def value(self) -> Array:
        return to_numpy(self.output).ravel()

    @cached_property
    def transposed(self) -> Linearisation:
        """J'w as a function of w."""
        with recording():
            weights = import_torch().zeros_like(self.output, requires_grad=True)
            return Linearisation(weights, self.gradient(weights, again=True), self._as_called)

    def gradient(self, weights: Any, again: bool = False) -> Any:
        """J'w as a tensor. With `again`, it can be differentiated in turn."""
        torch, found = import_torch(), None
        if self.output.requires_grad:
            # `autograd.grad` would switch the caller's mode off. Its engine is what it calls.
            run = torch.autograd.Variable._execution_engine.run_backward
            with self._as_called():
                (found,) = run((self.output,), (weights,), True, again, (self.point,), True, False)
        return torch.zeros_like(self.point) if found is None else found

    def times(self, v: Array) -> Array:
        """Jv, for a flat vector or for each row of a matrix."""
        return self.transposed.transposed_times(v)

    def transposed_times(self, w: Array) -> Array:
        """J'w, for a flat vector or for each row of a matrix."""
        with recording():
            rows = to_torch(w).to(self.output).reshape(-1, *self.output.shape)
            return to_numpy(self._gradients(rows)).reshape(*w.shape[:-1], -1)

    def _gradients(self, rows: Any) -> Any:
        torch = import_torch()
        if len(rows) == 1:
            return self.gradient(rows[0])
        with suppress(RuntimeError):  # not every backward pass can be batched
            options = {"retain_graph": True, "is_grads_batched": True, "allow_unused": True}
            (found,) = torch.autograd.grad(self.output, self.point, rows, **options)
            return rows.new_zeros(len(rows), self.point.numel()) if found is None else found
        return torch.stack([self.gradient(row) for row in rows])


@contextmanager
def recording() -> Iterator[None]:
    """The caller may be inside ``no_grad`` or ``inference_mode``."""
    torch = import_torch()
    with torch.inference_mode(False), torch.enable_grad():
        yield


def to_torch(array: Array) -> Any:
    """A copy in double precision."""
    dtype = np.complex128 if np.iscomplexobj(array) else np.float64
    return import_torch().from_numpy(np.array(array, dtype=dtype, order="C"))


def to_numpy(tensor: Any) -> Array:
    """A copy in double precision."""
    torch = import_torch()
    wide = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().to("cpu", wide, copy=True).numpy(force=True)
