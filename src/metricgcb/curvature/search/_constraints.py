"""Moves the start of an ascent off the kinks that constraints put in the score.

Any numbers stand for a feasible geodesic, so the score is flat beyond each constraint and has a
kink on it. A quasi-Newton ascent stalls on such a kink, and cannot come back from the flat side.
These functions are its active-set strategy.
"""

import numpy as np

from ._candidates import CandidateLayout, Candidates, ChordGradients
from ._gradients import Scored
from ._objective import Objective

_PRESSURE = 0.2  # of its length: how far a chord is made to stick out of the region
_RELEASE = 1e-6  # of the shorter side of a geodesic, which is too little to change its gradient
_AT_THE_LIMIT, _EXTENSION = 1e-2, 1.2  # in radii: how near a length is to the limit; how far past


def off_the_limit(objective: Objective, starts: Candidates) -> Candidates:
    """The score has a kink where a chord is as long as its radius. Start on the better side."""
    layout, starts = objective.layout, starts.repeat(1)
    length = layout.whole(layout.chords(starts)[0]).length
    (rows,) = np.nonzero(np.abs(length / layout.radii[starts.task] - 1) < _AT_THE_LIMIT)
    if rows.size:
        tight = layout.tighten(starts[rows])[0]
        longer, shorter = layout.extended(tight, _EXTENSION), tight.repeat(1)
        shorter.numbers[:, layout.step] *= 1 - _AT_THE_LIMIT
        score = objective(Candidates.join([longer, shorter])).reshape(2, -1)
        longer[score[1] > score[0]] = shorter[score[1] > score[0]]
        starts[rows] = longer
    return starts


def released(layout: CandidateLayout, scored: Scored, at: ChordGradients) -> Candidates:
    """After a tiny projected gradient step, which frees what the boundary does not hold back."""
    chords, length = scored.chords, np.minimum(scored.length, scored.chords.radius)
    units = layout.reach(length * np.minimum(chords.t, 1 - chords.t))
    pushes = np.array(at[:2]) * units
    pushes /= np.maximum(np.abs(pushes).max(axis=(0, 2)), 1e-300)[:, None]
    wanted = np.array(chords[:2]) + _RELEASE * units * pushes
    ends = np.array([layout.region._clip(end) for end in wanted])
    moved = layout.from_ends(ends[0], ends[1], chords.t, chords.labels, chords.task)
    moved.numbers[:, layout.shift] = chords.place - chords.t
    moved.numbers[:, layout.direction] = chords.direction
    # Where the boundary does hold, the score has a kink. So the chord is made to stick out there,
    # if it then slides back to the same place.
    blocked = np.where(np.abs(wanted - ends) > _RELEASE**2 * units, wanted - ends, 0).sum(axis=0)
    pressed = moved.repeat(1)
    size = np.abs(blocked / (layout.reach(length) + 1e-300)).max(axis=1, keepdims=True) + 1e-300
    pressed.numbers[:, layout.anchor] += _PRESSURE * blocked / size
    same = (np.abs(np.array(layout.chords(pressed)[0][:2]) - ends) <= _RELEASE * units).all((0, 2))
    moved[same] = pressed[same]
    return moved
