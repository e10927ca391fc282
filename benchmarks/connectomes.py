"""The search on the hulls of the examples: do runs agree, how soon, and on the same values?"""

import time

import numpy as np

import metricgcb as gcb

gcb.import_geomstats()
from geomstats.datasets.utils import load_connectomes  # noqa: E402


def shrink(X):
    n = X.shape[-1]
    return 0.9 * X + 0.1 * np.einsum("kii->k", X)[:, None, None] / n * np.eye(n)


def spectrally(function):
    def apply(X):
        values, vectors = np.linalg.eigh(X)
        return vectors * function(values)[:, None, :] @ vectors.swapaxes(1, 2)

    return apply


MAPS = {
    "shrinkage": (28, shrink),
    "ridge": (6, lambda X: X + 0.01 * np.eye(6)),
    "square root": (6, spectrally(np.sqrt)),
    "eigenvalue floor": (6, spectrally(lambda values: np.maximum(values, 0.8))),
}


def search(f, data, seed):
    spd = gcb.SPD(data.shape[-1])
    region, start = spd.hull(data), time.process_time()
    radii = region.diameter * np.array([1 / 64, 1 / 16, 1 / 4, 1])
    if f is shrink:
        radii = [0.25, 0.5, 1, 2, region.diameter]
    bound = gcb.CurvatureBound(f, region, spd, vectorized=True)
    curve = bound.estimate(radii, rng=seed)
    return curve, time.process_time() - start


if __name__ == "__main__":
    connectomes = load_connectomes()[0]
    shuffled = np.random.default_rng(0).permutation(connectomes)
    print(
        "| Map | Rows | Radii agreed | Most evaluations | Most seconds | Seeds differ by ", end=""
    )
    print("| Shuffling changes by |\n" + "|---" * 7 + "|")
    for name, (n, f) in MAPS.items():
        runs = (connectomes, 1), (connectomes, 2), (shuffled, 3)
        curves, seconds = zip(*(search(f, data[:, :n, :n], s) for data, s in runs), strict=True)
        first, second, other = (curve.values for curve in curves)
        agreed = np.concatenate([curve.converged for curve in curves])
        columns = (
            f"{agreed.sum()} of {agreed.size}",
            f"{max(curve.nfev for curve in curves):,}",
            f"{max(seconds):.0f}",
            f"{np.abs(second / first - 1).max():.2%}",
            f"{np.abs(other / np.maximum(first, second) - 1).max():.2%}",
        )
        print(f"| {name} | {n} | {' | '.join(columns)} |", flush=True)
