"""What a search does differently on the hull of some data.

May import: curvature.measure, curvature.search, spaces.
"""
