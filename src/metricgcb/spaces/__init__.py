"""Geodesic spaces, and the regions in them over which a supremum is taken."""

from ._base import GeodesicSpace
from ._chart import Chart
from ._region import Region

__all__ = ["Chart", "GeodesicSpace", "Region"]
