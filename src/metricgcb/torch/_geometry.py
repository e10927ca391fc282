"""Distances and geodesics of tensors, with the derivatives that the spaces have in closed form.

Differentiating through `eigh` or `arccos` would give NaN at repeated eigenvalues and coincident
points. The spaces' own formulas do not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._arrays import Array, per_point
from ..operators.autodiff._interface import imported
from ..operators.autodiff._torch_linearisation import to_numpy, to_torch
from ..spaces import GeodesicSpace

torch = imported("torch", "PyTorch")

Linearised = Callable[..., tuple[Array, Callable[[Array], Sequence[Array]]]]


def dist(space: GeodesicSpace, x: Any, y: Any) -> Any:
    """Return ``space.dist(x, y)`` as a tensor, differentiable in `x` and `y`.

    The gradient is finite at repeated eigenvalues, and is 0 where the points coincide. Outside a
    plain Euclidean space, the work is done in float64 on the CPU, and there is no second
    derivative.

    Parameters
    ----------
    space : GeodesicSpace
        Any space. One without closed forms, such as your own, is differenced.
    x, y : Tensor or array_like
        Points of the space; batch axes broadcast. The result has their precision and device.

    Examples
    --------
    >>> import torch, metricgcb as gcb, metricgcb.torch
    >>> X = torch.eye(2, requires_grad=True)
    >>> gcb.torch.dist(gcb.SPD(2), X, [[1, 0], [0, 4]]).backward()
    >>> X.grad.abs()
    tensor([[0., 0.],
            [0., 1.]])
    """
    require_space(space, "space")
    x, y, dtype = _tensors(space, x, y)
    if is_plain(space):
        batch = _batch_shape(space, x=x, y=y)
        return torch.linalg.vector_norm(
            (y - x).reshape(*batch, math.prod(space.point_shape)), dim=-1
        )

    def linearised(x: Array, y: Array) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        distance, gradients = space._linearised_dist(x, y)
        return distance, lambda c: [per_point(c, x.ndim - 1) * g for g in gradients()]

    return _through_numpy(space, linearised, x=x, y=y).to(dtype.to_real())


def geodesic(space: GeodesicSpace, x: Any, y: Any, t: Any) -> Any:
    """Return ``space.geodesic(x, y, t)`` as a tensor, differentiable in `x`, `y` and `t`.

    It works as :func:`dist` does.

    Parameters
    ----------
    space : GeodesicSpace
        Any space.
    x, y : Tensor or array_like
        Points of the space; batch axes broadcast.
    t : Tensor or array_like
        Fractions from 0 to 1, which broadcast with the batch axes.

    Examples
    --------
    >>> import torch, metricgcb as gcb, metricgcb.torch
    >>> gcb.torch.geodesic(gcb.PositiveOrthant(2), torch.ones(2), [4, 9], 0.5)
    tensor([2., 3.])
    """
    require_space(space, "space")
    x, y, dtype = _tensors(space, x, y)
    t = torch.as_tensor(t, dtype=x.real.dtype, device=x.device)
    if not ((t >= 0) & (t <= 1)).all():
        raise ValueError("t must lie between 0 and 1. A geodesic is not extended past its ends.")
    if is_plain(space):
        _batch_shape(space, x=x, y=y, t=t)
        return torch.lerp(x, y, t.reshape(t.shape + (1,) * len(space.point_shape)))
    return _through_numpy(space, space._linearised_geodesic, x=x, y=y, t=t).to(dtype)


def require_space(space: object, name: str) -> None:
    if not isinstance(space, GeodesicSpace):
        raise TypeError(f"{name} must be a space, such as SPD(3), but got {type(space).__name__}.")


def is_plain(space: GeodesicSpace) -> bool:
    """Whether it is Euclidean with no matrix B, and so needs nothing but PyTorch."""
    name, arguments = space._formula() or ("", {})
    return name in ("Euclidean", "RealLine") and arguments.get("B") is None


def _tensors(space: GeodesicSpace, x: Any, y: Any) -> tuple[Any, Any, Any]:
    """Both in the type that the work is done in, and the type of a point of the result."""
    given = [p for p in (x, y) if torch.is_tensor(p) and (p.is_floating_point() or p.is_complex())]
    dtype = reduce(torch.promote_types, [p.dtype for p in given] or [torch.float64])
    x, y = (p if torch.is_tensor(p) else torch.from_numpy(np.array(p)) for p in (x, y))
    if space._entry_type is np.complex128:
        dtype = torch.promote_types(dtype, torch.complex64)
    elif x.is_complex() or y.is_complex():
        raise ValueError(f"x and y must be real in {space!r}. For Hermitian matrices, use HPD.")
    work = dtype if is_plain(space) else torch.promote_types(dtype, torch.float64)
    device = given[0].device if given else None
    return x.to(device, work), y.to(device, work), dtype


def _batch_shape(space: GeodesicSpace, **arguments: Any) -> tuple[int, ...]:
    shapes = {}
    for name, tensor in arguments.items():
        own = () if name == "t" else tuple(space.point_shape)
        shapes[name] = tuple(tensor.shape[: max(tensor.ndim - len(own), 0)])
        if shapes[name] + own != tuple(tensor.shape):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but a point of {space!r} has shape "
                f"{own}. Put any batch axes in front of the point's axes."
            )
    space._check_batches(**shapes)
    return np.broadcast_shapes(*shapes.values())


def _through_numpy(space: GeodesicSpace, linearised: Linearised, **arguments: Any) -> Any:
    batch, shape = _batch_shape(space, **arguments), tuple(space.point_shape)

    def evaluate(*arrays: Array) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        for name, points in zip("xy", arrays, strict=False):
            space._validate(points.reshape(batch + shape), name)
        return linearised(*arrays)

    owns = [() if name == "t" else shape for name in arguments]
    rows = [
        tensor.expand(batch + own).reshape(math.prod(batch), *own)
        for tensor, own in zip(arguments.values(), owns, strict=True)
    ]
    result = _InNumPy.apply(_Call(evaluate), *rows)
    return result.reshape(batch + result.shape[1:])


class _Call:
    """Carries the pull-back from the forward pass to the backward one."""

    def __init__(self, linearised: Linearised) -> None:
        self._linearised = linearised

    def forward(self, *tensors: Any) -> Any:
        value, self._pull_back = self._linearised(*map(to_numpy, tensors))
        self._types = [(tensor.device, tensor.dtype) for tensor in tensors]
        device, dtype = self._types[0]
        dtype = dtype if np.iscomplexobj(value) else dtype.to_real()
        return to_torch(value).to(device, dtype)

    def backward(self, cotangent: Any) -> tuple[Any, ...]:
        gradients = zip(self._pull_back(to_numpy(cotangent)), self._types, strict=True)
        return tuple(to_torch(g).to(*kind) for g, kind in gradients)


class _InNumPy(torch.autograd.Function):  # type: ignore[name-defined, misc]
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> Any:
        return call.forward(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.call = inputs[0]
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, cotangent: Any) -> tuple[Any, ...]:
        return None, *_PullBack.apply(context.call, cotangent, *context.saved_tensors)


class _PullBack(torch.autograd.Function):  # type: ignore[name-defined, misc]
    """It takes the points too, so that a second derivative is an error and not a silent 0."""

    @staticmethod
    def forward(call: _Call, cotangent: Any, *points: Any) -> tuple[Any, ...]:
        return call.backward(cotangent)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        raise NotImplementedError(
            "metricgcb.torch.dist and geodesic have no second derivative outside a plain Euclidean "
            "space. Take finite differences of their gradients."
        )
