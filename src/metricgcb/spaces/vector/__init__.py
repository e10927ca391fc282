"""Normed vector spaces, whose geodesics are straight lines, and their norms.

May import: spaces, spaces.means, storage.
"""
