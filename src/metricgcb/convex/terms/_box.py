"""The terms that treat each coordinate on its own: bounds, and the 1-norm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, frozen_copy, real_array
from .._multipliers import NO_ROWS, EmptySetError, Multipliers, balancing
from .._term import BuiltInTerm, Shape, brief, spread, weights
from ..kernel._barrier import Barrier, BoundsBarrier, SplitBarrier
from ..kernel._kernel import Kernel, Linearised, Pair
from ..kernel._prox_jacobian import ProxJacobian


class Box(BuiltInTerm, stored_as="convex.Box"):
    """The constraint ``lower <= x <= upper``.

    This is a term for :func:`solve`. The region for a curvature search is ``space.box(...)``.

    Parameters
    ----------
    lower, upper : array_like, optional
        Bounds that broadcast to the shape of x. None or an infinity leaves that side open.

    Examples
    --------
    >>> from metricgcb import convex
    >>> convex.Box(0, [1, 2, 3]).project([-1, 5, 2])
    array([0., 2., 2.])
    """

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)

    def __repr__(self) -> str:
        return f"Box({brief(self.lower)}, {brief(self.upper)})"

    def _kernel(self, shape: Shape) -> Kernel:
        return BoxKernel(spread(self.lower, shape, "lower"), spread(self.upper, shape, "upper"))

    def _multipliers(self, x: Array, normal: Array, of_rows: Iterator[float]) -> Multipliers:
        return balancing(-normal, x <= self.lower, x >= self.upper, NO_ROWS, NO_ROWS)


class L1(BuiltInTerm, stored_as="convex.L1"):
    """The penalty ``sum(weight * abs(x))``, with bounds on x if they are given.

    Parameters
    ----------
    weight : array_like
        At least 0; it broadcasts to the shape of x. A weight of 0 leaves that entry free.
    lower, upper : array_like, optional
        Bounds, as for :class:`Box`.

    Examples
    --------
    >>> from metricgcb import convex
    >>> convex.L1(1.0).prox([3, 0.5, -2])
    array([ 2.,  0., -1.])
    >>> convex.L1(1.0, lower=0, upper=1.5).prox([3, 0.5, -2])
    array([1.5, 0. , 0. ])
    """

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.weight = weights(weight, "weight")
        self.lower, self.upper = checked_bounds(lower, upper)

    def __repr__(self) -> str:
        free = np.isinf(self.lower).all() and np.isinf(self.upper).all()
        shown = [self.weight] if free else [self.weight, self.lower, self.upper]
        return f"L1({', '.join(map(brief, shown))})"

    def _kernel(self, shape: Shape) -> Kernel:
        weight = spread(self.weight, shape, "weight")
        lower, upper = spread(self.lower, shape, "lower"), spread(self.upper, shape, "upper")
        return L1Kernel(weight, BoxKernel(lower, upper))


def checked_bounds(lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Array, Array]:
    """Read-only copies of two bounds between which there is a point."""
    low = frozen_copy(real_array(-np.inf if lower is None else lower, "lower"))
    high = frozen_copy(real_array(np.inf if upper is None else upper, "upper"))
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError("lower and upper must not hold NaN or None. Use ±inf for an open side.")
    try:
        lows, highs = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(
            f"lower and upper must broadcast together, but have shapes {low.shape}, {high.shape}."
        ) from None
    empty = np.flatnonzero((lows > highs) | (lows == np.inf) | (highs == -np.inf))
    if empty.size:
        i = empty[0]
        weight = 1.0 * (np.arange(lows.size) == i).reshape(lows.shape)
        below, above = weight * (lows > -np.inf), weight * (highs < np.inf)
        raise EmptySetError(
            f"The box is empty: no number lies between lower = {lows.flat[i]:g} and "
            f"upper = {highs.flat[i]:g}" + (f" at entry {i}." if lows.ndim else "."),
            Multipliers(NO_ROWS, NO_ROWS, below, above),
        )
    return low, high


class BoxKernel(Kernel):
    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.size = lower, upper, len(lower)

    @classmethod
    def everywhere(cls, size: int) -> BoxKernel:
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> BoxKernel:
        lower = np.concatenate([kernel.lower for kernel in kernels])
        return cls(lower, np.concatenate([kernel.upper for kernel in kernels]))

    @cached_property
    def free(self) -> bool:
        return bool(np.isinf(self.bounds).all())

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def corners(self) -> tuple[Array, Array]:
        return self.bounds

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).all())

    def snap(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def project(self, z: Array) -> Array:
        return self.snap(z)

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        x = self.snap(z)
        return Pair(x, (z - x) / step)

    def subgradient(self, x: Array, wanted: Array) -> Array:
        return np.where(np.where(wanted < 0, x <= self.lower, x >= self.upper), wanted, 0.0)

    def support(self, direction: Array) -> float:
        corner = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0))
        return float(direction @ corner)

    def linearise(self, z: Array, step: Array) -> Linearised:
        excess = z - self.snap(z)
        return excess / step, lambda: ProxJacobian(
            1.0 * ((excess == 0) & (self.lower < self.upper))
        )

    def _barrier(self, x: Array, normal: Array, scale: Array, mu: float) -> Barrier:
        return BoundsBarrier((x - self.lower) / scale, (self.upper - x) / scale, normal, mu)


class L1Kernel(Kernel):
    """In one dimension, the proximal map within bounds is the free one, clipped."""

    def __init__(self, weight: Array, box: BoxKernel) -> None:
        self.weight, self.box, self.size = weight, box, box.size

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        weight = np.concatenate([kernel.weight for kernel in kernels])
        return cls(weight, BoxKernel.join([kernel.box for kernel in kernels]))

    @property
    def domain(self) -> Kernel:
        return self.box

    def snap(self, x: Array) -> Array:
        return x if self.box.free else self.box.snap(x)

    def support(self, direction: Array) -> float:
        return self.box.support(direction)

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        x = self.snap(z - np.clip(z, -step * self.weight, step * self.weight))
        return Pair(x, self.subgradient(x, (z - x) / step))

    def subgradient(self, x: Array, wanted: Array) -> Array:
        own = np.where(x == 0, np.clip(wanted, -self.weight, self.weight), np.sign(x) * self.weight)
        return own if self.box.free else own + self.box.subgradient(x, wanted - own)

    def linearise(self, z: Array, step: Array) -> Linearised:
        scaled = z / step
        own = np.clip(scaled, -self.weight, self.weight)
        normal, of_box = self.box.linearise(z - step * own, step)
        return own + normal, lambda: ProxJacobian((abs(scaled) >= self.weight) * of_box().diagonal)

    def _barrier(self, x: Array, normal: Array, scale: Array, mu: float) -> Barrier:
        lower, upper = (side / scale for side in self.box.bounds)
        return SplitBarrier(x / scale, normal, self.weight * scale, lower, upper, mu)
