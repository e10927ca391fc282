"""geomstats manifolds as spaces: each is either confirmed call by call, or refused.

`_space` picks what runs a manifold: a built-in twin, `_composed` from other spaces, or an
`_adapter` of geomstats' own formulas. `_trial` decides whether it is accepted.

May import: spaces, spaces.elementary, spaces.hyperbolic, spaces.means, spaces.spd, spaces.vector,
storage.
"""
