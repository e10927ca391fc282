"""The rotation groups of geomstats, under the bi-invariant metric."""

from typing import Any

import numpy as np

from ..._arrays import EPS, Array
from .._chart import FormulaChart, differenced_chart
from ._adapter import Adapter


class WrappedRotations(Adapter):
    """SO(n), whose convex balls end at a quarter turn: geomstats overstates the radius."""

    def _quarter_turn(self) -> float:
        identity, turn = np.eye(self.point_shape[0]), np.eye(self.point_shape[0])
        turn[:2, :2] = [[0, -1], [1, 0]]
        return float(self._dist_kernel(identity, turn)) * (1 - 1e-12)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        if radius < (limit := self._quarter_turn()):
            return None
        return (
            "the ball holds rotations half a turn apart, so it is not convex and its geodesics are "
            f"not unique; choose a radius below {limit:.4g}"
        )

    def _hull_fault(self, points: Array) -> str | None:
        # Steps towards the farthest point approach the centre of the least enclosing ball.
        center, limit = points[0], self._quarter_turn()
        for step in range(2, 100):
            reach = self._dist_kernel(center, points)
            if reach.max() < limit:
                return None
            center = self._geodesic_kernel(center, points[reach.argmax()], np.array(1 / step))
        return (
            "no convex ball was found that holds them, so their geodesics may not be unique; keep "
            "only rotations within a quarter turn of a common one"
        )


class WrappedRotations3(WrappedRotations):
    """SO(3), as matrices or as rotation vectors, at the angle between two rotations.

    geomstats' rotation vectors lose most digits near a half turn. SciPy's quaternions give the
    same geometry without that, and faster.
    """

    def _chart_kernel(self, center: Array) -> FormulaChart:
        start = self._rotations(center[None])
        return differenced_chart(3, lambda v: self._turned(start, v))

    def _quarter_turn(self) -> float:
        return np.pi / 2

    def _noise_kernel(self, x: Array) -> Array:
        return np.full(self._batch_shape(x), 8 * EPS)

    def _rotations(self, x: Array) -> Any:
        from scipy.spatial.transform import Rotation

        x = np.array(x)  # SciPy takes no read-only array
        return Rotation.from_rotvec(x) if x.ndim == 2 else Rotation.from_matrix(x)

    def _turned(self, start: Any, vectors: Array) -> Array:
        end = start * self._rotations(vectors)
        return end.as_rotvec() if self.point_shape == (3,) else end.as_matrix()

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        def angle(a: Array, b: Array) -> Array:
            same = (a == b).all(axis=self._point_axes)
            return np.where(same, 0, (self._rotations(a).inv() * self._rotations(b)).magnitude())

        return self._on_one_batch_axis(angle, (x, y), (), ())

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        def turn(a: Array, b: Array, share: Array) -> Array:
            start = self._rotations(a)
            whole = (start.inv() * self._rotations(b)).as_rotvec()
            return self._turned(start, share[:, None] * whole)

        points = self._on_one_batch_axis(turn, (x, y), (t,), self.point_shape)
        return self._pin_ends(points, x, y, t)
