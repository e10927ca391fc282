"""What a function of one number provides, and the families that take a parameter."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from ..._arrays import EPS, Array
from . import _exact as exact
from ._exact import Exact
from ._rounding import LIBRARY_ROUNDINGS, TINY, down, grown, slack, up

Range = tuple[Array, Array]
Rounded = tuple[Array, Array]  # a computed value, and its error as `slack` bounds it

_OVERFLOWED = 1e250  # less than any value that is computed as infinite, whatever its factor
_LARGEST_LOG = 745  # of a float64, in absolute value
_LARGEST_IN_SERIES = 1600.0  # beyond it the coefficients that matter would underflow
_TAYLOR_TERMS = 4  # they take a ratio to where its quotient has lost only three digits


class Function(ABC):
    """Where a derivative is unbounded or does not exist, its range is infinite."""

    least = -math.inf
    """Where the domain begins."""

    values = -math.inf, math.inf
    has_pole = False  # at 0

    exact_at: tuple[float, float] | None = None
    """A point at which the value is rational, and that value."""

    @abstractmethod
    def slope(self, graph: Any, x: int) -> int:
        """The first derivative at the node `x`, as a node of the same graph."""

    @abstractmethod
    def at(self, order: int, x: Array) -> Rounded:
        """A derivative at points."""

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

    def secant_error(self, lo: Array, hi: Array) -> Range:
        """The range of the function less its secant."""
        (least, most), width = self.span(2, lo, hi), hi - lo
        below, above = (
            grown((np.maximum(second_difference, 0) * width + TINY) * width / 8, 4)
            for second_difference in (most, -least)
        )
        return -below, above

    def unit(self, lo: Array, hi: Array) -> Array | float:
        """About the distance over which the derivatives change."""
        return 1.0


def relative(value: Array, roundings: int = LIBRARY_ROUNDINGS) -> Rounded:
    return value, slack(np.minimum(np.abs(value), np.finfo(np.float64).max), roundings)


class Power(Function):
    """|x|^p, times the sign of x if `odd`."""

    def __init__(self, p: Exact, odd: bool, least: float = -math.inf) -> None:
        self._p, self._odd, self.least, self.has_pole = p, odd, least, p < 0
        self._polynomial = p >= 0 and exact.is_whole(p) and odd != exact.is_even(p)
        self.values = -math.inf if odd else 0.0, math.inf

    def slope(self, graph: Any, x: int) -> int:
        lower = exact.plus(self._p, -1.0)
        if self.least == 0 or (exact.is_whole(self._p) and self._odd != exact.is_even(self._p)):
            return graph.scaled(self._p, graph.power(x, lower))
        size = graph.power(graph.unary("abs", x), lower) if self._odd else graph.odd(x, lower)
        return graph.scaled(self._p, size)

    def at(self, order: int, x: Array) -> Rounded:
        if (self._p, order) == (1, 0):
            return x if self._odd else np.abs(x), np.zeros_like(x)
        factor, exponent, roundings = _power_rule(self._p, order)
        if not factor:
            return relative(np.zeros_like(x))
        size = np.abs(x) ** exponent
        size, error = relative(np.copysign(size, x) if self._odd != order % 2 else size, roundings)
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

    def secant_error(self, lo: Array, hi: Array) -> Range:
        """Across its kink |x| has no second derivative, and lies deepest below its secant at 0."""
        if self._p != 1 or self._odd:
            return super().secant_error(lo, hi)
        depth = np.where((lo < 0) & (hi > 0), grown(2 / (1 / hi - 1 / lo), 4), 0)
        return -depth, np.zeros_like(depth)

    def unit(self, lo: Array, hi: Array) -> Array:
        return np.maximum(-lo, hi)


@cache
def _power_rule(p: Exact, order: int) -> tuple[float, float, int]:
    """A derivative's factor and exponent. If that is no float, it costs log(x^p) roundings more."""
    exponent = Fraction(p) - order
    roundings = LIBRARY_ROUNDINGS + 2 + _LARGEST_LOG * (float(exponent) != exponent)
    return float(math.prod(Fraction(p) - i for i in range(order))), float(exponent), roundings


class Stumpff(Function):
    """Derivative j of the sum of q^n / (2n + k)!, for q >= 0. All its terms are positive."""

    least, values = 0.0, (0.0, math.inf)

    def __init__(self, k: int, j: int) -> None:
        self._k, self._j = k, j

    def slope(self, graph: Any, x: int) -> int:
        return graph.stumpff(x, self._k, self._j + 1)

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


class Ratio(Function):
    """Derivative j of ψ(x) = (φ(x) - φ(c)) / (x - c), where c is the point at which φ is exact.

    ψ is smooth at c too: ψ^(k) is the integral of s^k φ^(k+1)(c + s (x - c)) over [0, 1].
    """

    def __init__(self, name: str, function: Function, j: int) -> None:
        assert function.exact_at is not None
        self._name, self._function, self._j = name, function, j
        self._center, self._offset = function.exact_at
        self.least, self.has_pole = function.least, function.has_pole

    def slope(self, graph: Any, x: int) -> int:
        return graph.node("ratio", (x,), (self._name, self._j + 1))

    def at(self, order: int, x: Array) -> Rounded:
        k, step = self._j + order, x - self._center
        far, near = self._by_leibniz(k, x, step), self._by_taylor(k, x, step)
        return np.where(far[1] < near[1], far[0], near[0]), np.fmin(far[1], near[1])

    def _by_leibniz(self, k: int, x: Array, step: Array) -> Rounded:
        """From (x - c) ψ^(k) + k ψ^(k-1) = φ^(k), which cancels badly near c."""
        value, error = np.full_like(x, self._offset), np.zeros_like(x)
        for i in range(k + 1):
            own, own_error = self._function.at(i, x)
            value, error = max(i, 1) * value, max(i, 1) * error
            error = grown(
                (own_error + error + slack(np.abs(own) + np.abs(value), 4)) / np.abs(step)
            )
            value = (own - value) / step
        return value, error

    def _by_taylor(self, k: int, x: Array, step: Array) -> Rounded:
        value, error = np.zeros_like(x), self._largest(k + _TAYLOR_TERMS, x, x)
        for n in reversed(range(_TAYLOR_TERMS)):
            term, term_error = self._function.at(k + n + 1, np.full(1, self._center))
            value, error = value * step / (n + 1), error * np.abs(step) / (n + 1)
            error = grown(error + term_error, 4) + slack(np.abs(value) + np.abs(term), 4)
            value = value + term / (k + n + 1)
        return value, error

    def _by_the_mean(self, k: int, lo: Array, hi: Array) -> Range:
        ends = np.minimum(lo, self._center), np.maximum(hi, self._center)
        least, most = self._function.span(k + 1, *ends)
        return down(least / (k + 1)), up(most / (k + 1))

    def _largest(self, k: int, lo: Array, hi: Array) -> Array:
        return np.abs(self._by_the_mean(k, lo, hi)).max(axis=0)

    def _with_turns(self, order: int, lo: Array, hi: Array, ends: Range) -> Range:
        k = self._j + order
        gap = grown(self._largest(k + 2, lo, hi) * (hi - lo) ** 2 / 8, 4)
        least, most = self._by_the_mean(k, lo, hi)
        return np.fmax(least, down(ends[0] - gap)), np.fmin(most, up(ends[1] + gap))
