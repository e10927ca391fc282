"""The regularised linear subproblem: 0 ∈ value + (matrix + shift·B)(y − center) + ∂ψ(y).

Every answer comes out of an exact proximal step, or of a programme whose multipliers are checked,
so its subgradient is true however inexact the solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._arrays import EPS, Array
from ..._deadline import check_time
from ...convex.kernel._kernel import Kernel, Pair
from ...convex.terms._blocks import parts_of
from ...convex.terms._cones import MatrixConeKernel
from ...linalg._cost import MANY_FACTORISATIONS
from ...linalg._factor import better_dense, written_out
from ...linalg._vectors import add_to_diagonal, length
from ..problem._metric import Metric
from ..problem._on_simplices import has_only_sums
from ._face import AffineModel
from ._lifted import Iterate, Lifted
from ._methods import iterates
from ._polyhedral import is_programme, programme_answers
from ._proximal_gradient import first_order_answers
from ._simplices import SimplexSystem
from ._system import System, least_gain
from ._workspace import Workspace

_TINY_GAIN = 1e-150  # stands in for a gain of 0; its square is still a normal number
_WORTH_ELIMINATING = 400  # unknowns and simplices, from which the flops saved outweigh the overhead
# From a first-order point, semismooth steps end in three or four. On a sparse matrix that is as
# long as the products of two would take, since the vector work of an iteration doubles their cost.
_FINISHING_IF_SPARSE = 2
_LEAST_RTOL = 1e-10  # of one Krylov solve; another follows on what it leaves
_ENOUGH = 1e-4  # of the regulariser: where iterative methods end, if no accuracy is asked for


def solve_linearised(
    workspace: Workspace,
    center: Array,
    value: Array,
    matrix: Any,
    shift: float,
    start: Pair | None = None,
    accuracy: float = 0.0,
) -> tuple[Pair, float]:
    """The best answer within a budget, and the dual norm of the subproblem's residual there.

    It is for a search over shifts, which gains more from a quick failure than from pivoting.
    """
    with Subproblem(workspace, center, value, matrix, shift, start, pivot=False) as subproblem:
        return subproblem.solve(accuracy)


class Subproblem:
    """`term` and `metric` default to the problem's own."""

    def __init__(
        self,
        workspace: Workspace,
        center: Array,
        value: Array,
        matrix: Any,
        shift: float,
        start: Pair | None = None,
        *,
        term: Kernel | None = None,
        metric: Metric | None = None,
        pivot: bool = True,
    ) -> None:
        self._workspace, problem = workspace, workspace.problem
        self._metric, self._term = metric or problem.metric, term or problem.term
        self._center, self._value, self._matrix, self._shift = center, value, matrix, shift
        self._accuracy, self.exhausted, self._iterating = 0.0, False, False
        self._best: tuple[Pair, float] | None = None
        self._pairs = self._of_equation() if self._term.free else self._with_term(start, pivot)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Free the factors at once: the iteration refers back to this object."""
        self._pairs = iter(())

    def solve(self, accuracy: float, pause: bool = False) -> tuple[Pair, float]:
        """Go on until the residual is within `accuracy`, or can be lowered no further.

        With `pause`, a long iteration also hands over its point now and then.
        """
        self._accuracy = accuracy
        for pair in self._pairs:
            answer = self._judge(pair)
            if self._best is None or not self._best[1] < answer[1]:
                self._best = answer
            if answer[1] <= accuracy or (pause and self._iterating):
                return answer
        self.exhausted = True
        return self._best or self._judge(Pair(self._center, np.zeros(len(self._center))))

    def _of_equation(self) -> Iterator[Pair]:
        """One linear solve, refined for as long as that gains."""
        diagonal, zero = self._metric.diagonal, np.zeros(len(self._center))
        solver = self._workspace.linear_solver(
            self._shifted() if diagonal is None else self._matrix
        )
        if diagonal is not None:
            # A shift below the rounding of a row would leave a singular matrix singular.
            solver.set_diagonal(self._shift * diagonal + 4 * EPS * solver.rows()[0])
        h, operator, before = zero, self._value, np.inf
        while (error := self._metric.dual_norm(operator)) < before / 2:
            h = h - solver(operator, max(self._accuracy / (2 * error or 1), _LEAST_RTOL))
            yield Pair(self._center + h, zero)
            operator, before = self._operator(h), error
            if length(operator) <= _LEAST_RTOL * length(self._value):
                return

    def _with_term(self, start: Pair | None, pivot: bool) -> Iterator[Pair]:
        """First-order steps until factoring pays, and from their point the direct methods."""
        workspace, term, matrix = self._workspace, self._term, self._matrix
        cost = workspace.cost(matrix)
        if not (_has_own_elimination(term, matrix) or cost.pays(0, MANY_FACTORISATIONS)):
            model = AffineModel(
                self._center, self._value, self._shifted(), workspace.preconditioner()
            )
            self._iterating = True
            count = _FINISHING_IF_SPARSE if sparse.issparse(matrix) else MANY_FACTORISATIONS
            for pair in first_order_answers(model, term, start, self._is_accurate):
                yield (start := pair)
                if cost.pays(model.products, count):
                    break
            else:
                if model.solved or not cost.pays_after_failure(model.products, MANY_FACTORISATIONS):
                    return
            self._iterating = False
        if isinstance(matrix, LinearOperator):
            self._matrix = matrix = written_out(matrix)
        if is_programme(term, matrix):
            posed = term, self._center, self._value, self._shifted(), start
            yield from programme_answers(workspace, *posed)
        else:
            lifted = Lifted(self._system(), term, self._center, self._value, start)
            yield from self._proximal_steps(lifted, iterates(lifted, pivot))

    def _is_accurate(self, x: Array, residual: Array) -> tuple[bool, bool]:
        """Whether an iteration should hand over `x`, and whether it should end there."""
        error = self._metric.dual_norm(residual)
        if self._accuracy:
            return error <= self._accuracy, False
        enough = error <= _ENOUGH * self._shift * self._metric.norm(x - self._center)
        return enough, enough

    def _shifted(self) -> Any:
        """``matrix + shift * B``, of the kind that the matrix is."""
        matrix, metric = self._matrix, self._metric
        if isinstance(matrix, np.ndarray) and metric.diagonal is not None:
            return add_to_diagonal(matrix.copy(), self._shift * metric.diagonal)
        B = metric.matrix
        if metric.diagonal is not None:  # in the format of the sum, which saves a conversion
            every = np.arange(len(metric.diagonal) + 1, dtype=np.intc)
            B = sparse.csr_array((metric.diagonal, every[:-1], every), matrix.shape)
        if isinstance(matrix, LinearOperator):
            return matrix + aslinearoperator(self._shift * B)
        total = matrix + self._shift * B
        return sparse.csr_array(total) if sparse.issparse(total) else np.asarray(total)

    def _system(self) -> System:
        term, matrix = self._term, self._shifted()
        floor = least_gain(self._center, self._value) or _TINY_GAIN
        rows = 0 if term.rows is None else len(term.rows.bound)
        sums = term.size + rows > _WORTH_ELIMINATING and has_only_sums(term)
        if rows > max(3 * term.size, _WORTH_ELIMINATING):
            return System(sparse.csr_array(matrix), term, floor)
        if sparse.issparse(matrix):
            if not better_dense(matrix, sums * rows):
                return System(matrix, term, floor)
            matrix = matrix.toarray()
        return (SimplexSystem if sums else System)(matrix, term, floor)

    def _proximal_steps(self, lifted: Lifted, path: Iterator[Iterate]) -> Iterator[Pair]:
        """From the iterates that look accurate enough, and from the best."""
        size, used = len(self._center), None
        for iterate in path:
            check_time()
            if self._metric.dual_norm((iterate.residual / lifted.scale)[:size]) <= self._accuracy:
                yield lifted.proximal_step(used := iterate)
        if used is not lifted.best:
            yield lifted.proximal_step(lifted.best)

    def _operator(self, h: Array) -> Array:
        return self._value + self._matrix @ h + self._shift * self._metric.apply(h)

    def _judge(self, pair: Pair) -> tuple[Pair, float]:
        return pair, self._metric.dual_norm(
            self._operator(pair.x - self._center) + pair.subgradient
        )


def _has_own_elimination(term: Kernel, matrix: Any) -> bool:
    """For programmes and semidefinite cones, products say nothing of the cost of either method."""
    semidefinite = any(isinstance(kernel, MatrixConeKernel) for _, kernel in parts_of(term))
    return is_programme(term, matrix) or (semidefinite and not isinstance(matrix, LinearOperator))
