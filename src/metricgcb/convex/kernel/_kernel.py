"""What the solver needs from a term, on flat vectors of one fixed size."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._arrays import EPS, Array, BoolArray, IntArray
from ._barrier import Barrier
from ._prox_jacobian import ProxJacobian, Sparse

Shape = tuple[int, ...]

NO_MULTIPLIERS = np.empty(0)


class ProjectionError(ValueError):
    """No point of the domain could be found near the given one."""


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


Barriers = list[tuple[IntArray, Barrier]]  # each with the coordinates that it acts on
Linearised = tuple[Array, Callable[[], ProxJacobian]]


class Kernel(ABC):
    """A term bound to a size. A `step` has one entry a coordinate and has been through `tie`."""

    size: int
    has_barriers = True
    cheap_prox = True  # unless `prox`, `project` and `support` must each solve a programme

    @property
    def is_polyhedron(self) -> bool:
        """Whether the term is only `corners` and `rows`, and some rows are not a simplex's."""
        return not self.cheap_prox and self.corners is not None

    @property
    def rows(self) -> Rows | None:
        """The constraints that a Newton system carries with multipliers."""
        return None

    @property
    def free(self) -> bool:
        """Whether the term is zero everywhere."""
        return False

    @property
    def bounded(self) -> bool:
        """Whether the domain is known to be bounded."""
        # An unbounded convex set has infinite support along d or -d, for almost every d.
        d = np.random.default_rng(0).normal(size=self.size)
        return bool(np.isfinite(self.support(d) + self.support(-d)))

    @property
    def known_point(self) -> Array | None:
        """A point of the domain that is at hand, if the projection of 0 would take long."""
        return None

    @property
    def domain(self) -> Kernel:
        """The indicator of the domain."""
        return self

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The corners of the term, if it is the indicator of a box."""
        return self.corners if self.rows is None else None

    @property
    def corners(self) -> tuple[Array, Array] | None:
        """Those of a box, if the term is the indicator of that box cut by `rows`."""
        return None

    @abstractmethod
    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        """The `x` at which ``(z - x) / step`` is a subgradient, with that subgradient."""

    @abstractmethod
    def linearise(self, z: Array, step: Array) -> Linearised:
        """The subgradient and, on demand, dx/dz of the proximal map without `rows`."""

    def barriers(self, x: Array, normal: Array, scale: Array, mu: float) -> Barriers:
        """Interior-point states for the term without `rows`, in the variables ``x / scale``.

        They start near `x` and its subgradient `normal`, with complementarity `mu`.
        """
        return [(np.arange(self.size), self._barrier(x, normal * scale, scale, mu))]

    def _barrier(self, x: Array, normal: Array, scale: Array, mu: float) -> Barrier:
        raise NotImplementedError

    def subgradient(self, x: Array, wanted: Array) -> Array | None:
        """A subgradient at `x`, near `wanted` where that is cheap; None if none is known."""
        return np.zeros(self.size)

    def rounding(self, multipliers: Array) -> Array:
        """That of a subgradient with these multipliers, which are huge on nearly parallel rows."""
        if self.rows is None or not multipliers.size:
            return np.zeros(self.size)
        return EPS * (abs(multipliers) @ abs(self.rows.matrix))

    def support(self, direction: Array) -> float:
        """The supremum of ``direction @ x`` over the domain, or an upper bound."""
        return np.inf if direction.any() else 0.0

    def project(self, z: Array) -> Array:
        """The nearest point of the domain in the Euclidean norm."""
        return self.domain.prox(z, np.ones(self.size)).x

    def checked_projection(self, z: Array) -> Array:
        """As `project`, for a caller that has no way of stepping back from a failure."""
        x = self.project(z)
        if not np.isfinite(x).all():
            raise ProjectionError(
                "The point cannot be projected on the domain in float64: it is too far away, or "
                "the constraints nearly contradict each other. Rescale them, or start nearer."
            )
        return x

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
