"""How should Colonel Blotto split his troops, and how do we know that the answer is right?

Blotto has 10 units and his enemy 8, to divide in secret among 3 fields. The larger force takes a
field. No fixed plan is safe, so each side needs a probability for each of its plans.
"""

from itertools import product

import numpy as np

import metricgcb as gcb
from metricgcb import convex


def plans(units):
    return np.array([plan for plan in product(range(units + 1), repeat=3) if sum(plan) == units])


ours, theirs = plans(10), plans(8)
loss = np.sign(theirs - ours[:, None]).sum(axis=2)  # fields lost less fields won

game = gcb.minmax(
    lambda x, y: (loss @ y, x @ loss),
    np.ones(len(ours)),
    np.ones(len(theirs)),
    hess=lambda x, y: (None, loss, None),
    psi_x=convex.Simplex(),
    psi_y=convex.Simplex(),
)
result = game.solve(tol=1e-12, gap_tol=1e-9)
x, y = game.split(result.x)

print(result.message)
print(f"On average Blotto wins {-x @ loss @ y:.6f} fields more than he loses.")
print(f"Certificate: the two sides together can gain at most {result.gap:.1e} by deviating.")
print(f"Trying every plan, they gain {(x @ loss).max() - (loss @ y).min():.1e}.")
print("\nHis splits, whichever field gets which part:")
splits = np.sort(ours, axis=1)
for split in np.unique(splits[x > 1e-6], axis=0):
    print(f"  {split}  {x[(splits == split).all(axis=1)].sum():6.1%}")
