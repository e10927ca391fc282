"""Bounded convex parts of a space (balls, boxes, hulls), with coordinates that cover them.

May import: spaces, storage.
"""
