"""The moves of a search that has the map's gradients.

May import: curvature.measure, curvature.search, spaces.
"""
