"""Branch and bound: an upper bound on a function's supremum, which is valid after every step.

The boxes X cover the region, so sup f <= max of the enclosures F(X). Each step halves the boxes
with the highest F(X). See Hansen and Walster, "Global Optimization Using Interval Analysis" (2004).
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._arrays import Array, IntArray
from ...intervals import AffineForms, Program, greatest

_WORK_PER_STEP = 30_000_000  # the search for the highest boxes, and each call, are then cheap
_FINEST = 2.0**-60  # of the first box's side
MOST_SIDES = 64  # with more, halving one side gains nothing
_MOST_TRIED, _STEPS_PER_TRY = 128, 3  # how many centres are evaluated, and how often
_MOST_SCORED = 32  # of the boxes of one step; more would hardly change their mean
_MOST_HALVINGS = 6  # in one step
_FOLLOWED = 4  # the boxes that follow an infinite bound to where it arises
# These gave the fewest boxes over smooth, kinked and lopsided maps in two and three dimensions.
_LEAST_SCORE = 0.03  # for what only several halvings together would gain
_WIDTH_POWER = 0.75  # how much a side's width counts beside its score, which is noisy
_LEAST_WEIGHT = 0.2  # of a width, so that the one side that scores is halved however thin it is

Scores = tuple[Array, float]  # that of each side for a unit of its width, and the most of any


class Memory:
    """The bytes that are left for the open boxes of several searches."""

    def __init__(self, size: int) -> None:
        self.left = size


class Objective(ABC):
    """A function on the feasible points of the box from `lo` to `hi`."""

    lo: Array
    hi: Array
    scales: Array | float = 1.0
    """A side whose scale is larger is halved later, by that factor in its width."""

    cost: int
    overhead: int
    """The work for each box and for each call, in units of about ten nanoseconds."""

    @abstractmethod
    def bounds(self, lo: Array, hi: Array) -> Array:
        """For each row's box an upper bound, never NaN; -inf only if no point is feasible."""

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        """Bounds on parts of the boxes, outside which the function is at most `enough`."""
        return self.bounds(lo, hi), lo, hi

    def overestimate(self, lo: Array, hi: Array) -> Array:
        """How much of its bound each box owes to its width.

        A group, along the second axis, holds parts of one box, then itself, then a point of it.
        """
        bounds = self.bounds(lo.reshape(-1, lo.shape[-1]), hi.reshape(-1, hi.shape[-1]))
        bounds = np.maximum(bounds, 0).reshape(lo.shape[:-1])
        return np.where(bounds < np.inf, np.maximum(bounds - bounds[:, -1:], 0), np.inf)


class Constrained(Objective):
    """A program's first output, where none of its `_constraints` are above 0."""

    _constraints = slice(1, None)

    @abstractmethod
    def _outputs(self, lo: Array, hi: Array) -> AffineForms:
        """On each row's box, and affine in all its sides."""

    def _ceiling(self, outputs: AffineForms) -> tuple[Array, Array]:
        """A bound that pays no heed to the constraints, and the part of it that is not affine."""
        return outputs.hi[0], outputs.error[0]

    def bounds(self, lo: Array, hi: Array) -> Array:
        return self.narrowed(lo, hi, -np.inf)[0]

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        outputs = self._outputs(lo, hi)
        number, constraints = outputs.rows(slice(1)), outputs.rows(self._constraints)
        bound, lo, hi = greatest(number, constraints, lo.T, hi.T, enough)
        return np.fmin(bound, self._ceiling(outputs)[0]), lo.T, hi.T

    def overestimate(self, lo: Array, hi: Array) -> Array:
        starts, stops = (end.reshape(-1, end.shape[-1]) for end in (lo, hi))
        return self._ceiling(self._outputs(starts, stops))[1].reshape(lo.shape[:-1])


class Formula(Constrained):
    """One `number`, where no `constraints` are above 0, for `inputs` between `lo` and `hi`."""

    def __init__(self, number: Any, constraints: Any, inputs: Any, lo: Array, hi: Array) -> None:
        self.lo, self.hi = lo, hi
        outputs = number.listed + constraints.listed
        self._program = Program(inputs.graph, inputs.listed, outputs, inputs.size)
        self.cost, self.overhead = self._program.cost, self._program.overhead

    def _outputs(self, lo: Array, hi: Array) -> AffineForms:
        return self._program(lo.T, hi.T)


class Boxes:
    """The open boxes, and those that are closed with a bound up to `_closed`, cover the first.

    `upper` is proved. `seen` is the largest bound on a single point, `best`: no splitting will go
    below it. A box is halved along the side with the highest branching score, which is the
    overestimate that it would lose if that side shrank to a point. Scores are pooled over the boxes
    of a step: each box's own are so noisy that they lead to three times as many.
    """

    def __init__(self, objective: Objective, memory: Memory) -> None:
        self.objective, self._sides = objective, objective.hi - objective.lo
        self._memory = memory
        sides = len(self._sides)
        self.upper, self.seen, self.best = np.inf, 0.0, objective.lo
        self.work = self.count = self._steps = 0
        self._closed = 0.0
        self._per_step = max(1, _WORK_PER_STEP // (3 * objective.cost))
        self._free_boxes = objective.overhead // (4 * objective.cost)
        layout = [(name, np.float64, (sides,)) for name in ("lo", "hi")]
        self._boxes = np.zeros(1, [*layout, ("depth", np.int32)])
        self._boxes["lo"], self._boxes["hi"] = objective.lo, objective.hi
        self._bounds = np.full(1, np.inf)  # -inf marks a free place

    def is_open(self, goal: float) -> bool:
        return self.upper > max(goal, self._closed)

    def step(self, goal: float) -> None:
        """Halve the boxes with the highest bounds, and close those that are down to `goal`."""
        goal, self._steps = max(goal, self._closed), self._steps + 1
        if self._steps == 1:
            self._bounds = self._evaluated(self._boxes["lo"], self._boxes["hi"])
            self.upper = max(float(self._bounds[0]), 0.0)
            if len(self._sides) > MOST_SIDES:
                self._closed = self.upper
            elif self.upper > goal:
                self._try_centres(self._boxes)
            return
        chosen = self._highest(goal)
        parents, inherited = self._boxes[chosen], self._bounds[chosen]
        scores = self._scores(parents)
        self._bounds[chosen] = -np.inf
        halves = parents
        # A few boxes cost less than the call itself, so they are halved several times over.
        for _ in range(_MOST_HALVINGS if self.upper == np.inf or len(self._sides) == 1 else 2):
            halves, whole = self._halved(halves, scores)
            self._close(inherited[whole])
            inherited = np.tile(inherited[~whole], 2)
            if not 0 < 2 * len(halves) <= min(self._free_boxes, self._per_step):
                break
        self._charge(len(halves))
        bounds, lo, hi = self.objective.narrowed(halves["lo"], halves["hi"], goal)
        if np.any(lo > halves["lo"]) or np.any(hi < halves["hi"]):
            self._close(np.array(goal))
        bounds, halves["lo"], halves["hi"] = np.minimum(bounds, inherited), lo, hi
        if self._steps % _STEPS_PER_TRY == 2:
            self._try_centres(halves[np.argsort(-bounds)[:_MOST_TRIED]])
        self._close(bounds[bounds <= goal])
        self._keep(halves[bounds > goal], bounds[bounds > goal])
        self.upper = max(self._closed, float(self._bounds.max()))
        if self.upper == self._closed:
            self._memory.left += self._boxes[1:].nbytes + self._bounds[1:].nbytes
            self._boxes, self._bounds = self._boxes[:1].copy(), np.full(1, -np.inf)

    def _charge(self, boxes: int) -> None:
        self.count += boxes
        self.work += boxes * self.objective.cost + self.objective.overhead

    def _evaluated(self, lo: Array, hi: Array) -> Array:
        self._charge(len(lo))
        return self.objective.bounds(lo, hi)

    def _close(self, bounds: Array) -> None:
        self._closed = float(bounds.max(initial=self._closed))

    def _highest(self, goal: float) -> IntArray:
        """Of infinite bounds the deepest come first, so that a jump is soon found to be one."""
        rows, count = np.flatnonzero(self._bounds > goal), self._per_step
        keys = self._bounds[rows]
        if self.upper == np.inf:
            rows = rows[keys == np.inf]
            keys = self._boxes["depth"][rows]
            count = min(count, _FOLLOWED) if self._steps % 8 else count
        return rows if len(rows) <= count else rows[np.argpartition(-keys, count)[:count]]

    def _scores(self, boxes: np.ndarray) -> Scores:
        sides = len(self._sides)
        if sides == 1:
            return np.ones(1), 1.0
        boxes = boxes[:: -(-len(boxes) // _MOST_SCORED)]
        lo, hi = boxes["lo"][:, None], boxes["hi"][:, None]
        shrunk = np.eye(sides + 2, sides, dtype=bool)
        shrunk[-1] = True
        lo, hi = (np.where(shrunk, lo / 2 + hi / 2, end) for end in (lo, hi))
        self._charge(len(boxes) * len(shrunk))
        overestimate = self.objective.overestimate(lo, hi)
        others, own = overestimate[:, :-2], overestimate[:, -2:-1]
        scores = np.where(own < np.inf, np.fmax(1 - others / own, 0), others < np.inf).mean(axis=0)
        return np.nan_to_num(
            scores / np.median(self._widths(boxes), axis=0), posinf=0
        ), scores.max()

    def _widths(self, boxes: np.ndarray) -> Array:
        return np.nan_to_num((boxes["hi"] - boxes["lo"]) / self._sides)

    def _halved(self, boxes: np.ndarray, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        """The halves, and which boxes are too narrow to have any."""
        widths = self._widths(boxes)
        shares = scores[0] * widths
        shares = np.nan_to_num(scores[1] * shares / shares.max(axis=1, keepdims=True))
        weights = (widths / self.objective.scales) ** _WIDTH_POWER
        weights = weights / weights.max(axis=1, keepdims=True) + _LEAST_WEIGHT
        priorities = (shares + _LEAST_SCORE) * weights
        rows, side = np.arange(len(boxes)), np.argmax(np.where(widths > 0, priorities, -1), axis=1)
        lo, hi = boxes["lo"][rows, side], boxes["hi"][rows, side]
        middle = lo / 2 + hi / 2
        whole = ~((lo < middle) & (middle < hi) & (widths[rows, side] > _FINEST))
        boxes["depth"] += 1
        left, right = boxes.copy(), boxes.copy()
        left["hi"][rows, side] = right["lo"][rows, side] = middle
        return np.concatenate([left[~whole], right[~whole]]), whole

    def _try_centres(self, boxes: np.ndarray) -> None:
        centres = boxes["lo"] / 2 + boxes["hi"] / 2
        values = self._evaluated(centres, centres)
        if values.max(initial=0) > self.seen:
            self.seen, self.best = float(values.max()), centres[np.argmax(values)]

    def _keep(self, boxes: np.ndarray, bounds: Array) -> None:
        size, each = len(self._bounds), self._boxes.itemsize + self._bounds.itemsize
        if np.count_nonzero(self._bounds == -np.inf) < len(boxes):
            added = min(size // 2 + len(boxes), self._memory.left // each)
            self._memory.left -= added * each
            self._boxes = np.concatenate([self._boxes, np.zeros(added, self._boxes.dtype)])
            self._bounds = np.concatenate([self._bounds, np.full(added, -np.inf)])
        if np.count_nonzero(self._bounds == -np.inf) < len(boxes):
            # Memory is full: all but the highest are closed as they are, which frees half of it.
            ranked = np.sort(np.concatenate([self._bounds, bounds]))
            self._close(ranked[-(len(self._bounds) // 2) - 1])
            self._bounds[self._bounds <= self._closed] = -np.inf
            boxes, bounds = boxes[bounds > self._closed], bounds[bounds > self._closed]
        free = np.flatnonzero(self._bounds == -np.inf)[: len(boxes)]
        self._boxes[free], self._bounds[free] = boxes, bounds
