"""Any geomstats metric as a space, with nothing assumed of it but what each call confirms.

The one test of a logarithm is that its geodesic ends where it should, at the stated length.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import EPS, Array, BoolArray, per_point
from ..._deadline import check_time
from .._builtin import BuiltinSpace
from .._chart import FormulaChart, differenced_chart
from . import _convexity
from ._quiet import call
from ._trial import Tried
from ._wrapped import TOLERANCE

# A distance formed by arccos, arccosh or a difference of squares keeps half its digits near 0.
_HALF_PRECISION = 2 * math.sqrt(EPS)
_NEARBY = 1e-3  # coordinates this close differ by a tangent vector, to the accuracy that matters
_SHOTS, _CONTRACTION = 100, 0.8
_SHOT_ACCURACY = 1e-2  # of the noise
_SHORT_STEP = 1e-4  # where a distance stands in for a norm, this trades its rounding for bias
_NO_GEODESIC = "it finds no geodesic of finite, real length"


class Adapter(Tried):
    def __init__(self, manifold: Any, metric: Any, twin: BuiltinSpace | None = None) -> None:
        super().__init__(manifold, metric, twin)
        self._iterative = getattr(metric, "log_solver", None) is not None
        self._states_length = defined_by(metric, "dist", "squared_dist") != {"RiemannianMetric"}
        norm = defined_by(metric, "squared_norm", "inner_product", "metric_matrix")
        self._has_norm = hasattr(metric, "squared_norm") and norm != {"RiemannianMetric"}
        if self._iterative or not self._has_norm:
            self._least_noise = _HALF_PRECISION
        self._last_ball: tuple[bytes, float, str | None] = b"", 0.0, None

    def _distances(self, x: Array, y: Array) -> Array:
        # Between close points the length of the logarithm keeps more digits than a formula does.
        lengths = self._norms(x, self._logs(x, y))
        for row in np.flatnonzero(~np.isfinite(lengths))[:1]:
            raise self._failed(_NO_GEODESIC, x[row], y[row])
        if not self._states_length:
            return lengths
        stated = np.nan_to_num(self._attempt(self._metric.dist, (), x, y))
        if not self._has_norm:
            return np.where(lengths > 0, stated, 0)
        gap = np.abs(stated - lengths)
        rows = np.flatnonzero(gap > TOLERANCE * lengths)
        gap = gap[rows] - 8 * _HALF_PRECISION * self._scale(x[rows])
        for row in rows[self._beyond_rounding(gap, lengths[rows], x[rows], y[rows])][:1]:
            reason = f"it states a distance of {stated[row]:.8g}, but its geodesic has length "
            raise self._failed(f"{reason}{lengths[row]:.8g}", x[row], y[row])
        return lengths

    def _between(self, x: Array, y: Array, t: Array) -> Array:
        points = self._raw_exp(x, per_point(t, len(self.point_shape)) * self._logs(x, y))
        return self._require_inside(points, lambda row: self._replay(x[row], y[row]), x=x, y=y)

    def _exps(self, x: Array, v: Array) -> Array:
        def replay(row: int) -> None:
            call(self._metric.exp, self.point_shape, v[row], x[row])

        return self._require_inside(self._raw_exp(x, v), replay, x=x, v=v)

    def _logs(self, x: Array, y: Array) -> Array:
        logs, rows = np.zeros(x.shape), np.flatnonzero((x != y).any(axis=self._point_axes))
        for method in self._methods:
            if rows.size:
                logs[rows] = method(x[rows], y[rows])
                rows = rows[~self._arrives(x[rows], y[rows], logs[rows])]
        for row in rows:
            # In some of geomstats' formulas one row of a batch spoils the others.
            one = slice(row, row + 1)
            logs[one] = self._raw_log(x[one], y[one])
            if not self._arrives(x[one], y[one], logs[one])[0]:
                reason = "its geodesic from x does not end at y"
                if not np.isfinite(self._norms(x[one], logs[one]))[0]:
                    reason = _NO_GEODESIC
                raise self._failed(reason, x[row], y[row])
        if self._iterative:
            self._require_shortest(x, y, self._norms(x, logs))
        return logs

    def _norms(self, x: Array, v: Array) -> Array:
        # Squares of very long or short vectors would overflow or vanish.
        unit = np.ldexp(1.0, np.frexp(self._largest(v))[1])
        if self._has_norm:
            scaled = v / per_point(unit, len(self.point_shape))
            return unit * np.sqrt(self._attempt(self._metric.squared_norm, (), scaled, x))
        unit = unit / (_SHORT_STEP * np.where(self._largest(x) > 0, self._largest(x), unit))
        ends = self._raw_exp(x, v / per_point(unit, len(self.point_shape)))
        return np.where(
            self._largest(v) > 0, unit * self._attempt(self._metric.dist, (), x, ends), 0
        )

    def _probe(self, x: Array, step: Array) -> list[Array]:
        end = self._raw_exp(x, step)
        errors = end - x - step, self._methods[0](x, end) - step
        return [self._norms(x, self._tangent(x, error)) for error in errors]

    # Finding a logarithm, and testing it.

    def _raw_exp(self, x: Array, v: Array) -> Array:
        ends, moving = x.copy(), v.any(axis=self._point_axes)
        ends[moving] = np.nan
        moving &= np.isfinite(v).all(axis=self._point_axes)
        ends[moving] = self._attempt(self._metric.exp, self.point_shape, v[moving], x[moving])
        return ends

    def _raw_log(self, x: Array, y: Array) -> Array:
        return self._attempt(self._metric.log, self.point_shape, y, x)

    @cached_property
    def _methods(self) -> tuple[Callable[[Array, Array], Array], ...]:
        """Several of geomstats' logarithms fail between close points, and its solvers are slow."""
        return (self._shoot, self._raw_log) if self._iterative else (self._raw_log, self._shoot)

    def _shoot(self, x: Array, y: Array) -> Array:
        """Add the miss to the aim while that helps. It converges between points that are near."""
        aim, miss, rows = np.zeros(x.shape), y - x, np.arange(len(x))
        for _ in range(_SHOTS):
            check_time()
            tried = aim[rows] + self._tangent(x[rows], miss[rows])
            missed = y[rows] - self._raw_exp(x[rows], tried)
            better = self._largest(missed) < _CONTRACTION * self._largest(miss[rows])
            aim[rows[better]], miss[rows[better]] = tried[better], missed[better]
            enough = _SHOT_ACCURACY * self._least_noise * self._largest(tried)
            if not (rows := rows[better & (self._largest(missed) > enough)]).size:
                break
        near = _NEARBY * self._largest(y - x) + 16 * EPS * self._largest(y)
        aim[~(self._largest(miss) <= near)] = np.nan
        return aim

    def _arrives(self, x: Array, y: Array, logs: Array) -> BoolArray:
        ends, lengths, sizes = self._raw_exp(x, logs), self._norms(x, logs), self._magnitudes(y)
        plain = 16 * EPS * sizes + 1e-2 * TOLERANCE * np.minimum(self._magnitudes(y - x), sizes)
        arrives = (np.abs(ends - y) <= plain).all(axis=self._point_axes) & np.isfinite(lengths)
        rows = ~arrives & np.isfinite(lengths + self._largest(ends))
        if rows.any():
            miss = self._miss(ends[rows], y[rows], lengths[rows])
            arrives[rows] = ~self._beyond_rounding(miss, lengths[rows], x[rows], y[rows])
        return arrives

    def _miss(self, ends: Array, y: Array, lengths: Array) -> Array:
        """The distance between points that should be one, after geodesics of these lengths."""
        gap = np.fmin(self._largest(ends - y) / self._largest(y), 1)
        near = (gap < _NEARBY) | (not self._constrained)  # free coordinates have no hidden part
        miss = np.where(near, self._norms(y, self._tangent(y, ends - y)), np.inf)
        if (rows := ~(miss <= TOLERANCE * lengths)).any():
            # A point may have other coordinates, as a turned shape does. But if a logarithm of 0
            # is the truth, and not a failure, then that to a neighbour of y is as long as from y.
            ends, y = ends[rows], y[rows]
            step = per_point(np.minimum(gap[rows] / 8, _NEARBY), y.ndim - 1) * self._nudges(y, 1)
            direct, around = (
                self._norms(ends, self._raw_log(ends, end)) for end in (y, self._raw_exp(y, step))
            )
            expected = self._norms(y, step)
            surprise = np.abs(around - expected) - expected / 2
            miss[rows] = np.fmin(miss[rows], np.maximum(direct, surprise))
        return miss

    def _require_shortest(self, x: Array, y: Array, lengths: Array) -> None:
        """A solver finds some geodesic, and a long one need not be the shortest."""
        for row in np.flatnonzero(lengths > (radii := self._injectivity_radii(x)))[:1]:
            reason = (
                f"its solver finds a geodesic of length {lengths[row]:.4g}, and one longer than "
                f"{radii[row]:.4g} need not be the shortest"
            )
            raise self._failure(reason, tuple, x=x[row], y=y[row])

    def _replay(self, x: Array, y: Array) -> None:
        log = call(self._metric.log, self.point_shape, y, x)
        if np.isfinite(log).all():
            call(self._metric.exp, self.point_shape, log, x)
            if self._has_norm:
                call(self._metric.squared_norm, (), log, x)
            if self._states_length:
                call(self._metric.dist, (), x, y)

    def _failed(self, reason: str, x: Array, y: Array) -> ValueError:
        return self._failure(reason, lambda: self._replay(x, y), x=x, y=y)

    # Regions.

    def _chart_kernel(self, center: Array) -> FormulaChart | None:
        if (basis := _convexity.orthonormal_basis(self, center)) is None:
            return None
        return differenced_chart(
            len(basis), lambda v: self._exp_kernel(center, np.tensordot(v, basis, 1))
        )

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        # A hull asks about the same ball whenever it is asked about a point.
        if (known := self._last_ball)[:2] != (center.tobytes(), radius):
            known = center.tobytes(), radius, _convexity.ball_fault(self, center, radius)
            self._last_ball = known
        return known[2]

    def _hull_fault(self, points: Array) -> str | None:
        return _convexity.hull_fault(self, points)


class Flat(Adapter):
    """Geodesics are straight lines, so there is no end to confirm and no slack to remove."""

    def _logs(self, x: Array, y: Array) -> Array:
        return self._tangent(x, y - x)  # between close points, rounding points anywhere

    def _raw_exp(self, x: Array, v: Array) -> Array:
        return x + v

    def _exact(self, x: Array) -> Array:
        return x

    def _tangent(self, x: Array, v: Array) -> Array:
        # A linear subspace's to_tangent() may leave out the constraints of the space around it.
        if self._constrained and (around := getattr(self.manifold, "embedding_space", None)):
            inside = self._attempt(around.to_tangent, self.point_shape, v, x)
            v = np.where(np.isfinite(inside), inside, v)
        return super()._tangent(x, v)

    def _probe(self, x: Array, step: Array) -> list[Array]:
        return []


def defined_by(thing: object, *methods: str) -> set[str]:
    """The names of the geomstats classes that these methods come from; "" for a user's."""
    owners = set()
    for name in methods:
        owner = next((cls for cls in type(thing).__mro__ if name in vars(cls)), object)
        own = owner.__module__.startswith("geomstats.") and name not in vars(thing)
        owners.add(owner.__name__ if own else "")
    return owners
