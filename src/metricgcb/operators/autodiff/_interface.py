"""What every library of automatic differentiation provides. NumPy arrays go in and come out.

A user's function runs in float64, through a stand-in if it was written for a lower precision. The
function as the user would call it is the judge of that stand-in: at the first call, and through
`confirm` at each answer. A stand-in that fails is replaced for all later calls.
"""

from __future__ import annotations

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ..._arrays import Array
from ._judge import check_derivative, unexplained_difference

Function = Callable[..., Any]
PullBack = Callable[[Array], Array]

_START_ROWS = 2  # that are judged at the first call


class UserFunction(ABC):
    """What an operator and a map share: the stand-in and its judge."""

    name: ClassVar[str]
    _subject: ClassVar[str]
    _cancels: ClassVar[bool] = False
    _hidden_by: ClassVar[str]  # what makes this library lose a derivative
    _takes_rows = False  # whether a batch must be given to it one row at a time

    def __init__(self, f: Function, *options: Any) -> None:
        self._f, self._options = f, options
        self.examined = False  # whether the first call has been made
        self.extra_rows = 0  # that the function got beyond those that were asked for

    def fresh(self) -> Self:
        """A twin that has nothing compiled or copied yet, and so sees the function as it is now."""
        return type(self)(self._f, *self._options)

    @property
    @abstractmethod
    def own_precision(self) -> float:
        """The rounding of the user's own call. It is known once the first call has been made."""

    @property
    @abstractmethod
    def stands_in(self) -> bool:
        """Whether the values come from a stand-in, so that `confirm` has work to do."""

    @abstractmethod
    def _values(self, points: Array) -> Array:
        """The function as it is being computed, on each row."""

    @abstractmethod
    def _own(self, points: Array) -> Array:
        """The function as the user would call it, on each row."""

    @abstractmethod
    def _replace_stand_in(self, difference: float) -> None:
        """From now on, compute what the user's own call does."""

    @abstractmethod
    def _may_hide_derivatives(self) -> bool:
        """Whether the calls so far did anything that can cut a part out of a derivative."""

    def confirm(self, points: Array, values: Array | None = None) -> bool:
        """Whether the user's own function has these values, as far as its precision can tell.

        If not, all earlier values are void, and later ones are those of the user's own function.
        Each point costs one row, one more without `values`, and one more in a doubtful case.
        """
        if not self.stands_in:
            return True
        if values is None:
            self.extra_rows += len(points)
            values = self._values(points)

        def own(rows: Array) -> Array:
            self.extra_rows += len(rows)
            return self._own(rows).reshape(values.shape)

        with np.errstate(all="ignore"):
            eps = self.own_precision
            difference = unexplained_difference(own, eps, points, values, self._cancels)
        if difference:
            self._replace_stand_in(difference)
        return not difference

    def _check_derivative(
        self, value_and_slope: Function, x: Array, towards: Function | None = None
    ) -> None:
        if self._may_hide_derivatives():
            self.extra_rows += 2
            message = (
                f"An automatic derivative does not match how {self._subject} "
                f"changes, so results that rest on it are unreliable. Look in {self._subject} for "
                f"{self._hidden_by}. Remove that, or leave autodiff out."
            )
            with np.errstate(all="ignore"):
                check_derivative(value_and_slope, x, message, towards)


class AutomaticDerivatives(UserFunction):
    """An operator V on points of one `shape`, and its derivatives, in float64."""

    _subject = "V"
    _cancels = True  # at a solution, which may be x = 0

    def __init__(self, V: Function, shape: tuple[int, ...]) -> None:
        super().__init__(V, shape)
        self._shape = shape
        self._checked: set[tuple[int, bool]] = set()

    def value(self, x: Array) -> Array:
        """V(x), shaped like `x`."""
        x = np.ravel(x)
        value = self._along(0, x, x)
        if not self.examined:
            self.examined = True
            if not self.confirm(x[None], value[None]):
                self.extra_rows += 1
                value = self._along(0, x, x)
        return value.reshape(self._shape)

    def matrix(self, k: int, x: Array, h: Array) -> Array:
        """The dense matrix D^k V(x)[h]^(k-1) on flattened points; `h` is not used for k = 1."""
        self._examine(k, x, by_matrix=k == 1)
        return self._matrix(k, np.ravel(x), np.ravel(h))

    def products(self, x: Array, directions: Array) -> Array:
        """DV(x) times each row of `directions`, as rows. No matrix is formed."""
        self._examine(1, x)
        return self._products(np.ravel(x), np.asarray(directions, dtype=np.float64))

    def linearised(
        self, k: int, x: Array, h: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """D^k V(x)[h]^k, and a function from a gradient there to those at x and h. All are flat."""
        self._examine(k, x)
        return self._linearised(k, np.ravel(x), np.ravel(h))

    def _values(self, points: Array) -> Array:
        return np.array([self.value(x) for x in points])

    def _examine(self, order: int, x: Array, by_matrix: bool = False) -> None:
        """Check each derivative against differences of the one before, when it is first used."""
        if not self.examined:
            self.extra_rows += 1
            self.value(x)
        for k in range(order):
            if (k, by_matrix) not in self._checked:
                self._checked.add((k, by_matrix))
                self._check_derivative(partial(self._value_and_slope, k, by_matrix), np.ravel(x))

    def _value_and_slope(self, k: int, by_matrix: bool, x: Array, h: Array) -> tuple[Array, Array]:
        # A Jacobian takes one backward pass. A product also differentiates that pass.
        slope = self._matrix(1, x, x) @ h if by_matrix else self._along(k + 1, x, h)
        return self._along(k, x, h), slope

    @abstractmethod
    def _along(self, k: int, x: Array, h: Array) -> Array:
        """D^k V(x)[h]^k. Here and below, points and values are flat."""

    @abstractmethod
    def _matrix(self, k: int, x: Array, h: Array) -> Array: ...

    @abstractmethod
    def _products(self, x: Array, directions: Array) -> Array: ...

    @abstractmethod
    def _linearised(
        self, k: int, x: Array, h: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]: ...


class DifferentiableMap(UserFunction):
    """A map on batches of points, whether or not `f` is vectorised.

    The values have the shape that `f` gives them, which the caller checks. The caller also cuts
    its batches to `batch_size`; no larger one is made here.
    """

    _subject = "f"

    def __init__(self, f: Function, vectorized: bool, batch_size: int | None = None) -> None:
        super().__init__(f, vectorized, batch_size)
        self._takes_rows, self._batch_size = not vectorized, batch_size
        self.towards: Function | None = None  # as `check_derivative` takes it

    def __call__(self, points: Array) -> Array:
        """The value at each point."""
        return self._values(points) if self.examined else self.linearised(points)[0]

    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        """The values, and a function from a gradient at each value to the gradient at its point.

        A complex gradient g means the change ``real(sum(conj(g) * dx))``. Where `f` has no
        derivative, a gradient may be NaN.
        """
        values, pull_back = self._linearised(points)
        if self.examined or values.shape[:1] != points.shape[:1]:
            return values, pull_back
        self.examined = True
        self._check_derivative(self._sum_and_slope, points[:1], self.towards)
        if self.confirm(points[:_START_ROWS], values[:_START_ROWS]):
            return values, pull_back
        self.extra_rows += len(points)
        return self._linearised(points)

    def _sum_and_slope(self, point: Array, step: Array) -> tuple[Any, Any]:
        value, pull_back = self._linearised(point)
        weights = np.random.default_rng(0).normal(size=value.shape)
        return np.sum(weights * value.real), np.sum(pull_back(weights).real * step)

    @abstractmethod
    def _linearised(self, points: Array) -> tuple[Array, PullBack]: ...


def require_shape(value: Sequence[int], x: tuple[int, ...]) -> None:
    """V(x) has the shape of x. One number may come in any shape."""
    if tuple(value) != x and not math.prod(value) == math.prod(x) == 1:
        raise ValueError(
            f"V(x) has shape {tuple(value)}, but x has shape {x}. "
            "V must return one number for each entry of x."
        )


def imported(name: str, title: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f'autodiff="{name}" needs {title}. Install it with: pip install {name}'
        ) from error
