"""The spaces and regions that can be enclosed, as exact formulas with rigorous constants.

May import: intervals, spaces.
"""
