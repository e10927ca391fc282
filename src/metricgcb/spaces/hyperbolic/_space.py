"""Hyperbolic space of any negative curvature, as a scaled copy of that of curvature -1."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import EPS, Array, BoolArray, real_array, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import TINY, columns, dot, length, rows, sinh_weights, unit_vectors
from ..regions._region import Region
from ._models import MODELS, Model

_EXTREME_CURVATURE = 1e100  # leaves coordinates most of the range of float64


class Hyperbolic(BuiltinSpace, stored_as="Hyperbolic"):
    """Hyperbolic space, in one of three models.

    Parameters
    ----------
    dim : int
        The dimension.
    model : {"hyperboloid", "ball", "half-space"}, default "hyperboloid"
        A point of the hyperboloid has ``dim + 1`` coordinates, with time first; the others define
        the point. A point of the Poincaré ball has ``dim`` coordinates and a norm below 1. A point
        of the half-space has ``dim`` coordinates, of which the last is positive.
    curvature : float, default -1
        A negative number -c. All coordinates and distances are those of curvature -1 over √c. So
        the ball has radius 1/√c, as in geoopt, and on the hyperboloid time² - space² is 1/c.

    Attributes
    ----------
    dim : int
    model : str
    curvature : float

    Examples
    --------
    >>> from metricgcb import Hyperbolic
    >>> disk = Hyperbolic(2, model="ball")
    >>> round(float(disk.dist([0, 0], [0.5, 0])), 6)
    1.098612
    >>> disk.convert([0.5, 0], "half-space")
    array([0.8, 0.6])
    """

    # The default is left to the class and out of pickles, so that a subclass may use the name.
    curvature = -1.0
    _works_in_blocks = True

    def __init__(self, dim: int, model: str = "hyperboloid", curvature: float = -1.0) -> None:
        self.dim, self.model = whole_number(dim, "dim"), model
        self._model = _model_named(model)
        self.point_shape = (self.dim + (model == "hyperboloid"),)
        self._sectional = _negative(curvature)
        self._root_c = math.sqrt(-self._sectional)
        if self._sectional != -1:
            self.curvature = self._sectional

    def _arguments(self) -> Arguments:
        curvature = {} if self._sectional == -1 else {"curvature": self._sectional}
        return {"dim": self.dim, "model": self.model} | curvature

    def _formula(self) -> tuple[str, Arguments] | None:
        formula = super()._formula()
        return formula and (formula[0], formula[1] | {"curvature": self._sectional})

    def __repr__(self) -> str:
        model = "" if self.model == "hyperboloid" else f", model={self.model!r}"
        curvature = "" if self._sectional == -1 else f", curvature={self._sectional!r}"
        return f"{type(self).__name__}({self.dim}{model}{curvature})"

    @property
    def origin(self) -> Array:
        """The point that is the centre of the ball model."""
        return self._model.from_spatial(np.zeros(self.dim)) / self._root_c

    def convert(self, x: ArrayLike, model: str) -> Array:
        """Return the points `x` of this space in another `model` of the same curvature.

        Raises
        ------
        ValueError
            If a point is too far out for float64 to hold it in that model.
        """
        points, target = self._validate(x, "x"), _model_named(model)
        if model == self.model:
            return points.copy()
        with np.errstate(all="ignore"):
            spatial = self._model.to_spatial(self._to_model(points))
            converted = self._from_model(target.from_spatial(spatial))
            if not target.contains(self._to_model(converted)).all():
                raise ValueError(
                    f"x holds a point too far from the origin for float64 in the {model} model. "
                    f"Keep it in the {self.model} model."
                )
        return converted

    def _to_model(self, x: Array, batch_ndim: int = 0) -> Array:
        """Points or tangent vectors as columns, at curvature -1."""
        x = columns(x, batch_ndim)
        if self._root_c != 1:
            x *= self._root_c
        return x

    def _from_model(self, x: Array) -> Array:
        return rows(x if self._root_c == 1 else x / self._root_c)

    def _pair_in_model(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Both points, and the step between them, which is taken before scaling rounds them."""
        ndim = max(x.ndim, y.ndim) - 1
        start, end = self._to_model(x, ndim), self._to_model(y, ndim)
        return start, end, end - start if self._root_c == 1 else self._to_model(y - x)

    def _length_scale(self, point: Array) -> float:
        return 1 / self._root_c

    def _chart_kernel(self, center: Array) -> FormulaChart:
        model, start = self._model, self._to_model(center, 1)

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            w = self._to_model(v)
            points = self._from_model(model.exp(start, w))

            def pull_back(cotangent: Array) -> Array:
                here = self._to_model(points)
                d, first = np.maximum(length(w, 0), TINY), unit_vectors(w, 0)
                heading = -model.heading(here, start, start - here, d)
                heading = np.where(d**2 < model.noise(here) + EPS, first, heading)
                c = model.cotangent_in_frame(here, columns(cotangent))
                return rows(_along_jacobi_field(c, heading, first, 1.0, np.sinh(d) / d))

            return points, pull_back

        return FormulaChart(self.dim, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._model.dist(*self._pair_in_model(x, y)) / self._root_c

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        ndim = max(x.ndim - 1, y.ndim - 1, t.ndim)
        points = self._model.geodesic(self._to_model(x, ndim), self._to_model(y, ndim), t)
        return self._pin_ends(self._from_model(self._model.inside(points, self._root_c)), x, y, t)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        model, (start, end, step) = self._model, self._pair_in_model(x, y)
        d = model.dist(start, end, step)
        return d / self._root_c, lambda: (
            rows(model.covector(start, -model.heading(start, end, step, d))),
            rows(model.covector(end, -model.heading(end, start, -step, d))),
        )

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        points, model = self._geodesic_kernel(x, y, t), self._model

        @cache
        def headings() -> tuple[Array, ...]:
            (start, end, step), here = self._pair_in_model(x, y), self._to_model(points)
            d = model.dist(start, end, step)
            first, last = model.heading(start, end, step, d), -model.heading(end, start, -step, d)
            farther, left = np.where(t < 0.5, end, start), np.maximum(t, 1 - t) * d
            heading = np.where(t < 0.5, 1, -1) * model.heading(here, farther, farther - here, left)
            # On a very short geodesic, rounding of the point would turn that by more than it bends.
            blend = unit_vectors((1 - t) * first + t * last, 0)
            heading = np.where(d**3 < model.noise(here) + EPS, blend, heading)
            return start, end, here, first, last, heading, d

        def velocity() -> Array:
            _, _, here, _, _, heading, d = headings()
            return self._from_model(model.from_frame(here, d * heading))

        def to_ends(cotangent: Array) -> tuple[Array, Array]:
            start, end, here, first, last, heading, d = headings()
            c = model.cotangent_in_frame(here, columns(cotangent))
            own, other = sinh_weights(np.minimum(d, 700), t)
            return (
                rows(model.covector(start, _along_jacobi_field(c, heading, first, 1 - t, own))),
                rows(model.covector(end, _along_jacobi_field(c, heading, last, t, other))),
            )

        return GeodesicDerivatives(points, velocity, to_ends)

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        start, velocity = self._all_in_model(x, v)
        end = self._model.exp(start, self._model.to_frame(start, velocity))
        return np.where(v.any(axis=-1, keepdims=True), self._from_model(end), x)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        model, (start, end, step) = self._model, self._pair_in_model(x, y)
        d = model.dist(start, end, step)
        return self._from_model(model.from_frame(start, d * model.heading(start, end, step, d)))

    def _tangent_frame(self, x: Array) -> Frame:
        # The hyperboloid's frame has no time coordinate, which is kept as a 0.
        time = self.point_shape[0] - self.dim

        def coordinates(v: Array) -> Array:
            w = self._from_model(self._model.to_frame(*self._all_in_model(x, v)))
            return np.concatenate([np.zeros_like(w[..., :time]), w], axis=-1)

        def vector(w: Array) -> Array:
            return self._from_model(self._model.from_frame(*self._all_in_model(x, w[..., time:])))

        return Frame(coordinates, vector)

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        point, cotangent = self._all_in_model(x, euclidean)
        w = self._model.cotangent_in_frame(point, cotangent)
        return self._from_model(self._model.from_frame(point, w))

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        model, (start, end, step, v) = self._model, self._all_in_model(x, y, y - x, v)
        d = model.dist(start, end, step)
        first, last = model.heading(start, end, step, d), -model.heading(end, start, -step, d)
        w = _along_jacobi_field(model.to_frame(start, v), first, last, 1.0, np.ones(()))
        return self._from_model(model.from_frame(end, w))

    def _all_in_model(self, *arrays: Array) -> list[Array]:
        ndim = max(array.ndim for array in arrays) - 1
        return [self._to_model(array, ndim) for array in arrays]

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        return self._model.tangent_fault(*self._all_in_model(x, v))

    def _contains_kernel(self, x: Array) -> BoolArray:
        with np.errstate(all="ignore"):
            return np.asarray(self._model.contains(self._to_model(x)))

    def _fault(self, point: Array) -> str:
        with np.errstate(over="ignore"):
            return self._model.fault(point, 1 / self._root_c)

    def _usual_point(self) -> Array:
        return self.origin

    def _usual_region(self, radius: float | None) -> Region:
        return super()._usual_region(3 / self._root_c if radius is None else radius)

    def _noise_kernel(self, x: Array) -> Array:
        noise = self._model.noise(self._to_model(x))
        # Scaling to the model and back rounds twice more.
        return noise if self._root_c == 1 else noise * (1.5 / self._root_c)


def _model_named(name: str) -> Model:
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, but got {name!r}.")
    return MODELS[name]


def _negative(curvature: float) -> float:
    number = real_array(curvature, "curvature")
    if number.ndim or not 1 / _EXTREME_CURVATURE <= -number <= _EXTREME_CURVATURE:
        raise ValueError(
            f"curvature must be one negative number, from {-_EXTREME_CURVATURE:g} to "
            f"{-1 / _EXTREME_CURVATURE:g}, but got {curvature!r}. For geoopt's PoincareBall(c) "
            "pass -c, and for its Lorentz(k) pass -1 / k."
        )
    return float(number)


def _along_jacobi_field(
    c: Array, heading: Array, heading_there: Array, along: Array | float, across: Array
) -> Array:
    """`c`, carried to another point of its geodesic, with a factor along it and one across.

    In every model's frames, transport is the rotation that turns one heading into the other. Across
    the heading that is a reflection.
    """
    part = dot(c, heading, 0)
    rest, mirror = c - part * heading, unit_vectors(heading + heading_there, 0)
    return along * part * heading_there + across * (rest - 2 * dot(rest, mirror, 0) * mirror)
