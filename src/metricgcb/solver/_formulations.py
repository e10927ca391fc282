"""Minimisation and min-max problems, turned into variational inequalities with the right signs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._arrays import Array, real_array
from ..convex import Blocks, Box, Term
from ..convex._term import Shape, finite_array
from ..convex.terms._blocks import kernel_of
from ..storage._format import Stored
from ._result import SolveResult
from ._solve import solve

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class Formulation(Stored, stored_as="Formulation"):
    """The arguments of :func:`solve` for a problem stated in other terms.

    Make one with :func:`minimization` or :func:`minmax`.

    Attributes
    ----------
    V, x0, jac, psi
        As for :func:`solve`. Where there are two variables, they are flattened and joined.
    shapes : tuple of tuples
        The shape of each variable.
    """

    V: Function
    x0: Array
    jac: Function | None
    psi: Term | None
    shapes: tuple[Shape, ...]

    def solve(self, **options: Any) -> SolveResult:
        """Call :func:`solve` on this problem, with any of its other arguments."""
        return solve(self.V, self.x0, jac=self.jac, psi=self.psi, **options)

    def split(self, point: ArrayLike) -> tuple[Array, ...]:
        """Return the variables that `point`, such as ``result.x``, consists of."""
        joined = real_array(point, "point")
        if joined.shape != self.x0.shape:
            raise ValueError(f"point must have shape {self.x0.shape}, but has {joined.shape}.")
        return _split(joined, self.shapes)

    def __repr__(self) -> str:
        return f"Formulation(shapes={self.shapes}, psi={self.psi!r})"


def minmax(
    grad: Function,
    x0: ArrayLike,
    y0: ArrayLike,
    *,
    hess: Function | None = None,
    psi_x: Term | None = None,
    psi_y: Term | None = None,
) -> Formulation:
    """State the problem: minimise over x and maximise over y ``f(x, y) + ψₓ(x) − ψᵧ(y)``.

    The operator is monotone if f is convex in x and concave in y.

    Parameters
    ----------
    grad : callable
        ``grad(x, y)`` returns the two gradients of f, in x and in y, with no sign changed.
    x0, y0 : array_like
        The start, each of any shape.
    hess : callable, optional
        ``hess(x, y)`` returns the blocks (xx, xy, yy) of the Hessian of f, each an array, a sparse
        matrix, a ``LinearOperator``, or None for zero. The block xy has a row for each entry of x.
    psi_x, psi_y : convex.Term, optional
        The constraint or penalty of each player.

    Returns
    -------
    Formulation

    Examples
    --------
    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> A, simplex = np.array([[3.0, -1], [-2, 1]]), gcb.convex.Simplex()
    >>> game = gcb.minmax(
    ...     lambda x, y: (A @ y, A.T @ x), [1, 0], [1, 0], psi_x=simplex, psi_y=simplex
    ... )
    >>> x, y = game.split(game.solve().x)
    >>> (7 * x).round(5), (7 * y).round(5)
    (array([3., 4.]), array([2., 5.]))
    """
    _require_functions(grad=grad, hess=hess)
    x, y = finite_array(x0, "x0"), finite_array(y0, "y0")
    saddle = _Saddle(grad, hess, (x.shape, y.shape))
    psi = Blocks([(x.shape or 1, psi_x), (y.shape or 1, psi_y)])
    start = np.concatenate([x.ravel(), y.ravel()])
    return Formulation(saddle.value, start, hess and saddle.jacobian, psi, saddle.shapes)


def minimization(
    grad: Function,
    x0: ArrayLike,
    *,
    hess: Function | None = None,
    psi: Term | None = None,
    constraint: Function | None = None,
    constraint_jac: Function | None = None,
    constraint_hess: Function | None = None,
) -> Formulation:
    """State the problem: minimise ``f(x) + ψ(x)``, perhaps subject to ``constraint(x) <= 0``.

    The operator is monotone if f and the constraints are convex. With constraints, the second
    variable holds their Lagrange multipliers, and f is also evaluated where they do not hold.

    Parameters
    ----------
    grad : callable
        ``grad(x)`` returns the gradient of f.
    x0 : array_like
        The start, of any shape.
    hess : callable, optional
        ``hess(x)`` returns the Hessian of f.
    psi : convex.Term, optional
        Simple constraints or a penalty. Linear constraints belong here, in a ``Polyhedron``.
    constraint, constraint_jac : callable, optional
        They return the vector c(x), and its Jacobian with a row for each constraint.
    constraint_hess : callable, optional
        ``constraint_hess(x, y)`` returns the Hessian of ``y @ c(x)``. Unless it and `hess` are
        both given, a problem with constraints is solved with finite differences.

    Returns
    -------
    Formulation

    Examples
    --------
    The least of x₀ + x₁ on the disc of radius √2:

    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> problem = gcb.minimization(
    ...     np.ones_like, [0, 0], constraint=lambda x: x @ x - 2, constraint_jac=lambda x: 2 * x
    ... )
    >>> x, multipliers = problem.split(problem.solve().x)
    >>> x.round(6), multipliers.round(6)
    (array([-1., -1.]), array([0.5]))
    """
    _require_functions(
        grad=grad,
        hess=hess,
        constraint=constraint,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
    )
    x = finite_array(x0, "x0")
    if constraint is constraint_jac is constraint_hess is None:
        return Formulation(grad, x, hess, psi, (x.shape,))
    if constraint is None or constraint_jac is None:
        raise ValueError("constraint and constraint_jac must be given together.")
    inside = kernel_of(psi, x.shape).project(x.flatten()).reshape(x.shape)
    count = real_array(constraint(inside), "constraint(x)").size
    lagrangian = _Lagrangian(grad, hess, constraint, constraint_jac, constraint_hess)
    second = hess and constraint_hess and lagrangian.hessians
    return minmax(lagrangian.gradients, x, np.zeros(count), hess=second, psi_x=psi, psi_y=Box(0))


def _require_functions(**functions: Function | None) -> None:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "grad"):
            raise TypeError(f"{name} must be a function, but got {type(function).__name__}.")


def _split(joined: Array, shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    parts = np.split(joined.flatten(), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def _matrix(block: Any, shape: tuple[int, int], name: str) -> Any:
    if not (sparse.issparse(block) or isinstance(block, LinearOperator)):
        block = real_array(block, name)
        if block.ndim < 2 and block.size == math.prod(shape) and 1 in shape:
            block = block.reshape(shape)
    if block.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has {block.shape}.")
    return block


@dataclass(frozen=True)
class _Saddle(Stored, stored_as="minmax"):
    """Pickles of a formulation name the methods of this class and the next."""

    grad: Function
    hess: Any
    shapes: tuple[Shape, ...]

    def value(self, point: Array) -> Array:
        gradients = self.grad(*_split(point, self.shapes))
        if not (isinstance(gradients, tuple | list) and len(gradients) == 2):
            raise ValueError("grad(x, y) must return two arrays: the gradients in x and in y.")
        in_x, in_y = (real_array(part, "grad(x, y)") for part in gradients)
        if [in_x.size, in_y.size] != [math.prod(shape) for shape in self.shapes]:
            raise ValueError(
                f"grad(x, y) must return the shapes {self.shapes} of x and y, "
                f"but returned {in_x.shape, in_y.shape}."
            )
        return np.concatenate([in_x.ravel(), -in_y.ravel()])

    def jacobian(self, point: Array) -> Any:
        given = self.hess(*_split(point, self.shapes))
        if not (isinstance(given, tuple | list) and len(given) == 3):
            raise ValueError("hess(x, y) must return three blocks (xx, xy, yy); None is zero.")
        n, m = (math.prod(shape) for shape in self.shapes)
        shapes = {"xx": (n, n), "xy": (n, m), "yy": (m, m)}
        xx, xy, yy = (
            sparse.csr_array(shape) if block is None else _matrix(block, shape, f"The block {name}")
            for block, (name, shape) in zip(given, shapes.items(), strict=True)
        )
        if any(isinstance(block, LinearOperator) for block in given):
            return LinearOperator(
                (n + m, n + m),
                lambda v: np.concatenate([xx @ v[:n] + xy @ v[n:], -(xy.T @ v[:n] + yy @ v[n:])]),
                dtype=np.float64,
            )
        if any(sparse.issparse(block) for block in given):
            xx, xy, yy = map(sparse.csr_array, (xx, xy, yy))
            return sparse.block_array([[xx, xy], [-xy.T, -yy]], format="csr")
        xx, xy, yy = (b.toarray() if sparse.issparse(b) else b for b in (xx, xy, yy))
        return np.block([[xx, xy], [-xy.T, -yy]])


@dataclass(frozen=True)
class _Lagrangian(Stored, stored_as="minimization"):
    grad: Function
    hess: Any
    constraint: Function
    constraint_jac: Function
    constraint_hess: Any

    def _normals(self, x: Array, y: Array) -> Any:
        return _matrix(self.constraint_jac(x), (y.size, x.size), "constraint_jac(x)").T

    def gradients(self, x: Array, y: Array) -> tuple[Array, Array]:
        return np.ravel(self.grad(x)) + self._normals(x, y) @ y, self.constraint(x)

    def hessians(self, x: Array, y: Array) -> tuple[Any, Any, None]:
        own = _matrix(self.hess(x), (x.size, x.size), "hess(x)")
        added = _matrix(self.constraint_hess(x, y), own.shape, "constraint_hess(x, y)")
        if isinstance(own, LinearOperator) or isinstance(added, LinearOperator):
            own, added = aslinearoperator(own), aslinearoperator(added)
        return own + added, self._normals(x, y), None
