"""The positive orthant under the Hessian metric of the logarithmic barrier."""

import numpy as np

from ..._arrays import EPS, Array, BoolArray, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import Chart, FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import all_between, length, log_ratio, unit_vectors


class PositiveOrthant(BuiltinSpace, stored_as="PositiveOrthant"):
    """Vectors with positive entries, at the Euclidean distance of their logarithms.

    This is the metric of the Hessian of the barrier -sum(log(x)). Its geodesics are weighted
    geometric means.

    Parameters
    ----------
    n : int
        The number of entries.

    Examples
    --------
    >>> from metricgcb import PositiveOrthant
    >>> PositiveOrthant(2).geodesic([1, 2], [4, 50], 0.5)
    array([ 2., 10.])
    """

    def __init__(self, n: int) -> None:
        self.point_shape = (whole_number(n, "n"),)

    def _arguments(self) -> Arguments:
        return {"n": self.point_shape[0]}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0]})"

    def _chart_kernel(self, center: Array) -> FormulaChart:
        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            points = center * np.exp(v)
            return points, lambda cotangent: cotangent * points

        return FormulaChart(center.size, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return length(log_ratio(x, y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        t = t[..., None]
        late = t > 0.5
        # From the nearer end, so that both ends are exact and the factor stays in range.
        return np.where(late, y, x) * np.exp((t - late) * log_ratio(x, y))

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        step = log_ratio(x, y)
        return length(step), lambda: (-(heading := unit_vectors(step)) / x, heading / y)

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        points, share = self._geodesic_kernel(x, y, t), t[:, None]
        return GeodesicDerivatives(
            points,
            lambda: points * log_ratio(x, y),
            lambda c: ((1 - share) * (c * points) / x, share * (c * points) / y),
        )

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        half = np.exp(v / x / 2)  # the whole factor may be out of range where the result is not
        return x * half * half

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return x * log_ratio(x, y)

    def _tangent_frame(self, x: Array) -> Frame:
        return Frame(lambda v: v / x, lambda w: w * x)

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return euclidean * x * x

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        return v / x * y

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        rough = np.exp(weights @ np.log(points))
        return rough * np.exp(weights @ log_ratio(rough, points))

    def _contains_kernel(self, x: Array) -> BoolArray:
        if all_between(0, x, np.inf):
            return np.ones(x.shape[:-1], dtype=bool)
        return np.asarray(((x > 0) & (x < np.inf)).all(axis=-1))

    def _fault(self, point: Array) -> str:
        entry = int(np.argmin(point))
        return f"its entries must be positive, but entry {entry} is {point[entry]:g}"

    def _noise_kernel(self, x: Array) -> Array:
        return np.full(x.shape[:-1], 2 * EPS * np.sqrt(x.shape[-1]))

    def _usual_point(self) -> Array:
        return np.ones(self.point_shape)

    def _is_elementwise(self) -> bool:
        return True

    def _flat_coordinates(self, x: Array) -> Array | None:
        return np.log(x)

    def _linearised_from_flat(self, coordinates: Array) -> tuple[Array, PullBack]:
        points = np.exp(coordinates)
        return points, lambda cotangent: cotangent * points

    def _box_chart(self, lower: Array, upper: Array) -> tuple[Chart, Array, float]:
        half = log_ratio(lower, upper) / 2
        chart = self._chart_kernel(np.sqrt(lower) * np.sqrt(upper))
        return chart, half, 2 * float(length(half))
