"""Regions of many spaces, and bent maps between any two of them, built from geodesics alone."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from power_operators import seeds

import metricgcb as gcb

TREE = gcb.MetricTree([(0, 1, 1.0), (1, 2, 2.0), (1, 3, 0.5), (3, 4, 1.0), (3, 5, 1.5)])

BUSEMANN_REGIONS = {
    "line": gcb.RealLine().box(-1, 2),
    "euclidean": gcb.Euclidean(2, B=[[2.0, 0.5], [0.5, 1.0]]).ball([0, 1], 1.5),
    "l1": gcb.Normed(2, ord=1).box(-1, 1),
    "orthant": gcb.PositiveOrthant(2).box(0.5, 4),
    "spd": gcb.SPD(2).ball(np.diag([1.0, 3.0]), 1.5),
    "hyperboloid": gcb.Hyperbolic(2).ball([1, 0, 0], 1.5),
    "half-space": gcb.Hyperbolic(2, model="half-space").ball([0, 1], 1.5),
    "tree": TREE.ball(TREE.vertex(1), 2.0),
}
# Only the target has to be a Busemann space.
DOMAINS = BUSEMANN_REGIONS | {"sphere": gcb.Sphere(2).ball([0, 0, 1], 1.0)}

SHAPES = {
    "smooth": lambda s: np.sin(s) ** 2,
    "kinked": lambda s: np.abs(np.sin(s)),
    "holder": lambda s: np.abs(np.sin(s)) ** 1.5,
}


@dataclass
class BentMap:
    """Slides over a geodesic triangle, by amounts that depend on the distances to two anchors."""

    domain: gcb.Region
    codomain: gcb.GeodesicSpace
    anchors: np.ndarray
    corners: np.ndarray
    shape: str

    def __call__(self, x):
        u, v = (SHAPES[self.shape](self.domain.space.dist(x, a) ** 2 / 3 + 2) for a in self.anchors)
        a, b, c = self.corners
        return self.codomain.geodesic(self.codomain.geodesic(a, b, u), c, v / 2)

    @property
    def bound(self):
        return gcb.CurvatureBound(self, self.domain, self.codomain, vectorized=True)


@st.composite
def bent_maps(draw, domains=tuple(DOMAINS), targets=tuple(BUSEMANN_REGIONS)):
    domain = DOMAINS[draw(st.sampled_from(domains))]
    target = BUSEMANN_REGIONS[draw(st.sampled_from(targets))]
    rng, shape = np.random.default_rng(draw(seeds)), draw(st.sampled_from(tuple(SHAPES)))
    return BentMap(domain, target.space, domain.sample(2, rng), target.sample(3, rng), shape)


def measure(f, space, codomain, x, y, t):
    """The definition of the pointwise measure, at one t for each pair."""
    gap = codomain.dist(f(space.geodesic(x, y, t)), codomain.geodesic(f(x), f(y), t))
    return gap / (t * (1 - t))


def brute_force(images, codomain):
    """κ at 2, 3, ... grid steps, over all triples of evenly spaced points with these images."""
    index = np.arange(len(images))
    i, j, k = np.nonzero((index[:, None, None] < index[:, None]) & (index[:, None] < index))
    t = (j - i) / (k - i)
    values = codomain.dist(images[j], codomain.geodesic(images[i], images[k], t)) / (t * (1 - t))
    by_length = np.zeros(len(images))
    np.maximum.at(by_length, k - i, values)
    return np.maximum.accumulate(by_length)[2:]
