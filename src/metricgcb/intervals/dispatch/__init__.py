"""The array that NumPy code is run on, and every NumPy function that it answers.

May import: intervals.arithmetic, intervals.formula.
"""

from . import _functions, _linalg, _ufuncs  # noqa: F401 (each registers its functions)
from ._array import IntervalArray
from ._chord import Chord

__all__ = ["Chord", "IntervalArray"]
