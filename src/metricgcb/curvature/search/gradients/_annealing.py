"""Global moves with gradients: noisy steps of a set size, which shrinks as the geodesic does.

A kink that a geodesic does not cross adds nothing to the gradient. So a geodesic starts long,
where it crosses many, and draws those that help to its point at t as it shortens to its radius.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from .._candidates import Candidates
from .._objective import Objective
from ._slopes import slopes_of

# These were tuned on random ReLU networks. Rates are in lengths of the geodesic.
_SHRINKING = 0.7  # the share of the steps in which the geodesic shortens
_MOMENTUM = 0.6
_ANCHOR_RATE, _LOGIT_RATE = 0.6, 1.5  # over the rate of the step
_ANCHOR_NOISE, _STEP_NOISE = 0.7, 0.4  # over their rates
_GENTLE = 0.3  # a gradient below this gives less than a full step
_MOST_LOGIT = 6.0  # the anchor moves ever more slowly near an end; a climb does the rest
_OVERSIZE = 1.02  # keeps the step where its length does not matter
_KEPT_GRADIENTS = 96
_ISOTROPIC = 0.3  # of the noise


class Schedule(NamedTuple):
    """For each row: its first radius, and its first and last rates."""

    radius: Array
    hot: Array
    cold: float
    steps: int


class Annealer:
    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._layout, self._rng = objective, objective.layout, rng
        self._gradients = np.zeros((_KEPT_GRADIENTS, self._layout.step.start))

    def __call__(self, starts: Candidates, schedule: Schedule) -> tuple[Candidates, Array]:
        """The best that each start reached at its own radius, and its log value."""
        layout, region = self._layout, self._layout.region
        now, best = starts[np.arange(len(starts))], starts[np.arange(len(starts))]
        top, own = np.full(len(starts), -np.inf), layout.radii[starts.level]
        anchor, step = now.numbers[:, layout.anchor], now.numbers[:, layout.step]
        logit = now.numbers[:, layout.logit]
        step *= np.maximum(schedule.radius / own, 1)[:, None]
        now.numbers[:, layout.shift] = 0
        moving, turning, sliding = np.zeros_like(anchor), np.zeros_like(step), np.zeros_like(logit)
        for k in range(schedule.steps):
            progress = k / max(schedule.steps - 1, 1)
            left = max(1 - progress / _SHRINKING, 0)
            radius = own * np.maximum(schedule.radius / own, 1) ** left
            slopes = slopes_of(self._objective, now, radius)
            better = (radius == own) & (slopes.log_value > top)
            best.numbers[better], top[better] = now.numbers[better], slopes.log_value[better]

            t = layout.fractions(now.numbers)[:, None]
            start, end = slopes.chord.swapaxes(0, 1)
            units = np.minimum(radius[:, None] * region._per_distance, region._extent)
            at_start, at_end = self._feasible(slopes.chord, slopes.at_chord, units)
            to_move = _limited(at_start + at_end, 1e-12)
            to_turn = _limited((1 - t) * at_end - t * at_start, _GENTLE)
            to_slide = _limited(slopes.numbers[:, [layout.logit]], _GENTLE)[:, 0]
            for velocity, push in (moving, to_move), (turning, to_turn), (sliding, to_slide):
                velocity += (1 - _MOMENTUM) * (push - velocity)
            self._remember(to_move if k % 2 else to_turn)

            rate = schedule.hot * (schedule.cold / schedule.hot) ** progress**2
            units *= rate[:, None]
            noise = self._noise(2 * len(now)).reshape(2, *step.shape)
            step[:] = _OVERSIZE * (end - start) + units * (turning + _STEP_NOISE * noise[0])
            units *= _ANCHOR_RATE * 4 * t * (1 - t)
            anchor[:] = start + t * (end - start) + units * (moving + _ANCHOR_NOISE * noise[1])
            logit[:] = np.clip(logit + _LOGIT_RATE * rate * sliding, -_MOST_LOGIT, _MOST_LOGIT)
        return best, top

    def _feasible(self, chord: Array, gradient: Array, units: Array) -> Array:
        """The gradient at both ends, in units, less the part that the boundary blocks."""
        region, pushes = self._layout.region, gradient * units[:, None]
        size = np.sqrt(np.einsum("ijk,ijk->i", pushes, pushes))[:, None, None]
        scale = 1e-4 * units[:, None] / np.maximum(size, 1e-300)
        wanted = chord + scale * pushes
        blocked = wanted - region._clip(wanted.reshape(2 * len(chord), -1)).reshape(chord.shape)
        return (pushes - np.divide(blocked, scale, out=blocked, where=scale > 0)).swapaxes(0, 1)

    def _remember(self, directions: Array) -> None:
        some = directions[self._rng.permutation(len(directions))[:4]]
        self._gradients[self._rng.integers(_KEPT_GRADIENTS, size=len(some))] = some

    def _noise(self, count: int) -> Array:
        """Rows of length about 1, mostly in the directions that f has been seen to depend on."""
        kept, size = self._gradients.shape
        mixed = _limited(self._rng.standard_normal((count, kept)) @ self._gradients, 1e-12)
        return mixed + (self._rng.random((count, size)) - 0.5) * (_ISOTROPIC * (12 / size) ** 0.5)


def _limited(rows: Array, gentle: float) -> Array:
    """Each row scaled to a length of nearly 1, or less if it is below `gentle`."""
    return rows / (np.sqrt(np.einsum("ij,ij->i", rows, rows)) + gentle)[:, None]
