"""Hyperbolic space of curvature -1."""

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, BoolArray, whole_number
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import TINY, columns, length, rows
from ._models import MODELS, Model


class Hyperbolic(BuiltinSpace, stored_as="Hyperbolic"):
    """Hyperbolic space of curvature -1, in one of three models.

    Parameters
    ----------
    dim : int
        The dimension.
    model : {"hyperboloid", "ball", "half-space"}, default "hyperboloid"
        A point of the hyperboloid has ``dim + 1`` coordinates, with time first; the others define
        the point. A point of the Poincaré ball has ``dim`` coordinates and a norm below 1. A point
        of the half-space has ``dim`` coordinates, of which the last is positive.

    Attributes
    ----------
    dim : int
    model : str

    Examples
    --------
    >>> from metricgcb import Hyperbolic
    >>> disk = Hyperbolic(2, model="ball")
    >>> round(float(disk.dist([0, 0], [0.5, 0])), 6)
    1.098612
    >>> disk.convert([0.5, 0], "half-space")
    array([0.8, 0.6])
    """

    def __init__(self, dim: int, model: str = "hyperboloid") -> None:
        self.dim, self.model = whole_number(dim, "dim"), model
        self._model = _model_named(model)
        self.point_shape = (self.dim + (model == "hyperboloid"),)

    def __repr__(self) -> str:
        model = "" if self.model == "hyperboloid" else f", model={self.model!r}"
        return f"{type(self).__name__}({self.dim}{model})"

    @property
    def origin(self) -> Array:
        """The point that is the centre of the ball model."""
        return self._model.from_spatial(np.zeros(self.dim))

    def convert(self, x: ArrayLike, model: str) -> Array:
        """Return the points `x` of this space in the coordinates of another `model`.

        Raises
        ------
        ValueError
            If a point is too far out for float64 to hold it in that model.
        """
        points, target = self._validate(x, "x"), _model_named(model)
        if model == self.model:
            return points.copy()
        with np.errstate(all="ignore"):
            converted = target.from_spatial(self._model.to_spatial(columns(points)))
            if not target.contains(converted).all():
                raise ValueError(
                    f"x holds a point too far from the origin for float64 in the {model} model. "
                    f"Keep it in the {self.model} model."
                )
        return rows(converted)

    def _chart_kernel(self, center: Array) -> Chart:
        return _ExpChart(self._model, center, self.dim)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        ndim = max(x.ndim, y.ndim) - 1
        return self._model.dist(columns(x, ndim), columns(y, ndim))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        ndim = max(x.ndim - 1, y.ndim - 1, t.ndim)
        points = self._model.geodesic(columns(x, ndim), columns(y, ndim), t)
        return self._pin_ends(rows(points), x, y, t)

    def _contains_kernel(self, x: Array) -> BoolArray:
        with np.errstate(all="ignore"):
            return np.asarray(self._model.contains(columns(x)))

    def _fault(self, point: Array) -> str:
        return self._model.fault(point)

    def _usual_point(self) -> Array:
        return self.origin

    def _noise_kernel(self, x: Array) -> Array:
        return self._model.noise(columns(x))


def _model_named(name: str) -> Model:
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, but got {name!r}.")
    return MODELS[name]


class _ExpChart(Chart):
    def __init__(self, model: Model, center: Array, dim: int) -> None:
        self.dim, self._model, self._center = dim, model, columns(center, 1)

    def point(self, v: Array) -> Array:
        v = columns(v)
        size = np.maximum(length(v, 0), TINY)
        return rows(self._model.translate(np.sinh(size) / size * v, self._center))
