"""The step of order p ≥ 2: 0 ∈ Φ(h) + ∂ψ(v + h), with Φ(h) = T(h) + (α + M‖h‖^p) B h.

T is the Taylor polynomial of V at v. Newton's method is applied to Φ, from the answer for the
linear part of T, so each pass is a linear subproblem of the kind that order 1 solves for any ψ.

For a small M the subproblem need not be monotone, and the passes may wander. They have a budget.
Their best point comes with a true subgradient, so the progress test judges it as it would an exact
solution, and M is doubled if it fails.
"""

from __future__ import annotations

import math
import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._arrays import EPS, Array
from ...convex.kernel._kernel import Pair
from ._first_order import FirstOrderModel
from ._linearised import solve_linearised
from ._workspace import Workspace

_ACCURACY = 1e-4  # of the subproblem's residual, relative to the regulariser
_BUDGET = 40  # passes for one M
_PATIENCE = 5  # passes in a row that may go by without a clearly smaller residual
_DAMPING = 0.4 ** np.arange(7)
_NEGLIGIBLE = 0.03  # a regulariser below this share of the residual does not change the passes


class _Taylor(NamedTuple):
    """T and its Jacobian at a displacement `h` of length `r`."""

    h: Array
    r: float
    value: Array
    matrix: Any


class _Answer(NamedTuple):
    """An answer to the subproblem, and the norm of its residual."""

    pair: Pair
    taylor: _Taylor
    error: float


class HighOrderModel:
    """Called with α and M, it returns its best solution of the subproblem round `center`."""

    def __init__(
        self, workspace: Workspace, center: Array, value: Array, jacobian: Any, *, order: int
    ) -> None:
        self._workspace, self._problem, self._order = workspace, workspace.problem, order
        self._center, self._value, self._jacobian = center, value, jacobian
        self._linear_part = FirstOrderModel(workspace, center, value, jacobian, power=order)
        self._alpha = self._M = math.nan
        self._best: _Answer | None = None  # for the latest M that was tried
        self._solved = False

    def __call__(self, alpha: float, M: float) -> Pair | None:
        self._alpha, self._M, best = alpha, M, self._best
        if best is not None and self._solved:
            best = self._newton(self._judge(best.pair, best.taylor))
        # Passes that failed would fail again, for as long as the regulariser is too weak to matter.
        elif (
            best is None or not self._regulariser(best.taylor) < _NEGLIGIBLE * best.error < math.inf
        ):
            pair = self._linear_part(alpha, M)
            if pair is None:
                return None
            best = self._newton(self._judge(pair, self._taylor(pair.x - self._center)))
        else:
            return best.pair
        self._best, self._solved = best, self._is_accurate(best)
        return best.pair

    def _newton(self, start: _Answer) -> _Answer:
        """The best of the full steps: only they end with a true subgradient."""
        best, full, current, idle = start, start, start, 0
        for _ in range(_BUDGET):
            if self._is_accurate(best) or idle >= _PATIENCE or current.error == math.inf:
                break
            accuracy = 0.1 * self._tolerance(current.taylor)
            pair, linear_error = self._linearised(current.taylor, full.pair, accuracy)
            full = self._judge(pair, self._taylor(pair.x - self._center))
            best = full if full.error < best.error else best
            # The linear solver may fail on a matrix that is not monotone.
            following = self._damped(current, full) if linear_error < current.error else None
            if following is None:
                break
            idle = 0 if following.error < 0.8 * current.error else idle + 1
            current = following
        return best

    def _damped(self, current: _Answer, full: _Answer) -> _Answer | None:
        """Shorten the step until the residual falls. Moving ψ′ along with x makes it descend."""
        trial = full
        for t in _DAMPING:
            if t < 1:
                x = (1 - t) * current.pair.x + t * full.pair.x
                subgradient = (1 - t) * current.pair.subgradient + t * full.pair.subgradient
                trial = self._judge(Pair(x, subgradient), self._taylor(x - self._center))
            if trial.error < (1 - t / 10) * current.error:
                return trial
        return None

    def _linearised(self, at: _Taylor, start: Pair, accuracy: float) -> tuple[Pair, float]:
        """Solve with Φ replaced by its tangent, whose matrix is DT + shift·B + u uᵀ."""
        workspace, problem, p = self._workspace, self._problem, self._order
        u = np.sqrt(p * self._M * np.float64(at.r) ** (p - 2)) * problem.metric.apply(at.h)
        constant, shift = at.value - at.matrix @ at.h, self._shift(at)

        if isinstance(at.matrix, np.ndarray):
            tangent = constant - (u @ at.h) * u, at.matrix + np.outer(u, u)
            return solve_linearised(workspace, self._center, *tangent, shift, start, accuracy)

        # u uᵀ would fill a sparse matrix, so a multiple of B that exceeds it stands in.
        extra = problem.metric.dual_norm(u) ** 2
        tangent = constant - extra * problem.metric.apply(at.h), at.matrix
        return solve_linearised(workspace, self._center, *tangent, shift + extra, start, accuracy)

    def _taylor(self, h: Array) -> _Taylor:
        """With Dₖ = DᵏV(v)[h]ᵏ⁻¹, T(h) is V(v) + Σ Dₖh / k!, and its Jacobian Σ Dₖ / (k − 1)!."""
        oracle, shape = self._problem.oracle, self._problem.shape
        value, matrices = self._value + self._jacobian @ h, [self._jacobian]
        for k in range(2, self._order + 1):
            try:
                matrix = oracle.directional(k, self._center.reshape(shape), h.reshape(shape))
                term = matrix @ h
            except ArithmeticError:  # how the math module says "infinite"
                break
            # Where a derivative does not exist, as at 0 for |x|^1.5, the model ends before it.
            if not np.isfinite(term).all():
                break
            value = value + term / math.factorial(k)
            matrices.append(matrix / math.factorial(k - 1))
        return _Taylor(h, self._problem.metric.norm(h), value, _add(matrices))

    def _judge(self, pair: Pair, at: _Taylor) -> _Answer:
        metric = self._problem.metric
        residual = at.value + self._shift(at) * metric.apply(at.h) + pair.subgradient
        return _Answer(pair, at, metric.dual_norm(residual))

    def _shift(self, at: _Taylor) -> float:
        return float(self._alpha + self._M * np.float64(at.r) ** self._order)

    def _regulariser(self, at: _Taylor) -> float:
        """The norm of (α + M‖h‖^p) B h."""
        return self._shift(at) * at.r

    def _tolerance(self, at: _Taylor) -> float:
        problem = self._problem
        rounding = np.abs(self._value) + problem.gain * np.abs(self._center + at.h)
        return _ACCURACY * self._regulariser(at) + 4 * EPS * problem.metric.dual_norm(rounding)

    def _is_accurate(self, answer: _Answer) -> bool:
        return answer.error <= self._tolerance(answer.taylor) < math.inf


def _add(matrices: list[Any]) -> Any:
    """The sum, which is sparse if every term is, and an operator if any is."""
    if any(isinstance(matrix, LinearOperator) for matrix in matrices):
        return reduce(operator.add, map(aslinearoperator, matrices))
    total = reduce(operator.add, matrices)
    return total if sparse.issparse(total) else np.asarray(total)
