"""Local refinement on a hull: sequential quadratic programming in the weights of both ends.

At a maximum most weights are 0, and the chord is often just as long as its radius. An ascent
without constraints meets a kink at each of these, and crawls. `_hull_model` finds steps that keep
to both. They vary only a *working set* of data points: those in use, and a few that promise most.
Between spells of steps all are *priced*, which means that their gradients are taken. Where more are
in use than a working set holds, those that are farthest from their best weights go first.
"""

from collections.abc import Callable
from itertools import compress

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ._ascent import CATCHING_UP, PATIENCE
from ._candidates import Candidates
from ._gradients import Gradients
from ._hull_model import Linearisation, QuadraticModel, candidates_at, linearisations
from ._objective import Leaders, Objective

_PRICINGS = 32  # what is left must pay for so many, or else only some data points are priced
_SHORTENINGS = 0.3 ** np.arange(5)  # of a step, in turn
_FLAT = 10  # a spell ends when a step promises so many times less than the tolerance


def ascend_on_hull(
    objective: Objective,
    gradients: Gradients,
    starts: Candidates,
    leaders: Leaders,
    used: Callable[[], float],
    tolerance: float,
    thorough: bool,
) -> None:
    """Offer `leaders` what the starts reach, until their portion of the budget is `used`.

    An ascent ends once a spell gains less than `tolerance`, or too little to catch up. Where
    the slots cannot hold all the data, a `thorough` one first prices every point in turn.
    """
    layout, now = objective.layout, starts.repeat(1)
    value, models = np.empty(len(now)), [QuadraticModel(layout) for _ in now.task]

    def linearise(at: Candidates, rows: IntArray, priced: int) -> tuple[list[Linearisation], Array]:
        slots: BoolArray = np.array([models[row].working for row in rows])
        slots |= gradients.some_slots(len(rows), priced) | _in_use(objective, at)
        travel = np.array([models[row].travel for row in rows])
        scored = gradients(at, travel=travel, slots=slots, with_stretch=True)
        return linearisations(scored, objective.centring), scored.score

    data, going = layout.region._label_choices, np.arange(len(now))
    passed, passed_at_last_gain = np.zeros((2, len(now)), dtype=np.intp)  # data points, by labels
    while going.size and used() < 1:
        if data:  # idle slots go to the next data points
            idle = ~np.array([models[row].working for row in going])
            idle &= ~_in_use(objective, now[going])
            turn = passed[going, None] + idle.cumsum(axis=1) - 1
            others = layout.region._outermost_first[turn % data]
            now.labels[going] = np.where(idle, others, now.labels[going])
            # Where no slot is idle, no other point can ever be tried.
            passed[going] += np.where(idle.any(axis=1), idle.sum(axis=1), data)
        affordable = max(objective.left // (_PRICINGS * len(going)), 1)
        points, before = linearise(now[going], going, affordable)
        leaders.offer(now[going], before)
        finite = before > -np.inf
        for row, point in compress(zip(going, points, strict=True), finite):
            models[row].choose_working_set(point, now.labels[row])
        going, before = going[finite], before[finite]
        value[going], rows = before, going

        for _ in range(PATIENCE):
            rows = rows[[models[row].plan_step() > tolerance / _FLAT for row in rows]]
            if not rows.size:
                break
            trials, score = _line_search(
                objective, now[rows], value[rows], [models[r] for r in rows]
            )
            leaders.offer(trials, score)
            if used() >= 1:
                return
            higher = score > value[rows]
            # A step that failed has crossed a kink, which the model learns of too.
            for row, point, moved in zip(rows, linearise(trials, rows, 0)[0], higher, strict=True):
                models[row].learn(point, moved)
            now[rows[higher]], value[rows[higher]] = trials[higher], score[higher]

        behind = leaders.score[now.task[going]] - value[going]
        gained = value[going] - before > np.maximum(tolerance, behind / CATCHING_UP)
        passed_at_last_gain[going[gained]] = passed[going[gained]]
        going = going[gained | (passed - passed_at_last_gain < thorough * data)[going]]


def _in_use(objective: Objective, candidates: Candidates) -> BoolArray:
    chords = objective.layout.chords(candidates)[0]
    return chords.start + chords.end > 0


def _line_search(
    objective: Objective, now: Candidates, value: Array, models: list[QuadraticModel]
) -> tuple[Candidates, Array]:
    """For each row, the first trial that is above its `value`, or else the shortest."""
    trials, score = now.repeat(1), np.full(len(now), -np.inf)
    for size in _SHORTENINGS:
        if (rows := np.flatnonzero(score <= value)).size:
            variables = np.array([models[row].after(size) for row in rows])
            trials[rows] = candidates_at(objective.layout, variables, now[rows])
            score[rows] = objective(trials[rows])
    return trials, score
