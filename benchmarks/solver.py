"""The solver beside four others, and its growth on a sparse problem. Prints Markdown tables."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import resource
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import equilibria
import fischer_burmeister
import numpy as np
from fischer_burmeister import best_time
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import metricgcb as gcb
from metricgcb import convex
from metricgcb.convex.terms._blocks import kernel_of

TOL = 1e-8
LIMIT = 2.0  # seconds for a method that has no budget of its own
SYSTEM_PYTHON = "/usr/bin/python3"


def cases():
    cancer = equilibria.signed_cancer_features()
    return {
        "NCP, strongly monotone": ("planted_ncp", 200, True),
        "NCP, nearly skew": ("planted_ncp", 200, False),
        "NCP, strongly monotone, large": ("planted_ncp", 1000, True),
        "NCP, nearly skew, large": ("planted_ncp", 1000, False),
        "Cournot market": ("cournot",),
        "Degenerate LP": ("linear_programme", 40, 70),
        "Degenerate LP, badly scaled": ("linear_programme", 40, 70, 3),
        "Boundary value problem": ("boundary_value",),
        "Saturating": ("saturating",),
        "Sum of two powers": ("two_powers",),
        "Logistic regression from 0": ("logistic", 0.0, cancer),
        "Logistic regression from 1": ("logistic", 1.0, cancer),
        "Lasso": ("lasso",),
        "Matrix game": ("matrix_game",),
        "Ball": ("on_a_ball",),
        "Obstacle": ("obstacle", 50),
        "Traffic": ("traffic",),
    }


def proximal_map(problem):
    """The term's own, bound to its size once so that the other methods pay no overhead."""
    term, ones = kernel_of(problem.term(convex), problem.x0.shape), np.ones(problem.x0.size)
    return lambda z, step=1.0: term.prox(z, step * ones).x


def with_deadline(problem):
    """The same problem, whose V raises when the time is up."""
    deadline = time.process_time() + LIMIT

    def V(x):
        if time.process_time() > deadline:
            raise TimeoutError
        return problem.V(x)

    return replace(problem, V=V)


def ours(problem, **options):
    psi = problem.term(convex)
    return gcb.solve(problem.V, problem.x0, jac=problem.jac, psi=psi, tol=TOL, **options).x


def published(problem):
    return ours(with_deadline(problem), newton_steps=False, max_iter=10**6)


def scipy_root(problem):
    problem, prox = with_deadline(problem), proximal_map(problem)
    if problem.lower is not None:
        function, jacobian = fischer_burmeister.system(problem)
        return optimize.root(function, problem.x0, jac=jacobian, tol=1e-12).x
    large = {"method": "krylov", "options": {"fatol": TOL / problem.x0.size**0.5}}
    options = large if problem.x0.size > 1000 else {"tol": 1e-12}
    return optimize.root(lambda x: x - prox(x - problem.V(x)), problem.x0, **options).x


def extragradient(problem):
    """Korpelevich's method, with a step that backtracks on the local Lipschitz constant."""
    V, prox, x, step = with_deadline(problem).V, proximal_map(problem), problem.x0, 1.0
    while np.linalg.norm(x - prox(x - (value := V(x)))) > TOL:
        while True:
            ahead = prox(x - step * value, step)
            there = V(ahead)
            if step * np.linalg.norm(there - value) <= 0.9 * np.linalg.norm(ahead - x):
                break
            step /= 2
        x, step = prox(x - step * there, step), 1.1 * step
    return x


def under_system_python(name, *arguments):
    request = json.dumps([name, arguments, TOL], default=np.ndarray.tolist)
    command = [SYSTEM_PYTHON, "-B", str(Path(fischer_burmeister.__file__))]
    answer = subprocess.run(command, input=request, capture_output=True, text=True, check=True)
    seconds, x = json.loads(answer.stdout.splitlines()[-1])
    return seconds, np.array(x)


def has_siconos():
    command = [SYSTEM_PYTHON, "-c", "import siconos.numerics"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode
    )


def outcome(problem, timed):
    """The seconds if the method reached the residual, and otherwise the reason."""
    try:
        seconds, x = timed()
    except TimeoutError:
        return f"> {LIMIT:g} s"
    except (optimize.NoConvergence, ValueError):
        return "fails"
    residual = np.linalg.norm(x - proximal_map(problem)(x - problem.V(x)))
    return seconds if residual <= TOL else "fails"


def compare():
    real = has_siconos()
    peer = "Siconos" if real else "Fischer–Burmeister in NumPy"
    print(f"| Problem | n | `solve`, ms | {peer} | `scipy.optimize.root` | Extragradient "
          "| Published method |\n|---|--:|--:|--:|--:|--:|--:|")  # fmt: skip
    for title, (name, *arguments) in cases().items():
        problem = getattr(equilibria, name)(*arguments)

        def run(method, problem=problem):
            return outcome(problem, lambda: best_time(lambda: method(problem)))

        own, newton = run(ours), "–"
        if problem.lower is not None and real:
            newton = outcome(problem, partial(under_system_python, name, *arguments))
        elif problem.lower is not None:
            newton = run(partial(fischer_burmeister.stand_in, tol=TOL))
        assert isinstance(own, float), f"solve {own} on {title}"
        others = [newton, run(scipy_root), run(extragradient), run(published)]
        cells = [o if isinstance(o, str) else f"{float(f'{o / own:.2g}'):g}×" for o in others]
        print(
            f"| {title} | {problem.x0.size} | {1e3 * own:.3g} | {' | '.join(cells)} |", flush=True
        )


def obstacle_row(side):
    """Runs in a process of its own, so that the peak memory is this problem's."""
    problem = equilibria.obstacle(side)
    seconds = outcome(problem, lambda: best_time(lambda: ours(problem)))
    assert isinstance(seconds, float), f"solve {seconds}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    matrix = sparse.csc_matrix(problem.jac(problem.x0))
    lu = best_time(lambda: splu(matrix))[0]
    print(f"| {side * side:,} | {seconds:.2f} | {lu:.3f} | {seconds / lu:.1f} | {peak:.0f} |")


def growth():
    print("| Unknowns | `solve`, s | One `splu`, s | Ratio | Peak memory, MB |")
    print("|--:|--:|--:|--:|--:|", flush=True)
    for side in (95, 150, 212, 300):
        subprocess.run([sys.executable, __file__, str(side)], check=True)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        if sys.argv[1:]:
            obstacle_row(int(sys.argv[1]))
        else:
            growth()  # first: a child's peak memory starts from its parent's
            print()
            compare()
