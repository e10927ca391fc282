"""The formulas of each model of hyperbolic space.

Every distance goes through sinh(d / 2), which is proportional to the difference of close points.
Models meet in *spatial* coordinates: those of the hyperboloid without time.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import EPS, Array, BoolArray
from ._numerics import CONSTRAINT_TOLERANCE, TINY, dot, length


class Model(ABC):
    @abstractmethod
    def dist(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def contains(self, x: Array) -> BoolArray: ...

    @abstractmethod
    def fault(self, point: Array) -> str: ...

    @abstractmethod
    def noise(self, x: Array) -> Array: ...

    @abstractmethod
    def to_spatial(self, x: Array) -> Array: ...

    @abstractmethod
    def from_spatial(self, u: Array) -> Array: ...

    def geodesic(self, x: Array, y: Array, t: Array) -> Array:
        d = np.maximum(self.dist(x, y), 1e-100)
        whole = np.sinh(d)
        first, second = np.sinh((1 - t) * d) / whole, np.sinh(t * d) / whole
        return self.from_spatial(
            first[..., None] * self.to_spatial(x) + second[..., None] * self.to_spatial(y)
        )

    def translate(self, u: Array, center: Array) -> Array:
        """Spatial coordinates `u`, moved by an isometry that takes the origin to `center`."""
        c = self.to_spatial(center)
        return self.from_spatial(u + (_time(u) + u @ c / (1 + _time(c)))[:, None] * c)


def _time(u: Array) -> Array:
    return np.sqrt(1 + dot(u, u))


class Hyperboloid(Model):
    def dist(self, x: Array, y: Array) -> Array:
        u, v = x[..., 1:], y[..., 1:]
        r, s = np.maximum(length(u), TINY), np.maximum(length(v), TINY)
        cu, cv = np.sqrt(1 + r * r), np.sqrt(1 + s * s)
        step = v - u
        outward = dot(step, (u + v) / (r + s)[..., None])
        radial = outward * (1 + (r + s) / (cu + cv)) / np.sqrt((r + cu) * (s + cv))
        inner = np.minimum(r, s)
        across = step - outward[..., None] * (np.where((r < s)[..., None], u, v) / inner[..., None])
        angular = length(across) * np.sqrt(inner / np.maximum(r, s))
        return 2 * np.arcsinh(np.hypot(radial, angular) / 2)

    def contains(self, x: Array) -> BoolArray:
        time = _time(x[..., 1:])
        return (np.abs(x[..., 0] - time) <= CONSTRAINT_TOLERANCE * time) & (time < 1e150)

    def fault(self, point: Array) -> str:
        if np.abs(point).max() >= 1e149:
            return "it is too far from the origin for float64"
        return (
            "it is off the hyperboloid's upper sheet: the time coordinate comes first and must be "
            f"sqrt(1 + sum(x[1:]**2)) = {float(_time(point[1:])):.9g}, but is {point[0]:.9g}"
        )

    def noise(self, x: Array) -> Array:
        return 4 * EPS * length(x[..., 1:])

    def to_spatial(self, x: Array) -> Array:
        return x[..., 1:]

    def from_spatial(self, u: Array) -> Array:
        return np.concatenate([_time(u)[..., None], u], axis=-1)


class PoincareBall(Model):
    def dist(self, x: Array, y: Array) -> Array:
        return 2 * np.arcsinh(length(y - x) / np.sqrt((1 - dot(x, x)) * (1 - dot(y, y))))

    def contains(self, x: Array) -> BoolArray:
        return dot(x, x) < 1

    def fault(self, point: Array) -> str:
        return (
            "it is on or outside the ball's boundary: its norm must be below 1, but is "
            f"{float(length(point)):.17g}"
        )

    def noise(self, x: Array) -> Array:
        return 4 * EPS * length(x) / (1 - dot(x, x))

    def to_spatial(self, x: Array) -> Array:
        return x * (2 / (1 - dot(x, x)))[..., None]

    def from_spatial(self, u: Array) -> Array:
        return u / (1 + _time(u))[..., None]


class HalfSpace(Model):
    def dist(self, x: Array, y: Array) -> Array:
        return 2 * np.arcsinh(length(y - x) / (2 * np.sqrt(x[..., -1]) * np.sqrt(y[..., -1])))

    def geodesic(self, x: Array, y: Array, t: Array) -> Array:
        # Both 1 / height and position / height are linear functions on the hyperboloid.
        d = np.maximum(self.dist(x, y), 1e-100)
        first, second = np.sinh((1 - t) * d) / x[..., -1], np.sinh(t * d) / y[..., -1]
        points = x + (second / (first + second))[..., None] * (y - x)
        points[..., -1] = np.sinh(d) / (first + second)
        return points

    def translate(self, u: Array, center: Array) -> Array:
        points = center[-1] * self.from_spatial(u)
        points[:, :-1] += center[:-1]
        return points

    def contains(self, x: Array) -> BoolArray:
        return (x[..., -1] > 0) & np.isfinite(x).all(axis=-1)

    def fault(self, point: Array) -> str:
        return f"its last coordinate must be positive, but is {point[-1]:g}"

    def noise(self, x: Array) -> Array:
        return 4 * EPS * length(x) / x[..., -1]

    def to_spatial(self, x: Array) -> Array:
        position, height = x[..., :-1], x[..., -1]
        u = x / height[..., None]
        u[..., -1] = (dot(position, u[..., :-1]) + (height - 1) * (1 + 1 / height)) / 2
        return u

    def from_spatial(self, u: Array) -> Array:
        position, last = u[..., :-1], u[..., -1]
        total = _time(u) + np.abs(last)
        # The height is 1 / (time - last), which is rewritten where it would cancel.
        height = np.where(last > 0, total / (1 + dot(position, position)), 1 / total)
        points = u * height[..., None]
        points[..., -1] = height
        return points


MODELS = {"hyperboloid": Hyperboloid(), "ball": PoincareBall(), "half-space": HalfSpace()}
