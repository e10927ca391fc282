"""One variational inequality as the methods see it: flat vectors, counted calls, a best point."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from ...convex.kernel._kernel import NO_MULTIPLIERS, Kernel, Pair
from ...operators._differences import FiniteDifferences
from ...operators._oracle import DerivativeOracle
from ..linalg._metric import Metric, length
from ..linalg._system import typical_gain


class Stop(Exception):
    """Ends a run from any depth. Its argument is the status."""


class Point(NamedTuple):
    """A point of the domain where V is finite. The residual is infinite if ψ′ is unknown."""

    x: Array
    value: Array
    reduced: Array
    residual: float
    multipliers: Array = NO_MULTIPLIERS

    @property
    def pair(self) -> Pair:
        return Pair(self.x, self.reduced - self.value, self.multipliers)


class Problem:
    def __init__(self, oracle: DerivativeOracle, term: Kernel, metric: Metric) -> None:
        self.oracle, self.term, self.metric = oracle, term, metric
        self.shape, self.size = oracle.shape, term.size
        self.nfev = self.njev = 0
        self.gain = 0.0  # the typical singular value of the latest Jacobian
        self.best: Point | None = None
        self.non_monotone_pair: tuple[Array, Array] | None = None
        self.non_finite = 0  # how often V was not finite
        self._anchors: list[tuple[Array, Array]] = []
        self._latest_jacobian: tuple[Array, Any] | None = None
        self._seen_noise = 0.0
        self._singular = False
        self.differences = None
        if oracle.jac is None and oracle.automatic is None:
            self.differences = FiniteDifferences(self._probe, term.project, term.domain.bounds)

    def check_time(self) -> None:
        if self.nfev:  # the start is always evaluated, so that a result has a residual
            check_time()

    def value(self, x: Array) -> Array | None:
        """V(x), or None if it is not finite."""
        value = self._probe(x)
        if value is not None and self.non_monotone_pair is None:
            self._watch_monotonicity(x, value)
        return value

    def point(self, pair: Pair, tighten: bool = False) -> Point | None:
        """Evaluate the reduced operator; with `tighten`, look for a subgradient that lessens it."""
        value = self.value(pair.x)
        if value is None:
            return None
        reduced = value + pair.subgradient
        residual = self.metric.dual_norm(reduced)
        other = self.term.subgradient(pair.x, -value) if tighten else None
        if other is not None and (smaller := self.metric.dual_norm(value + other)) < residual:
            reduced, residual = value + other, smaller
        point = Point(pair.x, value, reduced, residual, pair.multipliers)
        if self.best is None or residual < self.best.residual:
            self.best = point
        return point

    def point_at(self, x: Array, multipliers: Array = NO_MULTIPLIERS) -> Point | None:
        """As `point`, for an `x` that came with no subgradient."""
        return self.point(Pair(x, np.full(self.size, np.inf), multipliers), tighten=True)

    def settled(self, point: Point) -> Point:
        """`point`, or if no subgradient is known there, a very short proximal step from it."""
        if point.residual < np.inf:
            return point
        step = np.full(self.size, 1e-6 * (length(point.x) or 1.0) / (length(point.value) or 1.0))
        return self.point(self.term.prox(point.x - step * point.value, step)) or point

    def jacobian(self, x: Array) -> Any:
        """DV(x). Where that is not finite, as for a square root at 0, DV just beside `x`.

        Failing that, the last finite one: every step is tested on V itself.
        """
        if self._latest_jacobian is not None and self._latest_jacobian[0] is x:
            return self._latest_jacobian[1]
        for offset in (1e-8, 1e-4) if self._singular else (0.0, 1e-8, 1e-4):
            self.check_time()
            matrix = self._raw_jacobian(self._beside(x, offset) if offset else x)
            gain = np.inf if matrix is None else typical_gain(matrix)
            if gain < np.inf:
                self.gain, self._latest_jacobian = gain, (x, matrix)
                return matrix
            self._singular = True
        if self._latest_jacobian is None:
            raise Stop("non_finite")
        return self._latest_jacobian[1]

    def noise(self, x: Array, value: Array, coarse: bool = True) -> float:
        """The rounding error of V near `x`, from third differences over very short segments.

        `coarse` ones also reveal single precision, but may take a sharp bend for noise.
        """
        errors = [EPS * value]
        for offset in (1e-6, 1e-9, 3e-12) if coarse else (1e-12, 1e-13):
            span = self._beside(x, offset) - x
            a, b, c = (self._probe(self.term.snap(x + t * span)) for t in (1 / 3, 2 / 3, 1))
            if a is not None and b is not None and c is not None:
                errors.append((c - value - 3 * (b - a)) / 4)
        return max(map(self.metric.dual_norm, errors))

    def _probe(self, x: Array) -> Array | None:
        self.check_time()
        if not np.isfinite(x).all():
            return None
        self.nfev += 1
        try:
            value = self.oracle.value(x.reshape(self.shape)).ravel()
            if np.isfinite(value).all():
                return value
        except ArithmeticError:  # how the math module says "infinite"
            pass
        self.non_finite += 1
        return None

    def _raw_jacobian(self, x: Array) -> Any:
        self.njev += 1
        if self.differences is not None:
            value = self._probe(x)
            return None if value is None else self.differences(x, value)
        try:
            return self.oracle.jacobian(x.reshape(self.shape))
        except ArithmeticError:
            return None

    def _beside(self, x: Array, offset: float) -> Array:
        """A point of the domain near `x`, with every coordinate moved that can move."""
        sizes = np.where(x != 0, np.abs(x), 1e-4 * (np.abs(x).max() or 1.0))
        move = offset * sizes * np.random.default_rng(0).uniform(0.5, 1, self.size)
        ahead, behind = self.term.project(x + 2 * move), self.term.project(x - move)
        return self.term.snap((ahead + behind) / 2)

    def _watch_monotonicity(self, x: Array, value: Array) -> None:
        """Compare with the first point and the latest one."""
        for other, other_value in self._anchors:
            h = x - other
            product = float((value - other_value) @ h)
            if not product < 0:
                continue
            scale = length(value) + length(other_value) + self.gain * (length(x) + length(other))
            fall = -product / self.metric.norm(h)
            if -product > 1e3 * EPS * scale * length(h) and fall > self._seen_noise:
                self._seen_noise = 30 * (self.noise(x, value) + self.noise(other, other_value))
                if fall > self._seen_noise:
                    self.non_monotone_pair = other, x
                    return
        self._anchors[1:] = [(x, value)]
