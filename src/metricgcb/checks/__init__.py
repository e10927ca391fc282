"""Searches for violations of the laws that the curvature bound rests on.

May import: curvature, spaces, storage.
"""

from ._geometry import check_busemann, check_geodesics
from ._growth import check_growth
from ._report import CheckReport, Counterexample

__all__ = ["CheckReport", "Counterexample", "check_busemann", "check_geodesics", "check_growth"]
