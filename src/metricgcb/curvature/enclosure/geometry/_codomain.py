"""What a proof needs of a codomain, which is a normed space or a Hadamard manifold."""

from abc import ABC, abstractmethod
from typing import Any

from ....intervals import Chord
from ._norms import Norm


class Codomain(ABC):
    """Tangent vectors are returned as flat arrays of components in an orthonormal frame."""

    norm: Norm
    stretch: float = 1.0
    """The length of a tangent vector is at most `stretch` times the `norm` of its components."""

    flat = False

    @abstractmethod
    def ambient(self, values: Any) -> Any:
        """A point that the map returned, in the coordinates that the other methods take."""

    @abstractmethod
    def velocity(self, y: Any, dy: Any) -> Any: ...

    @abstractmethod
    def acceleration(self, y: Any, du: Any, dw: Any, second: Any) -> Any:
        """The covariant second derivative, from the ambient first and second ones."""

    def pivots(self, y: Any) -> list[tuple[Any, Any]]:
        """Positive numbers that `velocity` divides by, each with its product with those before."""
        return []

    def along_chords(self, y: Any) -> Any:
        """An ambient point, in the coordinates whose chord `measure` takes."""
        return y

    @abstractmethod
    def measure(self, chord: Chord, t: Any) -> tuple[Any, Any]:
        """The measure of an image with this chord, or more, but for `stretch`.

        Then a vector whose `norm` is no less, for where that norm has no formula.
        """
