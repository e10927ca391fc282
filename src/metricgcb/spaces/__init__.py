"""Geodesic spaces, and the regions in them over which a supremum is taken."""

from ._base import GeodesicSpace
from ._chart import Chart
from ._hyperbolic import Hyperbolic
from ._orthant import PositiveOrthant
from ._region import Region
from ._spd import SPD
from ._vector import Euclidean, Normed, RealLine

__all__ = [
    "SPD",
    "Chart",
    "Euclidean",
    "GeodesicSpace",
    "Hyperbolic",
    "Normed",
    "PositiveOrthant",
    "RealLine",
    "Region",
]
