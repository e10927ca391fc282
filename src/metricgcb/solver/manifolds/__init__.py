"""Zeros of vector fields on Riemannian spaces, perhaps within geodesic balls.

`_field` evaluates V and its covariant derivative, `_balls` keeps points feasible, `_model` solves
for a step, `_loop` takes the steps, and `_run` turns them into a result.

May import: convex, operators, spaces, solver, solver.method, solver.problem.
"""
