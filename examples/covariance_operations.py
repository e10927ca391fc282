"""Which everyday operations on covariance matrices bend SPD geodesics, and by how much?

The matrices are the leading 6 x 6 blocks of the 86 brain connectomes of the MLSP 2014
Schizophrenia Classification Challenge, as geomstats ships them.
This takes a minute or two. Give a file name to save the picture there, and after it a budget of
evaluations for a quicker and rougher one.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import metricgcb as gcb

gcb.import_geomstats()
from geomstats.datasets.utils import load_connectomes  # noqa: E402

n = 6
covariances = load_connectomes()[0][:, :n, :n]
spd = gcb.SPD(n)
region = spd.hull(covariances)
whitener = np.linalg.inv(np.linalg.cholesky(covariances.mean(axis=0)))


def spectrally(function):
    def apply(X):
        values, vectors = np.linalg.eigh(X)
        return vectors * function(values)[:, None, :] @ vectors.swapaxes(1, 2)

    return apply


operations = {
    "eigenvalue floor 0.8": spectrally(lambda values: np.maximum(values, 0.8)),
    "ridge X + 0.01 I": lambda X: X + 0.01 * np.eye(n),
    "square root": spectrally(np.sqrt),
    "whitening": lambda X: whitener @ X @ whitener.T,
    "inversion": np.linalg.inv,
}
radii = region.diameter * np.array([1 / 64, 1 / 16, 1 / 4, 1])
budget = int(sys.argv[2]) if len(sys.argv) > 2 else None

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
print(f"{'kappa(r) at least, for r =':26}", *(f"{r:9.3f}" for r in radii))
for name, f in operations.items():
    bound = gcb.CurvatureBound(f, region, spd, vectorized=True)
    curve = bound.estimate(radii, max_evals=budget, rng=0)
    print(f"{name:26}", *(f"{value:9.2g}" for value in curve.values))
    if curve.values.any():
        curve.plot(ax, label=name)
print("A slope of 2 is a smooth map, and 1 a kink. Zero means that geodesics are kept.")

ax.set_title("How operations on brain connectomes bend SPD geodesics")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
