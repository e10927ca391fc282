"""A user's map or operator: batches, workers, and derivatives by formula or by differences.

May import: operators.autodiff.
"""
