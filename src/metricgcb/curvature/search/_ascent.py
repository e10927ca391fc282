"""Local refinement: quasi-Newton ascent of the score, from many starts in lockstep."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ...optimize._quasi_newton import Ascent
from ._candidates import Candidates, ChordGradients
from ._constraints import off_the_limit, released
from ._gradients import Gradients, Scored, travel_for
from ._objective import Leaders, Objective

_MEMORY, _TRIALS, _LONGEST_STEP = 100, 12, 2.0  # steps kept; trials in a line search; in units
_LOGIT_UNIT = 3.0
PATIENCE = 8  # iterations over which an ascent must gain something
CATCHING_UP = 8  # so many of those spells must be enough to reach the leader
_FLAT = 100  # an ascent ends when a step promises so many times less than the tolerance


def ascend(
    objective: Objective,
    gradients: Gradients,
    starts: Candidates,
    leaders: Leaders,
    used: Callable[[], float],
    tolerance: float,
    release: bool,
) -> None:
    """Offer `leaders` what the starts reach, until their portion of the budget is `used`.

    An ascent ends once it gains less than `tolerance`, or too slowly to catch up with its leader.
    It cannot leave a face of the region that it has slid onto, unless it begins with a `release`.
    """
    layout, every = objective.layout, np.ones(len(starts), dtype=bool)

    def of_the_score(scored: Scored, wanted: BoolArray) -> ChordGradients:
        found, t = scored.gradients(wanted), scored.chords.t
        return found._replace(t=found.t + objective.centring * (1 - 2 * t) / (t * (1 - t)))

    starts = off_the_limit(objective, starts)
    first = gradients(starts)
    leaders.offer(starts, first.score)
    value, at_chords = first.score, of_the_score(first, every)
    if release:
        starts = released(layout, first, at_chords)
        first = first._replace(to_numbers=layout.chords(starts)[1])
    length = np.minimum(first.length, first.chords.radius)
    slope = first.to_numbers(at_chords)[:, layout.anchor] * layout.reach(length)
    travel = np.minimum(np.maximum(travel_for(slope, length), length), layout.region.diameter)
    # The ascent's coordinates are 0 at its start, and change the score by about 1 for each unit.
    units = np.ones(starts.numbers.shape)
    units[:, layout.anchor], units[:, layout.step] = layout.reach(travel), layout.reach(length)
    units[:, layout.logit] = _LOGIT_UNIT

    def function(rows: IntArray, x: Array) -> tuple[Array, Callable[[BoolArray], Array]]:
        trials = starts[rows]
        trials.numbers += x * units[rows]
        scored = gradients(trials, travel=travel[rows])
        leaders.offer(trials, scored.score)

        def gradient(wanted: BoolArray) -> Array:
            return (scored.to_numbers(of_the_score(scored, wanted)) * units[rows])[wanted]

        return scored.score, gradient

    origin, gradient = np.zeros(units.shape), first.to_numbers(at_chords) * units
    ascent = Ascent(function, (origin, value, gradient), _MEMORY, _TRIALS, _LONGEST_STEP)
    checked = np.zeros(len(starts), dtype=np.intp)  # the iteration at which `value` was taken
    while used() < 1:
        rows = ascent.rows
        going = (ascent.value > -np.inf) & ~ascent.stuck & (ascent.slope > tolerance / _FLAT)
        due = going & (ascent.iterations >= checked[rows] + PATIENCE)
        if due.any():
            behind = leaders.score[starts.task[rows[due]]] - ascent.value[due]
            needed = np.maximum(tolerance, behind / CATCHING_UP)
            going[due] = ascent.value[due] - value[rows[due]] > needed
            value[rows[due]], checked[rows[due]] = ascent.value[due], ascent.iterations[due]
        if not going.any():
            break
        if not going.all():
            ascent.keep(going)
        ascent.step()
