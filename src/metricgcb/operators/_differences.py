"""The Jacobian of V by finite differences that never leave the domain.

A step starts at the length that suits a V in double precision. It is lengthened where V's measured
noise demands it: in single precision, after cancellation, or beside far larger terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._arrays import EPS, Array, BoolArray
from ._noise import Value, entry_noise, scattered
from ._oracle import LARGEST_DENSE
from ._sparsity import Sparsity

_STEP = EPS**0.5
_LARGEST_STORED = 3000  # beyond this size a Jacobian on a box is applied, never stored

# The test of a Jacobian: one more move, in all coordinates at once.
_TEST_LENGTH = 100  # steps: single precision feels it, and curvature does not yet show
_TEST_ERROR = 1e-3  # the share of a row's change that may be mispredicted
_EVEN = 1e-2  # a step below this share of the longest has too little weight in that test

# Lengthening.
_NOISY = 1e-5  # an entry's uncertainty, as a share of its row, that is worth another call
_WORTH_A_CALL = 10  # if the step can then grow at least so many times
_MOST_GROWTH, _ROUNDS = 1e4, 3
_AGREEMENT = 10  # uncertainties by which the longer step may differ from the shorter

_LONGEST_COMMON = 1e-3  # of x's size, for a step that no shorter one is there to confirm
_CENTRAL = 1e-5  # of x's size: a step that noise has made longer is taken to both sides
_PROJECTED = 1e-4  # of x's size: directions are projected this long, where rounding is harmless


def finite_differences(
    V: Value,
    size: int,
    project: Callable[[Array], Array],
    bounds: tuple[Array, Array] | None,
    sparsity: Sparsity | None,
) -> Callable[[Array, Array], Any]:
    """A function from flat x and V(x) to DV(x), on the directions in which the domain extends.

    It gives None if V is not finite there. The domain is a box if `bounds` is given.
    """
    if bounds is not None:
        box, stored = _Box(*bounds), sparsity is not None or size <= _LARGEST_STORED
        return _ByColumns(V, box, sparsity) if stored else partial(_as_operator, V, box)
    if size > LARGEST_DENSE:
        raise ValueError(
            f"x has {size:,} entries, but differences in a domain that is not a box form a dense "
            f"Jacobian, of at most {LARGEST_DENSE:,}. Pass jac=, or autodiff=."
        )
    return partial(_in_any_domain, V, project)


def _scale(x: Array) -> float:
    return float(np.abs(x).max()) or 1.0


def _common_step(
    V: Value, x: Array, value: Array, scale: float, towards: Callable[[float], Array]
) -> float:
    """One step for all directions. ``towards(length)`` is a point about that far from `x`."""
    length, everything = _TEST_LENGTH * _STEP * scale, np.ones(len(x), dtype=bool)
    noise, rates = entry_noise(V, x, value, lambda s: towards(_stretched(length, s)), everything)
    rate = np.linalg.norm(rates)
    if not rate > 0:
        return _STEP * max(scale, 1.0)
    ideal = _ideal_step(np.linalg.norm(noise) / rate, np.linalg.norm(value) / rate, scale)
    return float(max(_STEP * scale, min(ideal, _LONGEST_COMMON * max(scale, 1.0))))


def _stretched(move: Any, stretch: float) -> Any:
    """A coordinate that V does not feel may be tiny by chance, and is then taken as of size 1."""
    return move if stretch == 1 else stretch * np.maximum(move, _STEP / _TEST_LENGTH)


def _ideal_step(resolution: Any, distance: Any, scale: float) -> Any:
    """It balances noise, in the units of x, against curvature over x's size or a Newton step."""
    return np.sqrt(resolution * np.maximum(distance, scale))


class _Box:
    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper = lower, upper
        self._free = lower.max() == -np.inf and upper.min() == np.inf

    def beside(self, x: Array, steps: Array) -> Array:
        """Each coordinate moved by its step, or against it if there is clearly more room there."""
        if self._free:
            return x + steps
        ahead, behind = self.inside(x + steps), self.inside(x - steps)
        return np.where(3 * np.abs(ahead - x) >= np.abs(behind - x), ahead, behind)

    def inside(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._lower), self._upper)


class _ByColumns:
    """Its `entries` are the matrix itself, or with a sparsity those that it locates."""

    def __init__(self, V: Value, box: _Box, sparsity: Sparsity | None) -> None:
        self._V, self._box, self._sparsity = V, box, sparsity

    def __call__(self, x: Array, value: Array) -> Any:
        scale = _scale(x)
        steps = _STEP * np.where(x != 0, np.abs(x), scale)
        entries = self._quotients(x, value, steps)
        if entries is None:
            return None
        matrix, moves = self._matrix(entries), steps * scattered(len(x)) * _TEST_LENGTH
        end = self._box.beside(x, moves)
        found, move = self._V(end), end - x
        if found is None:
            return matrix
        passed = np.abs(found - value - matrix @ move) < _TEST_ERROR * (abs(matrix) @ np.abs(move))
        if passed.all() and steps.min() > _EVEN * _STEP * scale:
            return matrix
        noise = EPS * (np.abs(value) + abs(matrix) @ np.abs(x))
        if not passed.all():
            measured, rate = entry_noise(
                self._V, x, value, lambda s: self._box.beside(x, _stretched(moves, s)), ~passed
            )
            noise = np.where(passed | (rate > 0), np.maximum(noise, measured), 0)
        return self._lengthened(x, value, steps, entries, noise, scale)

    def _lengthened(
        self, x: Array, value: Array, steps: Array, entries: Array, noise: Array, scale: float
    ) -> Any:
        """An entry from a longer step is taken only if the shorter step's noise explains the
        difference. So a coordinate that is small by nature keeps its own."""
        size, sparsity = len(x), self._sparsity
        rows, columns = np.ogrid[:size, :size] if sparsity is None else sparsity.indices
        uncertainty, noisy = noise[rows] / steps[columns], noise > 0
        for _ in range(_ROUNDS if noisy.any() else 0):
            gains = (abs(self._matrix(entries)) @ np.ones(size))[noisy]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                resolution, distance = noise[noisy] / gains, np.abs(value[noisy]) / gains
                ideal = _ideal_step(resolution, np.nan_to_num(distance), scale).max()
            wanted = (resolution.max() > _NOISY * steps) & (ideal > _WORTH_A_CALL * steps)
            if not wanted.any():
                break
            longer = np.minimum(ideal, np.maximum(_MOST_GROWTH * steps, _STEP))
            steps = np.where(wanted, longer, steps)
            other = self._quotients(x, value, steps, wanted)
            if other is None:
                break
            taken = wanted[columns] & (np.abs(other - entries) <= _AGREEMENT * uncertainty)
            entries = np.where(taken, other, entries)
            uncertainty = np.where(taken, noise[rows] / steps[columns], uncertainty)
        return self._matrix(entries)

    def _matrix(self, entries: Array) -> Any:
        return entries if self._sparsity is None else self._sparsity.matrix(entries)

    def _quotients(
        self, x: Array, value: Array, steps: Array, wanted: BoolArray | None = None
    ) -> Array | None:
        """The entries of the `wanted` columns, by default all; the others' are 0."""
        size, sparsity, ends = len(x), self._sparsity, self._box.beside(x, steps)
        if wanted is not None:
            ends = np.where(wanted, ends, x)
        movable = ends != x
        if sparsity is None:
            values = [value] * size
            for j in movable.nonzero()[0].tolist():
                if (found := self._moved(x, ends, j, steps)) is None:
                    return None
                values[j] = found
            return (np.array(values) - value).T / np.where(movable, ends - x, 1)
        changes = np.zeros(len(sparsity.rows))
        for group in np.unique(sparsity.group[movable]):
            if (found := self._moved(x, ends, movable & (sparsity.group == group), steps)) is None:
                return None
            own = sparsity.entries_of[group]
            changes[own] = (found - value)[sparsity.rows[own]]
        return changes / np.where(movable, ends - x, 1)[sparsity.columns]

    def _moved(self, x: Array, ends: Array, index: int | BoolArray, steps: Array) -> Array | None:
        """V with some coordinates at their `ends`, which turn round if V is not finite there."""
        point = x.copy()
        point[index] = ends[index]
        if (found := self._V(point)) is not None:
            return found
        point[index] = ends[index] = self._box.inside(x - np.copysign(steps, ends - x))[index]
        return self._V(point) if np.all(point[index] != x[index]) else None


def _as_operator(V: Value, box: _Box, x: Array, value: Array) -> Any:
    scale, weights = _scale(x), scattered(len(x))
    step = _common_step(V, x, value, scale, lambda length: box.beside(x, length * weights))
    # Forward differences of a noisy V have too few digits for a Krylov method.
    central = step > _CENTRAL * scale
    step = (step * step * max(scale, step)) ** (1 / 3) if central else step
    step = max(step, 10 * _STEP * scale)  # most entries of a direction are below its largest

    def times(direction: Array) -> Array:
        length = np.abs(direction).max()
        if not length > 0:
            return np.zeros(len(x))
        move = direction.ravel() * (step / length)
        # The part of the move that a bound blocks is taken on the other side of x instead.
        behind = box.inside(x - move / 2) if central else x
        ahead = box.inside(behind + move)
        behind = box.inside(np.where(ahead == behind + move, behind, ahead - move))
        first = V(ahead)
        second = value if np.array_equal(behind, x) else V(behind)
        if first is None or second is None:
            return np.full(len(x), np.nan)
        return (first - second) * (length / step)

    return LinearOperator((len(x), len(x)), matvec=times, dtype=np.float64)


def _in_any_domain(V: Value, project: Callable[[Array], Array], x: Array, value: Array) -> Any:
    scale, mixed = _scale(x), 4 * scattered(len(x)) - 3
    neighbours = partial(_neighbours, project, x, scale)
    step = _common_step(V, x, value, scale, lambda length: next(neighbours(mixed, length)))
    tests = np.array([*neighbours(mixed, step)]) - x
    sides = [neighbours(unit, step) for unit in np.eye(len(x))]
    pairs = []
    # All the first moves may slide along one face, and the opposite ones then leave it.
    for required in True, False:
        for points in sides:
            for point in points:
                if (found := V(point)) is not None:
                    length = float(np.linalg.norm(point - x))
                    length = length if length >= 1e-3 * step else np.inf
                    pairs.append(((point - x) / length, (found - value) / length))
                    break
            else:
                if required:
                    return None
        moves, changes = map(np.array, zip(*pairs, strict=True))
        inverse = np.linalg.pinv(moves, 1e-4)
        if np.abs(tests - tests @ inverse @ moves).max() < 1e-2 * step:
            break
    along = (inverse @ changes).T
    # V cannot be varied across a flat domain. Mirroring keeps a Hessian symmetric.
    return along + (along - inverse @ (moves @ along)).T


def _neighbours(
    project: Callable[[Array], Array], x: Array, scale: float, direction: Array, step: float
) -> Iterator[Array]:
    """The points a step along `direction` and against it, the more useful first."""
    reach = max(step, _PROJECTED * scale)
    points = (x + (project(x + s * direction) - x) * (step / reach) for s in (reach, -reach))
    ahead = next(points)
    if np.abs(ahead - x).max() > 0.3 * step:
        yield ahead
        yield next(points)
    else:
        yield from sorted((ahead, next(points)), key=lambda y: -abs(y - x).max())
