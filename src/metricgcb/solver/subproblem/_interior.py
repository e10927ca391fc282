"""Mehrotra's predictor-corrector method on a subproblem, warm-started from its best iterate.

The term supplies cones K and a Nesterov–Todd scaling for each (`convex/kernel/_barrier`). With a
slack s and a dual variable z in K, and the subgradient n(z) that z stands for, the method follows

    constant + system @ u + n(z) = 0,    s∘z = μ·e

as μ falls to 0. Eliminating s and z leaves a system of the form that a semismooth step solves, with
a smoothed derivative of the proximal map (Mehrotra, "On the implementation of a primal-dual
interior point method", 1992).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ...convex.kernel._barrier import MatrixBarrier
from ...convex.kernel._prox_jacobian import ProxJacobian
from ._lifted import Iterate, Lifted

_SHORT = 0.1  # a few steps in a row that are shorter are a stall
_DEEPER = 30  # each start than the last, or than the way that an outgrown path went
_OUTGROWN = 10  # times the depth of its start: a path that stalls so far away began too shallow
_FEASIBLE = 1e-9  # the share of the first infeasibility that a path may leave and count as feasible
_LEAST_CENTRING = 0.05  # of the complementarity that a step aims to keep, on semidefinite cones


def interior_point(lifted: Lifted, starts: int) -> Iterator[Iterate]:
    """One iterate for each factorisation. A start that stalls is moved farther inside."""
    start = lifted.best
    typical, worst = start.size / len(start.u) ** 0.5, float(np.abs(start.residual).max())
    depth = typical**0.8 * worst**0.2
    for _ in range(starts):
        path = _Path(lifted, start, depth * depth)
        infeasibility, short, idle, outgrown = 1.0, 0, 0, 0.0
        for _ in range(80):
            t, record = path.advance(), lifted.best.size
            if not t > 0:
                break
            yield lifted.remember(lifted.evaluate(path.u))
            infeasibility *= 1 - t
            short = short + 1 if t < _SHORT else 0
            idle = 0 if lifted.best.size < record / 2 else idle + 1
            if lifted.solved(100 if idle >= 2 else 2):
                return
            if short >= 2 and infeasibility > _FEASIBLE:
                moved = float(np.abs(path.u - start.u).max())
                outgrown = moved if moved > _OUTGROWN * depth else 0.0
            spent = path.mu**0.5 < min(1e-6 * depth, 1e-3 * lifted.best.size)
            stalled = outgrown or short >= (2 if infeasibility > 0.3 else 5)
            if stalled or idle >= (2 if spent else 30):
                break
        if infeasibility < 1e-3 and not outgrown:
            return
        depth = _DEEPER * max(depth, outgrown)


class _Path:
    def __init__(self, lifted: Lifted, start: Iterate, mu: float) -> None:
        self._lifted, self.mu, scale = lifted, mu, lifted.scale
        self.u, normal = start.u - start.residual, start.residual - start.operator
        self._parts = lifted.term.barriers(
            lifted.origin + scale * self.u, normal / scale, scale, mu
        )
        self._degree = max(sum(barrier.degree for _, barrier in self._parts), 1)
        self._semidefinite = any(isinstance(b, MatrixBarrier) for _, b in self._parts)
        self._operator = lifted.constant + lifted.system @ self.u
        for index, barrier in self._parts:
            if barrier.penalty:
                barrier.displace(-(self._operator + normal)[index])

    def advance(self) -> float:
        """Take one step, and return its length, which is 0 if it broke down."""
        try:
            self._factor()
            _, _, reach = self._direction(0.0)
            shrink = min(max(self._mean_gap(min(reach, 1.0)) / (self.mu or 1), 1e-4), 1.0)
            centring = shrink**3
            # Off the path's centre a slack and its dual do not commute, and no true subgradient
            # is near. So these steps are more cautious, the more so after a short predictor.
            if self._semidefinite:
                centring = max(shrink ** max(1, 3 * min(reach, 1) ** 2), _LEAST_CENTRING)
            # A predictor that is cut very short says little about the curvature of the path.
            correction = reach if reach < _SHORT else 1.0
            step, change, reach = self._direction(centring * self.mu, correction)
        except np.linalg.LinAlgError:
            return 0.0
        share = 0.9 + 0.09 * min(reach, 1) if self._semidefinite else max(0.99, 1 - shrink)
        t = min(1.0, reach * share)
        for _, barrier in self._parts:
            barrier.advance(t)
        self.u, self._operator = self.u + t * step, self._operator + t * change
        self.mu = self._mean_gap(0.0)
        return t

    def _factor(self) -> None:
        self._derivatives = [barrier.rescale() for _, barrier in self._parts]
        blocks = [
            (index, derivative.complement() if barrier.penalty else derivative)
            for (index, barrier), derivative in zip(self._parts, self._derivatives, strict=True)
        ]
        self._solve = self._lifted.system.factor(ProxJacobian.join(blocks), interior=True)

    def _mean_gap(self, t: float) -> float:
        return max(sum(barrier.gap(t) for _, barrier in self._parts) / self._degree, 0.0)

    def _direction(self, mu: float, correction: float = 0.0) -> tuple[Array, Array, float]:
        """The changes in u and in the operator, and how many times they fit inside the cones."""
        rhs = np.empty(len(self.u))
        for (index, barrier), derivative in zip(self._parts, self._derivatives, strict=True):
            normal = barrier.aim(mu, correction)
            if barrier.penalty:
                rhs[index] = derivative @ (normal - self._lifted.position[index] - self.u[index])
            else:
                rhs[index] = derivative @ (-normal - self._operator[index])
        step = self._solve(rhs)
        change = self._lifted.system @ step
        if not change @ change < np.inf:
            raise np.linalg.LinAlgError
        reach = min(b.direct(-change[i] if b.penalty else step[i]) for i, b in self._parts)
        return step, change, reach
