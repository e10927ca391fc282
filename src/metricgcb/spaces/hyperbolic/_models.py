"""The formulas of each model of hyperbolic space, on points stored as columns.

Every distance goes through sinh(d / 2), which is proportional to the difference of close points.
Models meet in *spatial* coordinates: those of the hyperboloid, without time.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._arrays import EPS, Array, BoolArray
from .._numerics import (
    CONSTRAINT_TOLERANCE,
    TINY,
    all_between,
    dot,
    length,
    log_ratio,
    sinh_weights,
)

_FARTHEST_TIME = 1e150  # its square is finite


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
        first, second = sinh_weights(np.minimum(self.dist(x, y), 700), t)
        return self.from_spatial(first * self.to_spatial(x) + second * self.to_spatial(y))

    def translate(self, u: Array, center: Array) -> Array:
        """Spatial coordinates `u`, moved by an isometry that takes the origin to `center`."""
        c = self.to_spatial(center)
        return self.from_spatial(u + (_time(u) + dot(u, c, 0) / (1 + _time(c))) * c)


def _time(u: Array) -> Array:
    return np.sqrt(1 + dot(u, u, 0))


class Hyperboloid(Model):
    def dist(self, x: Array, y: Array) -> Array:
        # 4 sinh²(d/2) is the sum of squares of a radial and an angular part. Both are formed from
        # the step between the points, never from the difference of two rounded functions of them.
        u, v = x[1:], y[1:]
        r, s = np.maximum(length(u, 0), TINY), np.maximum(length(v, 0), TINY)
        time_u, time_v, step = np.sqrt(1 + r * r), np.sqrt(1 + s * s), v - u
        outward = dot(step, (u + v) / (r + s), 0)
        inner, outer = np.minimum(r, s), np.maximum(r, s)
        parts = np.empty((len(step) + 1, *step.shape[1:]))
        parts[0] = outward * (1 + (r + s) / (time_u + time_v))
        parts[0] /= np.sqrt((r + time_u) * (s + time_v))
        parts[1:] = (step - outward * (np.where(r < s, u, v) / inner)) * np.sqrt(inner / outer)
        return 2 * np.arcsinh(length(parts, 0) / 2)

    def contains(self, x: Array) -> BoolArray:
        time = _time(x[1:])
        return (np.abs(x[0] - time) <= CONSTRAINT_TOLERANCE * time) & (time < _FARTHEST_TIME)

    def fault(self, point: Array) -> str:
        if not _time(point[1:]) < _FARTHEST_TIME:
            return f"its coordinates must stay below {_FARTHEST_TIME:g}; try model='half-space'"
        return (
            "it is off the hyperboloid's upper sheet: the time coordinate comes first and must be "
            f"sqrt(1 + sum(x[1:]**2)) = {float(_time(point[1:])):.9g}, but is {point[0]:.9g}"
        )

    def noise(self, x: Array) -> Array:
        return 3 * EPS * length(x[1:], 0)

    def to_spatial(self, x: Array) -> Array:
        return x[1:]

    def from_spatial(self, u: Array) -> Array:
        return np.concatenate([_time(u)[None], u])


class PoincareBall(Model):
    def dist(self, x: Array, y: Array) -> Array:
        return 2 * np.arcsinh(length(y - x, 0) / np.sqrt(_room(x) * _room(y)))

    def geodesic(self, x: Array, y: Array, t: Array) -> Array:
        points = super().geodesic(x, y, t)
        # Between two points within rounding of the boundary, rounding may cross it.
        while not (inside := self.contains(points)).all() and np.isfinite(points).all():
            points = np.where(inside, points, points * (1 - EPS))
        return points

    def contains(self, x: Array) -> BoolArray:
        return dot(x, x, 0) < 1

    def fault(self, point: Array) -> str:
        return (
            "it is on or outside the ball's boundary: its norm must be below 1, but is "
            f"{float(length(point)):.17g}"
        )

    def noise(self, x: Array) -> Array:
        return 6 * EPS * length(x, 0) / _room(x)

    def to_spatial(self, x: Array) -> Array:
        return x * (2 / _room(x))

    def from_spatial(self, u: Array) -> Array:
        return u / (1 + _time(u))


def _room(x: Array) -> Array:
    return np.maximum(1 - dot(x, x, 0), EPS / 2)


class HalfSpace(Model):
    def dist(self, x: Array, y: Array) -> Array:
        gap, height = length(y - x, 0) / 2, np.sqrt(x[-1]) * np.sqrt(y[-1])
        with np.errstate(over="ignore", divide="ignore"):
            half = np.arcsinh(gap / height)
            if not all_between(-1, half, np.inf):
                half = np.where(half == np.inf, np.log(2 * gap) - np.log(height), half)
        return 2 * half

    def geodesic(self, x: Array, y: Array, t: Array) -> Array:
        # 1 / height and position / height are linear on the hyperboloid, so they take the sinh
        # weights. In logarithms, since heights can be further apart than float64 can divide.
        d = np.maximum(self.dist(x, y), 1e-100)
        whole = np.expm1(-2 * d)
        own, other = np.expm1(-2 * (1 - t) * d) / whole, np.expm1(-2 * t * d) / whole
        tilt = (2 * t - 1) * d - log_ratio(x[-1], y[-1])
        late, damping = tilt > 0, np.exp(-np.minimum(np.abs(tilt), 700))
        own, other = np.where(late, own * damping, own), np.where(late, other, other * damping)
        total = own + other
        points = own / total * x + other / total * y
        growth = np.exp(np.where(late, 1 - t, t) * d / 2)
        points[-1] = np.where(late, y[-1], x[-1]) * growth / total * growth
        return points

    def translate(self, u: Array, center: Array) -> Array:
        points = center[-1] * self.from_spatial(u)
        points[:-1] += center[:-1]
        return points

    def contains(self, x: Array) -> BoolArray:
        return (x[-1] > 0) & np.isfinite(x).all(axis=0)

    def fault(self, point: Array) -> str:
        return f"its last coordinate must be positive, but is {point[-1]:g}"

    def noise(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return 4 * EPS * length(x, 0) / x[-1]

    def to_spatial(self, x: Array) -> Array:
        position, height = x[:-1], x[-1]
        u = x / height
        u[-1] = (dot(position, u[:-1], 0) + (height - 1) * (1 + 1 / height)) / 2
        return u

    def from_spatial(self, u: Array) -> Array:
        position, last = u[:-1], u[-1]
        total = _time(u) + np.abs(last)
        # The height is 1 / (time - last), which is rewritten where it would cancel.
        height = np.where(last > 0, total / (1 + dot(position, position, 0)), 1 / total)
        points = u * height
        points[-1] = height
        return points


MODELS = {"hyperboloid": Hyperboloid(), "ball": PoincareBall(), "half-space": HalfSpace()}
