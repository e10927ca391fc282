"""The iterations of a run, flat or curved, as its callback and its history show them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ._result import SolveHistory, SolveState
from .method._iteration import Step

Observer = Callable[[SolveState, float], object]  # sees each iteration and tol; True stops the run


class Record:
    def __init__(self, shape: tuple[int, ...], observe: Observer | None) -> None:
        self._shape, self._observe = shape, observe
        self._rows: list[tuple[str, float, float, float, float]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, step: Step, tol: float) -> bool:
        """Whether the observer asks to stop."""
        kind, point, center, following, average, gap, M, a = step
        self._rows.append((kind, point.residual, gap, M, a))
        if self._observe is None:
            return False
        x, reduced, center, following, average = (
            np.array(vector).reshape(self._shape)
            for vector in (point.x, point.reduced, center, following, average)
        )
        state = SolveState(
            len(self), kind, x, reduced, point.residual, center, following, M, a, gap, average
        )
        return bool(self._observe(state, tol))

    def history(self, M0: float = math.nan) -> SolveHistory:
        kinds, *numbers = list(zip(*self._rows, strict=True)) or [()] * 5
        residual, gap, M, a = np.array(numbers, dtype=np.float64)
        return SolveHistory(np.array(kinds, str), residual, gap, M, a, M0)
