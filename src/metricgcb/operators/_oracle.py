"""An operator V with its derivatives up to some order, from formulas or automatic ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array, real_array
from ._sparsity import Sparsity, with_entries
from .autodiff._choose import automatic_derivatives, refuse_torch_module
from .autodiff._interface import AutomaticDerivatives, require_shape

Function = Callable[..., Any]

LARGEST_DENSE = 5000  # unknowns: such a matrix takes 200 MB, and forming it several times that
_HIGHEST_AUTOMATIC_ORDER = 8  # each order more than doubles the program that is compiled or run


class NotReal(ValueError):
    """A function gave complex numbers, as Python's power does outside its real domain."""


@dataclass(frozen=True)
class DerivativeOracle:
    """V and its derivatives. Points and directions have the user's `shape`.

    A matrix acts on flattened points, and is an array, a SciPy sparse array or a
    ``LinearOperator``, as the user returned it. Shapes are checked here. Finiteness is not, since
    a search must stop at a NaN while a solver steps back from it.
    """

    shape: tuple[int, ...]
    V: Function
    jac: Function | None
    derivatives: tuple[Function, ...]
    automatic: AutomaticDerivatives | None
    sparsity: Sparsity | None = None

    def value(self, x: Array) -> Array:
        """V(x), shaped like `x`."""
        if self.automatic is not None:
            return self.automatic.value(x)
        value = _own_copy(self.V(x.copy()), "V(x)")
        if value.shape == self.shape:
            return value
        require_shape(value.shape, self.shape)
        return value.reshape(self.shape)

    def jacobian(self, x: Array) -> Any:
        """The matrix DV(x). An automatic one that is too large to store is an operator."""
        if self.jac is not None:
            return self._checked(self.jac(x.copy()), "jac(x)")
        automatic = self.automatic
        assert automatic is not None
        if self.sparsity is not None:
            return self.sparsity.from_products(partial(automatic.products, x))
        if x.size <= LARGEST_DENSE:
            return automatic.matrix(1, x, x)
        return LinearOperator(
            (x.size, x.size), lambda h: automatic.products(x, h.reshape(1, -1))[0], dtype=np.float64
        )

    def directional(self, k: int, x: Array, h: Array) -> Any:
        """The matrix D^k V(x)[h]^(k-1), for k >= 2."""
        if k - 2 < len(self.derivatives):
            matrix = self.derivatives[k - 2](x.copy(), h.copy())
            return self._checked(matrix, f"derivatives[{k - 2}](x, h)")
        assert self.automatic is not None
        return self.automatic.matrix(k, x, h)

    def _checked(self, matrix: Any, name: str) -> Any:
        n = math.prod(self.shape)
        # Copies, because a function may fill and return the same buffer at every call.
        if type(matrix) is np.ndarray or not (
            sparse.issparse(matrix) or isinstance(matrix, LinearOperator)
        ):
            matrix = _own_copy(matrix, name)
            if matrix.shape == self.shape * 2 or matrix.size == n == 1:
                matrix = matrix.reshape(n, n)
        elif sparse.issparse(matrix):
            matrix = matrix if type(matrix) is sparse.csr_array else sparse.csr_array(matrix)
            matrix = with_entries(matrix, _own_copy(matrix.data, name))
        if matrix.shape != (n, n):
            raise ValueError(
                f"{name} has shape {matrix.shape}, but x has {n} entries, so it must return a "
                f"matrix of shape {(n, n)}. For a diagonal matrix use numpy.diag or "
                "scipy.sparse.diags_array."
            )
        return matrix


class ValueAndJacobian:
    """A V that returns both, as with SciPy's ``jac=True``. Only the latest Jacobian is kept."""

    def __init__(self, V: Function) -> None:
        self._V, self._x, self._jacobian = V, np.empty(0), None

    def __call__(self, x: Array) -> Any:
        self._x, at = np.empty(0), x.flatten()
        both = self._V(x)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise ValueError(
                "With jac=True, V(x) must return two things, its value and its Jacobian, but "
                f"returned {type(both).__name__}."
            )
        self._x, self._jacobian = at, both[1]
        return both[0]

    def is_at(self, x: Array) -> bool:
        return np.array_equal(self._x, x)

    def jacobian(self, x: Array) -> Any:
        """The caller sees to it that V was last called at `x`."""
        return self._jacobian


def derivative_oracle(
    V: Function,
    shape: tuple[int, ...],
    order: int,
    *,
    jac: Function | None = None,
    derivatives: Sequence[Function] = (),
    autodiff: str | None = None,
    jac_sparsity: Any = None,
) -> DerivativeOracle:
    """Check that every derivative of V up to `order` can be had, and return their oracle.

    With `autodiff`, that library supplies those that `jac` and `derivatives` leave out.
    """
    require_functions(V, jac, derivatives, autodiff)
    shape, size = tuple(shape), math.prod(shape)
    automatic = None if autodiff is None else automatic_derivatives(autodiff, V, shape)
    if automatic is None:
        _require_formulas(order, jac is not None, len(derivatives))
    elif order > len(derivatives) + 1:
        _require_room(order, size)
    sparsity = None if jac_sparsity is None or jac is not None else Sparsity(jac_sparsity, size)
    return DerivativeOracle(shape, V, jac, tuple(derivatives), automatic, sparsity)


def require_functions(V: object, jac: object, derivatives: object, autodiff: object) -> None:
    if not callable(V):
        raise TypeError(f"V must be a function of x, but got {type(V).__name__}.")
    if autodiff is None:
        refuse_torch_module(V, "V")
    if jac is not None and not callable(jac):
        raise TypeError(
            f"jac must be a function of x, but got {type(jac).__name__}. "
            "For a constant matrix J pass jac=lambda x: J."
        )
    if not isinstance(derivatives, Sequence) or not all(map(callable, derivatives)):
        raise TypeError(
            "derivatives must be a list of functions, in which derivatives[k - 2](x, h) returns "
            "the matrix D^k V(x)[h]^(k-1). For one function pass derivatives=[function]."
        )


def _own_copy(numbers: Any, name: str) -> Array:
    if type(numbers) is np.ndarray and numbers.dtype.char == "d":
        return numbers.copy()
    try:
        return real_array(numbers, name).copy()
    except ValueError as error:
        raise (NotReal(*error.args) if "complex" in str(error) else error) from None


def _require_room(order: int, size: int) -> None:
    if order > _HIGHEST_AUTOMATIC_ORDER:
        raise ValueError(
            f"order is {order}, but autodiff gives derivatives up to order "
            f"{_HIGHEST_AUTOMATIC_ORDER}: each one more than doubles the work. Lower order, or "
            "pass derivatives=."
        )
    if size > LARGEST_DENSE:
        raise ValueError(
            f"order is {order}, for which autodiff forms dense matrices, and x has {size:,} "
            f"entries where at most {LARGEST_DENSE:,} fit. Use order=1, or pass jac= and "
            "derivatives= that return sparse matrices."
        )


def _require_formulas(order: int, has_jacobian: bool, higher: int) -> None:
    missing = ["jac(x), the Jacobian"] if order >= 1 and not has_jacobian else []
    orders = range(higher + 2, order + 1)
    missing += [
        f"derivatives[{k - 2}](x, h), the matrix D^{k} V(x){'[h]' * (k - 1)}" for k in orders[:3]
    ]
    if missing:
        raise ValueError(
            f"The derivatives of V up to order {order} are needed. Pass {'; and '.join(missing)}"
            f"{'; and so on' if orders[3:] else ''}. "
            'Or write V with jax.numpy and pass autodiff="jax", or with torch and autodiff="torch".'
        )
