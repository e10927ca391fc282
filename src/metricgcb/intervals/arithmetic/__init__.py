"""Enclosures of a graph's nodes on batches of boxes. All of the layer's rounding happens here.

May import: intervals.formula.
"""
