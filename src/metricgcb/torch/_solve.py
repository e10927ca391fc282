"""`solve` as a layer of a PyTorch model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..convex import Term
from ..implicit._adjoint import value_gradient
from ..implicit._forward import solution
from ..implicit._model import Request
from ..operators.autodiff._interface import imported, require_shape
from ..operators.autodiff._torch_linearisation import Linearisation, recording, to_numpy

torch = imported("torch", "PyTorch")


def solve(
    V: Callable[..., Any], x0: Any, args: Any = (), *, psi: Term | None = None, **options: Any
) -> Any:
    """Find x with 0 ∈ V(x) + ∂ψ(x), as a tensor through which gradients flow.

    They reach `args`, and every parameter that V closes over. They come from the implicit function
    theorem, at the cost of one linear system, and no iteration is unrolled.

    Parameters
    ----------
    V : callable
        ``V(x, *args)`` returns a tensor shaped like `x0`. It must be deterministic, so put a model
        with dropout or batch normalisation in ``eval()`` mode.
    x0 : Tensor or array_like
        The start. V gets tensors of its dtype and on its device. It has no gradient.
    args : tuple
        Further arguments for V. Anything but a tuple is one argument.
    psi : convex.Term, optional
        The constraint or penalty ψ. Its data are constants.
    **options
        Those of :func:`metricgcb.solve`, but for `order`, `derivatives` and `autodiff`. Below
        float64, the default `tol` rises to the rounding error of V.

    Returns
    -------
    Tensor
        The solution, with the shape, dtype and device of `x0`.

    Raises
    ------
    RuntimeError
        If the run fails. Its attribute ``result`` is the :class:`~metricgcb.SolveResult`.

    Warns
    -----
    RuntimeWarning
        In the backward pass, if the system for the gradient is singular.

    Examples
    --------
    >>> import torch
    >>> import metricgcb.torch
    >>> a = torch.tensor([2.0, 10.0], requires_grad=True)
    >>> x = metricgcb.torch.solve(lambda x: x**3 + x - a, torch.zeros(2))
    >>> x.sum().backward()
    >>> a.grad  # 1 / (3 x² + 1) at x = 1 and x = 2
    tensor([0.2500, 0.0769])
    """
    if not callable(V):
        raise TypeError(f"V must be a function of x, but got {type(V).__name__}.")
    start = torch.as_tensor(x0).detach()
    if start.is_complex():
        raise ValueError("x0 must be real. Give complex unknowns as pairs: torch.view_as_real.")
    start = start if start.is_floating_point() else start.to(torch.get_default_dtype())
    request = Request(tuple(start.shape), psi, options)
    model = _Model(V, args if isinstance(args, tuple) else (args,), start)
    x = solution(model, _flat(start), request)
    if not torch.is_grad_enabled() or not (value := model.evaluate(model.tensor(x))).requires_grad:
        return model.tensor(x)
    # Recorded now, since what V closes over may have changed by the time of the backward pass.
    at = model.linearised(x)

    def backward(gradient: Any) -> Any:
        found = value_gradient(model, at, x, _flat(gradient), request)
        return torch.from_numpy(found).reshape(value.shape).to(value)

    return _Solution.apply(value, model.tensor(x), backward)


class _Solution(torch.autograd.Function):  # type: ignore[misc, name-defined]
    """The solution as a function of V's value there, through which it reaches every parameter."""

    @staticmethod
    def forward(ctx: Any, value: Any, x: Any, backward: Callable[[Any], Any]) -> Any:
        ctx.pull_back = backward
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "metricgcb.torch.solve has first derivatives only. Leave out create_graph=True."
            )
        return ctx.pull_back(gradient), None, None


class _Model:
    def __init__(self, V: Callable[..., Any], args: tuple[Any, ...], like: Any) -> None:
        self._V, self._args, self._like = V, args, like
        self.eps = float(torch.finfo(like.dtype).eps)

    def tensor(self, x: Array) -> Any:
        return torch.tensor(
            x.reshape(self._like.shape), dtype=self._like.dtype, device=self._like.device
        )

    def evaluate(self, x: Any) -> Any:
        try:
            value = self._V(x, *self._args)
        except torch.linalg.LinAlgError as error:  # as NumPy's, from which a run steps back
            raise np.linalg.LinAlgError(str(error)) from error
        if not (isinstance(value, torch.Tensor) and value.is_floating_point()):
            kind = value.dtype if isinstance(value, torch.Tensor) else type(value).__name__
            raise TypeError(f"V(x) must be a tensor of real floats, but is of type {kind}.")
        require_shape(value.shape, tuple(x.shape))
        self.eps = max(self.eps, float(torch.finfo(value.dtype).eps))
        return value

    def value(self, x: Array) -> Array:
        with torch.no_grad():
            return _flat(self.evaluate(self.tensor(x)))

    def linearised(self, x: Array) -> Linearisation:
        with recording():
            leaf = self.tensor(x).requires_grad_()
            return Linearisation(leaf, self.evaluate(leaf.clone()))  # V may write to its argument

    def call(self, function: Callable[..., Any], x: Array) -> Any:
        matrix = function(self.tensor(x), *self._args)
        if not isinstance(matrix, torch.Tensor):
            return matrix
        if matrix.layout == torch.strided:
            return to_numpy(matrix)
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        return sparse.coo_array((_flat(entries.values()), entries.indices().numpy()), matrix.shape)


def _flat(tensor: Any) -> Array:
    return to_numpy(tensor).ravel()
