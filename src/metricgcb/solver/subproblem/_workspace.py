"""What the subproblems of one run share."""

import math

from ...convex.kernel._kernel import Kernel
from ...convex.programme._programme import Programme
from ..linalg._factor import Scratch
from ..problem._problem import Problem


class Workspace:
    """The problem, and what each subproblem leaves for the next."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.scratch = Scratch()
        self.programmes: dict[Kernel, Programme] = {}  # the latest on each polyhedron
        # Subproblems that start with a larger residual go straight to the interior-point method.
        self.active_set_reach = math.inf
