"""Hyperbolic space, and the formulas of each of its models.

May import: spaces, spaces.regions, storage.
"""
