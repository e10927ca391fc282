"""The peer of the curvature search: SciPy's vectorised differential evolution, over geomstats."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

import metricgcb as gcb


class Straight:
    """Euclidean space, for which nobody would call geomstats."""

    def dist(self, x, y):
        return np.linalg.norm((x - y).reshape(len(x), -1), axis=1)

    def geodesic(self, x, y, t):
        return x + t.reshape(-1, *[1] * (x.ndim - 1)) * (y - x)


@dataclass
class Curved:
    metric: object

    def dist(self, x, y):
        return self.metric.dist(x, y)

    def geodesic(self, x, y, t):
        # geomstats' own geodesic() is an outer product over t, and far slower.
        return self.metric.exp(t.reshape(-1, *[1] * (x.ndim - 1)) * self.metric.log(y, x), x)


class Orthant:
    """geomstats has no positive orthant, so this is what its user would write."""

    def dist(self, x, y):
        return np.linalg.norm(np.log(y / x), axis=1)

    def geodesic(self, x, y, t):
        return x * (y / x) ** t[:, None]


def peer_space(space):
    gcb.import_geomstats()
    from geomstats.geometry.hyperboloid import Hyperboloid
    from geomstats.geometry.spd_matrices import SPDMatrices

    if isinstance(space, gcb.SPD):
        return Curved(SPDMatrices(space.point_shape[0]).metric)
    if isinstance(space, gcb.Hyperbolic):
        return Curved(Hyperboloid(space.point_shape[0] - 1).metric)
    return Orthant() if isinstance(space, gcb.PositiveOrthant) else Straight()


def peer_ball(space, peer, dim):
    """The map from normal coordinates around the space's origin to points."""
    if isinstance(space, gcb.SPD):
        n = space.point_shape[0]
        i, j = np.triu_indices(n)
        basis = np.zeros((dim, n, n))
        basis[range(dim), i, j] = basis[range(dim), j, i] = np.where(i == j, 1, np.sqrt(0.5))
        return lambda u: peer.metric.exp(np.tensordot(u, basis, 1), np.eye(n))
    if isinstance(space, gcb.Hyperbolic):
        return lambda u: peer.metric.exp(np.pad(u, ((0, 0), (1, 0))), np.eye(dim + 1)[0])
    if isinstance(space, gcb.PositiveOrthant):
        return np.exp
    return lambda u: u.reshape(-1, *space.point_shape)


def evolve(case, r, max_evals, seed, enough=np.inf):
    """The best value at radius `r`. The domain must be a ball around the origin."""
    dim, radius = case.dim, case.domain.diameter / 2
    domain, codomain = peer_space(case.domain.space), peer_space(case.codomain)
    point = peer_ball(case.domain.space, domain, dim)

    def into_ball(u):
        return u * radius / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), radius)

    def loss(population):
        u, heading, t = np.split(population.T, [dim, 2 * dim], axis=1)
        u, t = into_ball(u), t[:, 0]
        x = point(u)
        y = point(into_ball(u + r * heading / np.linalg.norm(heading, axis=1, keepdims=True)))
        y = domain.geodesic(x, y, r / np.maximum(domain.dist(x, y), r))
        fx, fy, fz = np.split(case.f(np.concatenate([x, y, domain.geodesic(x, y, t)])), 3)
        return -np.nan_to_num(codomain.dist(fz, codomain.geodesic(fx, fy, t))) / (t * (1 - t))

    bounds = [(-radius, radius)] * dim + [(-1, 1)] * dim + [(1e-3, 1 - 1e-3)]
    with np.errstate(all="ignore"):
        result = differential_evolution(
            loss,
            bounds,
            maxiter=max_evals // (3 * 15 * len(bounds)) - 1,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=seed,
            callback=lambda intermediate_result: -intermediate_result.fun >= enough,
        )
    return -result.fun
