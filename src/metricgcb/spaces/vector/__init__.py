"""Normed vector spaces, whose geodesics are straight lines.

May import: spaces, spaces.means, storage.
"""
