"""The geomstats manifolds whose faults, rounding and convex regions are known."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..._arrays import EPS, Array, BoolArray, per_point
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import length
from ..hyperbolic._space import Hyperbolic
from ..spd import _general as general
from ._adapter import HALF_PRECISION, Adapter
from ._import import quiet


class SamePoints(Adapter):
    """A manifold whose points are those of a built-in space, its twin, which validates them."""

    def __init__(self, manifold: Any, twin: BuiltinSpace) -> None:
        super().__init__(manifold)
        self._twin = twin

    def _contains_kernel(self, x: Array) -> BoolArray:
        return self._twin._contains_kernel(x)

    def _usual_point(self) -> Array | None:
        return self._twin._usual_point()

    def _fault(self, point: Array) -> str:
        return self._twin._fault(point)

    def _exact(self, x: Array) -> Array:
        """`x` without the slack that the twin allows in its constraint and geomstats does not."""
        return x

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return super()._dist_kernel(self._exact(x), self._exact(y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        points = super()._geodesic_kernel(self._exact(x), self._exact(y), t)
        return self._pin_ends(self._exact(points), x, y, t)


class SameGeometry(SamePoints):
    """The metric is the twin's too, and so are the charts and the convex regions."""

    def _guard(self) -> AbstractContextManager[None]:
        return quiet()

    def _chart_kernel(self, center: Array) -> Chart | None:
        return self._twin._chart_kernel(center)

    def _noise_kernel(self, x: Array) -> Array:
        return 4 * self._twin._noise_kernel(x)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return self._twin._ball_fault(center, radius)

    def _hull_fault(self, points: Array) -> str | None:
        return self._twin._hull_fault(points)


class WrappedSphere(SameGeometry):
    def _exact(self, x: Array) -> Array:
        return x / length(x)[..., None]

    def _noise_kernel(self, x: Array) -> Array:
        return np.full(x.shape[:-1], HALF_PRECISION)


class PartlyTrusted(SameGeometry):
    """Pairs on which geomstats is known to fail go to the twin instead."""

    @abstractmethod
    def _trusted(self, x: Array, y: Array) -> BoolArray: ...

    def _masked(self, trusted: BoolArray, x: Array) -> Array:
        harmless = np.asarray(self._usual_point())
        return np.where(per_point(trusted, len(self.point_shape)), x, harmless)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        trusted = self._trusted(x, y)
        found = super()._dist_kernel(self._masked(trusted, x), self._masked(trusted, y))
        return found if trusted.all() else np.where(trusted, found, self._twin._dist_kernel(x, y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        trusted = self._trusted(x, y)
        found = super()._geodesic_kernel(self._masked(trusted, x), self._masked(trusted, y), t)
        if trusted.all():
            return found
        keep = per_point(trusted, len(self.point_shape))
        return np.where(keep, found, self._twin._geodesic_kernel(x, y, t))


class WrappedHyperbolic(PartlyTrusted):
    """Farther out, geomstats' long geodesics miss by whole units. In the ball and the half-space
    it also clips distances, and projects a whole batch for the sake of one row.
    """

    _twin: Hyperbolic
    _TRUSTED_RADIUS = 7.0

    def _from_origin(self, x: Array) -> Array:
        return self._twin._dist_kernel(self._twin.origin, x)

    def _trusted(self, x: Array, y: Array) -> BoolArray:
        return np.maximum(self._from_origin(x), self._from_origin(y)) < self._TRUSTED_RADIUS

    def _exact(self, x: Array) -> Array:
        if self._twin.model != "hyperboloid":
            return x
        return np.concatenate([np.hypot(1, length(x[..., 1:]))[..., None], x[..., 1:]], axis=-1)

    def _noise_kernel(self, x: Array) -> Array:
        growth = np.exp(np.minimum(self._from_origin(x), self._TRUSTED_RADIUS))
        return 1.5 * HALF_PRECISION * growth + self._twin._noise_kernel(x)


class WrappedSPD(SamePoints):
    def _exact(self, x: Array) -> Array:
        return general.symmetrized(x)


class WrappedAffine(WrappedSPD, PartlyTrusted):
    """Between distant matrices, geomstats' error grows with the product of their conditions."""

    _TRUSTED_DISTANCE = 6.0

    def _trusted(self, x: Array, y: Array) -> BoolArray:
        return self._twin._dist_kernel(x, y) < self._TRUSTED_DISTANCE

    def _noise_kernel(self, x: Array) -> Array:
        return 50 * self._twin._noise_kernel(x)


class WrappedLogEuclidean(WrappedSPD):
    """Geodesics are straight lines between logarithms.

    geomstats' exp and log differentiate the matrix logarithm, which fails on close eigenvalues,
    so its logarithm and exponential of matrices are called directly.
    """

    def _guard(self) -> AbstractContextManager[None]:
        return quiet()

    def _chart_kernel(self, center: Array) -> Chart:
        return _LogChart(self, self._logm(center))

    def _logm(self, x: Array) -> Array:
        return self._call(lambda a, _: self._metric.diffeo(a), self._exact(x), x, self.point_shape)

    def _expm(self, x: Array) -> Array:
        inverse = self._metric.diffeo.inverse
        return self._exact(self._call(lambda a, _: inverse(a), x, x, self.point_shape))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        share = per_point(t, 2)
        points = self._expm((1 - share) * self._logm(x) + share * self._logm(y))
        return self._pin_ends(points, x, y, t)

    def _noise_kernel(self, x: Array) -> Array:
        scale = np.abs(np.log(x.diagonal(0, -2, -1))).max(axis=-1)
        return 2 * self._twin._noise_kernel(x) + 8 * EPS * x.shape[-1] * scale

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return self._twin._ball_fault(center, radius)

    def _hull_fault(self, points: Array) -> str | None:
        return None


class _LogChart(Chart):
    def __init__(self, space: WrappedLogEuclidean, logarithm: Array) -> None:
        self._space, self._logarithm = space, logarithm
        self._layout = general.SymmetricLayout(len(logarithm))
        self.dim = self._layout.dim

    def point(self, v: Array) -> Array:
        return self._space._expm(self._logarithm + self._layout.matrices(v))


class WrappedBuresWasserstein(WrappedSPD):
    def _guard(self) -> AbstractContextManager[None]:
        return quiet()

    def _chart_kernel(self, center: Array) -> Chart:
        return _BuresChart(self._exact(center))

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        if self.point_shape == (1, 1):  # on which geomstats crashes
            return (np.abs(y - x) / (np.sqrt(x) + np.sqrt(y)))[..., 0, 0]
        unit = _common_unit(x, y)
        return np.sqrt(unit[..., 0, 0]) * super()._dist_kernel(x / unit, y / unit)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        unit = _common_unit(x, y)
        return unit * super()._geodesic_kernel(x / unit, y / unit, t)

    def _noise_kernel(self, x: Array) -> Array:
        # The squared distance is a difference of traces, with the square root of a product.
        values = np.linalg.eigvalsh(self._exact(x))
        greatest, least = (
            values[..., -1],
            np.maximum(values[..., 0], np.sqrt(EPS) * values[..., -1]),
        )
        return 2 * HALF_PRECISION * np.sqrt(values.sum(axis=-1) * (greatest / least))

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        # Numerically, balls stay convex up to 0.96 of the distance to the singular matrices.
        limit = 0.9 * np.sqrt(max(np.linalg.eigvalsh(self._exact(center))[0], 0))
        if radius <= limit:
            return None
        return (
            "a Bures–Wasserstein ball is not convex where it nears the singular matrices; choose "
            f"a radius of at most {limit:.3g}, which is 0.9 sqrt(least eigenvalue of the center)"
        )

    def _hull_fault(self, points: Array) -> str | None:
        return None


def _common_unit(x: Array, y: Array) -> Array:
    """A power of 2 near the size of each pair. Unscaled, geomstats' products would underflow."""
    size = np.maximum(*(p.max(axis=(-2, -1), keepdims=True) for p in (x, y)))
    return np.ldexp(0.5, np.frexp(size)[1])


class _BuresChart(Chart):
    """Geodesics from C are (I + S) C (I + S) for symmetric S, at the speed sqrt(tr(SCS))."""

    def __init__(self, center: Array) -> None:
        values, self._vectors = np.linalg.eigh(center)
        self._roots, self._layout = np.sqrt(values), general.SymmetricLayout(len(center))
        self._weight = self._roots / np.sqrt(np.add.outer(values, values) / 2)
        self.dim = self._layout.dim

    def point(self, v: Array) -> Array:
        root = self._vectors @ (np.diag(self._roots) + self._layout.matrices(v) * self._weight)
        return root @ general.transposed(root)
