"""Positive definite matrices under a choice of metric, and the affine-invariant kernels.

May import: spaces, spaces.geomstats, storage.
"""
