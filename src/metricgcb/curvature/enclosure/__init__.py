"""Proved upper bounds on κ; the manual's page on upper bounds has the proofs.

`_enclose` runs the search, and then the branch and bound of `_boxes` on two kinds of objective:
the derivatives of the map at a point (`_constants`), and the measure itself (`_geodesics`).
`_divisors` makes the first kind finite in many dimensions, and `_field` speeds up the second.

May import: curvature, curvature.enclosure.geometry, curvature.measure, curvature.search, intervals,
spaces, storage.
"""
