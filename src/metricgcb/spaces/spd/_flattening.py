"""Two maps from positive definite matrices onto a vector space, and their derivatives."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from ..._arrays import EPS, Array
from .._numerics import length, moderate_log_ratio
from . import _general as general
from ._general import congruent, frobenius, symmetrized, transposed

SINGULAR_ON_THE_WAY = (
    "a geodesic meets matrices that are singular to working precision, because the factors' "
    "diagonals shrink faster than their other entries; bring the data to a common scale"
)


class Located(ABC):
    """Points, with the factorisation that gives their flat coordinates and the map's derivative."""

    @classmethod
    @abstractmethod
    def of_points(cls, x: Array) -> Self: ...

    @classmethod
    @abstractmethod
    def of_flat(cls, flat: Array) -> Self: ...

    @abstractmethod
    def points(self) -> Array: ...

    @abstractmethod
    def flat(self) -> Array: ...

    @abstractmethod
    def flatten(self, tangent: Array) -> Array:
        """The derivative of the flat coordinates."""

    @abstractmethod
    def lift(self, step: Array) -> Array:
        """The inverse of `flatten`."""

    def pull_to_points(self, cotangent: Array) -> Array:
        """The transpose of `flatten`."""
        return self.flatten(cotangent)

    def pull_to_flat(self, cotangent: Array) -> Array:
        """The transpose of `lift`."""
        return self.lift(cotangent)

    @abstractmethod
    def short_step(self, other: Self, change: Array) -> Array:
        """The difference of flat coordinates, as accurate as the `change` of the points."""


class Eigenvectors(Located):
    def __init__(self, logs: Array, vectors: Array) -> None:
        self._logs, self._vectors = logs, vectors

    @classmethod
    def of_points(cls, x: Array) -> Self:
        values, vectors = general.spectrum(symmetrized(x))
        return cls(np.log(values), vectors)

    @classmethod
    def of_flat(cls, flat: Array) -> Self:
        return cls(*np.linalg.eigh(flat))

    def points(self) -> Array:
        return general.gram(self._vectors * np.exp(self._logs / 2)[..., None, :])

    def flat(self) -> Array:
        return general.from_spectrum(self._vectors, self._logs)

    def flatten(self, tangent: Array) -> Array:
        return self.short_step(self, tangent)

    def lift(self, step: Array) -> Array:
        turned = congruent(transposed(self._vectors), step)
        return congruent(self._vectors, turned * self._slopes_of_exp(self))

    def short_step(self, other: Self, change: Array) -> Array:
        # Between the two eigenbases, a change of any size passes through divided differences.
        turned = transposed(self._vectors) @ change @ other._vectors
        return self._vectors @ (turned / self._slopes_of_exp(other)) @ transposed(other._vectors)

    def _slopes_of_exp(self, other: Self) -> Array:
        own, others = self._logs[..., :, None], other._logs[..., None, :]
        gaps = np.maximum(np.abs(own - others), 1e-100)
        return np.exp(np.maximum(own, others)) * (-np.expm1(-gaps) / gaps)


class CholeskyFactors(Located):
    def __init__(self, factor: Array) -> None:
        self._factor, self._pivots = factor, factor.diagonal(0, -2, -1)

    @classmethod
    def of_points(cls, x: Array) -> Self:
        try:
            return cls(general.cholesky(symmetrized(x)))
        except np.linalg.LinAlgError:
            raise ValueError(f"In the log-Cholesky metric, {SINGULAR_ON_THE_WAY}.") from None

    @classmethod
    def of_flat(cls, flat: Array) -> Self:
        return cls(_with_diagonal(flat, np.exp(flat.diagonal(0, -2, -1))))

    def points(self) -> Array:
        return general.gram(self._factor)

    def flat(self) -> Array:
        return _with_diagonal(self._factor, np.log(self._pivots))

    def flatten(self, tangent: Array) -> Array:
        return self._diagonal_times(self._factor_step(tangent), 1 / self._pivots)

    def lift(self, step: Array) -> Array:
        half = self._diagonal_times(step, self._pivots) @ transposed(self._factor)
        return half + transposed(half)

    def pull_to_points(self, cotangent: Array) -> Array:
        middle = transposed(self._factor) @ self._diagonal_times(cotangent, 1 / self._pivots)
        return symmetrized(congruent(transposed(self._whitener), self._diagonal_times(middle, 0.5)))

    def pull_to_flat(self, cotangent: Array) -> Array:
        return self._diagonal_times(
            (cotangent + transposed(cotangent)) @ self._factor, self._pivots
        )

    def short_step(self, other: Self, change: Array) -> Array:
        # The map from factors is quadratic, so its derivative half way is exact.
        step = CholeskyFactors(self._factor / 2 + other._factor / 2)._factor_step(change)
        pivots = self._pivots, other._pivots
        return _with_diagonal(step, moderate_log_ratio(*pivots, step.diagonal(0, -2, -1)))

    def noise(self) -> Array:
        """Each entry of X is rounded, which moves the factor most where it is nearly singular."""
        weights = length(self._whitener * length(self._factor)[..., None, :])
        moved = np.abs(self._factor) @ np.tril(weights[..., :, None] * weights[..., None, :])
        return 3 * EPS * frobenius(_with_diagonal(moved, weights**2 + np.abs(np.log(self._pivots))))

    def towards_singular(self) -> Array:
        """The flat gradient of the trace of the inverse of X, when scaled to a unit diagonal."""
        sizes = length(self._factor)[..., None, :]
        scaled, unit = self._whitener * sizes, self._factor / transposed(sizes)
        inverse = general.gram(transposed(scaled))
        at_scaled = inverse * np.eye(inverse.shape[-1]) - inverse @ inverse
        gradient = at_scaled @ unit / transposed(sizes)
        return self._diagonal_times(gradient, self._pivots)

    @cached_property
    def _whitener(self) -> Array:
        return general.inverse_of_lower(self._factor)

    def _factor_step(self, change: Array) -> Array:
        return self._factor @ self._diagonal_times(congruent(self._whitener, change), 0.5)

    @staticmethod
    def _diagonal_times(x: Array, factor: Array | float) -> Array:
        return _with_diagonal(x, x.diagonal(0, -2, -1) * factor)


def _with_diagonal(x: Array, diagonal: Array) -> Array:
    """The part of `x` below its diagonal, under a new one."""
    return np.where(np.eye(x.shape[-1], dtype=bool), diagonal[..., None, :], np.tril(x))
