"""The simple convex terms ψ of a variational inequality: constraints and penalties."""

from ._balls import Ball, GroupL2
from ._blocks import Blocks
from ._box import L1, Box
from ._cones import PSDCone, SecondOrderCone
from ._polyhedron import Polyhedron
from ._simplex import Simplex
from ._term import Term

__all__ = [
    "L1",
    "Ball",
    "Blocks",
    "Box",
    "GroupL2",
    "PSDCone",
    "Polyhedron",
    "SecondOrderCone",
    "Simplex",
    "Term",
]
