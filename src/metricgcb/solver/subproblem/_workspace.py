"""What the linear problems of one run share."""

from __future__ import annotations

from typing import Any

from ...convex.kernel._kernel import Kernel
from ...convex.programme._programme import Programme
from ...linalg._cost import Cost
from ...linalg._solver import LinearSolver
from ...linalg._vectors import Solve
from ..problem._problem import Problem


class Workspace:
    """The problem, and what each subproblem leaves for the next."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.programmes: dict[Kernel, Programme] = {}  # the latest on each polyhedron
        self._costs: dict[tuple[type, int], Cost] = {}
        self._inverse: tuple[object, Solve] | None = None

    def cost(self, matrix: Any) -> Cost:
        """Matrices of one kind with about equally many entries are taken to have one pattern."""
        kind = type(matrix), getattr(matrix, "nnz", 0).bit_length()
        if kind not in self._costs:
            self._costs[kind] = Cost(matrix)
        return self._costs[kind]

    def preconditioner(self) -> Solve | None:
        """The user's, for the latest Jacobian."""
        make, latest = self.problem.preconditioner, self.problem.latest_jacobian
        if make is None or latest is None:
            return None
        if self._inverse is None or self._inverse[0] is not latest:
            self._inverse = latest, make(latest[0])
        return self._inverse[1]

    def linear_solver(self, matrix: Any) -> LinearSolver:
        return LinearSolver(matrix, self.cost(matrix), self.preconditioner())
