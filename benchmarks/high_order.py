"""When does a higher order pay? Iterations and CPU time of the published method, p = 1, 2, 3.

Every run starts from the same point and ends at a residual of 1e-8. The default method, order 1
with Newton steps, stands beside them. Times are the best of three, relative to p = 1.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import time

import numpy as np
from scipy import sparse
from scipy.special import expit

import metricgcb as gcb
from metricgcb import convex

MAX_SECONDS = 20


def skew(n, rng):
    A = rng.normal(size=(n, n))
    return (A - A.T) / np.sqrt(2 * n)


def entrywise(slopes, matrix, answer, start, psi=None, slack=0.0):
    """V(x) = f(x) + matrix @ x + q, where ``slopes[k]`` is the k-th derivative of f."""
    diag = sparse.diags_array if sparse.issparse(matrix) else np.diag
    q = slack - slopes[0](answer) - matrix @ answer
    return {
        "V": lambda x: slopes[0](x) + matrix @ x + q,
        "x0": start,
        "jac": lambda x: matrix + diag(slopes[1](x)),
        "derivatives": [lambda x, h, k=k: diag(slopes[k](x) * h ** (k - 1)) for k in (2, 3)],
        "psi": psi,
    }


def power(m):
    """sign(x)|x|^m and its derivatives."""
    return [
        lambda x, k=k: (
            math.prod(m - i for i in range(k)) * np.abs(x) ** (m - k) * np.sign(x) ** (1 - k % 2)
        )
        for k in range(4)
    ]


SINH = [np.sinh, np.cosh, np.sinh, np.cosh]
ARCTAN = [
    np.arctan,
    lambda x: 1 / (1 + x * x),
    lambda x: -2 * x / (1 + x * x) ** 2,
    lambda x: (6 * x * x - 2) / (1 + x * x) ** 3,
]


def logistic(rng, samples=5000, n=50):
    """Each derivative costs a pass over the data, as the Jacobian does."""
    X = rng.normal(size=(samples, n))
    Z = X * np.sign(X @ rng.normal(size=n) + rng.normal(size=samples))[:, None]

    def matrix(k, w, h):
        s = expit(Z @ w)
        weights = s * (1 - s) * (1, 1 - 2 * s, 1 - 6 * s * (1 - s))[k - 1] * (Z @ h) ** (k - 1)
        return Z.T * weights @ Z / samples

    return {
        "V": lambda w: 1e-4 * w - expit(-Z @ w) @ Z / samples,
        "x0": np.zeros(n),
        "jac": lambda w: 1e-4 * np.eye(n) + matrix(1, w, w),
        "derivatives": [lambda w, h, k=k: matrix(k, w, h) for k in (2, 3)],
    }


def problems(n=200):
    rng = np.random.default_rng(0)
    S, answer, far = skew(n, rng), rng.normal(size=n), rng.normal(size=n)
    positive, slack, orthant = np.maximum(answer, 0), np.maximum(-answer, 0), convex.Box(0)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    grid, bump = sparse.csr_array(sparse.kronsum(line, line)), np.sin(np.arange(2500) / 80)
    return {
        "cubic, complementarity": entrywise(power(3), S, positive, 10 + 0 * far, orthant, slack),
        "quintic, complementarity": entrywise(power(5), S, positive, 3 + 0 * far, orthant, slack),
        "sinh, near start": entrywise(SINH, S, answer, answer + 0.1 * far),
        "sinh, far start": entrywise(SINH, S, answer, 5 * far),
        "arctan, far start": entrywise(ARCTAN, S / 10, answer, 100 * far),
        "power 1.5, rough Jacobian": entrywise(power(1.5), S, positive, 3 * far),
        "quintic, singular solution": entrywise(power(5), 0 * S, 0 * answer, far),
        "sinh, sparse, n = 2,500": entrywise(SINH, grid, bump, 3 + 0 * bump),
        "logistic, 5,000 by 50": logistic(rng),
    }


def timed(problem, **options):
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 5:
        start = time.process_time()
        result = gcb.solve(**problem, **options, max_time=MAX_SECONDS)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def main():
    print(
        "| Problem | Iterations, p = 1 | p = 2 | p = 3 | default "
        "| Seconds, p = 1 | Time ratio, p = 2 | p = 3 | default |"
    )
    print("|---|" + "---:|" * 8)
    for name, problem in problems().items():
        runs = [timed(problem, order=p, newton_steps=False) for p in (1, 2, 3)] + [timed(problem)]
        counts = [str(run.nit) if run.success else run.status for run, _ in runs]
        ratios = [f"{seconds / runs[0][1]:.2g}" for _, seconds in runs[1:]]
        print("|", " | ".join([name, *counts, f"{runs[0][1]:.2f}", *ratios]), "|", flush=True)


if __name__ == "__main__":
    main()
