"""Projected gradient ascent with steps of a set size, which shrinks as the geodesic does.

A kink that a geodesic does not cross adds nothing to the gradient. So a geodesic starts long, where
it crosses many, and draws those that help to its point at t as it shortens to its radius. On a
smooth map the first long steps act as a power iteration, which turns it to where f bends most.

Where many kinks meet, the gradient flips across them at every step, and the slope along them is
lost. So space is dilated along each change in the gradient, as in the r-algorithm of N. Z. Shor,
"Minimization Methods for Non-Differentiable Functions" (Springer, 1985).
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ...spaces import Region
from ...spaces._numerics import dot
from ._candidates import Candidates
from ._gradients import Gradients, travel_for
from ._objective import Objective

# These were tuned on random networks. A rate is in lengths of the geodesic.
_SHRINKING, _LINGERING = 0.7, 0.7  # the share of the steps in which it shortens; a power of that
_COLD, _COOLING = 0.03, 3  # the last rate over the first; a power of the progress
_ANCHOR_RATE = 0.7  # over the rate at which it turns
_GENTLE = 0.5  # a gradient below this gives less than a full turn
_MEMORY, _DAMPING = 24, 0.65  # of the dilation: its steps, and the share that each takes away
_MOST_LOGIT = 3.0  # t stays as it is, but nearer an end the anchor could barely move
_NEWCOMERS = 6  # on a hull without gradients: the further data points that a step tries
_UNDERSIZE = 1 - 1e-6  # a chord that is not cut keeps its pull to lengthen, which steadies a turn


def anneal(
    objective: Objective,
    gradients: Gradients,
    starts: Candidates,
    longest: Array,
    first_rate: Array,
    steps: int,
    used: Callable[[], float],
) -> tuple[Candidates, Array]:
    """The best that each start reached within its own radius, and the score of that.

    It takes so many `steps`, or fewer if its portion of the budget is `used` sooner.
    """
    layout, region, count = objective.layout, objective.layout.region, len(starts)
    now, best, top = starts.repeat(1), starts.repeat(1), np.full(count, -np.inf)
    now.numbers[:, layout.logit] = np.clip(now.numbers[:, layout.logit], -_MOST_LOGIT, _MOST_LOGIT)
    now.numbers[:, layout.shift], t = 0, layout.fractions(now.numbers)[:, None]
    leeway = 4 * t * (1 - t)  # for the anchor to move in, before a kink leaves the geodesic
    anchor, step = now.numbers[:, layout.anchor], now.numbers[:, layout.step]
    direction, last = now.numbers[:, layout.direction], now.numbers.copy()
    own, travel, dilation = layout.radii[starts.task], longest, Dilation(*anchor.shape)
    gauge = np.ones(count)  # the region's rough length of a chord, over its true one
    for k in range(1, steps + 1):
        progress = min(max(k / steps, used()), 1)
        radius = own * (longest / own) ** max(1 - progress / _SHRINKING, 0) ** _LINGERING
        step *= np.minimum(_ratio(_UNDERSIZE * gauge * radius, region._length(step)), 1)[:, None]
        scored = gradients(now, radius, travel, gradients.some_slots(count, _NEWCOMERS))
        better = (radius == own) & (scored.score > top)
        best[better], top[better] = now[better], scored.score[better]
        if progress == 1:
            break

        start, end = ends = np.array(scored.chords[:2])
        at, length = scored.gradients(np.ones(count, dtype=bool)), np.minimum(scored.length, radius)
        gauge, units = (
            _ratio(region._length(end - start), scored.length),
            2 * layout.reach(length / 2),
        )
        at_start, at_end = _unblocked(region, ends, np.array(at[:2]), units)
        travel = np.maximum(travel_for(at_start + at_end, length), leeway[:, 0] * length)
        travel = np.minimum(travel, region.diameter / 2)
        # One that has lost sight of all curvature goes half of the way back.
        lost = scored.score == -np.inf
        last[~lost] = now.numbers[~lost]
        back = (now.numbers[lost] + last[lost]) / 2

        rate = (first_rate * _COLD**progress**_COOLING)[:, None]
        step[:] = end - start + rate * units * _limited((1 - t) * at_end - t * at_start)
        move = 2 * layout.reach(travel / 2) * dilation(leeway * (at_start + at_end))
        anchor[:] = start + t * (end - start) + _ANCHOR_RATE * rate * move
        direction += rate * _limited(at.direction)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        now.numbers[lost] = back
    return best, top


class Dilation:
    """A metric I - sum(u u') for each row. Its memory is short, so that a kink can also be left."""

    _SLIGHT = 1e-4  # a change whose square is below this is not a kink

    def __init__(self, rows: int, size: int) -> None:
        self._terms = np.zeros((rows, _MEMORY, size))
        self._last, self._steps = np.zeros((rows, size)), 0

    def __call__(self, gradient: Array) -> Array:
        """Learn from `gradient`, and return the steepest step of unit length."""
        change, self._last = gradient - self._last, gradient
        vectors, terms = np.stack([change, gradient], axis=1), self._terms[:, : self._steps]
        vectors -= vectors @ terms.swapaxes(1, 2) @ terms
        term, heading = vectors.swapaxes(0, 1)
        term *= np.sqrt(_DAMPING / (dot(term, change).clip(0) + self._SLIGHT))[:, None]
        heading -= dot(term, gradient)[:, None] * term
        self._terms[:, self._steps % _MEMORY] = term
        self._steps += 1
        return heading / np.sqrt(dot(heading, gradient).clip(0) + self._SLIGHT**2)[:, None]


def _unblocked(region: Region, ends: Array, gradient: Array, units: Array) -> Array:
    """The gradient at both ends, in units, less the part that the boundary blocks."""
    pushes = gradient * units
    size = np.sqrt(np.einsum("kij,kij->i", pushes, pushes))[:, None]
    scale = np.divide(1e-4 * units, size, out=np.zeros(units.shape), where=size > 1e-100)
    wanted = ends + scale * pushes
    blocked = wanted - region._clip(np.concatenate(wanted)).reshape(ends.shape)
    return pushes - np.divide(blocked, scale, out=np.zeros(ends.shape), where=scale > 0)


def _limited(rows: Array) -> Array:
    """Each row scaled to a length of nearly 1, or less if it is gentle."""
    return rows / (np.sqrt(dot(rows, rows)) + _GENTLE)[:, None]


def _ratio(a: Array, b: Array) -> Array:
    """1 where `b` is 0, as for a chord that the boundary has squeezed to a point."""
    return np.divide(a, b, out=np.ones_like(a), where=b > 0)
