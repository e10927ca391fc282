"""Doikov and Nesterov's algorithm and its accuracy certificate, and nothing else.

It is handed the solver of its subproblem and its projection, and knows neither.

May import: convex, solver.problem.
"""
