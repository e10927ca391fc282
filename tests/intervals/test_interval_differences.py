"""The chain rules of divided differences, against mpmath at three points."""

import functools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from interval_cases import FEW, OPERATIONS, assert_encloses, boxes, seeds

from metricgcb.intervals import Chord, Graph, Program, SymbolicArray


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(120):
        yield


def stumpff(k):
    def exact(x, y):
        return mp.hyper([1], [(k + 1) / mp.mpf(2), 1 + k / mp.mpf(2)], x / 4) / mp.factorial(k)

    return lambda x, y: x.stumpff(k), exact, (1e-4, 2000)


CASES = OPERATIONS | {f"stumpff {k}": stumpff(k) for k in (0, 1, 3)}


def curve(x, y, u, v, s):
    """Between its ends it stays in their range, and it bends, so that both rules count."""
    return x + (u - x) * s, y + (v - y) * s * (1 + s) / 2


@functools.cache
def program_of(name, by_slopes=False):
    *ends, t, s = inputs = SymbolicArray.variables(Graph(), 6)
    value = CASES[name][0](*curve(*ends, s + t)), CASES[name][0](*curve(*ends, s + t)[::-1])
    value = np.stack(value)
    value.prove_continuity()
    chord = Chord.of(value, s, t, by_slopes)
    outputs = np.concatenate([chord.middle, chord.increment, chord.closed(chord.second_difference)])
    return Program(inputs.graph, inputs.listed[:5], outputs.listed, symbols=5)


@pytest.mark.parametrize("by_slopes", [False, True])
@pytest.mark.parametrize("name", CASES)
@FEW
@given(seeds)
def test_the_rise_and_the_bend_of_an_operation_are_enclosed(name, by_slopes, seed):
    (_, exact, span), rng, count = CASES[name], np.random.default_rng(seed), 24
    start, stop = boxes(rng, span, count), boxes(rng, span, count)
    near = rng.choice([1, 1, 0.1, 1e-4, 1e-9], count)
    stop = start + (np.array(stop) - start) * near
    times = np.sort(rng.choice([0, 1e-6, 0.1, 0.1001, 0.3, 0.5], (2, 1, count)), axis=0)
    times[1] = np.maximum(times[1], 1e-9)
    lo, hi = np.concatenate([start, np.sort(stop, axis=0), times], axis=1)
    forms = program_of(name, by_slopes)(lo, hi)
    inputs = Program(graph := Graph(), x := [graph.variable() for _ in lo], x, 5)(lo, hi)
    for box in range(count):
        share = [*rng.choice([0, 1, rng.random(), rng.random()], 4), rng.choice([1e-9, 0.5, 1])]
        *ends, t = point = [
            a + (mp.mpf(b) - a) * s for a, b, s in zip(lo[:, box], hi[:, box], share, strict=True)
        ]
        position = [
            (point[i] - inputs.center[i, box]) / inputs.affine[i, 1 + i, box] for i in range(5)
        ]
        for row, order in enumerate([1, -1]):
            first, middle, last = (exact(*curve(*ends, s)[::order]) for s in (0, t, 1))
            second_difference = ((1 - t) * first + t * last - middle) / (t * (1 - t))
            tolerance = 1e-80 * (abs(first) + abs(last))
            for i, value in enumerate([middle, last - first, second_difference]):
                assert_encloses(forms, 2 * i + row, box, position, value, tolerance)


def bend_on(f, lo, hi):
    """Of f along z + s h, on one box of z, h and t."""
    *box, s = inputs = SymbolicArray.variables(Graph(), len(lo) + 1)
    z, h = np.split(inputs[:-2], 2)
    chord = Chord.of(f(z + s * h), s, box[-1])
    program = Program(
        inputs.graph, inputs.listed[:-1], chord.closed(chord.second_difference).listed, len(lo)
    )
    found = program(np.array(lo, float)[:, None], np.array(hi, float)[:, None])
    return found.lo.item(), found.hi.item()


@pytest.mark.parametrize("p", [1, 1.2, 1.5])
def test_a_cusp_has_its_exact_range_wherever_the_segment_lies(p):
    for f in (lambda x: abs(x[0]) ** p, lambda x: np.linalg.norm(x) ** p):
        lo, hi = bend_on(f, [-9, -9, 1e-3, 0, 0], [9, 9, 1e-3, 0, 0.5])
        assert lo == pytest.approx(0, abs=1e-15)
        assert 1 <= hi / (2 ** (2 - p) * 1e-3**p) < 1 + 1e-9


def test_a_kink_cancels_where_its_effects_do():
    def f(x):
        ramp = np.maximum(x[0], 0)
        return np.exp(ramp) - np.sin(ramp)

    lo, hi = bend_on(f, [-1e-3, 1e-3, 0], [1e-3, 1e-3, 0.5])
    assert -1e-5 < lo < hi < 1e-5  # either term alone reaches 1e-3


@pytest.mark.parametrize("name", ["tanh", "exp", "log", "sin", "arctan", "arcsinh", "power 1.5"])
def test_the_excess_on_a_long_segment_falls_with_the_square_of_the_box(name):
    def error(width):
        lo = np.array([[0.5], [1], [2.5], [2], [0.3]])
        return program_of(name)(lo, lo + width).error[4:].max()

    assert 60 < error(1e-2) / error(1e-3) < 140
