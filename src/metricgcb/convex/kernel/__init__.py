"""What the solver needs of any term: proximal maps, their derivatives, and barriers.

May import: nothing.
"""
