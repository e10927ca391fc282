"""`solve` as a JAX function with a custom derivative, which runs on the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..convex import Term
from ..implicit._adjoint import value_gradient
from ..implicit._forward import SolveError, solution
from ..implicit._model import Request
from ..operators.autodiff._interface import imported
from ._program import Model, Program, flat, is_traced, program_of

jax = imported("jax", "JAX")
jnp = jax.numpy


def solve(
    V: Callable[..., Any], x0: Any, args: Any = (), *, psi: Term | None = None, **options: Any
) -> Any:
    """Find x with 0 ∈ V(x) + ∂ψ(x), under ``jax.jit``, ``jax.grad`` and ``jax.vmap``.

    Gradients reach `args`, and every array that V closes over. They come from the implicit function
    theorem, at the cost of one linear system, and no iteration is unrolled. Only reverse mode is
    defined, to first order.

    Parameters
    ----------
    V : callable
        ``V(x, *args)`` returns an array shaped like `x0`. As under ``jit``, it must be pure, and is
        compiled once for each function and each kind of argument. So define it once, and pass
        whatever changes in `args`.
    x0 : array_like
        The start. V gets arrays of its dtype. It has no gradient.
    args : tuple
        Further arguments for V, which may be pytrees. Leaves other than arrays and floats are
        static. Anything but a tuple is one argument.
    psi : convex.Term, optional
        The constraint or penalty ψ. Its data are constants.
    **options
        Those of :func:`metricgcb.solve`, but for `order`, `derivatives` and `autodiff`. Below
        float64, the default `tol` rises to the rounding error of V.

    Returns
    -------
    jax.Array
        The solution, with the shape and dtype of `x0`. Under ``jit`` or ``vmap`` it is NaN if the
        run fails, and so is its gradient.

    Raises
    ------
    RuntimeError
        If the run fails, outside ``jit`` and ``vmap``. Its attribute ``result`` is the
        :class:`~metricgcb.SolveResult`.

    Warns
    -----
    RuntimeWarning
        In the backward pass, if the system for the gradient is singular.

    Examples
    --------
    >>> import jax
    >>> import metricgcb.jax
    >>> def root(a):
    ...     return metricgcb.jax.solve(lambda x, a: x**3 + x - a, 0.0, (a,))
    >>> slopes = jax.jit(jax.vmap(jax.grad(root)))(jax.numpy.array([2.0, 10.0]))
    >>> [round(float(slope), 4) for slope in slopes]  # 1 / (3 x² + 1) at x = 1 and x = 2
    [0.25, 0.0769]
    """
    if not callable(V):
        raise TypeError(f"V must be a function of x, but got {type(V).__name__}.")
    start = jnp.asarray(x0)
    if jnp.iscomplexobj(start):
        raise ValueError("x0 must be real. Give complex unknowns as pairs of real ones.")
    # Under jit even a constant start comes out of this traced, which is how that case is told.
    start = jax.lax.stop_gradient(start * 1.0)
    request = Request(start.shape, psi, options)
    program, operands = program_of(V, start, args if isinstance(args, tuple) else (args,))
    return _solution(program, request, start, operands)


def _primal(program: Program, request: Request, start: Any, operands: Any) -> Any:
    return _forward(program, request, start, operands)[0]


def _forward(program: Program, request: Request, start: Any, operands: Any) -> Any:
    """The backward pass also gets the bits of x in float64, which show what is tight."""

    def on_host(start: Any, operands: Any, raises: bool = False) -> Any:
        model, x = Model(program, operands), np.full(start.size, np.nan)
        try:
            if raises or np.isfinite(flat(start)).all():
                x = solution(model, flat(start), request)
        except SolveError:
            if raises:
                raise
        return model.shaped(x), x.view(np.uint32)

    if is_traced([start, *operands]):
        shapes = _like(start), jax.ShapeDtypeStruct((2 * start.size,), np.uint32)
        x, bits = jax.pure_callback(on_host, shapes, start, operands, vmap_method="sequential")
    else:
        x, bits = map(jnp.asarray, on_host(start, operands, raises=True))
    return x, (x, bits, operands)


def _backward(program: Program, request: Request, saved: Any, gradient: Any) -> Any:
    def on_host(bits: Any, operands: Any, gradient: Any) -> Any:
        model, x = Model(program, operands), np.array(bits).view(np.float64)
        if np.isfinite(x).all():
            x = value_gradient(model, model.linearised(x), x, flat(gradient), request)
        return model.shaped(x, program.value_dtype)

    x, bits, operands = saved
    if is_traced([bits, gradient, *operands]):
        shape = jax.ShapeDtypeStruct(x.shape, program.value_dtype)
        weights = jax.pure_callback(
            on_host, shape, bits, operands, gradient, vmap_method="sequential"
        )
    else:
        weights = on_host(bits, operands, gradient)
    return None, program.pulled_back(x, operands, weights)


def _like(array: Any) -> Any:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


_solution = jax.custom_vjp(_primal, nondiff_argnums=(0, 1))
_solution.defvjp(_forward, _backward)
