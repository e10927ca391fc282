"""Siconos's Fischer-Burmeister Newton method, and a NumPy stand-in for where it is absent.

Run as a script by the system Python, it reads a request from stdin and prints time and answer.
"""

import json
import sys
import time

import equilibria
import numpy as np


def best_time(run, seconds=0.5):
    """The least CPU time of `run`, repeated for about `seconds`, and its last result."""
    times = []
    while sum(times) < seconds or (len(times) < 3 and sum(times) < 4 * seconds):
        start = time.process_time()
        result = run()
        times.append(time.process_time() - start)
    return min(times), result


def system(problem):
    """The problem as an equation: its function and its Jacobian."""
    if problem.lower == -np.inf:
        return problem.V, problem.jac

    def function(x):
        value = problem.V(x)
        return np.hypot(x, value) - x - value

    def jacobian(x):
        value = problem.V(x)
        radius = np.hypot(x, value) + 1e-300
        return np.diag(x / radius - 1) + (value / radius - 1)[:, None] * problem.jac(x)

    return function, jacobian


def stand_in(problem, tol):
    (function, jacobian), x = system(problem), problem.x0
    for _ in range(200):
        value = function(x)
        if not np.linalg.norm(value) > tol / 2:
            break
        try:
            step, t = np.linalg.solve(jacobian(x), -value), 1.0
        except np.linalg.LinAlgError:
            break
        while t > 1e-12 and not (
            np.linalg.norm(function(x + t * step)) <= (1 - 1e-4 * t) * np.linalg.norm(value)
        ):
            t /= 2
        x = x + t * step
    return x


def siconos(problem, tol):
    import siconos.numerics as sn

    n = problem.x0.size

    def value(size, x, out):
        out[:n], out[n:] = problem.V(x[:n]), 1

    def jacobian(size, x, out):
        out[:n, :n], out[n:], out[:, n:] = problem.jac(x[:n]), 0, 0

    if problem.lower == 0:
        x, stated, method = problem.x0.copy(), sn.NCP(n, value, jacobian), sn.ncp_newton_FBLSA
        options = sn.SolverOptions(sn.SICONOS_NCP_NEWTON_FB_FBLSA)
    else:
        # With no inequality at all, Siconos makes an illegal BLAS call. So add a solved one.
        x, stated = np.append(problem.x0, 0.0), sn.MCP(n, 1, value, jacobian)
        method, options = sn.mcp_newton_FB_FBLSA, sn.SolverOptions(sn.SICONOS_MCP_NEWTON_FB_FBLSA)
    options.dparam[0], options.iparam[0] = tol, 200
    method(stated, x, np.zeros(x.size), options)
    return x[:n]


if __name__ == "__main__":
    name, arguments, tol = json.load(sys.stdin)
    arguments = [np.array(value) if isinstance(value, list) else value for value in arguments]
    problem = getattr(equilibria, name)(*arguments)
    with np.errstate(all="ignore"):
        # Siconos measures its error otherwise, so it gets the loosest setting that is enough.
        for setting in tol, tol / 10, tol / 100, tol / 1e4:
            x = siconos(problem, setting)
            if np.linalg.norm(np.minimum(x - problem.lower, problem.V(x))) <= tol:
                break
        seconds, x = best_time(lambda: siconos(problem, setting))
    print("\n" + json.dumps([seconds, x.tolist()]))
