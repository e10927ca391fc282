"""The order in which the methods are tried, and the check of what they find."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ..kernel._kernel import Pair, Rows
from ._constraints import Constraints, balanced, geometric
from ._interior import interior_point
from ._newton import NewtonSystem, newton_system
from ._piqp import by_piqp
from ._polishing import Effort, Polished, polish
from ._task import Guess, Sizes, Task, largest

# The second is tried if the first has failed, or if what is rounding to that may not be to it.
_SCALINGS, _ALIKE = (balanced, geometric), 2e4

# A polishing that fails costs 20 factorisations or so, by the interior-point method.
_FROM_A_START, _FROM_PIQP = Effort(6, 6), Effort(20, 3)
_ON_THE_WAY, _AT_THE_END, _AFRESH = Effort(8, 3), Effort(60, 0), Effort(40, 8, hold_x=True)

_INFLATED = 30  # times the operator: multipliers that may be worth deflating


class LinearSet:
    """A polyhedron, with the equilibrations that all programmes on it share."""

    def __init__(self, rows: Rows, lower: Array, upper: Array) -> None:
        self.rows, self.lower, self.upper = rows, lower, upper
        self.spare: list[Programme] = []
        self._forms: dict[int, Constraints] = {}

    def constraints(self, scaling: int = 0) -> Constraints:
        if scaling not in self._forms:
            self._forms[scaling] = Constraints(
                self.rows, self.lower, self.upper, _SCALINGS[scaling]
            )
        return self._forms[scaling]

    def spread(self, scaling: int) -> float:
        """By what factor a scaling and the first disagree on the sizes of two coordinates."""
        ratios = self.constraints(scaling).units / self.constraints().units
        return float(ratios.max() / ratios.min())

    def holds(self, x: Array) -> bool:
        """Whether `x`, which is within the bounds, meets the rows up to rounding."""
        constraints = self.constraints()
        excess, tolerance = constraints.excess(x / constraints.units)
        return bool((constraints.violation(excess) <= tolerance).all())

    def take_spare(self) -> Programme | None:
        """The programme last put in `spare`. It is taken out, so threads never share its memory."""
        try:
            return self.spare.pop()
        except IndexError:
            return None


class Answer(NamedTuple):
    """`error` is the length of the residual, and `exact` says that it is all rounding."""

    pair: Pair
    error: float
    exact: bool


class Programme:
    """Finds x with ``-(value + matrix (x - origin))`` normal to a polyhedron there.

    `matrix` is an array, a sparse matrix, or a vector for a diagonal. An `earlier` programme on the
    same polyhedron lends its symbolic factorisation.
    """

    def __init__(self, where: LinearSet, matrix: Any, earlier: Programme | None = None) -> None:
        self.where, self.matrix = where, matrix
        lender = None if earlier is None else earlier._system
        self._system: NewtonSystem = newton_system(where.constraints(), matrix, lender)

    def answers(
        self,
        origin: Array,
        value: Array,
        start: tuple[Array, Array] | None = None,
        every_scaling: bool = False,
    ) -> Iterator[Answer | None]:
        """Points of the polyhedron with true normals, until none can be more exact.

        `start` is a point near the solution, and the multipliers of the rows there. None marks a
        setback, which may mean that there is no solution. The first comes before the
        interior-point method, when all that takes only a moment has been tried. An exact answer
        ends it, unless another scaling differs much: then it is the start there. With
        `every_scaling`, each begins afresh.
        """
        solved = False
        for scaling in range(len(_SCALINGS)):
            constraints = self.where.constraints(scaling)
            if solved and not every_scaling and self.where.spread(scaling) < _ALIKE:
                continue
            system = newton_system(constraints, self.matrix) if scaling else self._system
            task = Task(system, origin / constraints.units, value * constraints.units)
            for polished in _polished_points(task, start, first=not scaling):
                if polished is None:
                    yield None
                elif (answer := _checked(task, polished)) is not None:
                    yield answer
                    if answer.exact:
                        yield from _with_least_multipliers(task, polished)
                        solved, start = True, (answer.pair.x, answer.pair.multipliers)
                        break
            if not solved:
                yield None
            if every_scaling or not solved:
                start = None


def _polished_points(
    task: Task, start: tuple[Array, Array] | None, first: bool
) -> Iterator[Polished | None]:
    constraints = task.constraints
    if first and start is None and constraints.equal.all():
        start = task.origin * constraints.units, np.zeros(constraints.count)
    if start is not None:
        yield from polish(task, _guess_from(task, *start), _FROM_A_START)
    if first and (guess := by_piqp(task)) is not None:
        yield from polish(task, guess, _FROM_PIQP)
    if first:
        yield None
    for found in interior_point(task, pivot=not first):
        if found is None:
            yield None
        else:
            yield from polish(task, found[0], _AT_THE_END if found[1] else _ON_THE_WAY)


def _with_least_multipliers(task: Task, solution: Polished) -> Iterator[Answer]:
    """Where inequalities force each other to be tight, multipliers may be far larger than they
    need be, and so is their rounding. Polishing again from none at all finds the least.
    """
    constraints, x = task.constraints, solution.x
    dual_size = largest(task.operator(x))
    if largest(solution.multipliers) > _INFLATED * dual_size > 0:
        excess, tolerance = constraints.excess(x, task.sizes.length)
        tight = excess >= -tolerance
        sizes = Sizes(max(largest(x), task.sizes.length), dual_size)
        for polished in polish(
            task, Guess(x, np.where(tight, EPS * dual_size, 0.0), sizes, pivot=True), _AFRESH
        ):
            if (answer := _checked(task, polished)) is not None:
                yield answer


def _guess_from(task: Task, x: Array, multipliers: Array) -> Guess:
    """The multipliers of the bounds are what those of the rows leave over."""
    constraints = task.constraints
    x, y = constraints.snap(x / constraints.units), constraints.from_user(multipliers)
    left = -(task.operator(x) + constraints.transpose @ y)[constraints.bounded]
    y[constraints.count :] = (
        constraints.signs * left * (x[constraints.bounded] == constraints.levels)
    )
    y[constraints.inequalities] = np.maximum(y[constraints.inequalities], 0)
    return Guess(x, y, Sizes(task.sizes.length, max(task.sizes.dual_size, largest(y))))


def _checked(task: Task, polished: Polished) -> Answer | None:
    """None unless the point is in the polyhedron. Only tight constraints keep multipliers."""
    constraints = task.constraints
    x, units = constraints.snap(polished.x), constraints.units
    excess, tolerance = constraints.excess(x, task.sizes.length)
    tolerance *= 2  # for the move onto the bounds
    if not (constraints.violation(excess) <= tolerance).all():
        return None
    y = polished.multipliers * (excess >= -tolerance)
    y[constraints.count :] = 0
    operator, normal = task.operator(x), constraints.transpose @ y
    left = -(operator + normal)
    normal += left * np.where(left < 0, x == constraints.lower, x == constraints.upper)
    error = float(np.linalg.norm((operator + normal) / units))
    pair = Pair(x * units, normal / units, constraints.to_user(y))
    return Answer(pair, error, polished.exact) if error < np.inf else None
