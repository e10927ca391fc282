"""Arrays of intervals and of their derivatives, with outward rounding.

May import: nothing.
"""
