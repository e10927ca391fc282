"""What all spaces that run on geomstats' own formulas share: points, calls and noise."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._arrays import EPS, Array, BoolArray, per_point
from ..._deadline import check_time
from ..._pacing import progress_bar
from .. import _derived
from .._builtin import BuiltinSpace
from .._interface import Frame
from .._numerics import CONSTRAINT_TOLERANCE, length, max_abs
from ._quiet import GeomstatsError, call, described, quiet

# A result is refused if it is off by more than rounding and this share of the geodesic's length.
TOLERANCE = 1e-7
PROBE_STEP = 1e-8  # in the coordinates and in the metric, so that its square is below rounding

_LEAST_NOISE = 64 * EPS
NOISE_MARGIN = 32.0  # a few samples of rounding may all be small by chance
_GREATEST_ROUNDING = 1e-5  # a larger error, beside the point's scale, is a fault and no noise
_TEST_SECONDS = 1.5  # for one kind of evidence, of which a costly manifold gives less
# Rows in one call, up to a cost in seconds for each. The steps are few and wide, so that how a
# batch is cut, and with that the last bits of a result, does not depend on the machine's load.
_PIECES = ((5e-4, 1024), (1e-2, 64), (0.2, 4), (np.inf, 1))


class Wrapped(BuiltinSpace):
    """A subclass gives the geometry on one batch axis, and raises where it cannot vouch for it.

    `twin` is a built-in space with the same points, if there is one, and then validates them.
    """

    _least_noise = _LEAST_NOISE

    def __init__(self, manifold: Any, metric: Any, twin: BuiltinSpace | None = None) -> None:
        self.manifold, self._metric, self._twin = manifold, metric, twin
        self.point_shape = tuple(int(size) for size in manifold.shape)
        self._constrained = not manifold.intrinsic

    def __repr__(self) -> str:
        names = (type(part).__name__.lstrip("_") for part in (self.manifold, self._metric))
        return " with ".join(names)

    @abstractmethod
    def _distances(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _between(self, x: Array, y: Array, t: Array) -> Array: ...

    @abstractmethod
    def _logs(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _exps(self, x: Array, v: Array) -> Array: ...

    @abstractmethod
    def _norms(self, x: Array, v: Array) -> Array:
        """The length of each tangent vector; NaN where geomstats fails."""

    @abstractmethod
    def _probe(self, x: Array, step: Array) -> list[Array]:
        """Errors, in the metric, that geomstats makes over a tiny step from each point."""

    @property
    @abstractmethod
    def _cost(self) -> float:
        """Seconds for one point of a geodesic, which is no less than for a distance."""

    @property
    @abstractmethod
    def _relative_noise(self) -> float:
        """The error on geodesics of many lengths, as a share of their points' scale."""

    # The kernels.

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._in_pieces(self._distances, (), (x, y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._pin_ends(self._in_pieces(self._between, self.point_shape, (x, y), t), x, y, t)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return self._in_pieces(self._logs, self.point_shape, (x, y))

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        return self._in_pieces(self._exps, self.point_shape, (x,), vector=v)

    def _tangent_frame(self, x: Array) -> Frame:
        def tangent(v: Array) -> Array:
            return self._in_pieces(self._tangent, self.point_shape, (x,), vector=v)

        return Frame(tangent, lambda w: w, orthonormal=False)

    def _spanning_tangents(self, point: Array) -> Array:
        return self._tangent_frame(point).coordinates(_derived.coordinate_axes(point))

    def _tangent_norm(self, x: Array, v: Array) -> Array:
        return self._in_pieces(self._speeds, (), (x,), vector=v)

    def _speeds(self, x: Array, v: Array) -> Array:
        return self._norms(x, v)

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        moved = self._in_pieces(self._transports, self.point_shape, (x, y), vector=v)
        return moved if np.isfinite(moved).all() else super()._transported(x, y, v, roughly)

    def _transports(self, x: Array, y: Array, v: Array) -> Array:
        """geomstats' own, if it keeps the length of `v` and its angle to the geodesic; or NaN."""

        def carry(v: Array, x: Array, direction: Array) -> Any:
            return self._metric.parallel_transport(v, x, direction=direction)

        ahead = self._logs(x, y)
        if not np.isfinite(moved := self._attempt(carry, self.point_shape, v, x, ahead)).all():
            return moved
        size, reach = self._norms(x, v), self._norms(x, ahead)
        share = per_point(size / np.maximum(reach, np.sqrt(EPS)), len(self.point_shape))
        before = np.array([size, self._norms(x, v + share * ahead)])
        after = [self._norms(y, moved), self._norms(y, moved - share * self._logs(y, x))]
        return moved if (np.abs(after - before) <= TOLERANCE * size).all() else moved * np.nan

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        def excess(x: Array, v: Array) -> Array:
            allowed = CONSTRAINT_TOLERANCE * self._largest(v) + _LEAST_NOISE * self._largest(x)
            return self._largest(v - self._tangent(x, v)) - allowed

        if (self._in_pieces(excess, (), (x,), vector=v) > 0).any():
            return "geomstats' to_tangent(v, x) changes it; pass the result of that"
        return None

    def _noise_kernel(self, x: Array) -> Array:
        return self._in_pieces(lambda p: self._rounding(p, self._relative_noise), (), (x,))

    def _contains_kernel(self, x: Array) -> BoolArray:
        if self._twin is not None:
            return self._twin._contains_kernel(x)
        inside = np.array(np.isfinite(x).all(axis=self._point_axes))
        if inside.any():
            points = x[inside]
            belongs = self._belongs(points)
            # A tolerance widens a level set, but narrows an open set.
            belongs[~belongs] = self._belongs(points[~belongs], atol=CONSTRAINT_TOLERANCE)
            if self._constrained:
                # belongs() forgets some constraints, such as that a shape is centred.
                belongs[belongs] = self._projected(points[belongs])[1]
            inside[inside] = belongs
        return inside

    def _fault(self, point: Array) -> str:
        if self._twin is not None:
            return self._twin._fault(point)
        if self._belongs(point[None])[0]:
            return "geomstats' projection() moves it; pass the result of that"
        return "geomstats' belongs() returns False for it"

    def _usual_point(self) -> Array | None:
        if self._twin is not None:
            return self._twin._usual_point()
        with quiet():
            identity = getattr(self.manifold, "identity", None)
        if identity is not None:
            return np.asarray(identity, dtype=np.float64).reshape(self.point_shape)
        return next(iter(self._some_points(1)), None)

    # Calls to geomstats.

    def _in_pieces(
        self,
        function: Callable[..., Array],
        shape: tuple[int, ...],
        points: tuple[Array, ...],
        *numbers: Any,
        vector: Array | None = None,
    ) -> Array:
        """`function` on one batch axis, cut up so that time limits hold and progress shows."""

        def run(*arguments: Array) -> Array:
            count, results = len(arguments[0]), []
            size = count if count <= 2 else next(n for cost, n in _PIECES if self._cost <= cost)
            with progress_bar(None, count, "geomstats", "point") as advance:
                for first in range(0, count, size):
                    check_time()
                    piece = [argument[first : first + size] for argument in arguments]
                    with quiet():
                        piece[: len(points)] = map(self._exact, piece[: len(points)])
                        results.append(function(*piece))
                    advance(len(piece[0]))
            return np.concatenate(results)

        shaped = points if vector is None else (*points, vector)
        return self._on_one_batch_axis(run, shaped, numbers, shape)

    def _attempt(self, method: Callable[..., Any], shape: tuple[int, ...], *rows: Array) -> Array:
        """What `method` gives for each row, and NaN for those on which it raises."""
        count = len(rows[0])
        try:
            return call(method, (count, *shape), *rows) if count else np.empty((0, *shape))
        except NotImplementedError:
            pass
        except Exception:
            if count > 1:
                halves = slice(count // 2), slice(count // 2, None)
                parts = (self._attempt(method, shape, *(a[half] for a in rows)) for half in halves)
                return np.concatenate(list(parts))
            with suppress(Exception):  # some methods take no batch
                return call(method, (1, *shape), *(a[0] for a in rows))
        return np.full((count, *shape), np.nan)

    def _failure(self, reason: str, cause: Callable[[], object], **at: Array) -> ValueError:
        """The error for one row. `cause` repeats the calls to geomstats, to hear what it raises."""
        try:
            cause()
        except Exception as error:
            reason = f"it raises {described(error)}"
        with np.printoptions(precision=6, threshold=16):
            where = " and ".join(f"{name} = {' '.join(str(p).split())}" for name, p in at.items())
        return GeomstatsError(
            f"geomstats fails in {self!r}: {reason}. Its formulas may not reach points so far "
            f"apart or so extreme; use a smaller region, or other units. This was at {where}.",
            reason,
        )

    def _require_inside(self, points: Array, cause: Callable[[int], object], **at: Array) -> Array:
        if not (inside := self._contains_kernel(points)).all():
            row = int(inside.argmin())
            finite = np.isfinite(points[row]).all()
            reason = "a geodesic leaves the manifold" if finite else "it finds no finite geodesic"
            raise self._failure(reason, lambda: cause(row), **{k: p[row] for k, p in at.items()})
        return points

    def _affordable(self, geodesics_each: int, wanted: int) -> int:
        """How many of the `wanted` tests there is time for, and at least 2."""
        return int(np.clip(_TEST_SECONDS / max(geodesics_each * self._cost, 1e-9), 2, wanted))

    # Points.

    def _largest(self, x: Array) -> Array:
        return max_abs(self._rows(x))

    def _belongs(self, x: Array, **options: float) -> BoolArray:
        return self._attempt(lambda points: self.manifold.belongs(points, **options), (), x) == 1

    def _projected(self, x: Array) -> tuple[Array, BoolArray]:
        """The nearest points of the manifold, if geomstats knows them, and which are close."""
        nearest = self._attempt(self.manifold.projection, self.point_shape, x)
        nearest = np.where(np.isfinite(nearest), nearest, x)
        return nearest, self._largest(nearest - x) <= 10 * CONSTRAINT_TOLERANCE * self._largest(x)

    def _exact(self, x: Array) -> Array:
        """`x` without the slack that `contains` allows in a constraint and geomstats does not."""
        if self._twin is not None:
            return x / 2 + x.swapaxes(-2, -1) / 2
        if not self._constrained or not (slack := ~self._belongs(x)).any():
            return x
        x, (nearest, close) = x.copy(), self._projected(x[slack])
        x[np.flatnonzero(slack)[close]] = nearest[close]
        return x

    def _injectivity_radii(self, x: Array) -> Array:
        """As geomstats states them; NaN where it does not."""
        if not hasattr(self._metric, "injectivity_radius"):
            return np.full(len(x), np.nan)
        return self._attempt(self._metric.injectivity_radius, (), x)

    def _tangent(self, x: Array, v: Array) -> Array:
        # An open set's tangents are those of the space around it, which projects at right angles.
        around = getattr(self.manifold, "embedding_space", self.manifold)
        owner = self.manifold if self._constrained or around.dim != self.manifold.dim else around
        tangent = self._attempt(owner.to_tangent, self.point_shape, v, x)
        return np.where(np.isfinite(tangent), tangent, v)

    def _magnitudes(self, x: Array) -> Array:
        """The size of each coordinate. Free ones have their own units; others are mixed."""
        if len(self.point_shape) == 1 and not self._constrained:
            return np.abs(x)
        typical = length(self._rows(x)) / np.sqrt(np.prod(self.point_shape))
        return np.broadcast_to(per_point(typical, len(self.point_shape)), x.shape)

    def _nudges(self, x: Array, seed: int, each_its_own: bool = False) -> Array:
        """A tangent vector at each point that changes its coordinates by about their size."""
        rng, shape = np.random.default_rng(seed), x.shape if each_its_own else self.point_shape
        pattern = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        change = pattern * self._magnitudes(x)
        tangent = self._tangent(x, change)
        # On a group the projection is oblique, and may lengthen a vector many times over.
        excess = np.fmax(self._largest(tangent) / self._largest(change), 1)
        return tangent / per_point(excess, len(self.point_shape))

    def _some_points(self, count: int) -> Array:
        """Up to `count` points, well inside the manifold if possible, and the same each time."""
        shape = self.point_shape
        raw = np.random.default_rng(0).uniform(0.2, 0.8, (count, *shape)) / np.sqrt(shape[-1])
        if len(shape) == 2 and shape[0] == shape[1]:
            raw = np.eye(shape[0]) + raw - 0.5 / np.sqrt(shape[-1])
        points = self._projected(raw)[0]
        usable = self._contains_kernel(points)
        if not self._constrained:
            nudges = 0.1 * self._nudges(points, 0)
            usable &= self._contains_kernel(points + nudges) & self._contains_kernel(
                points - nudges
            )
        if not usable.all():
            # A user's own method may draw from the global random state, so it comes second.
            with suppress(Exception):
                points = call(lambda: self.manifold.random_point(count), (count, *shape))
        return points[self._contains_kernel(points)]

    # Noise.

    def _scale(self, x: Array) -> Array:
        """The distance that a change of each point by its own size would cover, at this rate."""
        return np.nan_to_num(np.fmax(*(self._norms(x, self._nudges(x, seed)) for seed in (1, 2))))

    def _rounding(self, x: Array, relative: float) -> Array:
        """The greater of a share of each point's scale, and the errors met at that very point."""
        scale = self._scale(x)
        share = per_point(PROBE_STEP / np.maximum(scale, 1), len(self.point_shape))
        steps = (share * self._nudges(x, seed) for seed in (1, 2))
        errors = np.array(
            [error for step in steps for error in self._probe(x, step)] or [scale * 0]
        )
        errors = np.where(errors <= _GREATEST_ROUNDING * (1 + scale), errors, 0)
        return np.maximum(relative * scale, NOISE_MARGIN * errors.max(axis=0))

    def _beyond_rounding(self, error: Array, size: Array, *ends: Array) -> BoolArray:
        """Where an `error` on a geodesic of that `size` is a fault. NaN is one."""
        faulty = ~(error <= TOLERANCE * size)
        if (doubtful := faulty & np.isfinite(error + size)).any():
            noise = sum(self._rounding(end[doubtful], self._least_noise) for end in ends)
            faulty[doubtful] = error[doubtful] > TOLERANCE * size[doubtful] + 8 * noise
        return faulty
