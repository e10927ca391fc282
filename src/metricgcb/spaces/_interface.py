"""All that other layers may use of a space or a region, beyond their public names.

The members begin with an underscore to stay out of the public API. Unless a line says otherwise
they do not validate: they take points of the space, with any batch axes in front.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, BoolArray, IntArray


class SpaceInterface(ABC):
    """`GeodesicSpace` derives each of these from the three methods that a user writes."""

    _dtype: type = np.float64
    """The type of a point's entries: float64, or complex128."""

    @abstractmethod
    def _dist(self, x: Array, y: Array) -> Array:
        """The distance; batch axes broadcast."""

    @abstractmethod
    def _geodesic(self, x: Array, y: Array, t: Array) -> Array:
        """The point at fraction `t`, which broadcasts with the batch axes."""

    @abstractmethod
    def _noise(self, x: Array) -> Array:
        """The error that rounding can cause in a distance near each point."""

    @abstractmethod
    def _contains(self, x: Array) -> BoolArray:
        """Which points belong. It takes any float64 numbers, NaN too, and does not warn."""

    @abstractmethod
    def _why_not(self, point: Array) -> str:
        """The condition that one point outside the space breaks, and the remedy."""

    @abstractmethod
    def _validate_one(self, x: ArrayLike, name: str) -> Array:
        """A user's argument as one point, or a ValueError that says what is wrong with `name`."""

    @abstractmethod
    def _flat_coordinates(self, x: Array) -> Array | None:
        """Coordinates, shaped like `x`, in which geodesics are straight lines, if there are any."""

    def _formula(self) -> tuple[str, dict[str, Any]] | None:
        """The public name and arguments of a built-in geometry; None if a user wrote any of it."""
        return None

    @abstractmethod
    def _usual_region(self, radius: float | None) -> Any:
        """A region to draw examples from, when the user gave only the space."""


class RegionInterface(ABC):
    """A search addresses a point by a row of real coordinates `u`, and a row of integer `labels`.

    The valid coordinates form a convex set. Only a large hull has labels: the data points that the
    coordinates weigh.
    """

    _extent: Array
    """About half the range of each coordinate."""

    _per_distance: Array
    """The change in each coordinate that moves a point by about 1."""

    _label_choices: int
    """Labels lie in ``range(_label_choices)``; it is 0 if there are none."""

    @abstractmethod
    def _formula(self) -> tuple[str, dict[str, Any]]:
        """The method of the space that made it ("ball", "box" or "hull"), and its arguments."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        """Random valid coordinates, a row for each point."""

    @abstractmethod
    def _draw_labels(self, rng: np.random.Generator, count: int) -> IntArray:
        """Random labels, a row for each point."""

    @abstractmethod
    def _clip(self, u: Array) -> Array:
        """Valid coordinates near each row of `u`; valid rows stay as they are."""

    @abstractmethod
    def _point(self, u: Array, labels: IntArray) -> Array:
        """The points at valid coordinates."""

    @abstractmethod
    def _chord(self, anchor: Array, step: Array, t: Array, length: Array) -> tuple[Array, Array]:
        """Valid coordinates of both ends of `step`, laid with its fraction `t` on `anchor`.

        Only a part `length` long will be used.
        """

    @abstractmethod
    def _length(self, step: Array) -> Array:
        """Roughly the distance that each row of `step` covers."""

    @abstractmethod
    def _snap(self, x: Array) -> Array:
        """Undo the rounding that took points of a geodesic across the boundary."""

    @abstractmethod
    def _rules_out(self, x: Array) -> BoolArray:
        """Which points of the space are known to lie outside."""
