"""Global moves with gradients: noisy steps of a set size, which shrinks as the geodesic does.

A kink that a geodesic does not cross adds nothing to the gradient. So a geodesic starts long,
where it crosses many, and draws those that help to its point at t as it shortens to its radius.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, BoolArray
from .._candidates import Candidates, logit_of
from .._objective import Objective
from ._dilation import Dilation
from ._slopes import slopes_of
from ._span import Span

# These were tuned on random ReLU networks. Rates are in lengths of the geodesic.
_SHRINKING = 0.75  # the share of the steps in which the geodesic shortens
_LINGERING, _COOLING = 0.5, 5  # powers of the progress: most is found while long and hot
_MOMENTUM, _PROMPT = 0.9, 0.46  # the latest gradient also acts at once, which stops a swing
_ANCHOR_RATE, _LOGIT_RATE = 0.54, 2.0  # over the rate of the step
_ANCHOR_NOISE, _STEP_NOISE = 0.5, 0.18  # over their rates
_GENTLE = 0.3  # a gradient below this gives less than a full step
_CENTRING, _MOST_LOGIT = 0.15, 4.0  # the anchor barely moves near an end; a climb does the rest
_TRIMMING = 1.9  # an end leaves at a slant, so more sticks out than clipping takes back
_MOST_TRIMMED = 0.9  # of either side of the anchor
_UNDERSIZE = 1 - 1e-6  # a chord that is not cut keeps its pull to lengthen, which steadies a turn


class Schedule(NamedTuple):
    """For each row: its first radius, whether it is trimmed, and its first and last rates."""

    radius: Array
    trimmed: BoolArray | bool
    hot: Array
    cold: float
    steps: int


class Annealer:
    def __init__(self, objective: Objective, span: Span) -> None:
        self._objective, self._layout, self._span = objective, objective.layout, span

    def __call__(self, starts: Candidates, schedule: Schedule) -> tuple[Candidates, Array]:
        """The best that each start reached at its own radius, and its log value."""
        layout, region = self._layout, self._layout.region
        now, best = starts[np.arange(len(starts))], starts[np.arange(len(starts))]
        top, own = np.full(len(starts), -np.inf), layout.radii[starts.level]
        anchor, step = now.numbers[:, layout.anchor], now.numbers[:, layout.step]
        logit = now.numbers[:, layout.logit].copy()
        now.numbers[:, layout.shift] = 0
        moving, sliding, dilation = np.zeros_like(anchor), 0 * logit, Dilation(*anchor.shape)
        gauge = np.ones(len(starts))  # the region's rough length of a chord, over its true one
        for k in range(schedule.steps):
            progress = k / max(schedule.steps - 1, 1)
            left = max(1 - progress / _SHRINKING, 0) ** _LINGERING
            radius = own * np.maximum(schedule.radius / own, 1) ** left
            step *= _ratio(_UNDERSIZE * gauge * radius, region._length(step))[:, None]
            now.numbers[:, layout.logit] = logit
            if left:
                self._trim(now.numbers, schedule.trimmed * (1 - own / radius))
            slopes = slopes_of(self._objective, now, radius)
            better = (radius == own) & (slopes.log_value > top)
            best.numbers[better], top[better] = now.numbers[better], slopes.log_value[better]

            t = layout.fractions(now.numbers)[:, None]
            start, end = slopes.chord.swapaxes(0, 1)
            gauge = _ratio(region._length(end - start), slopes.length)
            length = np.clip(slopes.length, own, radius)[:, None]
            units = np.minimum(length * region._per_distance, 2 * region._extent)
            at_start, at_end = self._feasible(slopes.chord, slopes.at_chord, units)
            room = 4 * t * (1 - t)  # for the anchor to move in, before a kink leaves the geodesic
            to_move, to_turn = room * (at_start + at_end), (1 - t) * at_end - t * at_start
            noise = self._span.noise(2 * len(now)).reshape(2, *step.shape)
            to_move, noise[1] = dilation(to_move, noise[1])
            moving += (1 - _MOMENTUM) * (to_move - moving)
            to_slide = _limited(slopes.numbers[:, [layout.logit]], _GENTLE)[:, 0]
            sliding += (1 - _MOMENTUM) * (to_slide - sliding)

            rate = schedule.hot * (schedule.cold / schedule.hot) ** progress**_COOLING
            units *= rate[:, None]
            step[:] = end - start + units * (_limited(to_turn, _GENTLE) + _STEP_NOISE * noise[0])
            move = moving + _PROMPT * to_move + _ANCHOR_NOISE * noise[1]
            anchor[:] = start + t * (end - start) + _ANCHOR_RATE * room * units * move
            logit += rate * (_LOGIT_RATE * sliding - _CENTRING * logit)
            logit = np.clip(logit, -_MOST_LOGIT, _MOST_LOGIT)
        return best, top

    def _trim(self, numbers: Array, most: Array) -> None:
        """Cut off what sticks out of the region, up to a share `most` of each step.

        Left alone, a long chord would slide back in, and its anchor never get near the boundary.
        """
        layout = self._layout
        step, t = numbers[:, layout.step], layout.fractions(numbers)
        sides = np.array([-t, 1 - t])
        ends = numbers[:, layout.anchor] + sides[..., None] * step
        beyond = ends - layout.region._clip(np.concatenate(ends)).reshape(ends.shape)
        along = _ratio(np.einsum("kij,ij->ki", beyond, step), np.einsum("ij,ij->i", step, step))
        cuts = np.clip(_TRIMMING * along / sides, 0, _MOST_TRIMMED) * np.abs(sides)
        cuts *= np.minimum(_ratio(most, cuts.sum(axis=0)), 1)
        kept = 1 - cuts.sum(axis=0)
        numbers[:, layout.logit] = logit_of((t - cuts[0]) / kept)
        step *= kept[:, None]

    def _feasible(self, chord: Array, gradient: Array, units: Array) -> Array:
        """The gradient at both ends, in units, less the part that the boundary blocks."""
        region, pushes = self._layout.region, gradient * units[:, None]
        size = np.sqrt(np.einsum("ijk,ijk->i", pushes, pushes))[:, None, None]
        scale = 1e-4 * units[:, None] / np.maximum(size, 1e-300)
        wanted = chord + scale * pushes
        blocked = wanted - region._clip(wanted.reshape(2 * len(chord), -1)).reshape(chord.shape)
        return (pushes - np.divide(blocked, scale, out=blocked, where=scale > 0)).swapaxes(0, 1)


def _limited(rows: Array, gentle: float) -> Array:
    """Each row scaled to a length of nearly 1, or less if it is below `gentle`."""
    return rows / (np.sqrt(np.einsum("ij,ij->i", rows, rows)) + gentle)[:, None]


def _ratio(a: Array, b: Array) -> Array:
    """1 where `b` is 0, as for a chord that the boundary has squeezed to a point."""
    return np.divide(a, b, out=np.ones_like(a), where=b > 0)
