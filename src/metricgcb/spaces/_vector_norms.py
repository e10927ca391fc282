"""Norms on rows of numbers, each with the way to bring a row inside one of its balls."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import EPS, Array, real_array
from ._interface import PullBack
from ._numerics import TINY, along_face, dot, largest, length, max_abs, slopes

_MOST_SIDES_TO_ENUMERATE = 12
_LARGEST_FOR_A_USERS_NORM = 2**16


class Norm(ABC):
    passes_on_nan = False  # whether a vector that is not finite has a norm that is not finite
    euclidean = False  # whether it comes from an inner product

    @abstractmethod
    def __call__(self, v: Array) -> Array:
        """The norm along the last axis."""

    def linearised(self, v: Array) -> tuple[Array, Callable[[], Array]]:
        """The norm of each row, and a function that gives its gradient, which is 0 at 0."""
        norms = self(v)
        return norms, lambda: self._gradient(v / np.maximum(norms, TINY)[:, None])

    def _gradient(self, v: Array) -> Array:
        """At rows whose norm is 1 or 0; by differences, unless a subclass has a formula."""
        return slopes(lambda moved, _: self(moved), v, np.cbrt(EPS) / self.of_axes(v.shape[1]))

    def shortened(self, v: Array, radius: Array | float) -> tuple[Array, PullBack]:
        """Each row brought to a norm of at most `radius`, and the pull-back of that.

        `radius` is a number, or one for each row. A norm with corners overrides this with the
        nearest-point projection, which sends an open set to each corner, where suprema tend to lie.
        """
        norms, gradient = self.linearised(v)
        scale = (radius / np.maximum(norms, np.maximum(radius, TINY)))[:, None]

        def pull_back(cotangent: Array) -> Array:
            if not (long := norms > radius).any():
                return cotangent
            outward = dot(v, cotangent) / np.where(long, norms, np.inf)
            return scale * (cotangent - outward[:, None] * gradient())

        return v * scale, pull_back

    def of_axes(self, size: int) -> Array:
        return np.ones(size)

    def of_rounding(self, v: Array) -> Array:
        """About the norm of a vector whose entries are as large as those of `v`, of any sign."""
        return self(v)

    def box_diameter(self, sides: Array) -> float:
        """The longest diagonal of a box, or a bound on it where there are too many."""
        if len(sides) > _MOST_SIDES_TO_ENUMERATE:
            return self._diagonal_bound(sides)
        signs = np.array(list(itertools.product([1.0], *[[1.0, -1.0]] * (len(sides) - 1))))
        return float(self(signs * sides).max())

    def _diagonal_bound(self, sides: Array) -> float:
        return float(self(sides))


class PNorm(Norm):
    passes_on_nan = True

    def __init__(self, order: float) -> None:
        self.order, self.euclidean = order, order == 2

    def __call__(self, v: Array) -> Array:
        if self.order == 2:
            return length(v)
        if self.order == 1:
            return np.einsum("...i->...", np.abs(v))
        if self.order == np.inf:
            return max_abs(v)
        scale = largest(v)
        with np.errstate(under="ignore"):
            powers = (np.abs(v) / scale[..., None]) ** self.order
        return scale * powers.sum(axis=-1) ** (1 / self.order)

    def _gradient(self, v: Array) -> Array:
        if self.order == 2:
            return v
        if self.order == np.inf:
            return np.sign(v) * (np.arange(v.shape[1]) == np.abs(v).argmax(axis=1)[:, None])
        with np.errstate(under="ignore"):
            powers = (np.abs(v) / largest(v)[:, None]) ** (self.order - 1)
        # Euler's identity sets the size, which the powers alone would lose at a high order.
        return np.sign(v) * powers / np.maximum(dot(powers, np.abs(v)), TINY)[:, None]

    def shortened(self, v: Array, radius: Array | float) -> tuple[Array, PullBack]:
        if 1 < self.order < np.inf:
            return super().shortened(v, radius)
        limit = np.reshape(radius, (-1, 1))
        if self.order == np.inf:
            short = np.minimum(np.maximum(v, -limit), limit)
            return short, lambda cotangent: cotangent * (short == v)
        size = np.abs(v)
        excess = np.cumsum(np.sort(size, axis=1)[:, ::-1], axis=1) - limit
        level = (excess / np.arange(1, v.shape[1] + 1)).max(axis=1, keepdims=True, initial=0)
        # After the projection, scaling removes only its rounding error.
        short = super().shortened(np.copysign(np.maximum(size - level, 0), v), radius)[0]
        return short, lambda c: np.where(
            (self(v) > radius)[:, None], along_face(c, np.sign(short)), c
        )

    def box_diameter(self, sides: Array) -> float:
        return float(self(sides))


EUCLIDEAN = PNorm(2)


class SingularValueNorm(Norm):
    """A p-norm of the singular values of a flattened matrix."""

    def __init__(self, shape: tuple[int, ...], order: float) -> None:
        self.shape, self.of_values = shape, PNorm(order)

    def __call__(self, v: Array) -> Array:
        matrices = v.reshape(v.shape[:-1] + self.shape)
        return self.of_values(
            np.asarray(np.linalg.svd(matrices, compute_uv=False), dtype=np.float64)
        )

    def _gradient(self, v: Array) -> Array:
        left, values, right = np.linalg.svd(v.reshape(-1, *self.shape), full_matrices=False)
        return (left * self.of_values._gradient(values)[:, None] @ right).reshape(v.shape)

    def shortened(self, v: Array, radius: Array | float) -> tuple[Array, PullBack]:
        left, values, right = np.linalg.svd(v.reshape(-1, *self.shape), full_matrices=False)
        projected = left * self.of_values.shortened(values, radius)[0][:, None] @ right
        short = np.where((self.of_values(values) > radius)[:, None], projected.reshape(v.shape), v)

        def pull_back(cotangent: Array) -> Array:
            # The Jacobian of a nearest-point projection is symmetric.
            step = (np.sqrt(EPS) * np.maximum(largest(v), radius))[:, None]
            size = largest(cotangent)[:, None]
            return (self.shortened(v + step * (cotangent / size), radius)[0] - short) / step * size

        return short, pull_back

    def of_rounding(self, v: Array) -> Array:
        return length(v) * min(self.shape) ** (0.5 / self.of_values.order)

    def _diagonal_bound(self, sides: Array) -> float:
        return float(self(sides) if self.of_values.order == np.inf else self.of_rounding(sides))


class DifferencedNorm(Norm):
    """The `norm` of a user's chart."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def __call__(self, v: Array) -> Array:
        return self._function(v)


class UserNorm(Norm):
    def __init__(self, function: Callable[[Array], ArrayLike], shape: tuple[int, ...]) -> None:
        if not callable(function):
            raise ValueError(f"norm must be a function, but got {function!r}. Did you mean ord=?")
        self.function, self.shape = function, shape
        if (size := math.prod(shape)) > _LARGEST_FOR_A_USERS_NORM:
            raise ValueError(
                f"shape {shape} is too large for a norm of your own, which is called once for each "
                f"entry: the limit is {_LARGEST_FOR_A_USERS_NORM:,} entries. Use ord, or Euclidean."
            )
        # The number of probes differs from every axis, so a reduction over a wrong one shows.
        count = next(count for count in itertools.count(3) if count not in shape)
        probes = np.random.default_rng(0).normal(size=(count, size))
        self._batched = self._takes_batches(probes)
        values = self(probes[:3])
        if not (values > 0).all() or not np.allclose(self(-2 * probes[:3]), 2 * values, rtol=1e-6):
            raise ValueError(
                "norm is not a norm: it must be positive away from 0, with "
                "norm(c * v) = abs(c) * norm(v)."
            )
        self._of_axes = np.array([self(np.eye(1, size, i)[0]) for i in range(size)])

    def _takes_batches(self, probes: Array) -> bool:
        points = probes.reshape(-1, *self.shape)
        try:
            together = np.asarray(self.function(points), dtype=np.float64)
        except (TypeError, ValueError, IndexError):
            return False
        if together.shape != (len(points),):
            return False
        try:
            return bool(np.isclose(np.ravel(self.function(points[:1]))[0], together[0]))
        except (TypeError, ValueError, IndexError):
            return False

    def __call__(self, v: Array) -> Array:
        points = v.reshape(-1, *self.shape)
        found: Any = self.function(points) if self._batched else [self.function(p) for p in points]
        values = real_array(found, "the result of norm")
        if values.shape != (len(points),):
            raise ValueError(f"norm must return one number for each point of shape {self.shape}.")
        if not (values >= 0).all():
            bad = int(np.argmin(values >= 0))
            raise ValueError(
                f"norm returned {values[bad]} for {points[bad]}; a norm is at least 0."
            )
        return values.reshape(v.shape[:-1])

    def of_axes(self, size: int) -> Array:
        return self._of_axes

    def of_rounding(self, v: Array) -> Array:
        return np.maximum(self(v), length(v * self._of_axes))

    def _diagonal_bound(self, sides: Array) -> float:
        return float(sides @ self._of_axes)
