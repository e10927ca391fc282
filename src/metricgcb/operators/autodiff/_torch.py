"""Derivatives from PyTorch, all in reverse mode, which every layer supports."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ._interface import AutomaticDerivatives, DifferentiableMap, Function, PullBack
from ._torch_double import InDoublePrecision, import_torch

_ROWS_AT_ONCE = 256  # of a Jacobian: memory is this many times that of one backward pass


class TorchDerivatives(AutomaticDerivatives):
    name = "torch"

    def __init__(self, V: Function, shape: tuple[int, ...]) -> None:
        super().__init__(V, shape)
        self._torch = import_torch()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._V, self._shape)

    @cached_property
    def _double(self) -> InDoublePrecision:
        return InDoublePrecision(self._V, "V")

    def value(self, x: Array) -> Array:
        with _recording():
            return _to_numpy(self._evaluate(x)[1]).reshape(self._shape)

    def matrix(self, k: int, x: Array, h: Array) -> Array:
        with _recording():
            point, value = self._evaluate(x)
            for _ in range(k - 1):
                weights, transposed = _transposed(value, point)
                value = _gradient(transposed, weights, _to_torch(np.ravel(h)), again=True)
            size = len(point)
            firsts = range(0, size, _ROWS_AT_ONCE)
            blocks = (np.eye(min(_ROWS_AT_ONCE, size - first), size, first) for first in firsts)
            return np.concatenate([_gradients(value, point, block) for block in blocks])

    def products(self, x: Array, directions: Array) -> Array:
        with _recording():
            point, value = self._evaluate(x)
            weights, transposed = _transposed(value, point)
            return _gradients(transposed, weights, directions)

    def _evaluate(self, x: Array) -> tuple[Any, Any]:
        """The flat point and value. V may itself differentiate, so the point is always tracked."""
        point = _to_torch(np.ravel(x)).requires_grad_()
        self._double.examine(point.reshape(self._shape))
        value = self._double(point.reshape(self._shape))
        self._require_shape(tuple(value.shape))
        if value.is_complex():
            raise ValueError(
                "V(x) must be real, but is complex. Take its real part if that is meant."
            )
        return point, value.reshape(-1)


class TorchMap(DifferentiableMap):
    name = "torch"

    def __init__(self, f: Function, vectorized: bool) -> None:
        super().__init__(f, vectorized)
        self._torch, self._can_vmap = import_torch(), True

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._f, self._vectorized)

    @cached_property
    def _double(self) -> InDoublePrecision:
        return InDoublePrecision(self._f, "f")

    def __call__(self, points: Array) -> Array:
        with _recording():
            return _to_numpy(self._values(_to_torch(points)))

    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        with _recording():
            tracked = _to_torch(points).requires_grad_()
            values = self._values(tracked)

        def pull_back(at_values: Array) -> Array:
            with _recording():
                weights = _to_torch(at_values if values.is_complex() else at_values.real)
                return _to_numpy(_gradient(values, tracked, weights.to(values.dtype)))

        return _to_numpy(values), pull_back

    def _values(self, points: Any) -> Any:
        self._double.examine(points if self._vectorized else points[0])
        if self._vectorized:
            return self._double(points)
        if self._can_vmap:
            # It fails on an `if` that depends on x, for one. A real fault shows again in the loop.
            with suppress(RuntimeError):
                return self._torch.vmap(self._double)(points)
            self._can_vmap = False
        return self._torch.stack([self._double(point) for point in points])


@contextmanager
def _recording() -> Iterator[None]:
    """The caller may be inside ``no_grad`` or ``inference_mode``."""
    torch = import_torch()
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _to_torch(array: Array) -> Any:
    dtype = np.complex128 if np.iscomplexobj(array) else np.float64
    return import_torch().from_numpy(np.array(array, dtype=dtype, order="C"))


def _to_numpy(tensor: Any) -> Array:
    return np.array(tensor.numpy(force=True))


def _gradient(value: Any, point: Any, weights: Any, again: bool = False) -> Any:
    """Of the weighted sum of `value`. With `again`, it can be differentiated in turn."""
    torch, found = import_torch(), None
    if value.requires_grad:
        options = {"retain_graph": True, "create_graph": again, "allow_unused": True}
        (found,) = torch.autograd.grad(value, point, weights, **options)
    return torch.zeros_like(point) if found is None else found


def _gradients(value: Any, point: Any, rows: Array) -> Array:
    """`_gradient` for each row of weights."""
    check_time()
    torch, weights = import_torch(), _to_torch(rows)
    with suppress(RuntimeError):  # not every backward pass can be batched
        options = {"retain_graph": True, "is_grads_batched": True}
        return _to_numpy(torch.autograd.grad(value, point, weights, **options)[0])
    return np.array([_to_numpy(_gradient(value, point, row)) for row in weights])


def _transposed(value: Any, point: Any) -> tuple[Any, Any]:
    """Weights u and J'u, which is linear in them: its gradient along h is Jh."""
    weights = import_torch().zeros_like(value, requires_grad=True)
    return weights, _gradient(value, point, weights, again=True)
