"""The functions of one number and their derivatives: at points, and their ranges on intervals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..._arrays import EPS, Array, BoolArray
from ..formula import _exact as exact
from ..formula._exact import Exact
from ._rounding import LIBRARY_ROUNDINGS, TINY, down, grown, slack

Range = tuple[Array, Array]
Rounded = tuple[Array, Array]  # a computed value, and its error as `slack` bounds it

_OVERFLOWED = 1e250  # less than any value that is computed as infinite, whatever its factor
_LARGEST_LOG = 745  # of a float64, in absolute value
_LARGEST_IN_SERIES = 1600.0  # beyond it the coefficients that matter would underflow
_FLAT_BEYOND = 1e30  # from here on, the derivatives of arctan and arcsinh only fall towards 0


class Function(ABC):
    """Where a derivative is unbounded or does not exist, its range is infinite."""

    least = -math.inf
    """Where the domain begins."""

    values = -math.inf, math.inf
    has_pole = False  # at 0

    @abstractmethod
    def at(self, order: int, x: Array) -> Rounded: ...

    def at_ends(self, order: int, lo: Array, hi: Array) -> Rounded:
        # The sign of a zero says from which side it is reached; a single 0 is reached from both.
        return self.at(order, np.stack([lo + 0.0, -(0.0 - hi)]))

    def span(self, order: int, lo: Array, hi: Array, ends: Rounded | None = None) -> Range:
        """The range of the derivative of this `order`, given its `ends` if they are at hand."""
        value, error = ends or self.at_ends(order, lo, hi)
        least = np.minimum(value - error, _OVERFLOWED).min(axis=0)
        most = np.maximum(value + error, -_OVERFLOWED).max(axis=0)
        least, most = self._with_turns(order, lo, hi, (least, most))
        floor, ceiling = (-np.inf, np.inf) if order else self.values
        return np.fmax(least, floor), np.fmin(most, ceiling)

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        """The range, from that of the two ends. Here, for a monotone derivative."""
        return ends

    def sag(self, lo: Array, hi: Array) -> Range:
        """The range of the function less its secant."""
        (least, most), width = self.span(2, lo, hi), hi - lo
        below, above = (
            grown((np.maximum(bend, 0) * width + TINY) * width / 8, 4) for bend in (most, -least)
        )
        return -below, above

    def unit(self, lo: Array, hi: Array) -> Array | float:
        """About the distance over which the derivatives change."""
        return 1.0


def _relative(value: Array, roundings: int = LIBRARY_ROUNDINGS) -> Rounded:
    return value, slack(np.minimum(np.abs(value), np.finfo(np.float64).max), roundings)


class _Exp(Function):
    values = 0.0, math.inf

    def at(self, order: int, x: Array) -> Rounded:
        return _relative(np.exp(x))


class _Power(Function):
    """|x|^p, times the sign of x if `odd`."""

    def __init__(self, p: Exact, odd: bool, least: float = -math.inf) -> None:
        self._p, self._odd, self.least, self.has_pole = p, odd, least, p < 0
        self._polynomial = p >= 0 and exact.is_whole(p) and odd != exact.is_even(p)
        self.values = -math.inf if odd else 0.0, math.inf

    def at(self, order: int, x: Array) -> Rounded:
        if (self._p, order) == (1, 0):
            return x if self._odd else np.abs(x), np.zeros_like(x)
        factor, exponent, roundings = _power_rule(self._p, order)
        if not factor:
            return _relative(np.zeros_like(x))
        size = np.abs(x) ** exponent
        size, error = _relative(np.copysign(size, x) if self._odd != order % 2 else size, roundings)
        return factor * size, max(abs(factor), 1) * error

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        (least, most), across = ends, (lo < 0) & (hi > 0)
        if order < self._p:
            least = np.where(across, np.minimum(least, 0), least)
            return least, np.where(across, np.maximum(most, 0), most)
        if order == self._p or self._polynomial:
            return ends
        keeps_least = not (order or self._odd)
        return np.where(across & (not keeps_least), -np.inf, least), np.where(across, np.inf, most)

    def sag(self, lo: Array, hi: Array) -> Range:
        """The second derivative is no bound at 0, where a power below 2 sags the deepest."""
        (below, above), p, width = super().sag(lo, hi), float(self._p), hi - lo
        if self._polynomial or p < 0:
            return below, above
        across = (lo < 0) & (hi > 0)
        if p == 1:
            depth = np.where(across, grown(2 / (1 / hi - 1 / lo), 4), 0)
            return -depth, np.zeros_like(depth)
        depth = np.full_like(width, np.inf)
        if p < 2:
            deepest = abs(p - 1) * p ** (p / (1 - p)) if abs(p - 1) > 1e-3 else 1e-3
            depth = np.where(across, np.inf, deepest * width**p)
        if p > 1:  # the sag is also at most a quarter of the width, times the range of the slope
            gentlest, steepest = self.span(1, lo, hi)
            depth = np.fmin(depth, (steepest - gentlest) * width / 4)
        depth = (1 + 1e-9) * depth + TINY
        return np.fmax(below, -depth), np.fmin(above, depth)

    def unit(self, lo: Array, hi: Array) -> Array:
        return np.maximum(-lo, hi)


@cache
def _power_rule(p: Exact, order: int) -> tuple[float, float, int]:
    """A derivative's factor and exponent. If that is no float, it costs log(x^p) roundings more."""
    exponent = Fraction(p) - order
    roundings = LIBRARY_ROUNDINGS + 2 + _LARGEST_LOG * (float(exponent) != exponent)
    return float(math.prod(Fraction(p) - i for i in range(order))), float(exponent), roundings


class _Log(_Power):
    def __init__(self) -> None:
        super().__init__(-1.0, odd=True, least=0.0)

    def at(self, order: int, x: Array) -> Rounded:
        return super().at(order - 1, x) if order else _relative(np.log(x))


class _Wave(Function):
    """The sine, ahead by so many quarters of a turn."""

    def __init__(self, quarters: int) -> None:
        self._quarters = quarters

    def at(self, order: int, x: Array) -> Rounded:
        quarters = (self._quarters + order) % 4
        value = (np.cos(x) if quarters % 2 else np.sin(x)) * (1 if quarters < 2 else -1)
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
    """Each derivative is a polynomial with a known factor, and turns at the next one's roots."""

    @abstractmethod
    def _roots(self, order: int) -> Array: ...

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
def _over_cosh_squared(order: int) -> tuple[float, ...]:
    """A derivative of tanh is this polynomial in tanh, over cosh²."""
    if order == 1:
        return (1.0,)
    return tuple((Polynomial(_over_cosh_squared(order - 1)) * Polynomial([1, 0, -1])).deriv().coef)


class _Tanh(_Rising):
    values = -1.0, 1.0

    def at(self, order: int, x: Array) -> Rounded:
        if not order:
            return _relative(np.tanh(x))
        return _evaluated(_over_cosh_squared(order), np.tanh(x), (1 / np.cosh(x)) ** 2)

    def _roots(self, order: int) -> Array:
        return np.arctanh(_real_roots(_over_cosh_squared(order)))


class _Softplus(_Tanh):
    values = 0.0, math.inf

    def at(self, order: int, x: Array) -> Rounded:
        if order == 0:
            return _relative(np.logaddexp(0, x))
        if order == 1:
            return _relative(1 / (1 + np.exp(-x)), LIBRARY_ROUNDINGS + 2)
        value, error = super().at(order - 1, x / 2)
        return value / 2**order, error

    def _roots(self, order: int) -> Array:
        return 2 * super()._roots(order - 1)


@cache
def _numerator(decay: float, order: int) -> tuple[float, ...]:
    if order == 1:
        return (1.0,)
    last, power = Polynomial(_numerator(decay, order - 1)), decay + order - 2
    return tuple((last.deriv() * Polynomial([1, 0, 1]) - last * Polynomial([0, 2 * power])).coef)


class _Arc(_Rising):
    """The `function` whose derivative is 1 + x² to the power -`decay`."""

    def __init__(self, function: Callable[[Array], Array], decay: float) -> None:
        self._function, self._decay = function, decay

    def at(self, order: int, x: Array) -> Rounded:
        if not order:
            return _relative(self._function(x))
        near = np.clip(x, -_FLAT_BEYOND, _FLAT_BEYOND)
        factor = (1 + near * near) ** (1 - order - self._decay)
        value, error = _evaluated(_numerator(self._decay, order), near, factor)
        return value, error + (near != x) * np.abs(value)

    def _roots(self, order: int) -> Array:
        return _real_roots(_numerator(self._decay, order))

    def unit(self, lo: Array, hi: Array) -> Array:
        return 1 + np.maximum(np.maximum(lo, -hi), 0)


class _Stumpff(Function):
    """Derivative j of the sum of q^n / (2n + k)!, for q >= 0. All its terms are positive."""

    least, values = 0.0, (0.0, math.inf)

    def __init__(self, k: int, j: int) -> None:
        self._k, self._j = k, j

    def at(self, order: int, x: Array) -> Rounded:
        j, q = self._j + order, np.minimum(x, _LARGEST_IN_SERIES)
        # Term n is at most q^n / (2n)! of the first, and by this count each halves the one before.
        most, count, term = float(np.fmax.reduce(q, axis=None, initial=0)), 0, 1.0
        while term > EPS / 4:
            count += 1
            term *= most / (2 * count * (2 * count - 1))
        value = np.zeros_like(q)
        for n in reversed(range(count)):
            value *= q
            value += math.perm(n + j, j) / math.factorial(2 * (n + j) + self._k)
        return value, np.where(q == x, slack(value, 2 * count + 2), np.inf)

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        return np.maximum(ends[0], down(self.at(order, np.zeros(1))[0], 4)), ends[1]

    def unit(self, lo: Array, hi: Array) -> Array:
        return 10 + np.sqrt(lo)


_NAMED: dict[str, Function] = {
    "abs": _Power(1.0, odd=False),
    "arcsinh": _Arc(np.arcsinh, 0.5),
    "arctan": _Arc(np.arctan, 1.0),
    "cos": _Wave(1),
    "exp": _Exp(),
    "log": _Log(),
    "sin": _Wave(0),
    "softplus": _Softplus(),
    "tanh": _Tanh(),
}


def function_of(op: str, data: Exact | tuple[int, int] | None) -> Function:
    """The function of a node. The op "even" stands for a power of an absolute value."""
    if data is None:
        return _NAMED[op]
    if isinstance(data, tuple):
        return _Stumpff(*data)
    if op != "power":
        return _Power(data, odd=op == "odd")
    whole = exact.is_whole(data)
    return _Power(data, whole and not exact.is_even(data), -math.inf if whole else 0.0)
