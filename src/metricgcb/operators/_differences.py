"""The Jacobian of V by finite differences that never leave the domain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import EPS, Array

Value = Callable[[Array], Array | None]  # None where V is not finite

_STEP = EPS**0.5
_PROBE = 1e4  # directions are projected at this many steps' length, where rounding is harmless
_LARGEST_STORED = 3000  # beyond this size a Jacobian on a box is applied, never stored


class FiniteDifferences:
    """Forward differences on flat vectors. The domain is a box if `bounds` is given."""

    def __init__(
        self, V: Value, project: Callable[[Array], Array], bounds: tuple[Array, Array] | None
    ) -> None:
        self._V, self._project, self._bounds = V, project, bounds
        self._largest_x: Array | float = 0.0

    def __call__(self, x: Array, value: Array) -> Any:
        """DV(x), on the directions in which the domain extends."""
        self._largest_x = np.maximum(np.abs(x), self._largest_x / 4)
        typical = np.maximum(np.abs(x), 1e-2 * self._largest_x)
        fallback = float(typical.max()) or 1.0
        if self._bounds is None:
            return self._in_any_domain(x, value, _STEP * fallback)
        if len(x) > _LARGEST_STORED:
            return self._as_operator(x, value, 10 * _STEP * fallback, *self._bounds)
        steps = _STEP * np.where(typical > 0, typical, fallback)
        jacobian = np.zeros((len(x), len(x)))
        for j, step in enumerate(steps):
            move, change = self._difference(x, value, j, step)
            if move[j]:
                jacobian[:, j] = change / move[j]
        return jacobian

    def _in_any_domain(self, x: Array, value: Array, step: float) -> Array:
        pairs = [self._difference(x, value, j, step) for j in range(len(x))]
        moves, changes = (np.array(rows) for rows in zip(*pairs, strict=True))
        if not np.isfinite(changes).all():
            return changes
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        lengths[lengths < 1e-3 * step] = np.inf
        moves, changes = moves / lengths, changes / lengths
        inverse = np.linalg.pinv(moves, 1e-4)
        along = (inverse @ changes).T
        # V cannot be varied across a flat domain. Mirroring keeps a Hessian symmetric.
        return along + (along - inverse @ (moves @ along)).T

    def _difference(self, x: Array, value: Array, j: int, step: float) -> tuple[Array, Array]:
        """A move near the `j`-th axis and the change in V, lengthened until V can feel it."""
        found = np.eye(1, len(x), j)[0], np.full(len(x), np.nan)
        for attempt in range(4):
            for point in self._neighbours(x, j, step * 1e3**attempt):
                if (moved := self._V(point)) is not None:
                    break
            else:
                break
            change = moved - value
            felt = np.abs(change).max() / (np.abs(value[change != 0]).max(initial=0) + 1e-300)
            if attempt and felt > 1e-3:  # no longer a derivative: V is flat at x, and steep there
                break
            found = point - x, change
            if felt > 1e-11 or not found[0].any():
                break
        return found

    def _neighbours(self, x: Array, j: int, step: float) -> Iterator[Array]:
        """The points a step along an axis and against it, in the domain, the more useful first."""
        ahead = self._neighbour(x, j, step)
        if np.abs(ahead - x).max() > 0.3 * step:
            yield ahead
            yield self._neighbour(x, j, -step)
        else:
            yield from sorted(
                (ahead, self._neighbour(x, j, -step)), key=lambda y: -abs(y - x).max()
            )

    def _neighbour(self, x: Array, j: int, step: float) -> Array:
        point = x.copy()
        if self._bounds is None:
            point[j] += _PROBE * step
            return x + (self._project(point) - x) / _PROBE
        point[j] = min(max(x[j] + step, self._bounds[0][j]), self._bounds[1][j])
        return point

    def _as_operator(self, x: Array, value: Array, step: float, lower: Array, upper: Array) -> Any:
        from scipy.sparse.linalg import LinearOperator

        def times(direction: Array) -> Array:
            length = np.abs(direction).max()
            if not length > 0:
                return np.zeros(len(x))
            move = direction.ravel() * (step / length)
            # The part of the move that a bound blocks is taken backwards from x instead.
            ahead = np.clip(x + move, lower, upper)
            blocked = np.where(ahead == x + move, 0, x + move - ahead)
            first = self._V(ahead)
            second = self._V(np.clip(x - blocked, lower, upper)) if blocked.any() else value
            if first is None or second is None:
                return np.full(len(x), np.nan)
            return (first - second) * (length / step)

        return LinearOperator((len(x), len(x)), matvec=times, dtype=np.float64)
