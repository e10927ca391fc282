"""Which branch and bound to advance next, and what all of them together have proved.

With S and M the bounds on the first two derivatives, and U[i] that at the radius r[i],

    κ(r) <= min(2 S r, M r² / 2, U[i] max(1, r / r[i])²).

The first two terms are the *laws*. The last is the growth law of Doikov and Nesterov, "Universal
Reduced-Operator Method and High-Order Global Curvature Bounds".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, BoolArray
from ..._deadline import check_time
from ...intervals import TooLarge, grown
from ...intervals.networks import Bounds, Layer, ordered
from ._boxes import MOST_SIDES, Boxes, Memory
from ._constants import HIGHEST_AFFINE, objectives
from ._divisors import keep_clear_of_zero
from ._geodesics import HIGHEST_DIMENSION, GeodesicProgram, WithinRadius
from ._obligations import unproved_obligation
from ._traced import TracedMap
from .geometry._flat import FlatDomain

MEMORY = 2**27  # in bytes, for the open boxes of all radii together; twice that while they move
# Work counts for this much more, so the task gets that much less of the time.
_SIDE_TASK_PENALTY = 10
_RIVAL_PENALTY = 4  # for the higher bound at a radius; and by as much again if it is far higher
_MOST_MODEL_TERMS = 30_000  # of all its sums; with more, boxes are too slow to gain on its layers
_PLACEMENTS = True, False  # whether boxes of geodesics are centred; see `GeodesicProgram`
_WORK_ON_LAWS = 200_000_000  # once the given radii need none: a second or two


def envelope(
    r: Array, radii: Array, upper: Array, linear: float, quadratic: float, diameter: float
) -> Array:
    """The least bound at each of `r`: κ(r) does not fall as r grows, nor does κ(r) / r² rise."""
    r = np.minimum(r, diameter)
    with np.errstate(all="ignore"):
        ratio = np.maximum(r[..., None] / np.minimum(radii, diameter), 1)
        carried = np.where(ratio > 1, grown(upper * ratio * ratio, 4), upper)
        laws = np.fmin(grown(linear * r), grown(quadratic * r * r, 2))
    vanishes = (r == 0) | (linear == 0) | (quadratic == 0)
    return np.where(vanishes, 0.0, np.fmin(laws, carried.min(axis=-1)))


@dataclass
class _Task:
    """Its boxes bound κ at `radius`; or, with none, the derivative of this `order`."""

    boxes: Boxes
    order: int = 0
    radius: float = 0.0


class Proof:
    """Work is shared by counts, not by the clock, so a seed gives one result unless time ends."""

    def __init__(self, traced: TracedMap, radii: Array, rtol: float) -> None:
        self._traced, self._rtol, self._accuracy = traced, rtol, max(rtol / 16, 1e-12)
        self.diameter, self.precision = traced.domain.diameter, traced.precision
        self._radii = np.minimum(radii, self.diameter)
        self._memory = Memory(MEMORY)
        self._tasks: list[_Task] = []
        self._network: Bounds | None = None
        self._has_formula = False  # one that is known to be the user's function
        self._notes: list[str] = []

    @property
    def follows_geodesics(self) -> bool:
        domain = self._traced.domain
        return self._has_formula and domain.has_geodesics and len(domain.lo) <= HIGHEST_DIMENSION

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *sorted(self._network.notes if self._network else ())]

    @contextmanager
    def _unless_too_large(self, what: str) -> Iterator[None]:
        try:
            yield
        except TooLarge:
            if (note := f"The formula is too large for {what}.") not in self._notes:
                self._notes.append(note)

    @property
    def nboxes(self) -> int:
        return sum(task.boxes.count for task in self._tasks)

    def _scaled(self, order: int, value: float) -> float:
        """The bound on κ(r) / r^order that a value of an objective gives."""
        factor = (1, 2, 0.5)[order] * self._traced.domain.stretch**order * self._traced.stretch
        return float(grown(factor * value, 6)) if value else 0.0

    def _derivative(self, order: int) -> float:
        bounds = [task.boxes.upper for task in self._tasks if task.order == order]
        if self._network is not None:
            value = (self._network.slope, self._network.curvature)[order - 1]
            widening = self._traced.domain.norm.under_euclidean**order
            bounds.append(
                float(grown(value * widening * self._traced.codomain.norm.over_euclidean, 4))
            )
        return min(bounds, default=np.inf)

    @property
    def _unbounded(self) -> bool:
        return min(self._derivative(1), self._derivative(2)) == np.inf

    def law(self, order: int) -> float:
        return self._scaled(order, self._derivative(order))

    def upper(self) -> Array:
        own = np.full(len(self._radii), np.inf)
        for task in self._tasks:
            if not task.order:
                at = self._radii == task.radius
                own[at] = np.minimum(own[at], self._scaled(0, task.boxes.upper))
        return envelope(self._radii, self._radii, own, self.law(1), self.law(2), self.diameter)

    def prepare(self) -> None:
        """The first bounds, the quickest first. Each is kept if time ends during the next."""
        traced = self._traced
        if traced.model is not None and not self._export():
            return
        if reason := unproved_obligation(traced, MEMORY):
            self._notes.append(f"The formula proves nothing, because in the region {reason}.")
            return
        self._has_formula = True
        few = len(traced.domain.lo) <= HIGHEST_AFFINE
        if few:
            self.begin(0)
        if self._network is None and self._is_flat:
            self._take_network(traced.network())
        if not few:
            self.begin(0)

    @property
    def _is_flat(self) -> bool:
        return self._traced.domain.flat and self._traced.codomain.flat

    def _export(self) -> bool:
        """Bound a model on whole tensors if it can be. Whether it has a scalar formula too."""
        traced, refusal = self._traced, None
        if self._is_flat:
            try:
                output = traced.network()
            except NotImplementedError as error:
                refusal = error
            else:
                self._take_network(output)
                if len(traced.domain.lo) > MOST_SIDES:
                    return False
                if sum(A.terms for x in ordered(output) for A in x.operators) > _MOST_MODEL_TERMS:
                    self._notes.append("The model is too large for a branch and bound.")
                    return False
        try:
            traced.record()
        except TooLarge as error:
            if self._network is None:
                raise refusal or error from None
            self._notes.append("The model is too large for a branch and bound.")
            return False
        return True

    def _take_network(self, output: Layer) -> None:
        assert isinstance(self._traced.domain, FlatDomain)
        self._network = Bounds(output, self._traced.domain.inputs())
        self._network.by_norms()
        self._network.by_matrices()

    def improve(self) -> None:
        """The slower ways to bound both derivatives on the whole region."""
        if self._has_formula:
            self.rule_out_poles()
            self.begin(1)

    def begin(self, which: int) -> None:
        """Bound both derivatives on the whole region: in the quickest way (0), or the next (1)."""
        for order in (1, 2) if which == 0 else (2, 1):
            for kind in objectives(self._traced, order)[which : which + 1]:
                with self._unless_too_large("boxes of points"):
                    boxes = Boxes(kind(self._traced, order, self._accuracy), self._memory)
                    boxes.step(0.0)
                    self._tasks.append(_Task(boxes, order))

    def rule_out_poles(self) -> None:
        """With many sides, splitting on the derivatives themselves would not end in time."""
        if self._unbounded and HIGHEST_DIMENSION < len(self._traced.domain.lo) <= HIGHEST_AFFINE:
            with self._unless_too_large("bounds on its divisors"):
                if not self._traced.directions.size and keep_clear_of_zero(self._traced, MEMORY):
                    self._tasks.clear()
                    self.begin(0)

    def _follow_geodesics(self, radii: list[float]) -> None:
        """Which way of placing the boxes is the faster cannot be told beforehand, so both run."""
        for centred in _PLACEMENTS:
            with self._unless_too_large("boxes of geodesics"):
                formulas = GeodesicProgram(self._traced, self._accuracy, centred)
                for radius in radii:
                    boxes = Boxes(WithinRadius(formulas, radius), self._memory)
                    self._tasks.append(_Task(boxes, radius=radius))

    def refine(
        self,
        goals: Array,
        report: Callable[[], None],
        offer: Callable[[Array, Array, float], Array],
    ) -> None:
        """Work until the upper bounds are down to `goals`, or can fall no further.

        A geodesic that beats the search goes to ``offer(x, y, t)``, which returns new goals.
        """
        offered: dict[float, float] = {}
        waiting = self.follows_geodesics
        while True:
            check_time()
            report()
            upper = self.upper()
            unmet = upper > goals
            if waiting and unmet.any():
                waiting = False
                self._follow_geodesics(np.unique(self._radii[unmet]).tolist())
            useful = [(task, self._goal(task, upper, goals, unmet)) for task in self._tasks]
            useful = [(task, goal) for task, goal in useful if task.boxes.is_open(goal)]
            if not useful:
                return
            task, goal = min(useful, key=lambda pair: self._spent(pair[0], goals, unmet))
            task.boxes.step(goal)
            if isinstance(objective := task.boxes.objective, WithinRadius):
                seen = self._scaled(0, task.boxes.seen) * (1 + self._rtol / 2)
                known = goals[self._radii == task.radius].min()
                if max(known, offered.get(task.radius, 0)) < seen < np.inf:
                    offered[task.radius] = seen * (1 + self._rtol / 4)
                    (x,), (y,), (t,) = objective.formulas.geodesics(task.boxes.best[None])
                    goals = offer(x, y, float(t))

    def _spent(self, task: _Task, goals: Array, unmet: BoolArray) -> float:
        """Work counts for more where it is not the likeliest way to settle some radius."""

        def settles(other: _Task) -> BoolArray:
            hope = self._scaled(other.order, other.boxes.seen) * self._radii**other.order
            return unmet & (hope <= goals) & other.boxes.is_open(other.boxes.seen)

        if task.order:
            return task.boxes.work * (1 if settles(task).any() else _SIDE_TASK_PENALTY)
        own = self._radii == task.radius
        if any(settles(other)[own].any() for other in self._tasks if other.order == 2):
            return task.boxes.work * _SIDE_TASK_PENALTY
        best = min(other.boxes.upper for other in self._tasks if other.radius == task.radius)
        if best == task.boxes.upper:
            return task.boxes.work
        return (
            task.boxes.work
            * _RIVAL_PENALTY
            * min(np.divide(task.boxes.upper, best), _RIVAL_PENALTY)
        )

    def _goal(self, task: _Task, upper: Array, goals: Array, unmet: BoolArray) -> float:
        """The bound at which the task's boxes may close; infinite if it is of no use just now."""
        limit = task.boxes.seen * (1 + self._rtol / 4)
        if not task.order:
            own = unmet & (self._radii == task.radius)
            # A finite law comes first. Without one, the enclosure is unbounded as t → 0 too.
            if not own.any() or self._unbounded:
                return np.inf
            return max(limit, goals[own].min() / self._scaled(0, 1 + 1e-12))
        hope = self._scaled(task.order, limit) * self._radii**task.order
        if np.any(unmet & (hope < upper)):
            return limit
        # Smaller radii than those given rest on these two laws alone.
        if task.boxes.work < _WORK_ON_LAWS and (task.order == 2 or self.law(2) == np.inf):
            return task.boxes.seen * (1 + self._rtol)
        return np.inf
