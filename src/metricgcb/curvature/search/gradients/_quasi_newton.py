"""Local refinement with exact gradients: BFGS from many starts, whose trials share batches.

The line search asks only for the weak Wolfe conditions, under which BFGS also converges on kinks.
"""

from collections.abc import Generator

import numpy as np

from ...._arrays import Array
from .._ascent import widened
from .._candidates import Candidates
from .._objective import Objective
from ._slopes import slopes_of

CLIMB_COST = 40  # geodesics, for a typical start
_MEMORY = 120  # updates; a longer climb starts its metric afresh
_TRIALS = 12  # in one line search
_ENOUGH_GAIN, _ENOUGH_BEND = 1e-4, 0.7  # Wolfe's constants
_LONGEST_STEP = 2.0  # in units, for any one number
_PATIENCE, _LEADERS_PATIENCE = 6, 20  # iterations over which a climb must gain something
_CATCHING_UP = 8  # so many of those spells must be enough to reach the best climb

Trials = Generator[Array, tuple[float, Array], None]


def climb(
    objective: Objective, starts: Candidates, geodesics: int, tolerance: float, rivals: Array
) -> tuple[Candidates, Array, Array]:
    """The candidates reached within so many `geodesics`, their log values, and their gains.

    A climb ends once it gains less than `tolerance`, or at a pace that will not catch up with
    `rivals`, the log values to beat at each level.
    """
    rivals, reached = rivals.copy(), starts[np.arange(len(starts))]
    climbs = [_Climb(objective, starts[[i]], tolerance, rivals) for i in range(len(starts))]
    active = {i: climb.trials() for i, climb in enumerate(climbs)}
    trials = {i: next(steps) for i, steps in active.items()}
    while trials and geodesics > 0 and objective.left > 0:
        # As the allowance dwindles, it goes to the climbs that are nearest their rivals.
        rows = sorted(trials, key=lambda i: climbs[i].behind)
        rows = rows[: max(min(2 * geodesics // _PATIENCE, objective.left), 1)]
        batch = starts[rows]
        batch.numbers = np.array([trials[i] for i in rows])
        slopes, trials = slopes_of(objective, batch), {}
        geodesics -= len(rows)
        for i, log_value, gradient in zip(rows, slopes.log_value, slopes.numbers, strict=True):
            try:
                trials[i] = active[i].send((float(log_value), gradient))
            except StopIteration:
                del active[i]
    reached.numbers = np.array([climb.numbers for climb in climbs])
    return reached, np.array([c.log_value for c in climbs]), np.array([c.gain for c in climbs])


class _Climb:
    """One start. Gradients and steps are in `units`."""

    def __init__(
        self, objective: Objective, start: Candidates, tolerance: float, rivals: Array
    ) -> None:
        self._layout, self._tolerance = objective.layout, tolerance
        self._rivals, self._level = rivals, int(start.level[0])
        self._units = objective.layout.units(start.level)[0]
        self.numbers, self.log_value, self.gain = start.numbers[0], -np.inf, 0.0

    @property
    def behind(self) -> float:
        return self._rivals[self._level] - self.log_value if self.log_value > -np.inf else np.inf

    def trials(self) -> Trials:
        """Yields numbers, and is sent their log value and gradient."""
        self.log_value, gradient = yield self.numbers
        anchor = self._layout.anchor
        self._units[anchor] = widened(
            self._layout, self._units[None, anchor], (gradient * self._units)[None, anchor]
        )[0]
        self._gradient = gradient * self._units
        metric, trail, stride = _Metric(len(gradient)), [self.log_value], 1.0
        while self._gradient @ self._gradient > self._tolerance**2:
            before, heading = self._gradient, metric.times(self._gradient)
            stretch = yield from self._line_search(heading, stride)
            if stretch:
                metric.learn(stretch * heading, before - self._gradient)
            elif metric.used:
                metric.used = 0
            else:
                return
            stride = min(2 * np.sqrt(stretch), 1.0) if stretch else 0.1
            self._rivals[self._level] = max(self._rivals[self._level], self.log_value)
            trail.append(self.log_value)
            self.gain = self.log_value - trail[0]
            patience = _PATIENCE if self.behind else _LEADERS_PATIENCE
            needed = max(self._tolerance, self.behind / _CATCHING_UP)
            if len(trail) > patience and self.log_value - trail[-patience - 1] < needed:
                return

    def _line_search(
        self, heading: Array, stride: float
    ) -> Generator[Array, tuple[float, Array], float]:
        """Move along `heading`; return the multiple taken, 0 if none was better."""
        origin, base, slope = self.numbers, self.log_value, float(self._gradient @ heading)
        if not self._tolerance / 100 < slope < np.inf:
            return 0.0
        longest = _LONGEST_STEP / float(np.abs(heading).max())
        low, high, stretch = 0.0, np.inf, min(stride, longest / 2)
        for _ in range(_TRIALS):
            trial = origin + stretch * heading * self._units
            log_value, gradient = yield trial
            if log_value > max(base + _ENOUGH_GAIN * stretch * slope, self.log_value):
                self.numbers, self.log_value, low = trial, log_value, stretch
                self._gradient = gradient * self._units
                if self._gradient @ heading < _ENOUGH_BEND * slope or stretch >= longest:
                    break
            else:
                high = stretch
            if high == np.inf:
                stretch = min(4 * stretch, longest)
            elif low:
                stretch = (low + high) / 2
            else:  # towards the top of the parabola through what is known
                promised = stretch * slope
                stretch *= max(promised / (2 * (promised + max(base - log_value, 0))), 0.1)
        return low


class _Metric:
    """The inverse Hessian, as I + sum(s a' + a s'), so that its size is linear in the dimension."""

    def __init__(self, size: int) -> None:
        self._pairs, self.used = np.empty((0, 2, size)), 0

    def times(self, v: Array) -> Array:
        rows = self._pairs[: self.used].reshape(2 * self.used, len(v))
        return v + (rows @ v).reshape(-1, 2)[:, ::-1].ravel() @ rows

    def learn(self, s: Array, y: Array) -> None:
        bend = s @ y
        if self.used == _MEMORY:
            self.used = 0
        elif bend > 1e-8 * np.sqrt((s @ s) * (y @ y)) > 1e-100:
            hy = self.times(y)
            if self.used == len(self._pairs):
                self._pairs = np.concatenate([self._pairs, np.empty((self.used + 8, 2, len(s)))])
            self._pairs[self.used] = s, ((y @ hy / bend + 1) / 2 * s - hy) / bend
            self.used += 1
