"""What every library of automatic differentiation provides. NumPy arrays go in and come out."""

from __future__ import annotations

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from ..._arrays import Array

Function = Callable[..., Any]
PullBack = Callable[[Array], Array]


class AutomaticDerivatives(ABC):
    """An operator V on points of one `shape`, and its derivatives, in float64."""

    name: ClassVar[str]

    def __init__(self, V: Function, shape: tuple[int, ...]) -> None:
        self._V, self._shape = V, shape

    def fresh(self) -> Self:
        """A twin that has nothing compiled or copied yet, and so sees V as it is now."""
        return type(self)(self._V, self._shape)

    @abstractmethod
    def value(self, x: Array) -> Array:
        """V(x), shaped like `x`."""

    @abstractmethod
    def matrix(self, k: int, x: Array, h: Array) -> Array:
        """The dense matrix D^k V(x)[h]^(k-1) on flattened points; `h` is not used for k = 1."""

    @abstractmethod
    def products(self, x: Array, directions: Array) -> Array:
        """DV(x) times each row of `directions`, as rows. No matrix is formed."""

    def _require_shape(self, found: tuple[int, ...]) -> None:
        if found != self._shape and not math.prod(found) == math.prod(self._shape) == 1:
            raise ValueError(
                f"V(x) has shape {found}, but x has shape {self._shape}. "
                "V must return one number for each entry of x."
            )


class DifferentiableMap(ABC):
    """A map on batches of points, in double precision, whether or not `f` is vectorised.

    The values have the shape that `f` gives them, which the caller checks.
    """

    name: ClassVar[str]

    def __init__(self, f: Function, vectorized: bool) -> None:
        self._f, self._vectorized = f, vectorized

    def fresh(self) -> Self:
        """A twin that has nothing compiled or copied yet, and so sees `f` as it is now."""
        return type(self)(self._f, self._vectorized)

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """The value at each point."""

    @abstractmethod
    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        """The values, and a function from a gradient at each value to the gradient at its point.

        A complex gradient g means the change ``real(sum(conj(g) * dx))``. Where `f` has no
        derivative, a gradient may be NaN.
        """


def imported(name: str, title: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f'autodiff="{name}" needs {title}. Install it with: pip install {name}'
        ) from error
