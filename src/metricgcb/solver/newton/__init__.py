"""The Newton steps that the method safeguards. No guarantee rests on them.

May import: convex, solver.linalg, solver.problem, solver.subproblem.
"""
