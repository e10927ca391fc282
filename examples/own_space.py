"""A space of your own, checked and then measured: probability vectors under Hilbert's metric.

A Markov chain with positive transitions contracts this metric (Birkhoff's theorem). How far does
one step of the chain bend its geodesics, compared with a Bayesian update?
"""

import numpy as np

import metricgcb as gcb


class HilbertSimplex(gcb.GeodesicSpace):
    """Positive vectors that sum to 1, joined by normalised geometric means."""

    def __init__(self, n):
        self.point_shape = (n,)

    def dist(self, x, y):
        return np.ptp(np.log(y / x), axis=-1)

    def geodesic(self, x, y, t):
        return normalised(x * (y / x) ** np.asarray(t)[..., None])

    def contains(self, x):
        return (x > 0).all(axis=-1) & np.isclose(x.sum(axis=-1), 1)


class WithMixtures(HilbertSimplex):
    """A tempting mistake: a mixture follows a shortest path, but not at constant speed."""

    def geodesic(self, x, y, t):
        return x + np.asarray(t)[..., None] * (y - x)


def normalised(x):
    return x / x.sum(axis=-1, keepdims=True)


def main():
    space, beliefs = HilbertSimplex(3), normalised(0.05 + np.eye(3))
    region = space.hull(beliefs)
    print(gcb.check_geodesics(WithMixtures(3).hull(beliefs), rng=0), end="\n\n")
    print(gcb.check_geodesics(region, rng=0), end="\n\n")
    print(gcb.check_busemann(region, rng=0), end="\n\n")

    transitions = np.array([[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
    likelihood = np.array([0.7, 0.2, 0.1])
    for name, f in [
        ("A Bayesian update keeps geodesics:", lambda x: normalised(x * likelihood)),
        ("A step of the chain bends them:", lambda x: x @ transitions),
    ]:
        bound = gcb.CurvatureBound(f, region, space, vectorized=True)
        curve = bound.estimate([0.25, 1, 4], max_evals=60_000, rng=0)
        print(name, curve, sep="\n", end="\n\n")
    print(gcb.check_growth(curve))


if __name__ == "__main__":
    main()
