"""Where does a sagging membrane touch the two domes beneath it, and what share do they carry?

The membrane is fixed at height 0 round the unit square, under a uniform load. Wherever it is
above the ground its forces balance; elsewhere the ground pushes up: a complementarity problem.
"""

import numpy as np
from scipy import sparse

import metricgcb as gcb
from metricgcb import convex

side, load = 120, 3.0
spacing = 1 / (side + 1)
north, east = (np.indices((side, side)) + 1) * spacing
ground = np.maximum(
    0.05 - 4 * ((east - 0.3) ** 2 + (north - 0.35) ** 2),
    -0.02 - 1.5 * ((east - 0.68) ** 2 + (north - 0.62) ** 2),
)
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
stiffness = sparse.kronsum(line, line, format="csr")


def push_needed(height):
    return (stiffness @ height.ravel()).reshape(side, side) + load * spacing**2


result = gcb.solve(push_needed, ground, jac=lambda height: stiffness, psi=convex.Box(ground))
touches = result.x == ground  # exactly: the solver lands on the constraint

for row in touches[::-6, ::3]:
    print("".join(np.where(row, "#", ".")))
print(f"{side * side} unknowns, residual {result.residual:.0e}. {result.message}")
print(f"The domes touch {touches.mean():.1%} of the membrane", end=" ")
print(f"and carry {push_needed(result.x).sum() / load:.1%} of the load.")
