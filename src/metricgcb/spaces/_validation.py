"""How a space reads a user's arrays as its points, and calls a user's methods on its own."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, BoolArray, IntArray, number_array
from ._interface import SpaceInterface
from ._numerics import BLOCK_FLOATS

# A search holds hundreds of points at once, and factorising one such matrix takes seconds.
_LARGEST_POINT = 2**22


class OutOfRangeError(ValueError, ArithmeticError):
    """Overflow in a space's method. From inside V, the solver takes it for a step too far."""


class Validating(SpaceInterface):
    point_shape: tuple[int, ...]

    def _fault(self, point: Array) -> str:
        """The condition that one finite point outside the space breaks, and the remedy."""
        return "contains() returns False for it"

    @property
    def _point_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.point_shape), 0))

    def _batch_shape(self, x: Array) -> tuple[int, ...]:
        return x.shape[: x.ndim - len(self.point_shape)]

    def _rows(self, x: Array) -> Array:
        """Each point flattened."""
        return x.reshape(*self._batch_shape(x), math.prod(self.point_shape))

    def _shaped(self, x: ArrayLike, name: str) -> Array:
        """`x` as float64 or complex128, once its last axes are known to be those of a point."""
        points, shape = number_array(x, name, self._entry_type), tuple(self.point_shape)
        if points.shape[max(points.ndim - len(shape), 0) :] != shape:
            raise ValueError(
                f"{name} has shape {points.shape}, but a point of {self!r} has shape {shape}. "
                "Put any batch axes in front of the point's axes."
            )
        return points

    def _validate(self, x: ArrayLike, name: str) -> Array:
        """`x` as points, or a ValueError that names the first bad point and its fault."""
        points = self._shaped(x, name)
        self._refuse_outsiders(points, self._contains(points), name)
        return points

    def _refuse_outsiders(self, points: Array, inside: BoolArray, name: str) -> None:
        if not inside.all():
            which, index = first_named(name, ~inside)
            raise ValueError(f"{which} is not a point of {self!r}: {self._why_not(points[index])}.")

    def _validate_one(self, x: ArrayLike, name: str) -> Array:
        point = self._validate(x, name)
        if self._batch_shape(point):
            raise ValueError(
                f"{name} must be one point, of shape {self.point_shape}, "
                f"but has shape {point.shape}."
            )
        return point

    def _validate_data(self, points: ArrayLike, least: int) -> Array:
        data = self._validate(points, "points")
        if len(self._batch_shape(data)) != 1 or len(data) < least:
            raise ValueError(
                f"points must stack {('one', 'two')[least - 1]} or more points of shape "
                f"{self.point_shape} along the first axis, but has shape {data.shape}."
            )
        return data

    def _require_searchable_size(self, region: str) -> None:
        if (size := math.prod(self.point_shape)) > _LARGEST_POINT:
            raise ValueError(
                f"{self!r} is too large for a {region}: a point holds {size:,} numbers, and the "
                f"limit is {_LARGEST_POINT:,} (a matrix of {math.isqrt(_LARGEST_POINT)} rows). "
                "Work in a smaller space, and embed its points inside your map."
            )

    def _check_batches(self, **shapes: tuple[int, ...]) -> None:
        if len(set(shapes.values()) - {()}) < 2:
            return
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            found = ", ".join(f"{shape} for {name}" for name, shape in shapes.items())
            raise ValueError(
                f"The batch shapes do not broadcast: {found}. For every combination, add an "
                "axis to one argument, as in x[:, None]."
            ) from None

    def _finite_dist(self, points: Array, rows: IntArray) -> Array:
        """The distances from some of a user's points to all of them."""
        blocks = np.array_split(points, min(math.ceil(points.size / BLOCK_FLOATS), len(points)))
        with np.errstate(over="ignore"):
            distances = np.hstack([[self._dist(points[row], b) for row in rows] for b in blocks])
        if not np.isfinite(distances).all():
            i, j = np.argwhere(~np.isfinite(distances))[0]
            raise self._faulty_dist(distances[i, j], rows[i], j)
        return distances

    def _faulty_dist(self, distance: float, i: int, j: int) -> ValueError:
        remedy = "Mend dist: a usual cause is the root of a square that rounding has made negative"
        if distance == np.inf:
            remedy = "They are too far apart for float64: scale them down"
        return ValueError(
            f"{self!r}.dist gives {distance} between points[{i}] and points[{j}]. {remedy}."
        )

    def _require_finite(self, v: Array, name: str) -> None:
        if not (finite := np.isfinite(v).all(axis=self._point_axes)).all():
            which = first_named(name, np.asarray(~finite))[0]
            raise OutOfRangeError(f"{which} is not finite (it holds NaN or infinity).")

    def _require_tangent(self, x: Array, v: Array, name: str = "v") -> None:
        self._require_finite(v, name)
        if not self._tangent_fault(x, v):
            return
        x, v = np.broadcast_arrays(x, v)
        for index in np.ndindex(self._batch_shape(v)):
            if fault := self._tangent_fault(x[index], v[index]):
                which = f"{name}[{', '.join(map(str, index))}]" if index else name
                raise ValueError(f"{which} is not tangent to {self!r} at x: {fault}.")

    def _why_not(self, point: Array) -> str:
        if not np.isfinite(point).all():
            return "it is not finite (it holds NaN or infinity)"
        return self._fault(point)

    def _on_one_batch_axis(
        self,
        method: Callable[..., ArrayLike],
        points: tuple[Array, ...],
        numbers: tuple[Array, ...],
        result_shape: tuple[int, ...],
    ) -> Array:
        """Call a subclass's method in the simplest way, so that it need not broadcast."""
        shape = tuple(self.point_shape)
        batch = np.broadcast_shapes(*map(self._batch_shape, points), *map(np.shape, numbers))
        arguments = [np.broadcast_to(p, batch + shape).reshape(-1, *shape) for p in points]
        arguments += [np.broadcast_to(n, batch).reshape(-1) for n in numbers]
        expected = (len(arguments[0]), *result_shape)
        dtype = self._entry_type if result_shape else np.float64
        if not expected[0]:
            return np.empty(batch + tuple(result_shape), dtype)
        result: Array = np.asarray(method(*arguments), dtype=dtype)
        if result.shape != expected:
            raise ValueError(
                f"{type(self).__name__}.{method.__name__} returned shape {result.shape} for a "
                f"batch of {expected[0]} points, instead of {expected}. It must treat the first "
                "axis as a batch."
            )
        return result.reshape(batch + tuple(result_shape))


def first_named(name: str, found: BoolArray) -> tuple[str, tuple[int, ...]]:
    """The first entry that is True, as a user would index the argument `name`, and its index."""
    index = tuple(int(i) for i in np.argwhere(found)[0])
    return f"{name}[{', '.join(map(str, index))}]" if index else name, index
