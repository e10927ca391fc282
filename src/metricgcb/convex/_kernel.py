"""What the solver needs from a term, on flat vectors of one fixed size."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array, BoolArray, IntArray

Sparse = Any  # SciPy ships no types
NO_MULTIPLIERS = np.empty(0)


class Pair(NamedTuple):
    """A point of the domain and a true subgradient there."""

    x: Array
    subgradient: Array
    multipliers: Array = NO_MULTIPLIERS  # of the kernel's rows: only ever a warm start


class Rows(NamedTuple):
    """Constraints ``matrix @ x <= bound``, with equality where `equal` is set."""

    matrix: Sparse
    bound: Array
    equal: BoolArray


@dataclass
class Slope:
    """The derivative of a proximal map: ``diag(diagonal) + left @ right.T`` plus `actions`.

    An action is a diagonal block too large to store: its coordinates, and a function that
    multiplies a matrix by it.
    """

    diagonal: Array
    left: Sparse | None = None
    right: Sparse | None = None
    actions: Sequence[tuple[IntArray, Callable[[Array], Array]]] = ()

    @property
    def is_diagonal(self) -> bool:
        return self.left is None and not self.actions

    def __matmul__(self, other: Array) -> Array:
        columns = other.reshape(len(other), -1)
        product = self.diagonal[:, None] * columns
        if self.left is not None and self.right is not None:
            product += self.left @ (self.right.T @ columns)
        for index, action in self.actions:
            product[index] += action(columns[index])
        return product.reshape(other.shape)


Smoothed = tuple[Array, Callable[[], Slope]]


class Kernel(ABC):
    """A term bound to a size. A `step` has one entry a coordinate and has been through `tie`."""

    size: int
    smoothable = True  # whether `smooth` heeds its `mu`
    costly_support = False

    @property
    def rows(self) -> Rows | None:
        """The constraints that a Newton system carries with multipliers."""
        return None

    @property
    def bounded(self) -> bool:
        """Whether the domain is known to be bounded."""
        # An unbounded convex set has infinite support along d or -d, for almost every d.
        d = np.random.default_rng(0).normal(size=self.size)
        return bool(np.isfinite(self.support(d) + self.support(-d)))

    @property
    def domain(self) -> Kernel:
        """The indicator of the domain."""
        return self

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The corners of the domain, if it is a box."""
        return None

    @abstractmethod
    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        """The `x` at which ``(z - x) / step`` is a subgradient, with that subgradient."""

    @abstractmethod
    def smooth(self, z: Array, step: Array, mu: float) -> Smoothed:
        """``(z - x) / step`` and, on demand, dx/dz, for the proximal point `x` without `rows`.

        Corners are rounded as by a logarithmic barrier of weight `mu`, which may be 0.
        """

    def subgradient(self, x: Array, wanted: Array) -> Array | None:
        """A subgradient at `x`, near `wanted` where that is cheap; None if none is known."""
        return np.zeros(self.size)

    def support(self, direction: Array) -> float:
        """The supremum of ``direction @ x`` over the domain, or an upper bound."""
        return np.inf if direction.any() else 0.0

    def project(self, z: Array) -> Array:
        """The nearest point of the domain in the Euclidean norm."""
        return self.domain.prox(z, np.ones(self.size)).x

    def snap(self, x: Array) -> Array:
        """Undo the rounding that took a convex combination across a bound."""
        return x

    def tie(self, step: Array) -> Array:
        """`step`, made equal across coordinates that the proximal map cannot weigh apart."""
        return step

    @property
    def family(self) -> Hashable:
        """Kernels of one family can be joined."""
        return type(self)

    @classmethod
    @abstractmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        """One vectorised kernel for the given ones, laid end to end."""


class Groups:
    """A partition of the coordinates, with vectorised reductions over its parts."""

    def __init__(self, labels: IntArray, count: int) -> None:
        self.labels, self.count = labels, count

    @classmethod
    def single(cls, size: int) -> Groups:
        return cls(np.zeros(size, dtype=np.intp), 1)

    @classmethod
    def join(cls, parts: Sequence[Groups]) -> Groups:
        offsets = np.cumsum([0] + [part.count for part in parts])
        labels = [part.labels + offset for part, offset in zip(parts, offsets, strict=False)]
        return cls(np.concatenate(labels), int(offsets[-1]))

    def sum(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.labels, values, self.count), dtype=np.float64)

    def mean(self, values: Array) -> Array:
        return self.sum(values) / np.maximum(np.bincount(self.labels, minlength=self.count), 1)

    def max(self, values: Array) -> Array:
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, self.labels, values)
        return largest

    def polar(self, values: Array) -> tuple[Array, Array]:
        """The length of each part, and the parts scaled to length 1 (or left at 0)."""
        length = np.sqrt(self.sum(values * values))
        return length, values / np.where(length > 0, length, 1)[self.labels]

    def tie(self, step: Array) -> Array:
        return 1 / self.mean(1 / step)[self.labels]

    def columns(self, values: Array) -> Sparse:
        """A sparse matrix with each part of `values` in a column of its own."""
        from scipy import sparse

        size = len(self.labels)
        return sparse.csr_array((values, self.labels, np.arange(size + 1)), (size, self.count))


def soft_plus(z: Array, width2: Array | float) -> tuple[Array, Array]:
    """The root x >= 0 of ``x * (x - z) = width2``, which rounds ``max(z, 0)``; and ``2x - z``.

    Their ratio is the derivative. The second is never 0.
    """
    root = np.sqrt(z * z + 4 * width2) + 1e-300
    return np.maximum(z, 0) + 2 * width2 / (root + np.abs(z)), root


def soft_clip(z: Array, radius: Array, width2: Array) -> tuple[Array, Array, Array]:
    """A rounded ``clip(z, -radius, radius)``, its ratio to `z`, and its derivative."""
    above = np.sqrt((z - radius) ** 2 + 4 * width2) + 1e-300
    below = np.sqrt((z + radius) ** 2 + 4 * width2) + 1e-300
    ratio = np.minimum(2 * radius / (above + below), 1)
    return ratio * z, ratio, ((z + radius) / below - (z - radius) / above) / 2
