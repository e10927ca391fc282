"""An operator's derivatives and a map's gradients, from PyTorch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ._interface import AutomaticDerivatives, DifferentiableMap, PullBack, require_shape
from ._torch_function import TorchFunction
from ._torch_linearisation import Linearisation, recording, to_numpy, to_torch

_ROWS_AT_ONCE = 256  # of a Jacobian: memory is this many times that of one backward pass


class TorchDerivatives(TorchFunction, AutomaticDerivatives):
    def _own(self, points: Array) -> Array:
        with recording():
            rows = to_torch(points).reshape(len(points), *self._shape).requires_grad_()
            return np.array([to_numpy(self._as_written(row)) for row in rows])

    def _along(self, k: int, x: Array, h: Array) -> Array:
        return self._derivative(k, x, h)[0].value

    def _matrix(self, k: int, x: Array, h: Array) -> Array:
        at, size, blocks = self._derivative(k - 1, x, h)[0], len(x), []
        for first in range(0, size, _ROWS_AT_ONCE):
            check_time()
            weights = np.eye(min(_ROWS_AT_ONCE, size - first), size, first)
            blocks.append(at.transposed_times(weights))
        return np.concatenate(blocks)

    def _products(self, x: Array, directions: Array) -> Array:
        check_time()
        return self._derivative(0, x, x)[0].times(directions)

    def _linearised(
        self, k: int, x: Array, h: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        in_x, in_h = self._derivative(k, x, h)
        return in_x.value, lambda w: (in_x.transposed_times(w), in_h.transposed_times(w))

    def _derivative(self, k: int, x: Array, h: Array) -> tuple[Linearisation, Linearisation]:
        """D^k V(x)[h]^k as a function of x, and of h. V may differentiate x too."""
        with recording():
            point, direction = to_torch(x).requires_grad_(), to_torch(h).requires_grad_()
            value = self._evaluate(point.reshape(self._shape), batched=False)
            require_shape(value.shape, self._shape)
            if value.is_complex():
                raise ValueError(
                    "V(x) must be real, but is complex. Take its real part if that is meant."
                )
            at = Linearisation(point, value.reshape(-1), self._as_called)
            for _ in range(k):
                along = at.transposed.gradient(direction, again=True)
                at = Linearisation(point, along, self._as_called)
        return at, Linearisation(direction, at.output, self._as_called)


class TorchMap(TorchFunction, DifferentiableMap):
    def _own(self, points: Array) -> Array:
        with recording():
            pieces = to_torch(points).requires_grad_().split(self._batch_size or len(points))
            return np.concatenate([to_numpy(self._as_written(piece)) for piece in pieces])

    def _values(self, points: Array) -> Array:
        with recording():
            return to_numpy(self._evaluate(to_torch(points), batched=True))

    def _linearised(self, points: Array) -> tuple[Array, PullBack]:
        with recording():
            tracked = to_torch(points).requires_grad_()
            at = Linearisation(tracked, self._evaluate(tracked, batched=True), self._as_called)

        def pull_back(at_values: Array) -> Array:
            weights = at_values if at.output.is_complex() else at_values.real
            return at.transposed_times(weights.ravel()).reshape(points.shape)

        return to_numpy(at.output), pull_back
