"""What the wrappers supply: V in its own library and precision, on flat float64 vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array
from ..convex import Term
from ..convex.kernel._kernel import Kernel
from ..convex.terms._blocks import kernel_of
from ..linalg._vectors import Solve, probe
from ..operators._sparsity import Sparsity

SMALL = 200  # unknowns, up to which the whole Jacobian costs less than an iteration by products
_NUMBERS_AT_ONCE = 2**20  # of a Jacobian in one batched pass, which bounds that pass's memory

_OPTIONS = (
    "jac jac_sparsity preconditioner space tol rtol gap_tol diameter M0 newton_steps max_iter "
    "max_time callback progress"
)


class Linearisation(Protocol):
    """V and its Jacobian J at one point. Products take a vector, or each row of a matrix."""

    @property
    def value(self) -> Array: ...

    def times(self, v: Array) -> Array: ...

    def transposed_times(self, w: Array) -> Array: ...


class Model(Protocol):
    eps: float  # the machine epsilon of x or of V(x), whichever is coarser

    def value(self, x: Array) -> Array: ...

    def linearised(self, x: Array) -> Linearisation: ...

    def call(self, function: Callable[..., Any], x: Array) -> Any:
        """The user's ``function(x, *args)``, as NumPy or SciPy would hold its result."""


@dataclass
class Request:
    """One call of a wrapper, less V. The `options` are those of `solve`."""

    shape: tuple[int, ...]
    psi: Term | None
    options: dict[str, Any]
    term: Kernel = field(init=False)

    def __post_init__(self) -> None:
        self.options = {name: value for name, value in self.options.items() if value is not None}
        if unknown := sorted(self.options.keys() - _OPTIONS.split()):
            raise TypeError(
                f"This solve takes no argument {unknown[0]!r}: it differentiates V itself, at "
                f"order 1. Its options are psi, {_OPTIONS.replace(' ', ', ')}."
            )
        if not callable(self.options.get("jac", print)):
            raise TypeError("jac must be a function that takes the arguments of V, or be left out.")
        self.term = kernel_of(self.psi, self.shape)

    @cached_property
    def _sparsity(self) -> Sparsity | None:
        pattern = self.options.get("jac_sparsity")
        return None if pattern is None else Sparsity(pattern, self.term.size)

    def given_jacobian(self, model: Model, x: Array, at: Linearisation | None = None) -> Any:
        """The matrix that `jac` or `jac_sparsity` leads to, if there is either."""
        if "jac" in self.options:
            matrix = model.call(self.options["jac"], x)
            return sparse.csr_array(matrix, dtype=np.float64) if sparse.issparse(matrix) else matrix
        if self._sparsity is None:
            return None
        return self._sparsity.from_products((at or model.linearised(x)).times)

    def preconditioner(self, model: Model, x: Array) -> Any:
        given: Any = self.options.get("preconditioner")
        return model.call(given, x) if is_function(given) else given


def summed_rows(at: Linearisation, size: int, period: int) -> Array:
    """Row k is the sum of J's rows k, k + period and so on. With `size` for a period, it is J."""
    count, phases = max(_NUMBERS_AT_ONCE // size, 1), np.arange(size) % period
    groups = np.split(np.arange(period), range(count, period, count))
    return np.concatenate([at.transposed_times(1.0 * (phases == each[:, None])) for each in groups])


def batch_jacobian(at: Linearisation, shape: tuple[int, ...]) -> Any:
    """J as a sparse matrix, if V seems to treat each short row of a large x on its own.

    It only speeds things up, so a wrong guess cannot falsify a solution or a gradient.
    """
    size = math.prod(shape)
    if len(shape) < 2 or size <= SMALL or (width := size // shape[0]) > SMALL:
        return None
    test = probe(size).reshape(-1, width)
    chosen = np.argsort(test[:, 0])[::2]
    for rows in chosen, np.setdiff1d(np.arange(len(test)), chosen):
        weights = np.zeros_like(test)
        weights[rows] = test[rows]
        if np.delete(at.transposed_times(weights.ravel()).reshape(test.shape), rows, axis=0).any():
            return None
    blocks = summed_rows(at, size, width).reshape(width, -1, width).swapaxes(0, 1)
    matrix = sparse.bsr_array((blocks, np.arange(len(test)), np.arange(len(test) + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix


def is_function(given: object) -> bool:
    return callable(given) and not isinstance(given, LinearOperator)


def operator(times: Solve, transposed_times: Solve, size: int) -> LinearOperator:
    return LinearOperator(
        (size, size), lambda v: times(v.ravel()), lambda v: transposed_times(v.ravel()), dtype=float
    )
