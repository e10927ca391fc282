"""Time `dist` and `geodesic` against geomstats and pyriemann, and print Markdown tables.

Run with one BLAS thread: OPENBLAS_NUM_THREADS=1 python benchmarks/spaces.py
"""

import importlib
import time
from importlib.metadata import version

import numpy as np
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.geodesic import geodesic_riemann

import metricgcb as gcb

PAIRS = 10_000
SECONDS = 1.0  # for each set of rivals
NEAR, WIDE = 1.5, 4.0  # radii of the balls that pairs are drawn from


def manifold(module, name, *args):
    gcb.import_geomstats()
    return getattr(importlib.import_module(f"geomstats.geometry.{module}"), name)(*args)


def cases():
    for n in (2, 3, 10, 28):
        yield gcb.SPD(n), np.eye(n), manifold("spd_matrices", "SPDMatrices", n)
    for dim in (2, 10):
        for model, module, name in [
            ("hyperboloid", "hyperboloid", "Hyperboloid"),
            ("ball", "poincare_ball", "PoincareBall"),
            ("half-space", "poincare_half_space", "PoincareHalfSpace"),
        ]:
            space = gcb.Hyperbolic(dim, model)
            yield space, space.origin, manifold(module, name, dim)
    for dim in (2, 10):
        yield gcb.Sphere(dim), np.eye(dim + 1)[0], manifold("hypersphere", "Hypersphere", dim)
    for dim in (3, 50):
        yield gcb.Euclidean(dim), np.zeros(dim), manifold("euclidean", "Euclidean", dim)


def race(*rivals):
    """The least CPU time of each rival, in turns, once they are seen to agree."""
    answers = [rival() for rival in rivals]
    for answer in answers[1:]:
        np.testing.assert_allclose(answer, answers[0], atol=1e-6)
    del answers
    best, rounds, deadline = np.full(len(rivals), np.inf), 0, time.process_time() + SECONDS
    while rounds < 3 or time.process_time() < deadline:
        rounds += 1
        for i, rival in enumerate(rivals):
            start = time.process_time()
            rival()
            best[i] = min(best[i], time.process_time() - start)
    return best


def compare(space, center, peer, pairs, radius=NEAR):
    region, rng = space.ball(center, radius), np.random.default_rng(0)
    x, y, t = region.sample(pairs, rng), region.sample(pairs, rng), rng.random(pairs)
    share, metric = t.reshape(-1, *[1] * center.ndim), peer.metric
    dists = [lambda: space.dist(x, y), lambda: metric.dist(x, y)]
    geodesics = [lambda: space.geodesic(x, y, t), lambda: metric.exp(share * metric.log(y, x), x)]
    if isinstance(space, gcb.SPD):
        dists.append(lambda: distance_riemann(x, y))
        geodesics.append(lambda: geodesic_riemann(x, y, t))
    cells = [f"`{space!r}`", f"{pairs:,}"]
    for own, *others in (race(*dists), race(*geodesics)):
        ratios = [f"{other / own:.2f}" for other in others] + ["–"]
        cells += [f"{1e6 * own / pairs:.3g}", *ratios[:2]]
    print("|", " | ".join(cells), "|", flush=True)


def header(title):
    names = ["Space", "Pairs"]
    for method in ("dist", "geodesic"):
        names += [f"`{method}`, µs a pair", "geomstats ÷ ours", "pyriemann ÷ ours"]
    print(f"\n## {title}\n\n|", " | ".join(names), "|\n|---|" + "---:|" * 7)


def main():
    print(", ".join(f"{name} {version(name)}" for name in ("numpy", "geomstats", "pyriemann")))
    header("Large batches")
    for space, center, peer in cases():
        compare(space, center, peer, 2_000 if center.size > 100 else PAIRS)
    header("Distant matrices")
    for space, center, peer in cases():
        if center.ndim == 2 and center.size <= 100:
            compare(space, center, peer, PAIRS, WIDE)
    header("Small batches")
    for space, center, peer in cases():
        if center.size <= 3 or center.ndim == 2:
            compare(space, center, peer, 20)


if __name__ == "__main__":
    main()
