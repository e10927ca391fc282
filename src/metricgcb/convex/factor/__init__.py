"""Direct solvers for square linear systems, shared by programmes and subproblems.

Each returns a function of the right-hand side. None raises on a singular matrix: its solutions
are then not finite, which every caller treats as a failed step.

May import: convex.kernel.
"""
