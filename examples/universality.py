"""Does one untuned call adapt to the smoothness of V? Iterations against accuracy, and the theorem.

Each operator is a sum of powers sign(x)|x|^(p+ν), entry by entry, plus a rotation. Its p-th
derivative is Hölder continuous of degree ν, which the solver is never told. A sum of two powers is
in no Hölder class: near 0 it needs the smaller degree, and far out the larger.

Usage: python universality.py [picture.png]
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np

import metricgcb as gcb

SIZE = 10
ORDERS = (1, 2, 3)
DEGREES = ([0.2], [0.5], [1.0], [0.3, 0.9])
TOLERANCES = np.logspace(-1, -8, 8)

rng = np.random.default_rng(0)
START = rng.normal(size=SIZE)  # the solution is 0, on the kink of every power
ROTATION = np.zeros((SIZE, SIZE))  # it leaves six directions to the powers alone
ROTATION[:4, :4] = np.triu(rng.normal(size=(4, 4)), 1)
ROTATION -= ROTATION.T


def factor(power, k):
    return math.prod(power - i for i in range(k))


def run(p, degrees, tol):
    def slope(k, x):
        magnitude = sum(factor(p + nu, k) * np.abs(x) ** (p + nu - k) for nu in degrees)
        return magnitude if k % 2 else np.sign(x) * magnitude

    return gcb.solve(
        lambda x: slope(0, x) + ROTATION @ x,
        START,
        jac=lambda x: np.diag(slope(1, x)) + ROTATION,
        derivatives=[lambda x, h, k=k: np.diag(slope(k, x) * h ** (k - 1)) for k in ORDERS[1:p]],
        order=p,
        tol=tol,
        newton_steps=False,
    )


def smoothing(p, degrees):
    """An upper bound on σ̂, from the Hölder constant of each power's p-th derivative."""
    constants = [factor(p + nu, p) * (1 if p % 2 else 2 ** (1 - nu)) for nu in degrees]
    return gcb.IntegralSmoothing.from_holder(constants, degrees, order=p)


figure, panels = plt.subplots(
    2, 3, figsize=(9, 5.5), sharex=True, sharey="row", layout="constrained"
)
print(f"Iterations to a residual of {TOLERANCES[-1]:g}\n{'p':>2}  {'ν':>11}  {'taken':>5}  bound")
for p, (top, bottom) in zip(ORDERS, panels.T, strict=True):
    for degrees in DEGREES:
        sigma, taken, bounds = smoothing(p, degrees), [], []
        for tol in TOLERANCES:
            result = run(p, degrees, tol)
            known = {"distance": np.linalg.norm(START), "M0": result.history.M0}
            taken.append(result.nit)
            bounds.append(1 + gcb.iterations_for_residual(sigma, tol, **known))
            assert result.success
            assert taken[-1] <= bounds[-1]
        name = " and ".join(f"{nu:g}" for nu in degrees)
        print(f"{p:2}  {name:>11}  {taken[-1]:5}  {bounds[-1]:.0e}")
        (line,) = top.loglog(TOLERANCES, bounds, "--")
        top.loglog(TOLERANCES, taken, color=line.get_color())
        bottom.semilogx(TOLERANCES, taken, "o-", markersize=3, label=f"ν = {name}")
    top.set(title=f"order p = {p}")
    bottom.set(xlabel="residual asked for", xlim=TOLERANCES[[0, -1]])
panels[0, 0].set(ylabel="iterations: bound (dashed), taken")
panels[1, 0].set(ylabel="iterations taken, close up", yticks=range(0, 21, 5))
panels[1, -1].legend(loc="upper left")

path = sys.argv[1] if len(sys.argv) > 1 else "universality.png"
figure.savefig(path, dpi=90)
print(f"Saved {path}")
