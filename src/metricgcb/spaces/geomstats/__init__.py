"""geomstats manifolds as spaces: a general adapter, and what is known of particular ones.

May import: spaces, spaces.elementary, spaces.hyperbolic, spaces.spd, spaces.vector, storage.
"""
