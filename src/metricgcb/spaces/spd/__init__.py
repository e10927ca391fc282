"""Positive definite matrices, real or complex, and the kernels of each metric on them.

May import: spaces, storage.
"""
