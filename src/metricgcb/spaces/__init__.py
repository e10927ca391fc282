"""Geodesic spaces, and the regions in them over which a supremum is taken."""

from ._base import GeodesicSpace
from ._chart import Chart
from ._geomstats import GeomstatsSpace
from ._geomstats_import import import_geomstats
from ._hyperbolic import Hyperbolic
from ._orthant import PositiveOrthant
from ._product import Product
from ._region import Region
from ._spd import SPD
from ._sphere import Sphere
from ._tree import MetricTree
from ._vector import Euclidean, Normed, RealLine

__all__ = [
    "SPD",
    "Chart",
    "Euclidean",
    "GeodesicSpace",
    "GeomstatsSpace",
    "Hyperbolic",
    "MetricTree",
    "Normed",
    "PositiveOrthant",
    "Product",
    "RealLine",
    "Region",
    "Sphere",
    "import_geomstats",
]
