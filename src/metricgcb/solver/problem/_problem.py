"""One variational inequality as the methods see it: flat vectors, counted calls, a best point."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from ...convex.kernel._kernel import NO_MULTIPLIERS, Kernel, Pair
from ...linalg._vectors import Solve, length, typical_gain
from ...operators._differences import finite_differences
from ...operators._noise import scattered
from ...operators._oracle import DerivativeOracle, ValueAndJacobian
from ._domain_errors import is_domain_error
from ._metric import Metric
from ._on_simplices import LARGEST, differences_on_simplices, has_only_sums

_MOST_POINTS, _MOST_NUMBERS = 256, 2_000_000  # that are kept as evidence

# A fall of V along a segment, as a share of the size of V's terms.
_PLAIN_FALL = 1e-4  # not even single precision explains it
_LEAST_FALL = 1e3 * EPS  # rounding in double precision does
_NOISE_MARGIN = 30  # in between, it must be this many times V's measured noise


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
    """`preconditioner` gives, for a flat x, a function that is near the inverse of DV(x)."""

    def __init__(
        self,
        oracle: DerivativeOracle,
        term: Kernel,
        metric: Metric,
        preconditioner: Callable[[Array], Solve] | None = None,
    ) -> None:
        self.oracle, self.term, self.metric = oracle, term, metric
        self.preconditioner = preconditioner
        self.shape, self.size, self.free = oracle.shape, term.size, term.free
        self.nfev = self.njev = 0
        self.gain = 0.0  # the typical singular value of the latest Jacobian
        self.first_gain = 0.0
        self.latest_jacobian: tuple[Array, Any] | None = None  # with its point
        self.best: Point | None = None
        self.seen: list[tuple[Array, Array]] = []  # points and values, thinned as they grow old
        self.non_monotone_pair: tuple[Array, Array] | None = None
        self.non_finite = 0  # how often V was not finite
        self.domain_error: Exception | None = None  # the latest that was stepped back from
        self._capacity = max(4, min(_MOST_POINTS, _MOST_NUMBERS // self.size))
        self._flat = len(self.shape) == 1
        self._seen_noise = 0.0
        self._singular = False
        self.differences: Callable[[Array, Array], Any] | None = None
        if oracle.jac is None and oracle.automatic is None:
            self.differences = finite_differences(
                self._probe, self.size, term.project, term.domain.bounds, oracle.sparsity
            )
            if self.size <= LARGEST and has_only_sums(term.domain):
                self.differences = partial(differences_on_simplices, self._probe, term.domain)

    def value(self, x: Array) -> Array | None:
        """V(x), or None if it is not finite."""
        value = self._probe(x)
        if value is not None:
            seen = self.seen
            if seen and not self.compare(*seen[-1], x, value) and len(seen) > 1:
                self.compare(*seen[0], x, value)
            if len(seen) == self._capacity:
                del seen[1::2]
            seen.append((x, value))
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
        return self._noted(Point(pair.x, value, reduced, residual, pair.multipliers))

    def point_at(self, x: Array, multipliers: Array = NO_MULTIPLIERS) -> Point | None:
        """As `point`, for an `x` that came with no subgradient."""
        value = reduced = self.value(x)
        if value is None or reduced is None:
            return None
        if not self.free:
            subgradient = self.term.subgradient(x, -value)
            reduced = value + (np.inf if subgradient is None else subgradient)
        return self._noted(Point(x, value, reduced, self.metric.dual_norm(reduced), multipliers))

    def settled(self, point: Point) -> Point:
        """`point`, or if no subgradient is known there, a very short proximal step from it."""
        if point.residual < np.inf:
            return point
        step = np.full(self.size, 1e-6 * (length(point.x) or 1.0) / (length(point.value) or 1.0))
        return self.point(self.term.prox(point.x - step * point.value, step)) or point

    def jacobian(self, x: Array, value: Array | None = None) -> Any:
        """DV(x). Where that is not finite, as for a square root at 0, DV just beside `x`.

        Failing that, the last finite one: every step is tested on V itself.
        """
        latest = self.latest_jacobian
        if latest is not None and latest[0] is x:
            return latest[1]
        for offset in (1e-8, 1e-4) if self._singular else (0.0, 1e-8, 1e-4):
            check_time()
            at = (self._beside(x, offset), None) if offset else (x, value)
            matrix = self._raw_jacobian(*at)
            gain = np.inf if matrix is None else typical_gain(matrix)
            if gain < np.inf:
                self.first_gain = gain if latest is None else self.first_gain
                self.gain, self.latest_jacobian = gain, (x, matrix)
                return matrix
            self._singular = True
        if latest is None:
            raise Stop("non_finite")
        return latest[1]

    def jacobian_near(self, x: Array, distance: float) -> Any:
        """DV at a random corner of the cube that reaches `distance` from x, or None."""
        check_time()
        move = np.random.default_rng(self.njev).choice([-distance, distance], self.size)
        matrix = self._raw_jacobian(self.term.project(x + move), None)
        return matrix if matrix is not None and typical_gain(matrix) < np.inf else None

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

    def compare(self, x: Array, of_x: Array, y: Array, of_y: Array, afresh: bool = False) -> bool:
        """Whether V is known not to be monotone, once its values at `x` and `y` are counted.

        To save calls, a fall within the noise last measured elsewhere is let pass, unless `afresh`.
        """
        if self.non_monotone_pair is not None:
            return True
        h = x - y
        product = float((of_x - of_y).dot(h))
        if not product < 0:
            return False
        values, points = length(of_x) + length(of_y), length(x) + length(y)
        least, most = (values + gain * points for gain in sorted((self.first_gain, self.gain)))
        if -product <= _PLAIN_FALL * most * length(h):
            fall = -product / self.metric.norm(h)
            if -product <= _LEAST_FALL * least * length(h):
                return False
            if fall <= self._seen_noise and not afresh:
                return False
            self._seen_noise = _NOISE_MARGIN * (self.noise(x, of_x) + self.noise(y, of_y))
            if fall <= self._seen_noise:
                return False
        self.non_monotone_pair = x, y
        return True

    def _noted(self, point: Point) -> Point:
        if self.best is None or point.residual < self.best.residual:
            self.best = point
        return point

    def _probe(self, x: Array) -> Array | None:
        if self.nfev:  # the start is always evaluated, so that a result has a residual
            check_time()
        if not (x.dot(x) < math.inf or np.isfinite(x).all()):
            return None
        self.nfev += 1
        try:
            value = self.oracle.value(x) if self._flat else self._shaped_value(x)
            if value.dot(value) < math.inf or np.isfinite(value).all():
                return value
        except Exception as error:
            self._step_back_from(error, first=self.nfev == 1)
        self.non_finite += 1
        return None

    def _shaped_value(self, x: Array) -> Array:
        return self.oracle.value(x.reshape(self.shape)).ravel()

    def _raw_jacobian(self, x: Array, value: Array | None) -> Any:
        self.njev += 1
        if self.differences is not None:
            value = self._probe(x) if value is None else value
            return None if value is None else self.differences(x, value)
        V = self.oracle.V
        if isinstance(V, ValueAndJacobian) and not V.is_at(x) and self._probe(x) is None:
            return None
        try:
            return self.oracle.jacobian(x.reshape(self.shape))
        except Exception as error:
            self._step_back_from(error, first=self.latest_jacobian is None and self._singular)
        return None

    def _step_back_from(self, error: Exception, first: bool) -> None:
        """A function that has never worked has nowhere to step back to, and shows its error."""
        if not is_domain_error(error) or (first and not isinstance(error, ArithmeticError)):
            raise error
        self.domain_error = error

    def _beside(self, x: Array, offset: float) -> Array:
        """A point of the domain near `x`, with every coordinate moved that can move."""
        sizes = np.where(x != 0, np.abs(x), 1e-4 * (np.abs(x).max() or 1.0))
        move = offset * sizes * scattered(self.size)
        ahead, behind = self.term.project(x + 2 * move), self.term.project(x - move)
        return self.term.snap((ahead + behind) / 2)
