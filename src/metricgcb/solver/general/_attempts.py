"""The order of the attempts: those that stay near the start come first, the wildest last."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..._arrays import Array
from ..problem._problem import Point, Problem, Stop
from ._newton import damped, undamped
from ._restated import LARGEST_DIFFERENCED, as_equation, likely_signs, with_signs

Attempt = Iterator[object]  # it yields once for each iteration; the problem keeps the best point

_WATCHDOG = 2  # undamped steps that may pass without progress before damping is tried
_WANDERING = 40  # and after it has failed: Newton's method often finds its way out by chance
_SPREADS = 1, 0.3, 3, 10, 1, 30  # of new starts round 0, and round the best point in its units


class _Solved(Exception):
    """Ends SciPy's loop."""


def attempts(
    problem: Problem,
    start: Point,
    here: Point,
    tol: float,
    as_if_monotone: Callable[[Problem, Array], Attempt],
) -> Iterator[Attempt]:
    """`here` is where the short path ended. `as_if_monotone` runs the safeguarded method."""
    equation = as_equation(problem)
    first = near = None
    if equation is problem:
        first, near = start, here
    elif equation is not None:
        first = near = equation.point_at(start.x)
    if equation is not None and first is not None and near is not None:
        yield _ends_quietly(undamped(equation, near, tol, _WATCHDOG))
        yield _trust_region(equation, first.x, tol)
    if (signs := likely_signs(problem, start)) is not None:
        yield _ends_quietly(as_if_monotone(with_signs(problem, signs), start.x))
    if equation is None or first is None or near is None:
        return
    yield _ends_quietly(damped(equation, near, tol))
    yield _ends_quietly(undamped(equation, first, tol, _WANDERING))
    rng, size = np.random.default_rng(0), problem.size
    for spread in _SPREADS:
        assert equation.best is not None
        best = equation.best.x
        for centre, unit in (0, 1), (best, np.abs(best).mean() or 1):
            other = equation.point_at(centre + spread * unit * rng.normal(size=size))
            if other is not None:
                yield _trust_region(equation, other.x, tol)
                yield _ends_quietly(damped(equation, other, tol))


def _ends_quietly(attempt: Attempt) -> Attempt:
    with suppress(Stop):
        yield from attempt


def _trust_region(equation: Problem, x: Array, tol: float) -> Attempt:
    """Powell's hybrid method from MINPACK, as one iteration. It is `root`'s own default."""
    if equation.size > LARGEST_DIFFERENCED:
        return
    from scipy.optimize import root

    def V(x: Array) -> Array:
        point = equation.point_at(x.copy())
        if point is not None and point.residual <= tol:
            raise _Solved
        return np.full(len(x), 1e150) if point is None else point.value.copy()

    with suppress(_Solved):
        root(V, x.copy(), method="hybr", tol=1e-14)
    yield None
