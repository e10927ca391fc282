"""Normed vector spaces, whose geodesics are straight lines."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import EPS, Array, BoolArray, per_point, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import Chart, FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._vector_norms import EUCLIDEAN, Norm, PNorm, SingularValueNorm, UserNorm
from ..means._metric import by_norm
from ._weighted import DenseWeightedNorm, SparseWeightedNorm, WeightedNorm


class VectorSpace(BuiltinSpace):
    _norm: Norm

    def __init__(self, shape: int | Sequence[int]) -> None:
        sizes = shape if isinstance(shape, Iterable) and not isinstance(shape, str) else (shape,)
        self.point_shape = tuple(whole_number(size, "each size in shape") for size in sizes)
        self._size = math.prod(self.point_shape)

    def _chart_kernel(self, center: Array) -> FormulaChart:
        if not isinstance(norm := self._norm, WeightedNorm):
            return self._offset_chart(center)

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            steps = norm.orthonormal_steps(v).reshape(-1, *center.shape)
            return center + steps, lambda c: norm.to_orthonormal(c.reshape(v.shape))

        return FormulaChart(self._size, formula)

    def _offset_chart(self, center: Array) -> FormulaChart:
        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            return center + v.reshape(-1, *center.shape), lambda c: np.array(c).reshape(v.shape)

        return FormulaChart(self._size, formula, self._norm)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._norm(self._rows(y - x))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        if x.shape != y.shape or t.shape != self._batch_shape(x) or not t.ndim:
            share = per_point(t, len(self.point_shape))
            return (1 - share) * x + share * y
        # The same sum, without broadcasting along a short axis, which is slow.
        share = np.repeat(t, self._size).reshape(x.shape)
        points = 1 - share
        points *= x
        share *= y
        points += share
        return points

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        distance, gradient = self._norm.linearised(self._rows(y - x))

        def gradients() -> tuple[Array, Array]:
            at_y = gradient().reshape(x.shape)
            return -at_y, at_y

        return distance, gradients

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        share = per_point(t, len(self.point_shape))
        return GeodesicDerivatives(
            self._geodesic_kernel(x, y, t), lambda: y - x, lambda c: ((1 - share) * c, share * c)
        )

    def _why_no_tangents(self) -> str | None:
        if self._norm.euclidean or self._size == 1:
            return None
        return "it is not Riemannian: only the norm of an inner product, as in Euclidean, is"

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        return x + v

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return y - x

    def _tangent_frame(self, x: Array) -> Frame:
        norm = self._norm
        if isinstance(norm, WeightedNorm):
            return Frame(
                partial(self._mapped, lambda v: norm.to_orthonormal(v @ norm.matrix), x),
                partial(self._mapped, norm.orthonormal_steps, x),
            )
        unit = norm(np.ones((1, 1)))[0] if self._size == 1 else 1.0
        return Frame(lambda v: unit * v + 0 * x, lambda w: w / unit + 0 * x)

    def _mapped(self, function: Callable[[Array], Array], x: Array, v: Array) -> Array:
        return function(v.reshape(-1, self._size)).reshape(v.shape) + 0 * x

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        frame = self._tangent_frame(x)
        if isinstance(self._norm, WeightedNorm):
            return frame.vector(self._mapped(self._norm.to_orthonormal, x, euclidean))
        return frame.vector(frame.vector(euclidean))

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        return v + 0 * x + 0 * y

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        if self._why_no_tangents() and len(points) > 2:
            mean = by_norm(self._norm.linearised, self._rows(points), weights)
            return mean.reshape(self.point_shape)
        return np.tensordot(weights, points, axes=1)

    # A point that is not finite shows in the result, which is cheaper to inspect.

    def _validated_dist(self, x: Array, y: Array) -> Array:
        if not self._norm.passes_on_nan:
            self._require_members(x, y)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._checked(self._dist_kernel(x, y), x, y)

    def _validated_geodesic(self, x: Array, y: Array, t: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._checked(self._geodesic_kernel(x, y, t), x, y)

    def _checked(self, result: Array, x: Array, y: Array) -> Array:
        # A sum of squares is the quickest look, but it may overflow on its own.
        if not (result.size and (np.vdot(result, result) < np.inf or np.isfinite(result).all())):
            self._require_members(x, y)
            if result.size:
                raise ValueError("x and y are too far apart for float64. Scale them down.")
        return result

    def _contains_kernel(self, x: Array) -> BoolArray:
        finite = np.isfinite(x)
        if finite.all():
            return np.ones(self._batch_shape(x), dtype=bool)
        return np.asarray(finite.all(axis=self._point_axes))

    def _noise_kernel(self, x: Array) -> Array:
        return 2 * EPS * self._norm.of_rounding(self._rows(x))

    def _usual_point(self) -> Array:
        return np.zeros(self.point_shape)

    def _is_elementwise(self) -> bool:
        return True

    def _flat_coordinates(self, x: Array) -> Array | None:
        return x

    def _linearised_from_flat(self, coordinates: Array) -> tuple[Array, PullBack]:
        return coordinates, lambda cotangent: cotangent

    def _box_chart(self, lower: Array, upper: Array) -> tuple[Chart, Array, float]:
        half = np.ravel(upper / 2 - lower / 2)
        chart = self._offset_chart(lower / 2 + upper / 2)
        return chart, half, 2 * self._norm.box_diameter(half)

    def _shape_text(self) -> str:
        return str(self._size if len(self.point_shape) == 1 else self.point_shape)


class Euclidean(VectorSpace, stored_as="Euclidean"):
    """Arrays of one shape, with the norm sqrt(<Bx, x>).

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one point.
    B : array_like or SciPy sparse matrix, optional
        A symmetric positive definite matrix that acts on flattened points. The default is the
        identity, which gives the Frobenius norm on matrices. A sparse matrix stays sparse.

    Attributes
    ----------
    B : ndarray, scipy.sparse.csr_array or None
        A copy of the matrix, or None for the identity.

    Examples
    --------
    >>> from metricgcb import Euclidean
    >>> float(Euclidean(2, B=[[9, 0], [0, 16]]).dist([0, 0], [1, 1]))
    5.0
    """

    def __init__(self, shape: int | Sequence[int], B: Any = None) -> None:
        super().__init__(shape)
        if B is None:
            self._norm = EUCLIDEAN
        elif hasattr(B, "tocsr"):
            self._norm = SparseWeightedNorm(B, self._size)
        else:
            self._norm = DenseWeightedNorm(B, self._size)

    def _arguments(self) -> Arguments:
        return {"shape": self.point_shape, "B": self.B}

    @property
    def B(self) -> Any:
        """The matrix of the norm, or None for the identity."""
        return self._norm.matrix if isinstance(self._norm, WeightedNorm) else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shape_text()}{'' if self.B is None else ', B=...'})"


class RealLine(Euclidean, stored_as="RealLine"):
    """The real numbers. A point is a scalar, so every axis of an array is a batch axis.

    Examples
    --------
    >>> from metricgcb import RealLine
    >>> RealLine().geodesic(2, 6, [0.25, 0.5])
    array([3., 4.])
    """

    def __init__(self) -> None:
        super().__init__(())

    def _arguments(self) -> Arguments:
        return {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return np.abs(y - x)

    def _noise_kernel(self, x: Array) -> Array:
        return 2 * EPS * np.abs(x)


class Normed(VectorSpace, stored_as="Normed"):
    """Arrays of one shape under any norm, with straight lines as the chosen geodesics.

    A norm that is not strictly convex has other geodesics too. Straight lines are the ones that
    satisfy Busemann convexity.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one point.
    ord : float or {"spectral", "nuclear"}, default 2
        A number from 1 to infinity gives that p-norm of all the entries, for matrices too. The
        two names, for matrices only, give the largest and the sum of the singular values.
    norm : callable, optional
        A norm of your own, in place of `ord`. It takes one point and returns a number or, which
        is faster, takes a batch along the first axis and returns a number for each point.

    Examples
    --------
    >>> from metricgcb import Normed
    >>> float(Normed(2, ord=1).dist([0, 0], [3, 4]))
    7.0
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        ord: float | str = 2,
        *,
        norm: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        super().__init__(shape)
        self._choice: Arguments = {"ord": ord} if norm is None else {"norm": norm}
        if norm is not None:
            if ord != 2:
                raise ValueError("Give ord or norm, not both.")
            self._norm = UserNorm(norm, self.point_shape)
        elif isinstance(ord, str) and ord in ("spectral", "nuclear"):
            if len(self.point_shape) != 2:
                raise ValueError(f"ord={ord!r} needs matrices, but shape is {self.point_shape}.")
            self._norm = SingularValueNorm(self.point_shape, 1 if ord == "nuclear" else np.inf)
        elif isinstance(ord, Real) and float(ord) >= 1:
            self._norm = PNorm(float(ord))
        else:
            raise ValueError(
                f'ord must be a number from 1 to np.inf, "spectral" or "nuclear", but got {ord!r}.'
            )

    def _arguments(self) -> Arguments:
        return {"shape": self.point_shape} | self._choice

    def __repr__(self) -> str:
        choice = f"ord={self._choice['ord']!r}" if "ord" in self._choice else "norm=..."
        return f"{type(self).__name__}({self._shape_text()}, {choice})"
