"""Lower bounds on κ: the search for the geodesics on which the measure is largest.

May import: curvature.measure, curvature.search.gradients, curvature.search.hulls,
spaces.
"""
