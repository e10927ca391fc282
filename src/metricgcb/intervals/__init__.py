"""Arrays of intervals and of their derivatives, with outward rounding.

NumPy code runs once, on an `IntervalArray` (`dispatch`), which records the real-number function
that it describes as a `Graph` (`formula`). Derivatives and divided differences are further nodes of
that graph. A `Program` (`arithmetic`) then encloses any nodes on many boxes at a time.

May import: nothing.
"""

from .arithmetic._constraints import greatest
from .arithmetic._forms import Forms
from .arithmetic._layers import Layers
from .arithmetic._norms import p_norm_above, spectral_norm_above
from .arithmetic._program import Program
from .arithmetic._rounding import LIBRARY_ROUNDINGS, down, grown, slack, up
from .dispatch import Chord, IntervalArray
from .formula._graph import Graph, TooLarge

__all__ = [
    "LIBRARY_ROUNDINGS",
    "Chord",
    "Forms",
    "Graph",
    "IntervalArray",
    "Layers",
    "Program",
    "TooLarge",
    "down",
    "greatest",
    "grown",
    "p_norm_above",
    "slack",
    "spectral_norm_above",
    "up",
]
