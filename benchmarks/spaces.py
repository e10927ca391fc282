"""Time the spaces against geomstats and pyriemann, and print Markdown tables.

Run with one BLAS thread: OPENBLAS_NUM_THREADS=1 python benchmarks/spaces.py [SECTION ...]
The sections are fresh, large, distant, small, matrices and gradients.
"""

import importlib
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np

import metricgcb as gcb

PAIRS = 10_000
SECONDS = 0.5  # for each set of rivals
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


def race(*rivals, agree=True):
    """The least CPU time of each rival, in turns, once they are seen to agree."""
    answers = [rival() for rival in rivals if agree]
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
    from pyriemann.geometry.distance import distance_riemann
    from pyriemann.geometry.geodesic import geodesic_riemann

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
    row(*cells)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def table(title, *names):
    print(f"\n## {title}\n")
    row(*names)
    print("|---|" + "---:|" * (len(names) - 1))


def header(title):
    names = ["Space", "Pairs"]
    for method in ("dist", "geodesic"):
        names += [f"`{method}`, µs a pair", "geomstats ÷ ours", "pyriemann ÷ ours"]
    table(title, *names)


def wishart(rng, count, n, complex_entries=False):
    """In small pieces, since freeing a large array would change how memory is allocated."""
    matrices = np.empty((count, n, n), complex if complex_entries else float)
    for first in range(0, count, 100):
        samples = rng.normal(size=(min(100, count - first), n, 3 * n))
        if complex_entries:
            samples = samples + 1j * rng.normal(size=samples.shape)
        matrices[first : first + 100] = samples @ samples.conj().swapaxes(1, 2) / (3 * n)
    return matrices


def timed(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def in_this_process(n, pairs):
    """Ours goes first, before geomstats is even imported."""
    rng, space = np.random.default_rng(0), gcb.SPD(n)
    x, y = wishart(rng, pairs, n), wishart(rng, pairs, n)
    repeats = max(3, 200_000 // pairs)
    ours = [timed(lambda: space.dist(x, y))[0] for _ in range(repeats)]
    metric = manifold("spd_matrices", "SPDMatrices", n).metric
    theirs, answers = zip(*(timed(lambda: metric.dist(x, y)) for _ in range(repeats)), strict=True)
    np.testing.assert_allclose(answers[0], space.dist(x, y), atol=1e-6)
    ratios = f"{np.median(theirs) / np.median(ours):.1f}", f"{theirs[0] / ours[0]:.1f}"
    row(f"`{space!r}`", f"{pairs:,}", f"{1e6 * np.median(ours) / pairs:.3g}", *ratios)


def fresh():
    names = "`dist`, µs a pair", "geomstats ÷ ours", "the same, first call alone"
    table("Small matrices in a fresh process", "Space", "Pairs", *names)
    for n in (2, 3):
        for pairs in (10_000, 20_000, 100_000, 1_000_000):
            sys.stdout.flush()
            subprocess.run([sys.executable, __file__, "--alone", str(n), str(pairs)], check=True)


def large():
    header("Large batches")
    for space, center, peer in cases():
        compare(space, center, peer, 2_000 if center.size > 100 else PAIRS)


def distant():
    header("Distant matrices")
    for space, center, peer in cases():
        if center.ndim == 2 and center.size <= 100:
            compare(space, center, peer, PAIRS, WIDE)


def small():
    header("Small batches")
    for space, center, peer in cases():
        if center.size <= 3 or center.ndim == 2:
            compare(space, center, peer, 20)


def matrices():
    names = [f"`{m}`, {what}" for m in ("dist", "mean") for what in ("ms", "pyriemann ÷ ours")]
    residuals = "Residual, ours", "Residual, pyriemann's"
    table("Other metrics, and means", "Space", *names, *residuals)
    compare_matrices(gcb.SPD(10), "riemann")
    compare_matrices(gcb.HPD(10), "riemann")
    compare_matrices(gcb.SPD(10, "log-euclidean"), "logeuclid")
    compare_matrices(gcb.SPD(10, "log-cholesky"), "logchol")
    compare_matrices(gcb.SPD(10, "bures-wasserstein"), "wasserstein")


def compare_matrices(space, name):
    distance, mean = (
        getattr(importlib.import_module(f"pyriemann.geometry.{method}"), f"{method}_{name}")
        for method in ("distance", "mean")
    )
    rng, cells = np.random.default_rng(0), [f"`{space!r}`"]
    x, y = (wishart(rng, 500, 10, isinstance(space, gcb.HPD)) for _ in range(2))
    for own, peer in (
        race(lambda: space.dist(x, y), lambda: distance(x, y)),
        race(lambda: space.mean(x), lambda: mean(x)),
    ):
        cells += [f"{1e3 * own:.3g}", f"{peer / own:.2f}"]
    for center in (space.mean(x), mean(x)):
        step = space.exp(center, space.log(center, x).mean(axis=0))
        cells.append(f"{space.dist(center, step):.0e}")
    row(*cells)


def gradients():
    names = "`geodesic`, µs a pair", "With its pull-back ÷ alone", "Differences ÷ closed form"
    table("Pull-backs", "Space", *names)
    for space in (gcb.Hyperbolic(50, "ball"), gcb.Sphere(50), gcb.SPD(6), gcb.SPD(28), gcb.HPD(6)):
        compare_gradients(space)


def compare_gradients(space, pairs=16):
    class Differenced(type(space)):
        def geodesic(self, x, y, t):
            return self._geodesic_kernel(x, y, t)

    other, region = Differenced(**space._arguments()), space._usual_region(1.0)
    x, y, t = region.sample(pairs, 0), region.sample(pairs, 1), np.linspace(0.1, 0.9, pairs)
    alone, closed = race(
        lambda: space._geodesic(x, y, t),
        lambda: space._linearised_geodesic(x, y, t)[1](x),
        agree=False,
    )
    differenced = timed(lambda: other._linearised_geodesic(x, y, t)[1](x))[0]
    cells = f"{1e6 * alone / pairs:.3g}", f"{closed / alone:.1f}", f"{differenced / closed:.0f}"
    row(f"`{space!r}`", *cells)


SECTIONS = {f.__name__: f for f in (fresh, large, distant, small, matrices, gradients)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        in_this_process(*map(int, sys.argv[2:]))
    else:
        print(", ".join(f"{name} {version(name)}" for name in ("numpy", "geomstats", "pyriemann")))
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
