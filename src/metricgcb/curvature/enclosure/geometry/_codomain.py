"""What a proof needs of a codomain, which is a normed space or a Hadamard manifold."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ._norms import Norm


class Codomain(ABC):
    """Tangent vectors are returned as flat arrays of components in an orthonormal frame."""

    norm: Norm
    stretch: float = 1.0
    """The length of a tangent vector is at most `stretch` times the `norm` of its components."""

    flat = False
    has_chart = True

    @abstractmethod
    def ambient(self, values: Any) -> Any:
        """A point that the map returned, in the coordinates that the other methods take."""

    @abstractmethod
    def velocity(self, y: Any, dy: Any) -> Any: ...

    @abstractmethod
    def acceleration(self, y: Any, du: Any, dw: Any, second: Any) -> Any:
        """The covariant second derivative, from the ambient first and second ones."""

    @abstractmethod
    def chart(self, base: Any, y: Any) -> Any:
        """The logarithm L of y at `base`; in a curved space, 2 tanh(L / 2), which is rational."""

    @abstractmethod
    def logarithm(self, slope: Any, time: Any) -> tuple[Any, Any]:
        """L / time at the point whose chart is slope * time, and a bound on the error of that."""


def series_tail(slope: Any, square: Any, terms: int) -> Any:
    """What artanh(q) / q = sum of q^2k / (2k + 1) leaves after `terms`, times the slope's norm.

    `square` is at least q². From 1 on there is no bound, and the quotient has none either.
    """
    return np.linalg.norm(slope) * square**terms / (2 * terms + 1) / np.maximum(1 - square, 0)
