"""What a proof needs of a region."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...._arrays import Array
from ....intervals import SymbolicArray
from ._norms import Norm


class Domain(ABC):
    """A region that contains the user's, with three kinds of coordinates.

    *Coordinates* p fill a box. *Ambient* ones are those in which geodesics have simple formulas.
    The *user's* are those that the map takes. A tangent vector is given by its components u in a
    frame that is orthonormal, but for `stretch`.
    """

    lo: Array
    hi: Array
    """The box of coordinates."""

    norm: Norm
    stretch: float = 1.0
    """The components of a tangent vector of length 1 have a `norm` of at most `stretch`."""

    diameter: float
    """At least that of the user's region."""

    user: SymbolicArray
    ambient: SymbolicArray
    """Variables for the two kinds of coordinates."""

    flat = False
    has_geodesics = True

    @abstractmethod
    def in_ambient(self, values: Any) -> Any:
        """Formulas in the user's variables as formulas in the ambient ones, with their limits."""

    @abstractmethod
    def point(self, p: Any) -> Any: ...

    @abstractmethod
    def constraints(self, p: Any) -> Any:
        """Numbers that are at most 0 in the region."""

    @abstractmethod
    def velocity(self, p: Any, u: Any) -> Any: ...

    @abstractmethod
    def christoffel(self, p: Any, u: Any, w: Any) -> Any:
        """The symmetric bilinear form that, for w = u, is the acceleration of a geodesic."""

    @abstractmethod
    def geodesic(self, p: Any, h: Any, s: Any) -> tuple[Any, Any]:
        """The ambient point at time s, for the velocity h at time 0, and its `constraints`."""

    def longest_steps(self, length: float) -> Array:
        """A bound on each component of the steps in the region whose `norm` is at most `length`."""
        return np.full(len(self.lo), length)
