"""Norms, as formulas and as upper bounds on arrays of intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._deadline import check_time
from ....intervals import (
    LIBRARY_ROUNDINGS,
    down,
    grown,
    p_norm_above,
    slack,
    spectral_norm_above,
    up,
)

Ball = tuple[Array, Array]  # the midpoints and radii of an array of intervals

_LARGEST_WEIGHT_MATRIX = 2000


def exactly(matrix: Array) -> Ball:
    return matrix, np.zeros_like(matrix)


def ball_of(lo: Array, hi: Array) -> Ball:
    middle = np.nan_to_num(lo / 2 + hi / 2, posinf=0, neginf=0)
    return middle, grown(np.maximum(np.abs(hi - middle), np.abs(middle - lo)))


def magnitudes(x: Ball) -> Array:
    return grown(np.abs(x[0]) + x[1])


def matmul(a: Ball, b: Ball) -> Ball:
    terms, left, right = a[0].shape[-1], np.abs(a[0]), np.abs(b[0])
    radius = grown(left @ b[1] + a[1] @ (right + b[1]), terms + 3) + slack(left @ right, terms + 1)
    return a[0] @ b[0], radius


def transpose(a: Ball) -> Ball:
    return np.swapaxes(a[0], -1, -2), np.swapaxes(a[1], -1, -2)


def from_identity(a: Ball) -> Array:
    """A bound on the distance of each matrix from the identity, in the Frobenius norm."""
    gap = grown(np.abs(a[0] - np.eye(a[0].shape[-1])) + a[1], 2)
    return p_norm_above(gap.reshape(*gap.shape[:-2], -1), 2)


def spectral(a: Ball, accuracy: float) -> Array:
    middle, radius = (spectral_norm_above(part, accuracy, check_time) for part in a)
    return grown(middle + radius)


@dataclass(frozen=True)
class Whitening:
    """Float matrices that make the norm of B Euclidean, but for the factor `stretch`.

    A vector of B-norm 1 is ``basis @ u`` with |u| <= stretch, and the B-norm of any y is at most
    ``stretch * |inverse @ y|``.
    """

    basis: Array
    inverse: Array
    stretch: float

    @classmethod
    def of(cls, B: Any) -> "Whitening":
        if B.shape[0] > _LARGEST_WEIGHT_MATRIX:
            raise NotImplementedError(
                f"B has {B.shape[0]} rows, and a proof needs its dense factor, for which the limit "
                f"is {_LARGEST_WEIGHT_MATRIX}. Change variables so that B is the identity."
            )
        B = B if isinstance(B, np.ndarray) else B.toarray()
        inverse = np.linalg.cholesky(B).T
        basis = exactly(np.linalg.inv(inverse).astype(np.float64))
        metric = from_identity(matmul(transpose(basis), matmul(exactly(B), basis)))
        inversion = from_identity(matmul(exactly(inverse), basis))
        if not max(metric, inversion) < 0.5:
            raise NotImplementedError(
                "B is too close to singular for a proof in float64. Change variables."
            )
        return cls(basis[0], inverse, float(grown(1 / ((1 - metric) * (1 - inversion)), 4)))


@dataclass(frozen=True)
class Norm:
    """The p-norm of a flat vector's entries or, given a `matrix` shape, of its singular values."""

    size: int
    p: float = 2.0
    matrix: tuple[int, ...] | None = None

    @classmethod
    def named(cls, shape: tuple[int, ...], ord: float | str) -> "Norm":
        size = math.prod(shape)
        if size == 1 or (isinstance(ord, str) and min(shape) == 1):
            return cls(size)
        if isinstance(ord, str):
            return cls(size, {"spectral": math.inf, "nuclear": 1.0}[ord], shape)
        return cls(size, float(ord))

    @property
    def has_formula(self) -> bool:
        return self.matrix in (None, (2, 2))

    def _power_of_count(self, exponent: float) -> float:
        count = min(self.matrix) if self.matrix else self.size
        return float(grown(count**exponent, 2 * LIBRARY_ROUNDINGS)) if exponent > 0 else 1.0

    @property
    def over_euclidean(self) -> float:
        """The most that this norm is times the Euclidean one."""
        return self._power_of_count(1 / self.p - 0.5)

    @property
    def under_euclidean(self) -> float:
        """The most that the Euclidean norm is times this one."""
        return self._power_of_count(0.5 - 1 / self.p)

    def formula(self, v: Any) -> Any:
        """The norm of an interval array, or something larger if there is no formula."""
        if not self.has_formula:
            return self.over_euclidean * np.linalg.norm(v)
        if self.matrix:
            return np.linalg.norm(v.reshape(self.matrix), 2 if self.p > 1 else "nuc")
        return np.linalg.norm(v, self.p)

    def excess(self, v: Any, radius: Any) -> Any:
        """Numbers that are at most 0 if the norm of `v` is at most `radius`."""
        radius = v.like(radius)
        if self.p == 2 or not self.has_formula:
            return (v @ v - (self.under_euclidean * radius) ** 2)[None]
        if self.p == math.inf and not self.matrix:
            return np.concatenate([v - radius, -v - radius])
        return (self.formula(v) - radius)[None]

    def above(self, v: Ball, accuracy: float) -> Array:
        """A bound for each row of intervals."""
        if not self.matrix:
            return p_norm_above(magnitudes(v), self.p)
        bound = grown(self.over_euclidean * p_norm_above(magnitudes(v), 2))
        middle, radius = (part.reshape(*part.shape[:-1], *self.matrix) for part in v)
        if self.p == math.inf:
            return np.minimum(bound, spectral((middle, radius), accuracy))
        # The nuclear norm is at most the sum of the rows' norms, and of the columns'.
        sizes = magnitudes((middle, radius))
        sums = [p_norm_above(p_norm_above(a, 2), 1) for a in (sizes, np.swapaxes(sizes, -1, -2))]
        return np.minimum(bound, np.minimum(*sums))

    def dual_above(self, sizes: Array) -> Array:
        """A bound on <w, u> for |w| <= `sizes`, where u, or each factor of u = a ⊗ b, is a unit."""
        p = max(self.p, 2.0) if self.matrix else self.p
        dual = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}.get(p) or float(down(p / (p - 1), 2))
        return p_norm_above(sizes, max(dual, 1.0))


def limit_sums(values: Any, variables: Any, span: Any, farthest: float = math.inf) -> None:
    """Tell the sums in `values` what a region allows, which can be far less than its bounding box.

    ``span(index, weights)`` bounds ``weights @ variables[index]``, where each weight may be off by
    one rounding. `farthest` bounds the Euclidean norm of the variables.
    """
    for value, constant, weights, index, power in values.sums(variables):
        if power == 1:
            lo, hi = span(index, weights)
        else:
            reach = grown(
                np.array([-weights.min(initial=0), weights.max(initial=0)]) * farthest * farthest, 3
            )
            lo, hi = -reach[0], reach[1]
        margin = slack(abs(constant))
        value.limit(down(lo + constant) - 2 * margin, up(hi + constant) + 2 * margin)


def limit_to_ball(values: Any, variables: Any, norm: Norm, radius: float) -> None:
    """`limit_sums` for a ball about 0."""

    def span(index: Any, weights: Array) -> tuple[Array, Array]:
        reach = grown(radius * norm.dual_above(np.abs(weights)), 2)
        return -reach, reach

    limit_sums(values, variables, span, float(grown(radius * norm.under_euclidean)))
