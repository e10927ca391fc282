"""The built-in terms whose proximal map has a closed form, and sums of terms over blocks.

May import: convex, convex.kernel.
"""
