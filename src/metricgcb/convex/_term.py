"""The public face of a term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, frozen_copy, positive_number, real_array
from ..storage._format import Stored
from .kernel._kernel import Kernel
from .kernel._kernel import Shape as Shape
from .kernel._user import UserKernel


class Term(ABC):
    """A closed convex function ψ, the simple part of a variational inequality.

    A subclass defines :meth:`prox` and :meth:`project`, both in the Euclidean norm, on arrays
    shaped like ``x0``. :meth:`support` is optional.

    Examples
    --------
    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> class Hinge(gcb.convex.Term):  # the sum of max(x, 0)
    ...     def prox(self, x, step):
    ...         return x - np.clip(x, 0, step)
    ...     def project(self, x):
    ...         return x
    >>> gcb.solve(lambda x: x - [3, 0.5, -1], np.ones(3), psi=Hinge()).x.round(6) + 0
    array([ 2.,  0., -1.])
    """

    @abstractmethod
    def prox(self, x: Array, step: float) -> Array:
        """Return the minimiser over y of ``step * ψ(y) + |y - x|² / 2``."""

    @abstractmethod
    def project(self, x: Array) -> Array:
        """Return the point of the domain of ψ that is nearest to `x`."""

    def support(self, direction: Array) -> float:
        """Return the supremum of ``<direction, x>`` over the domain of ψ.

        The accuracy certificate uses it. Any upper bound is valid, as is the default, infinity.
        """
        return np.inf

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _kernel(self, shape: Shape) -> Kernel:
        return UserKernel([(self, shape)])

    def _multipliers(self, x: Array, normal: Array, of_rows: Iterator[float]) -> Any:
        """The dual prices that make up the subgradient `normal` at `x`, if the term has any.

        A polyhedron takes those of its kernel's rows from `of_rows`.
        """
        return None


class BuiltInTerm(Term, Stored):
    """A term whose public methods are derived from its kernel."""

    def prox(self, x: ArrayLike, step: float = 1.0) -> Array:
        """Return the minimiser over y of ``step * ψ(y) + |y - x|² / 2``."""
        point = finite_array(x, "x")
        steps = np.full(point.size, positive_number(step, "step"))
        return self._kernel(point.shape).prox(point.flatten(), steps).x.reshape(point.shape)

    def project(self, x: ArrayLike) -> Array:
        """Return the point of the domain of ψ that is nearest to `x`."""
        point = finite_array(x, "x")
        return self._kernel(point.shape).checked_projection(point.flatten()).reshape(point.shape)

    def support(self, direction: ArrayLike) -> float:
        """Return the supremum of ``<direction, x>`` over the domain of ψ; it may be infinite."""
        vector = finite_array(direction, "direction")
        return self._kernel(vector.shape).support(vector.ravel())

    @abstractmethod
    def _kernel(self, shape: Shape) -> Kernel: ...


def finite_array(value: ArrayLike, name: str) -> Array:
    """A read-only float64 copy of `value`, which must be finite."""
    array = frozen_copy(real_array(value, name))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def weights(value: ArrayLike, name: str) -> Array:
    """As `finite_array`, and nothing may be negative."""
    array = finite_array(value, name)
    if (array < 0).any():
        raise ValueError(f"{name} must be at least 0, but holds {array.min():g}.")
    return array


def spread(parameter: Array, shape: Shape, name: str) -> Array:
    """`parameter` broadcast to the shape of x, and flattened."""
    if parameter.shape in ((), shape):  # far quicker than broadcasting, which small solves notice
        return np.full(shape, parameter).ravel()
    try:
        return np.broadcast_to(parameter, shape).flatten()
    except ValueError:
        raise ValueError(
            f"{name} has shape {parameter.shape}, which does not broadcast to the shape "
            f"{shape} of x. Give one number, or one for each entry of x."
        ) from None


def brief(parameter: Array) -> str:
    """A parameter as a repr shows it."""
    return f"{parameter:g}" if parameter.ndim == 0 else f"<array of shape {parameter.shape}>"
