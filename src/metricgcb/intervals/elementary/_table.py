"""The table of elementary functions. All others are formulas in these.

An entry states its derivative once, as the parameter of a family. From that the family gives both
the derivative as a formula, and derivatives of any order as numbers with their rounding errors.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..._arrays import Array, BoolArray
from . import _exact as exact
from ._function import Function, Power, Range, Ratio, Rounded, Stumpff, relative
from ._rounding import LIBRARY_ROUNDINGS, slack

_FLAT_BEYOND = 1e30  # from here on, the derivatives of arctan and arcsinh only fall towards 0
_GAUSSIAN_VANISHES = 40.0  # from here on, the derivatives of erf are far below the least float


class _Exp(Function):
    values, exact_at = (0.0, math.inf), (0.0, 1.0)

    def slope(self, graph: Any, x: int) -> int:
        return graph.unary("exp", x)

    def at(self, order: int, x: Array) -> Rounded:
        return relative(np.exp(x))


class _Log(Power):
    """Its derivative is the power that it extends."""

    exact_at = 1.0, 0.0

    def __init__(self) -> None:
        super().__init__(-1.0, odd=True, least=0.0)

    def slope(self, graph: Any, x: int) -> int:
        return graph.power(x, self._p)

    def at(self, order: int, x: Array) -> Rounded:
        return super().at(order - 1, x) if order else relative(np.log(x))


class _Wave(Function):
    """The sine, ahead by so many quarters of a turn."""

    def __init__(self, quarters: int) -> None:
        self._quarters, self.exact_at = quarters, (0.0, float(quarters))

    def _derivative(self, order: int) -> tuple[float, str]:
        quarters = (self._quarters + order) % 4
        return 1.0 if quarters < 2 else -1.0, "cos" if quarters % 2 else "sin"

    def slope(self, graph: Any, x: int) -> int:
        sign, name = self._derivative(1)
        return graph.scaled(sign, graph.unary(name, x))

    def at(self, order: int, x: Array) -> Rounded:
        sign, name = self._derivative(order)
        value = sign * getattr(np, name)(x)
        # Near a zero other than x = 0, the error is assumed small only in absolute terms.
        return value, slack(np.minimum(np.abs(x) + np.abs(value), 1), LIBRARY_ROUNDINGS + 1)

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        start, stop = lo / (2 * np.pi), hi / (2 * np.pi)
        margin = slack(np.abs(start) + np.abs(stop) + 1, 8)

        def misses(turn: float) -> BoolArray:
            return np.floor(stop - turn + margin) < start - turn - margin

        crest = (1 - self._quarters - order) % 4 / 4
        least = np.where(misses(crest + 0.5), np.maximum(ends[0], -1), -1)
        return least, np.where(misses(crest), np.minimum(ends[1], 1), 1)


class _Rising(Function):
    """Derivative k is a polynomial P[k] times a known factor, and turns at the roots of P[k + 1].

    With the `recurrence` (q, c, d),

        P[1] = 1,        P[k + 1] = (1 + q x²) P[k]' - 2 (c + d (k - 1)) x P[k].
    """

    exact_at: tuple[float, float] | None = 0.0, 0.0
    recurrence: tuple[float, float, float]

    def _roots(self, order: int) -> Array:
        return _real_roots(_polynomial(self.recurrence, order))

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        least, most = ends
        # A root is off by far less than 1e-9, which moves the value by less than its rounding.
        turns = self._roots(order + 1) if order else np.empty(0)
        for turn, value, error in zip(turns, *self.at(order, turns), strict=True):
            inside = (lo <= turn + 1e-9) & (turn - 1e-9 <= hi)
            least = np.minimum(least, np.where(inside, value - 2 * error, np.inf))
            most = np.maximum(most, np.where(inside, value + 2 * error, -np.inf))
        return least, most


def _evaluated(coefficients: tuple[float, ...], x: Array, factor: Array) -> Rounded:
    value: Any = coefficients[-1]
    size, magnitude = abs(value), np.abs(x)
    for coefficient in coefficients[-2::-1]:
        value, size = value * x + coefficient, size * magnitude + abs(coefficient)
    roundings = (LIBRARY_ROUNDINGS + 4) * (len(coefficients) + 2)  # x and the factor are rounded
    return value * factor, slack(size * factor, roundings)


@cache
def _real_roots(coefficients: tuple[float, ...]) -> Array:
    """All the roots here are real and simple."""
    return np.real(Polynomial(coefficients).roots()).astype(np.float64)


@cache
def _polynomial(recurrence: tuple[float, float, float], order: int) -> tuple[float, ...]:
    if order == 1:
        return (1.0,)
    (q, c, d), last = recurrence, Polynomial(_polynomial(recurrence, order - 1))
    falling = last * Polynomial([0, 2 * (c + d * (order - 2))])
    return tuple((last.deriv() * Polynomial([1, 0, q]) - falling).coef)


class _Tanh(_Rising):
    """Its derivatives are polynomials in tanh, over cosh²."""

    values, recurrence = (-1.0, 1.0), (-1.0, 1.0, 0.0)

    def slope(self, graph: Any, x: int) -> int:
        return graph.subtract(graph.constant(1.0), graph.power(graph.unary("tanh", x), 2.0))

    def at(self, order: int, x: Array) -> Rounded:
        if not order:
            return relative(np.tanh(x))
        return _evaluated(_polynomial(self.recurrence, order), np.tanh(x), (1 / np.cosh(x)) ** 2)

    def _roots(self, order: int) -> Array:
        return np.arctanh(super()._roots(order))


class _Softplus(_Tanh):
    """Its derivative is the logistic function, (1 + tanh(x / 2)) / 2."""

    values, exact_at = (0.0, math.inf), None

    def slope(self, graph: Any, x: int) -> int:
        return graph.logistic(x)

    def at(self, order: int, x: Array) -> Rounded:
        if order == 0:
            return relative(np.logaddexp(0, x))
        if order == 1:
            return relative(1 / (1 + np.exp(-x)), LIBRARY_ROUNDINGS + 2)
        value, error = super().at(order - 1, x / 2)
        return value / 2**order, error

    def _roots(self, order: int) -> Array:
        return 2 * super()._roots(order - 1)


class _Arc(_Rising):
    """The `function` whose derivative is 1 + x² to the power -`decay`."""

    def __init__(self, function: Callable[[Array], Array], decay: float) -> None:
        self._function, self._decay, self.recurrence = function, decay, (1.0, decay, 1.0)

    def slope(self, graph: Any, x: int) -> int:
        return graph.power(graph.add(graph.constant(1.0), graph.power(x, 2.0)), -self._decay)

    def at(self, order: int, x: Array) -> Rounded:
        if not order:
            return relative(self._function(x))
        near = np.clip(x, -_FLAT_BEYOND, _FLAT_BEYOND)
        factor = (1 + near * near) ** (1 - order - self._decay)
        value, error = _evaluated(_polynomial(self.recurrence, order), near, factor)
        return value, error + (near != x) * np.abs(value)

    def unit(self, lo: Array, hi: Array) -> Array:
        return 1 + np.maximum(np.maximum(lo, -hi), 0)


class _Erf(_Rising):
    """Its derivative is 2 exp(-x²) / √π."""

    values, recurrence = (-1.0, 1.0), (0.0, 1.0, 0.0)

    def slope(self, graph: Any, x: int) -> int:
        quarter_pi = graph.unary("arctan", graph.constant(1.0))
        gaussian = graph.unary("exp", graph.scaled(-1.0, graph.power(x, 2.0)))
        return graph.product(graph.power(quarter_pi, -0.5), gaussian)

    def at(self, order: int, x: Array) -> Rounded:
        from scipy.special import erf

        if not order:
            return relative(erf(x))
        x = np.clip(x, -_GAUSSIAN_VANISHES, _GAUSSIAN_VANISHES)
        gaussian = np.exp(-x * x) / math.sqrt(math.pi / 4)
        value, error = _evaluated(_polynomial(self.recurrence, order), x, gaussian)
        return value, error * (1 + x * x)  # the exponential magnifies the square's rounding


# By the names of NumPy's and SciPy's ufuncs, which they answer.
ELEMENTARY: dict[str, Function] = {
    "abs": Power(1.0, odd=False),
    "arcsinh": _Arc(np.arcsinh, 0.5),
    "arctan": _Arc(np.arctan, 1.0),
    "cos": _Wave(1),
    "erf": _Erf(),
    "exp": _Exp(),
    "log": _Log(),
    "sin": _Wave(0),
    "softplus": _Softplus(),
    "tanh": _Tanh(),
}


def function_of(op: str, data: Any) -> Function:
    """The function of a node. The op "even" stands for a power of an absolute value."""
    if op in ELEMENTARY:
        return ELEMENTARY[op]
    if op == "stumpff":
        return Stumpff(*data)
    if op == "ratio":
        return Ratio(data[0], ELEMENTARY[data[0]], data[1])
    if op != "power":
        return Power(data, odd=op == "odd")
    whole = exact.is_whole(data)
    return Power(data, whole and not exact.is_even(data), -math.inf if whole else 0.0)
