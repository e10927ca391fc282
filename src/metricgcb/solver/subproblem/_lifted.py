"""A subproblem in scaled variables, with a multiplier for each row of its term."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ...convex.kernel._kernel import Kernel, Pair
from ...convex.kernel._prox_jacobian import ProxJacobian
from ...convex.terms._blocks import BlockKernel
from ...convex.terms._box import BoxKernel
from ...linalg._vectors import length
from ._system import System


class Iterate(NamedTuple):
    u: Array  # the displacement from the centre, and then the multipliers
    operator: Array  # the affine operator at u
    residual: Array  # u - prox(u - operator)
    size: float  # of the residual
    derivative: Callable[[], ProxJacobian]  # of that proximal map


class Lifted:
    """Find u with ``-(constant + system @ u)`` a subgradient at ``origin + scale * u``."""

    def __init__(
        self, system: System, term: Kernel, center: Array, value: Array, start: Pair | None
    ) -> None:
        self.system, self.scale, self.step = system, system.scale, system.scale**2
        self.term, self.origin, self._original = term, center, term
        size, rows = len(center), term.rows
        moved = np.zeros(size) if start is None else start.x - center
        self._inequalities = None
        if rows is not None:
            self._inequalities = None if rows.equal.all() else size + np.flatnonzero(~rows.equal)
            if start is None or not start.multipliers.size:
                start = term.prox(center - self.step[:size] * value, self.step[:size])
            signs = BoxKernel(np.where(rows.equal, -np.inf, 0), np.full(len(rows.bound), np.inf))
            self.term = BlockKernel(
                [(np.arange(size), term), (size + np.arange(signs.size), signs)]
            )
            self.origin = np.concatenate([center, np.zeros(signs.size)])
            value = np.concatenate([value, rows.bound - rows.matrix @ center])
            moved = np.concatenate([moved, start.multipliers])
        self.constant = self.scale * value
        self.position = self.origin / self.scale
        self.extent = length(self.position)
        self.best: Iterate = self.evaluate(moved / self.scale)

    def remember(self, iterate: Iterate) -> Iterate:
        if iterate.size < self.best.size:
            self.best = iterate
        return iterate

    def evaluate(self, u: Array) -> Iterate:
        operator = self.constant + self.system @ u
        subgradient, derivative = self.term.linearise(
            self.origin + self.scale * (u - operator), self.step
        )
        residual = operator + self.scale * subgradient
        if (signed := self._inequalities) is not None:  # free of the rounding of a far row's slack
            residual[signed] = np.minimum(u[signed], operator[signed])
        return Iterate(u, operator, residual, length(residual), derivative)

    def solved(self, margin: float) -> bool:
        """Whether the best residual is within `margin` times its own rounding error."""
        u, operator, _, size, _ = self.best
        of_operator = length(operator[: self._original.size])
        return size <= margin * EPS * (self.extent + length(u) + of_operator)

    def proximal_step(self, iterate: Iterate) -> Pair:
        """The exact proximal step of the original term from `iterate`."""
        size, rows = self._original.size, self._original.rows
        moved, operator = self.scale * iterate.u, (iterate.operator / self.scale)[:size]
        if rows is not None:
            operator = operator - moved[size:] @ rows.matrix
        step = self.step[:size]
        return self._original.prox(
            self.origin[:size] + moved[:size] - step * operator, step, moved[size:]
        )
