"""The residual below which V's own precision cannot tell a better point from a worse.

Below float64 the default tolerance may be out of reach, since the rounding of x alone changes V by
about eps |J| |x|. That is measured, by moving x a few roundings. A residual is accepted if it is
that small as a whole and in each entry, so that no large row can excuse a small one.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..linalg._vectors import length
from ..solver import SolveState
from ..solver.problem._domain_errors import is_domain_error
from ._face import Face
from ._model import Model, Request

ROUNDINGS = 4  # a residual of so many is as good as 0
_IN_AN_ENTRY = 100  # the same for one entry, whose rounding a few random moves measure roughly
_MOVES, _MOVE = 5, 16  # how many of those, and their length in roundings of x


class Floor:
    """`reached` is the latest point of a run that it has accepted."""

    def __init__(self, model: Model, request: Request, start: Array) -> None:
        self._model, self._request, self._start = model, request, start
        self._least, self._rng = math.inf, np.random.default_rng(0)
        self.reached: Array | None = None

    def stop(self, state: SolveState) -> object:
        """The callback of `solve`, in place of the user's."""
        callback = self._request.options.get("callback")
        answer = None if callback is None else callback(state)
        slow, self._least = state.residual > self._least / 2, min(self._least, state.residual)
        if self.holds(state.x.ravel(), state.reduced.ravel(), slow):
            self.reached = state.x.ravel()
        return self.reached is not None or answer

    def holds(self, x: Array, reduced: Array, slow: bool = False) -> bool:
        """Whether `reduced` is all rounding. A `slow` run is worth a search for more of it."""
        eps, residual = self._model.eps, length(reduced)
        # Far away the rounding is large, and must not pass a run that has diverged. So V must have
        # lost half its digits since the start or, if that was a solution, since halfway to 0.
        least_size = residual / eps**0.5
        fell = least_size <= 1 or least_size <= self._sizes_at_start[0]
        fell = fell or (slow and least_size <= self._size_halfway(x))
        if not (fell or least_size <= sum(self._sizes_at_start)):
            return False
        value, rounding = self._model.value(x), np.zeros(len(x))
        for _ in range(_MOVES):
            rounding = np.fmax(rounding, self._rounding(x, value))
            if residual > 3 * ROUNDINGS * length(rounding) and not slow:
                return False
            if self._explains(rounding, reduced):
                return True
        if slow and fell:
            rounding = np.fmax(rounding, self._noise(x, reduced))
        if not self._request.term.free:  # a constraint spreads the rounding of a row over its face
            face = Face(
                self._request.term,
                x,
                value,
                np.full(len(x), eps * length(x) / (length(rounding) or 1.0) or 1.0),
            )
            spread = face @ (rounding[:, None] * self._rng.normal(size=(len(x), _MOVES)))
            rounding = np.fmax(rounding, np.sqrt((spread**2).mean(axis=1)))
        return self._explains(rounding, reduced)

    def _explains(self, rounding: Array, reduced: Array) -> bool:
        """An entry that is exact at x may still be a rounding of 1 from exact beside it."""
        each = abs(reduced) <= _IN_AN_ENTRY * rounding + ROUNDINGS * self._model.eps
        return bool(each.all()) and length(reduced) <= ROUNDINGS * length(rounding) < math.inf

    def _rounding(self, x: Array, value: Array) -> Array:
        eps = self._model.eps
        beside = self._request.term.snap(x * (1 + _MOVE * eps * self._rng.uniform(-2, 2, len(x))))
        return eps * abs(value) + abs(self._model.value(beside) - value) / _MOVE

    def _noise(self, x: Array, reduced: Array) -> Array:
        """Rounding inside V may be larger still, and shows in its fourth differences."""
        # A run is held up by a jump of V that lies ahead of it, against the residual.
        move = self._model.eps**0.5 * np.copysign(x, -reduced) * self._rng.uniform(0.5, 1, len(x))
        span = self._request.term.project(x + move) - x
        values = [self._model.value(x + t * span) for t in np.linspace(0, 1, 13)]
        # Such a difference of independent errors has 70 times their variance.
        return np.sqrt((np.diff(values, 4, axis=0) ** 2).mean(axis=0) / 70)

    @cached_property
    def _sizes_at_start(self) -> tuple[float, float]:
        """Those of V and of its terms, or 0 where they are not finite."""
        x = self._request.term.project(self._start)
        value = self._model.value(x)
        sizes = length(value), length(self._rounding(x, value)) / self._model.eps
        return sizes if sum(sizes) < math.inf else (0.0, 0.0)

    def _size_halfway(self, x: Array) -> float:
        """That of V halfway to the origin, or 0 if that is outside its domain."""
        try:
            size = length(self._model.value(self._request.term.project(x / 2)))
        except Exception as error:
            if not is_domain_error(error):
                raise
            return 0.0
        return size if size < math.inf else 0.0
