"""What the built-in spaces share: public methods that validate, over kernels that do not."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import EPS, Array, BoolArray, frozen_copy, per_point, real_array
from ..storage._format import Arguments, Stored
from ._base import GeodesicSpace
from ._blocks import in_blocks
from ._chart import Chart, FormulaChart
from ._numerics import all_between
from .means._riemannian import TangentMap

# The public methods that each member's formula assumes. In a space that overrides one of them, the
# member is derived from the overriding method, as it is in a user's own space.
_ASSUMES = {
    "_linearised_dist": ("dist",),
    "_tangent_frame": ("dist",),
    "_tangent_norm": ("dist",),
    "_gradient_of": ("dist",),
    "_stepper": ("dist",),
    "_geodesic_derivatives": ("geodesic",),
    "_flat_coordinates": ("geodesic",),
    "_is_elementwise": ("geodesic",),
    "_frechet_mean": ("dist", "geodesic"),
    "_geometric_median": ("dist", "geodesic"),
}


def _unless_overridden(name: str, formula: Callable[..., Any]) -> Callable[..., Any]:
    derived, assumed = getattr(GeodesicSpace, name), _ASSUMES[name]

    def member(space: "BuiltinSpace", *arguments: Any) -> Any:
        return (derived if any(map(space._overrides, assumed)) else formula)(space, *arguments)

    return member


class BuiltinSpace(GeodesicSpace, Stored):
    """Inner loops go straight to the kernels, unless a subclass overrides the public method.

    A space defines the kernels, with `_exp_kernel` and `_log_kernel` if it is Riemannian, and
    overrides any other member that it has a formula for.
    """

    _works_in_blocks = False  # worth it for kernels that make many temporary arrays

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _ASSUMES.keys() & vars(cls).keys():
            setattr(cls, name, _unless_overridden(name, vars(cls)[name]))

    def dist(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the distance between `x` and `y`, broadcast over their batch axes.

        Raises
        ------
        ValueError
            If a point lies outside the space. The message names it and the broken condition.
        """
        x, y = self._shaped(x, "x"), self._shaped(y, "y")
        self._check_batches(x=self._batch_shape(x), y=self._batch_shape(y))
        return self._in_blocks(self._validated_dist, x, y)[()]

    def geodesic(self, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Array:
        """Return the point at fraction `t` from `x` to `y`; `t` broadcasts with the batch axes.

        Raises
        ------
        ValueError
            If a point lies outside the space, or `t` outside [0, 1].
        """
        x, y, t = self._shaped(x, "x"), self._shaped(y, "y"), _fractions(t)
        self._check_batches(x=self._batch_shape(x), y=self._batch_shape(y), t=t.shape)
        return self._in_blocks(self._validated_geodesic, x, y, t)[()]

    def contains(self, x: ArrayLike) -> BoolArray:
        """Return one bool for each point: whether it belongs to the space."""
        return self._contains_kernel(self._shaped(x, "x"))[()]

    def chart(self, center: Array) -> Chart | None:
        """Return normal coordinates around `center`, or None if the space has none.

        On a manifold they are the exponential map in an orthonormal basis.
        """
        center = frozen_copy(self._validate_one(center, "center"))
        chart = self._chart_kernel(center)
        return None if chart is None else chart._stored_with(self, center)

    def _chart_kernel(self, center: Array) -> FormulaChart | None:
        return None

    @abstractmethod
    def _dist_kernel(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array: ...

    @abstractmethod
    def _contains_kernel(self, x: Array) -> BoolArray:
        """Which points belong, without a warning for any float64 input."""

    def _why_no_tangents(self) -> str | None:
        """Why the space has no `_exp_kernel` and `_log_kernel`, if it has none."""
        return None

    # A space overrides the next two where validation and the kernel can share work.

    def _validated_dist(self, x: Array, y: Array) -> Array:
        self._require_members(x, y)
        return self._dist_kernel(x, y)

    def _validated_geodesic(self, x: Array, y: Array, t: Array) -> Array:
        self._require_members(x, y)
        return self._geodesic_kernel(x, y, t)

    def _dist(self, x: Array, y: Array) -> Array:
        return super()._dist(x, y) if self._overrides("dist") else self._dist_kernel(x, y)

    def _geodesic(self, x: Array, y: Array, t: Array) -> Array:
        if self._overrides("geodesic"):
            return super()._geodesic(x, y, t)
        return self._geodesic_kernel(x, y, np.asarray(t))

    def _why_not_riemannian(self) -> str | None:
        if self._overrides("geodesic"):
            return "it overrides geodesic, and the inherited exp and log would not follow that"
        return self._why_no_tangents()

    def _maps_for_means(self, points: Array) -> tuple[TangentMap, TangentMap] | None:
        if self._overrides("dist") or self._overrides("geodesic"):
            return super()._maps_for_means(points)
        return None if self._why_no_tangents() else (self._exp_kernel, self._log_kernel)

    def _unchecked_exp(self, x: Array, v: Array) -> Array:
        return self._exp_kernel(x, v)

    def _unchecked_log(self, x: Array, y: Array) -> Array:
        return self._log_kernel(x, y)

    def _contains(self, x: Array) -> BoolArray:
        return super()._contains(x) if self._overrides("contains") else self._contains_kernel(x)

    def _why_not(self, point: Array) -> str:
        if self._contains_kernel(point):
            return GeodesicSpace._fault(self, point)
        return super()._why_not(point)

    def _formula(self) -> tuple[str, Arguments] | None:
        if self._overrides("dist") or self._overrides("geodesic"):
            return None
        return self._stored_as, self._arguments()

    def _overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not vars(BuiltinSpace)[method]

    def _in_blocks(self, kernel: Callable[..., Array], x: Array, y: Array, *t: Array) -> Array:
        if not self._works_in_blocks:
            return kernel(x, y, *t)
        try:
            return in_blocks(kernel, len(self.point_shape), (x, y), t)
        except ValueError:
            pass  # it counted from the start of a block
        self._require_members(x, y)
        return kernel(x, y, *t)

    def _require_members(self, x: Array, y: Array) -> None:
        # Not through an overridden contains(), which may itself call dist().
        self._refuse_outsiders(x, self._contains_kernel(x), "x")
        self._refuse_outsiders(y, self._contains_kernel(y), "y")

    def _pin_ends(self, points: Array, x: Array, y: Array, t: Array) -> Array:
        """`points`, overwritten with exactly `x` where t = 0 and `y` where t = 1."""
        if not all_between(0, t, 1):
            t = per_point(t, len(self.point_shape))
            np.copyto(points, x, where=t == 0)
            np.copyto(points, y, where=t == 1)
        return points


def _fractions(t: ArrayLike) -> Array:
    values = real_array(t, "t")
    if all_between(0, values, 1):
        return values
    outside = ~(np.abs(values - 0.5) <= 0.5 + 8 * EPS)
    if outside.any():
        raise ValueError(
            f"t must lie between 0 and 1, but holds {float(values[outside][0])!r}. "
            "A geodesic is not extended past its ends."
        )
    return np.asarray(np.clip(values, 0, 1))
