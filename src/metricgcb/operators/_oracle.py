"""An operator V with its derivatives up to some order, from the user's formulas or from JAX."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array, real_array
from .autodiff._jax import JaxDerivatives

Function = Callable[..., Any]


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
    automatic: JaxDerivatives | None

    def value(self, x: Array) -> Array:
        """V(x), shaped like `x`."""
        if self.automatic is not None:
            return self.automatic.value(x)
        value = real_array(self.V(x.copy()), "V(x)")
        if value.shape != self.shape and not value.size == math.prod(self.shape) == 1:
            raise ValueError(
                f"V(x) has shape {value.shape}, but x has shape {self.shape}. "
                "V must return one number for each entry of x."
            )
        return value.reshape(self.shape).copy()

    def jacobian(self, x: Array) -> Any:
        """The matrix DV(x)."""
        if self.jac is not None:
            return self._checked(self.jac(x.copy()), "jac(x)")
        assert self.automatic is not None
        return self.automatic.matrix(1, x, x)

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
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.data = real_array(matrix.data, name)
        elif not isinstance(matrix, LinearOperator):
            matrix = real_array(matrix, name).copy()
            if matrix.shape == self.shape * 2 or matrix.size == n == 1:
                matrix = matrix.reshape(n, n)
        if matrix.shape != (n, n):
            raise ValueError(
                f"{name} has shape {matrix.shape}, but x has {n} entries, so it must return a "
                f"matrix of shape {(n, n)}. For a diagonal matrix use numpy.diag or "
                "scipy.sparse.diags_array."
            )
        return matrix


def derivative_oracle(
    V: Function,
    shape: tuple[int, ...],
    order: int,
    *,
    jac: Function | None = None,
    derivatives: Sequence[Function] = (),
    autodiff: str | None = None,
) -> DerivativeOracle:
    """Check that every derivative of V up to `order` can be had, and return their oracle.

    With `autodiff`, JAX supplies those that `jac` and `derivatives` leave out.
    """
    if not callable(V):
        raise TypeError(f"V must be a function of x, but got {type(V).__name__}.")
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
    if autodiff not in (None, "jax"):
        raise ValueError(f'autodiff must be None or "jax", but got {autodiff!r}.')
    if autodiff is None:
        _require_formulas(order, jac is not None, len(derivatives))
    shape = tuple(shape)
    automatic = JaxDerivatives(V, shape) if autodiff else None
    return DerivativeOracle(shape, V, jac, tuple(derivatives), automatic)


def _require_formulas(order: int, has_jacobian: bool, higher: int) -> None:
    missing = ["jac(x), the Jacobian"] if order >= 1 and not has_jacobian else []
    missing += [
        f"derivatives[{k - 2}](x, h), the matrix D^{k} V(x){'[h]' * (k - 1)}"
        for k in range(higher + 2, order + 1)
    ]
    if missing:
        raise ValueError(
            f"The derivatives of V up to order {order} are needed. Pass {'; and '.join(missing)}. "
            'Or write V with jax.numpy and pass autodiff="jax".'
        )
