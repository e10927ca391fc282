"""Proved upper bounds on κ; the manual's page on upper bounds has the proofs.

A `Proof` takes a map, and goals that come from lower bounds. It runs the branch and bound of
`_boxes` on two kinds of objective: the derivatives of the map at a point (`_constants`), and the
measure itself (`_geodesics`). `_divisors` makes the first kind finite in many dimensions.

May import: curvature.enclosure.geometry, intervals, spaces.
"""

from ._proof import Proof, envelope
from ._traced import Map, TracedMap

__all__ = ["Map", "Proof", "TracedMap", "envelope"]
