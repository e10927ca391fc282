"""Branch and bound: an upper bound on a function's supremum, which is valid after every step."""

from abc import ABC, abstractmethod

import numpy as np

from ..._arrays import Array, IntArray

_WORK_PER_STEP = 30_000_000  # the search for the highest boxes, and each call, are then cheap
_FINEST = 2.0**-60  # of the first box's side
_MOST_SIDES = 64  # with more, halving one side gains nothing
_MOST_TRIED, _STEPS_PER_TRY = 128, 3  # how many centres are evaluated, and how often
_FEW = 1000  # so few boxes get fresh blame at every step: a bad cut now multiplies all later work
_DIVE = 6  # the most halvings in one step
_DIVERS = 4  # the boxes that follow an infinite bound to where it arises
_BLAME_LEFT = 0.4  # by a halving: the overestimate falls with the width, or with its square
_DECISIVE = 0.1  # the share of a box's excess that some side must explain
_WIDTH_COUNTS = 0.15  # beside the blame, which misses what only two halvings together would gain


class Objective(ABC):
    """A function on the feasible points of the box from `lo` to `hi`."""

    lo: Array
    hi: Array
    cost: int
    overhead: int
    """The work for each box and for each call, in units of about ten nanoseconds."""

    @abstractmethod
    def bounds(self, lo: Array, hi: Array) -> Array:
        """For each row's box an upper bound, never NaN; -inf only if no point is feasible."""

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        """Bounds on parts of the boxes, outside which the function is at most `enough`."""
        return self.bounds(lo, hi), lo, hi

    def typical(self, lo: Array, hi: Array) -> Array:
        """The point of each box to which its sides shrink, when their blame is assigned."""
        return lo / 2 + hi / 2

    def looseness(self, lo: Array, hi: Array, goal: float) -> Array:
        """How much of its bound each box owes to its width, but for a constant in each group.

        A group, along the second axis, holds parts of one box, then itself, then a point of it.
        """
        bounds = self.bounds(lo.reshape(-1, lo.shape[-1]), hi.reshape(-1, hi.shape[-1]))
        return np.maximum(bounds, 0).reshape(lo.shape[:-1])


class Boxes:
    """The open boxes, and those that are closed with a bound up to `_closed`, cover the first.

    `upper` is proved. `seen` is the largest bound on a single point, `best`: no splitting will go
    below it. A box is halved along the side that bears most blame, which is the looseness that it
    would lose if that side shrank to a point.
    """

    def __init__(self, objective: Objective, memory: int) -> None:
        self._objective, self._sides = objective, objective.hi - objective.lo
        sides = len(self._sides)
        self.upper, self.seen, self.best = np.inf, 0.0, objective.lo
        self.work = self.count = self._steps = 0
        self._closed = 0.0
        self._per_step = max(1, _WORK_PER_STEP // (3 * objective.cost))
        self._free_boxes = objective.overhead // (4 * objective.cost)
        layout = [(name, np.float64, (sides,)) for name in ("lo", "hi")]
        counts = [("depth", np.int32), ("due", np.int32)]  # the depth at which to assign blame anew
        self._boxes = np.zeros(1, [*layout, ("blame", np.float32, (sides,)), *counts])
        self._boxes["lo"], self._boxes["hi"] = objective.lo, objective.hi
        self._bounds = np.full(1, np.inf)  # -inf marks a free place
        self._capacity = max(memory // (self._boxes.itemsize + 8), 4)
        self._per_step = min(self._per_step, self._capacity // 4)

    def is_open(self, goal: float) -> bool:
        return self.upper > max(goal, self._closed)

    def step(self, goal: float) -> None:
        """Halve the boxes with the highest bounds, and close those that are down to `goal`."""
        goal, self._steps = max(goal, self._closed), self._steps + 1
        if self._steps == 1:
            self._bounds = self._evaluated(self._boxes["lo"], self._boxes["hi"])
            self.upper = max(float(self._bounds[0]), 0.0)
            if len(self._sides) > _MOST_SIDES:
                self._closed = self.upper
            elif self.upper > goal:
                self._try_centres(self._boxes)
            return
        chosen = self._highest(goal)
        parents, inherited = self._boxes[chosen], self._bounds[chosen]
        self._assign_blame(parents, inherited, goal)
        self._bounds[chosen] = -np.inf
        halves = parents
        # A few boxes cost less than the call itself, so they are halved several times over.
        for _ in range(_DIVE if self.upper == np.inf or len(self._sides) == 1 else 2):
            halves, whole = self._halved(halves)
            self._close(inherited[whole])
            inherited = np.tile(inherited[~whole], 2)
            if not 0 < 2 * len(halves) <= min(self._free_boxes, self._per_step):
                break
        self._charge(len(halves))
        bounds, lo, hi = self._objective.narrowed(halves["lo"], halves["hi"], goal)
        if np.any(lo > halves["lo"]) or np.any(hi < halves["hi"]):
            self._close(np.array(goal))
        bounds, halves["lo"], halves["hi"] = np.minimum(bounds, inherited), lo, hi
        if self._steps % _STEPS_PER_TRY == 2:
            self._try_centres(halves[np.argsort(-bounds)[:_MOST_TRIED]])
        self._close(bounds[bounds <= goal])
        self._keep(halves[bounds > goal], bounds[bounds > goal])
        self.upper = max(self._closed, float(self._bounds.max()))

    def _charge(self, boxes: int) -> None:
        self.count += boxes
        self.work += boxes * self._objective.cost + self._objective.overhead

    def _evaluated(self, lo: Array, hi: Array) -> Array:
        self._charge(len(lo))
        return self._objective.bounds(lo, hi)

    def _close(self, bounds: Array) -> None:
        self._closed = float(bounds.max(initial=self._closed))

    def _highest(self, goal: float) -> IntArray:
        """Of infinite bounds the deepest come first, so that a jump is soon found to be one."""
        rows, count = np.flatnonzero(self._bounds > goal), self._per_step
        keys = self._bounds[rows]
        if self.upper == np.inf:
            rows = rows[keys == np.inf]
            keys = self._boxes["depth"][rows]
            count = min(count, _DIVERS) if self._steps % 8 else count
        return rows if len(rows) <= count else rows[np.argpartition(-keys, count)[:count]]

    def _assign_blame(self, boxes: np.ndarray, bounds: Array, goal: float) -> None:
        """Where no side explains much of the excess over `goal`, none is blamed: widths decide."""
        sides = len(self._sides)
        few = np.count_nonzero(self._bounds > goal) <= _FEW
        due = np.flatnonzero(few | (boxes["depth"] >= boxes["due"]))
        if sides == 1 or not due.size:
            return
        lo, hi = boxes["lo"][due, None], boxes["hi"][due, None]
        point = self._objective.typical(lo, hi)
        shrunk = np.eye(sides + 2, sides, dtype=bool)
        shrunk[-1] = True
        lo, hi = (np.where(shrunk, point, end) for end in (lo, hi))
        self._charge(len(due) * len(shrunk))
        looseness = self._objective.looseness(lo, hi, goal)
        others, own = looseness[:, :-2], looseness[:, -2:-1]
        blame = np.where(own < np.inf, np.fmax(own - others, 0), others < np.inf)
        excess = np.where(own < np.inf, np.minimum(bounds[due, None] - goal, own), 1)
        most = blame.max(axis=1, keepdims=True)
        blame = np.where(most >= _DECISIVE * excess, blame / most, 0)
        boxes["blame"][due], boxes["due"][due] = np.nan_to_num(blame), boxes["depth"][due] + sides

    def _halved(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The halves, and which boxes are too narrow to have any."""
        widths = np.nan_to_num((boxes["hi"] - boxes["lo"]) / self._sides)
        scores = boxes["blame"] + _WIDTH_COUNTS * widths / widths.max(axis=1, keepdims=True)
        rows, side = np.arange(len(boxes)), np.argmax(np.where(widths > 0, scores, -1), axis=1)
        lo, hi = boxes["lo"][rows, side], boxes["hi"][rows, side]
        middle = lo / 2 + hi / 2
        whole = ~((lo < middle) & (middle < hi) & (widths[rows, side] > _FINEST))
        boxes["blame"][rows, side] *= _BLAME_LEFT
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
        free = np.flatnonzero(self._bounds == -np.inf)
        if len(free) < len(boxes):
            size = len(self._bounds)
            added = min(size + len(boxes), self._capacity - size)
            self._boxes = np.concatenate([self._boxes, np.zeros(added, self._boxes.dtype)])
            self._bounds = np.concatenate([self._bounds, np.full(added, -np.inf)])
            if len(free) + added < len(boxes):  # memory is full: the lower half is closed as it is
                lower = np.argpartition(self._bounds, self._capacity // 2)[: self._capacity // 2]
                self._close(self._bounds[lower])
                self._bounds[lower] = -np.inf
            free = np.flatnonzero(self._bounds == -np.inf)
        self._boxes[free[: len(boxes)]], self._bounds[free[: len(boxes)]] = boxes, bounds
