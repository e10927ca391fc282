"""How far a map is from preserving geodesics."""

from ._bound import CurvatureBound
from ._curve import CurvatureCurve, HolderFit
from ._smoothing import IntegralSmoothing
from ._witness import Witness

__all__ = ["CurvatureBound", "CurvatureCurve", "HolderFit", "IntegralSmoothing", "Witness"]
