"""The regularised Taylor model of each order, and the solvers of its linear case.

May import: convex, solver.linalg, solver.problem.
"""
