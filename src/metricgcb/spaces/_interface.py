"""All that other layers may use of a space or a region, beyond their public names.

The members begin with an underscore to stay out of the public API. Unless a line says otherwise
they do not validate: they take points of the space, with any batch axes in front.

A `_linearised` member returns a value and a function for its derivatives, which reuses the value's
work and costs nothing until it is called. These take exactly one batch axis, of the same length in
every argument, and neither the arguments nor the value may be overwritten before that call.
Cotangents and gradients are shaped like points and pair with a change dx of the stored coordinates
as Re sum(conj(g) * dx). Only changes within the space count, so the part of a gradient across a
constraint (symmetry, unit length) means nothing, and that part of a cotangent is harmless.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, BoolArray, IntArray

Gradients = Callable[[], tuple[Array, Array]]
PullBack = Callable[[Array], Array]
ChordPullBack = Callable[[Array, Array], tuple[Array, Array, Array]]


class GeodesicDerivatives(NamedTuple):
    points: Array
    velocity: Callable[[], Array]  # the derivative in t
    to_ends: Callable[[Array], tuple[Array, Array]]  # pulls a cotangent back to x and to y


class Frame(NamedTuple):
    """Coordinates, shaped like points, for the tangent vectors at each of a batch of points."""

    coordinates: Callable[[Array], Array]  # it drops any part of a vector that is not tangent
    vector: Callable[[Array], Array]
    orthonormal: bool = True  # whether the metric is the plain inner product of coordinates


class SpaceInterface(ABC):
    """`GeodesicSpace` derives each of these from the three methods that a user writes."""

    _entry_type: type = np.float64
    """The type of a point's entries: float64, or complex128."""

    @abstractmethod
    def _dist(self, x: Array, y: Array) -> Array:
        """The distance; batch axes broadcast."""

    @abstractmethod
    def _geodesic(self, x: Array, y: Array, t: Array) -> Array:
        """The point at fraction `t`, which broadcasts with the batch axes."""

    @abstractmethod
    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        """The distance, and a function that gives its gradients in x and in y.

        They are 0 where the points coincide, and a subgradient at a corner of a norm.
        """

    @abstractmethod
    def _linearised_geodesic(
        self, x: Array, y: Array, t: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
        """The points, and a function that pulls a cotangent at them back to x, y and t."""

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
    def _validate(self, x: ArrayLike, name: str) -> Array:
        """A user's argument as points, or a ValueError that names the first bad one."""

    @abstractmethod
    def _check_batches(self, **shapes: tuple[int, ...]) -> None:
        """Raise a ValueError unless the batch shapes of these arguments broadcast."""

    @abstractmethod
    def _validate_data(self, points: ArrayLike, least: int) -> Array:
        """At least so many valid points, stacked along one axis."""

    @abstractmethod
    def _validate_one(self, x: ArrayLike, name: str) -> Array:
        """A user's argument as one point, or a ValueError that says what is wrong with `name`."""

    def _flat_coordinates(self, x: Array) -> Array | None:
        """Coordinates, shaped like `x`, in which geodesics are straight lines, if there are any."""
        return None

    @abstractmethod
    def _why_not_riemannian(self) -> str | None:
        """Why there is no `exp` and no `log`; None if the members from here to `_stepper` work."""

    @abstractmethod
    def _require_riemannian(self, method: str) -> None:
        """Raise that as a ValueError."""

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        """A condition that some of these finite vectors break, if they are not all tangent."""
        return None

    @abstractmethod
    def _exp_or_nan(self, x: Array, v: Array) -> Array:
        """The exponential map. Where it fails, the result is no point of the space."""

    @abstractmethod
    def _log_kernel(self, x: Array, y: Array) -> Array:
        """The logarithm at `x`."""

    @abstractmethod
    def _tangent_frame(self, x: Array) -> Frame:
        """Coordinates for tangent vectors. They are orthonormal wherever a formula gives such."""

    @abstractmethod
    def _tangent_norm(self, x: Array, v: Array) -> Array:
        """The length of each tangent vector."""

    @abstractmethod
    def _tangent_inner(self, x: Array, u: Array, v: Array) -> Array:
        """The metric."""

    @abstractmethod
    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        """The tangent vector that a cotangent stands for."""

    @abstractmethod
    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        """Parallel transport. `roughly` is cheap, and may err by the cube of the distance."""

    @abstractmethod
    def _stepper(self, x: Array) -> Callable[[Array], tuple[Array, PullBack]]:
        """For one point, a function that takes the step with given coordinates in its frame.

        That returns the end, as `_exp_or_nan` does, and a function from a vector there to its
        coordinates once it has been transported back, roughly.
        """

    def _length_scale(self, point: Array) -> float:
        """A distance over which the geometry near the point changes, in the space's own unit."""
        return 1.0

    def _to_boundary(self, point: Array) -> float:
        """The distance to any edge. Past it, a chart's points are nearer than their norm."""
        return np.inf

    def _is_elementwise(self) -> bool:
        """Whether geodesics move each entry on its own, so that they are cheap and boxes convex."""
        return False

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

    _outermost_first: IntArray
    """If there are labels, all of them, from the edge of the data inwards."""

    _parts: int = 0
    """How many regions this stands for, each searched on its own; 0 for an ordinary one."""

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
    def _labels_in(self, parts: IntArray, rng: np.random.Generator) -> IntArray:
        """Random labels for a point in each of these parts. An ordinary region ignores which."""

    @abstractmethod
    def _sample_in(self, parts: IntArray, rng: np.random.Generator) -> Array:
        """A random point in each of these parts."""

    @abstractmethod
    def _clip(self, u: Array) -> Array:
        """Valid coordinates near each row of `u`; valid rows stay as they are."""

    @abstractmethod
    def _point(self, u: Array, labels: IntArray) -> Array:
        """The points at valid coordinates."""

    @abstractmethod
    def _linearised_point(self, u: Array, labels: IntArray) -> tuple[Array, PullBack]:
        """The points, and a function that pulls a cotangent at them back to `u`.

        On the boundary the derivative is that from inside. A hull's gradient is orthogonal to `u`.
        """

    def _linearised_in(
        self, u: Array, labels: IntArray, slots: BoolArray
    ) -> tuple[Array, PullBack]:
        """The same, but a hull may leave out the weights at 0 that `slots` does not select."""
        return self._linearised_point(u, labels)

    @abstractmethod
    def _linearised_clip(self, u: Array) -> tuple[Array, PullBack]:
        """`_clip` and its pull-back, which in a hull is 0 at each weight that comes out as 0."""

    @abstractmethod
    def _linearised_chord(
        self, anchor: Array, step: Array, t: Array, length: Array
    ) -> tuple[tuple[Array, Array], ChordPullBack]:
        """Valid coordinates of both ends of `step`, laid with its fraction `t` on `anchor`.

        Only a part `length` long will be used. It also returns the pull-back of cotangents at both
        ends to `anchor`, `step` and `t`.
        """

    @property
    def _decides_membership(self) -> bool:
        """Whether every point outside is one that `_rules_out` knows of."""
        return True

    def _part_of(self, x: Array) -> IntArray:
        """The part that holds each point of the region."""
        return np.zeros(len(x), dtype=np.intp)

    def _whereabouts(self, x: Array) -> str:
        """Words for an error message that say which part `x` lies in, if there are parts."""
        return ""

    @property
    def _data(self) -> Array | None:
        """The points that a hull is made of; None for any other region."""
        return None

    def _between_data(
        self, first: IntArray, second: IntArray, rng: np.random.Generator
    ) -> tuple[Array, Array, IntArray]:
        """Coordinates of two different data points for each row, and the labels that both share."""
        raise NotImplementedError

    @abstractmethod
    def _length(self, step: Array) -> Array:
        """Roughly the distance that each row of `step` covers."""

    @abstractmethod
    def _snap(self, x: Array) -> Array:
        """Undo the rounding that took points of a geodesic across the boundary."""

    @abstractmethod
    def _rules_out(self, x: Array) -> BoolArray:
        """Which points of the space are known to lie outside."""
