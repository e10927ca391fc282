"""Four QP libraries on the job that Polyhedron gives one: a projection. Prints a Markdown table."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import warnings
from functools import partial

import clarabel
import daqp
import numpy as np
import osqp
import piqp
from fischer_burmeister import best_time
from scipy import sparse

from metricgcb import convex

TOL = 1e-11


def instance(size, inequalities, equalities, density):
    """A point z, and the set of x >= 0 with A x <= b and E x = d."""
    rng = np.random.default_rng(0)
    A, E = (
        sparse.csc_matrix(rng.normal(size=(rows, size)) * (rng.random((rows, size)) < density))
        for rows in (inequalities, equalities)
    )
    inside = rng.random(size) * (rng.random(size) < 0.7)
    slack = rng.random(inequalities) * (rng.random(inequalities) < 0.7)
    return 3 * rng.normal(size=size), A, A @ inside + slack, E, E @ inside


def with_piqp(z, A, b, E, d):
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = TOL
    settings.eps_rel = settings.eps_duality_gap_rel = TOL
    solver.setup(sparse.eye(len(z), format="csc"), -z, E, d, A, None, b, 0 * z, None)
    solver.solve()
    return solver.result.x.copy()


def with_daqp(z, A, b, E, d):
    upper, lower = np.r_[0 * z + 1e30, b, d], np.r_[0 * z, 0 * b - 1e30, d]
    sense = np.r_[0 * z, 0 * b, 0 * d + 5].astype(np.int32)
    rows = sparse.vstack([A, E]).toarray(order="C")
    return daqp.solve(np.eye(len(z)), -z, rows, upper, lower, sense, primal_tol=TOL)[0]


def with_clarabel(z, A, b, E, d):
    settings, identity = clarabel.DefaultSettings(), sparse.eye(len(z), format="csc")
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOL
    cones = [clarabel.ZeroConeT(len(d)), clarabel.NonnegativeConeT(len(b) + len(z))]
    rows, sides = sparse.vstack([E, A, -identity], "csc"), np.r_[d, b, 0 * z]
    return np.array(clarabel.DefaultSolver(identity, -z, rows, sides, cones, settings).solve().x)


def with_osqp(z, A, b, E, d):
    solver, identity = osqp.OSQP(), sparse.eye(len(z), format="csc")
    sides = np.r_[d, 0 * b - np.inf, 0 * z], np.r_[d, b, 0 * z + np.inf]
    options = {"verbose": False, "eps_abs": TOL, "eps_rel": TOL, "max_iter": 20_000}
    solver.setup(identity, -z, sparse.vstack([E, A, identity], "csc"), *sides, **options)
    return solver.solve().x


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Unknowns | Rows | Density | PIQP | DAQP | Clarabel | OSQP |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for shape in (10, 20, 1, 1), (100, 200, 10, 1), (300, 100, 100, 0.05), (2000, 1000, 300, 0.002):
        z, *rows = instance(*shape)
        exact, cells = convex.Polyhedron(*rows, lower=0).project(z), []
        for library in with_piqp, with_daqp, with_clarabel, with_osqp:
            seconds, x = best_time(partial(library, z, *rows))
            cells.append(f"{1e3 * seconds:.1f} ms, {np.abs(x - exact).max():.0e}")
        print(f"| {shape[0]} | {shape[1] + shape[2]} | {shape[3]:g} | {' | '.join(cells)} |")
