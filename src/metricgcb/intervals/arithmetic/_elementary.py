"""Functions of one number. Each is enclosed by its secant and a range of its second derivative.

An enclosure holds where the function is defined: a part of the interval outside its domain is cut.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray
from ..formula import _exact as exact
from ..formula._exact import Exact
from ._forms import Forms, tightened
from ._rounding import LIBRARY_ROUNDINGS, TINY, down, grown, slack, up

_LARGEST_LOG = 745  # of a float64, in absolute value
_Range = tuple[Array, Array]


class _Arc(NamedTuple):
    """A function on [start, stop]: its computed values at both ends, and bounds on the rest."""

    start: Array
    stop: Array
    first: Array
    last: Array
    inexact: Array  # the error of `first` and `last`
    values: _Range
    sag: _Range  # the function less its secant


def elementary(op: str, exponent: Exact | None, x: Forms) -> Forms:
    broken = x.broken
    if exponent is not None:
        arc = (_power if op == "power" else _odd)(x.lo, x.hi, exponent)
        if exponent < 0:
            broken = broken | ((arc.start <= 0) & (arc.stop >= 0))
    else:
        arc = _FUNCTIONS[op](x.lo, x.hi)
        if op == "log":
            broken = broken | (x.lo <= 0)

    start, stop, first, last, inexact, (lo, hi), (below, above) = arc
    width = stop - start
    slope = np.where(width > 0, (last - first) / width, 0)
    offset = x.center - start
    affine = slope[:, None] * x.affine
    affine[:, 0] = first + slope * offset + (below + above) / 2
    steep, sag = np.abs(slope), above - below
    size = np.abs(first) + np.abs(last) + steep * (np.abs(offset) + x.spread) + sag
    error = grown(steep * x.error + sag / 2 + inexact + TINY * width, 6) + slack(size, 8)
    return tightened(affine, error, lo, hi, broken)


def _sag(lo: Array, hi: Array, least: Array | float, most: Array | float) -> _Range:
    """For a second derivative between `least` and `most`, each computed to ten digits."""
    width = hi - lo
    scale = (1 + 1e-9) / 8 * width
    return (
        -((np.maximum(most, 0) + TINY) * scale + TINY) * width - TINY,
        ((np.maximum(-least, 0) + TINY) * scale + TINY) * width + TINY,
    )


def _nearest_zero(lo: Array, hi: Array) -> Array:
    return np.maximum(np.maximum(lo, -hi), 0)


def _rising(
    function: Callable[[Array], Array],
    bends: Callable[[Array, Array, _Range], tuple[Array | float, Array | float]],
    least: float = -np.inf,
    most: float = np.inf,
) -> Callable[[Array, Array], _Arc]:
    def enclose(lo: Array, hi: Array) -> _Arc:
        first, last = function(lo), function(hi)
        values = (
            np.maximum(down(first, LIBRARY_ROUNDINGS), least),
            np.minimum(up(last, LIBRARY_ROUNDINGS), most),
        )
        inexact = slack(np.maximum(np.abs(first), np.abs(last)), LIBRARY_ROUNDINGS)
        return _Arc(lo, hi, first, last, inexact, values, _sag(lo, hi, *bends(lo, hi, values)))

    return enclose


def _s_shaped(lo: Array, hi: Array, most: Array) -> _Range:
    """A second derivative of the sign of -x, and no larger than `most` or 2|x|."""
    return -np.minimum(most, 2 * hi), np.minimum(most, -2 * lo)


def _tanh_bends(lo: Array, hi: Array, values: _Range) -> _Range:
    """It is -2y(1 - y²), for y = tanh(x)."""
    y = _nearest_zero(*values)
    room = 2 * (1 - y) * (1 + y)
    return -np.minimum(room * values[1], 0.77), np.minimum(-room * values[0], 0.77)


def _arctan_bends(lo: Array, hi: Array, _: _Range) -> _Range:
    return _s_shaped(lo, hi, np.minimum(2 * (1 + _nearest_zero(lo, hi) ** 2) ** -1.5, 0.65))


def _arcsinh_bends(lo: Array, hi: Array, _: _Range) -> _Range:
    return _s_shaped(lo, hi, np.minimum(1 / (1 + _nearest_zero(lo, hi) ** 2), 0.39))


def _softplus_bends(lo: Array, hi: Array, _: _Range) -> tuple[float, Array]:
    tail = np.exp(-_nearest_zero(lo, hi))
    return 0.0, tail / (1 + tail) ** 2


_log = _rising(np.log, lambda lo, hi, _: (-((1 / lo) ** 2), 0.0))


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Array, Array], _Arc]:
    """`crest` is where the function is 1, in turns."""

    def enclose(lo: Array, hi: Array) -> _Arc:
        first, last = function(lo), function(hi)
        start, stop = lo / (2 * np.pi), hi / (2 * np.pi)
        margin = slack(np.abs(start) + np.abs(stop) + 1, 8)

        def misses(turn: float) -> BoolArray:
            return np.floor(stop - turn + margin) < start - turn - margin

        # Near a zero other than x = 0, the error is assumed small only in absolute terms.
        size = np.minimum(np.maximum(np.abs(lo), np.abs(hi)) + np.abs(first), 1)
        inexact = slack(size, LIBRARY_ROUNDINGS + 1)
        least = np.where(misses(crest + 0.5), np.maximum(np.minimum(first, last) - inexact, -1), -1)
        most = np.where(misses(crest), np.minimum(np.maximum(first, last) + inexact, 1), 1)
        return _Arc(lo, hi, first, last, inexact, (least, most), _sag(lo, hi, -most, -least))

    return enclose


def _abs(lo: Array, hi: Array) -> _Arc:
    first, last, zero = np.abs(lo), np.abs(hi), np.zeros_like(lo)
    depth = np.where((lo < 0) & (hi > 0), grown(2 / (1 / first + 1 / last), 4), 0)
    values = _nearest_zero(lo, hi), np.maximum(first, last)
    return _Arc(lo, hi, first, last, zero, values, (-depth, zero))


def _power(lo: Array, hi: Array, p: Exact) -> _Arc:
    if not exact.is_whole(p):
        lo, hi = np.maximum(lo, 0), np.maximum(hi, 0)
    first, last, roundings, values = _power_range(lo, hi, p)
    factor = exact.times(p, exact.plus(p, -1.0))
    if p == 2:
        least = most = np.ones_like(lo)
    else:
        least, most = _power_range(lo, hi, exact.plus(p, -2.0))[3]
    bends = np.multiply.outer(exact.floats_around(factor), [least, most])
    sag = _sag(lo, hi, bends.min(axis=(0, 1)), bends.max(axis=(0, 1)))
    if 0 < p < 2:  # the sag is at its deepest from 0, where the second derivative is unbounded
        q = float(p)
        deepest = abs(q - 1) * q ** (q / (1 - q)) if abs(q - 1) > 1e-3 else 1e-3
        depth = (1 + 1e-9) * deepest * (hi - lo) ** q + TINY
        sag = np.fmax(sag[0], -depth), np.fmin(sag[1], depth)
    inexact = slack(np.maximum(np.abs(first), np.abs(last)), roundings)
    return _Arc(lo, hi, first, last, inexact, values, sag)


def _odd(lo: Array, hi: Array, p: Exact) -> _Arc:
    """Across 0 the slope lies between 0 and its largest, s, so the sag is at most s width / 4."""
    sizes = _power(_nearest_zero(lo, hi), np.maximum(-lo, hi), p)
    first, last, roundings, _ = _power_range(np.abs(lo), np.abs(hi), p)
    first, last = np.copysign(first, lo), np.copysign(last, hi)
    steepest = float(p) * sizes.values[1] / sizes.stop if p > 1 else np.inf
    across = (1 + 1e-9) * (steepest + TINY) * (hi - lo) / 4 + TINY
    below = np.where(lo >= 0, sizes.sag[0], np.where(hi <= 0, -sizes.sag[1], -across))
    above = np.where(lo >= 0, sizes.sag[1], np.where(hi <= 0, -sizes.sag[0], across))
    values = down(first, roundings), up(last, roundings)
    return _Arc(lo, hi, first, last, sizes.inexact, values, (below, above))


def _power_range(lo: Array, hi: Array, p: Exact) -> tuple[Array, Array, int, _Range]:
    rounded = float(p)
    # An exponent that is no float changes the power by log(x^p) roundings.
    roundings = LIBRARY_ROUNDINGS if rounded == p else LIBRARY_ROUNDINGS + _LARGEST_LOG
    first, last = np.abs(lo) ** rounded, np.abs(hi) ** rounded
    odd = exact.is_whole(p) and not exact.is_even(p)
    if odd:
        first, last = np.copysign(first, lo), np.copysign(last, hi)
    least, most = down(np.minimum(first, last), roundings), up(np.maximum(first, last), roundings)
    through_zero = (lo <= 0) & (hi >= 0)
    if p < 0 and odd:
        least = np.where(through_zero, np.where(lo < 0, -np.inf, 0), least)
    if p < 0:
        most = np.where(through_zero, np.inf, most)
    elif not odd:
        least = np.where(through_zero, 0, least)
    return first, last, roundings, (least if odd else np.maximum(least, 0), most)


_FUNCTIONS: dict[str, Callable[[Array, Array], _Arc]] = {
    "abs": _abs,
    "arcsinh": _rising(np.arcsinh, _arcsinh_bends),
    "arctan": _rising(np.arctan, _arctan_bends),
    "cos": _wave(np.cos, 0.0),
    "exp": _rising(np.exp, lambda lo, hi, values: values, least=0),
    "log": lambda lo, hi: _log(np.maximum(lo, 0), np.maximum(hi, 0)),
    "sin": _wave(np.sin, 0.25),
    "softplus": _rising(lambda x: np.logaddexp(0, x), _softplus_bends, least=0),
    "tanh": _rising(np.tanh, _tanh_bends, least=-1, most=1),
}
