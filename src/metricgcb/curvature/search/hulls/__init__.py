"""What a search does differently on the hull of some data.

Every hull has `_pairs`. The rest is for one that mixes freely, where a geodesic joins two mixtures
of the data, and climbs follow the faces of the simplex of their weights.

May import: curvature.measure, curvature.search, spaces.
"""
