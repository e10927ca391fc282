"""Derivatives from automatic differentiation. Each library loads on first use.

May import: nothing.
"""
