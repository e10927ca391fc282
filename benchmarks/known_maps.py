"""Maps whose curvature is known in closed form, by kind of difficulty. Each takes a batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

import metricgcb as gcb

R = gcb.RealLine()


@dataclass
class KnownMap:
    name: str
    dim: int
    f: Callable
    domain: gcb.Region
    codomain: gcb.GeodesicSpace
    kappa: Callable
    radii: tuple = (0.01, 0.1, 1.0)

    def bound(self):
        return gcb.CurvatureBound(self.f, self.domain, self.codomain, vectorized=True)

    @property
    def budget(self):
        return 10_000 * max(self.dim, 2) * len(self.radii)

    @property
    def exact(self):
        return np.array([self.kappa(r) for r in self.radii])


def ball(n, **norm):
    space = gcb.Normed(n, **norm) if norm else gcb.Euclidean(n)
    return space.ball(np.zeros(n), 1.0)


def cube(n):
    return gcb.Euclidean(n).box(-1, 1)


def spd_ball(n):
    return gcb.SPD(n).ball(np.eye(n), 1.5)


def hyperbolic_ball(n):
    return gcb.Hyperbolic(n).ball(np.eye(n + 1)[0], 1.5)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def unit(n, seed=0):
    return normal(n, seed=seed) / np.linalg.norm(normal(n, seed=seed))


def quadratic(eigenvalues):
    basis = np.linalg.qr(normal(len(eigenvalues), len(eigenvalues)))[0]
    return lambda x: (x @ basis) ** 2 @ eigenvalues


def norm(x):
    return np.linalg.norm(x, axis=-1)


def log_cosh(u):
    return np.logaddexp(u, -u) - np.log(2)


def exp_kappa(top):
    """Of e^u for u up to `top`: the limit t -> 1 on the segment that ends there."""
    return lambda r: np.exp(top) * (np.expm1(-r) + r)


def bump(u):
    return np.exp(-(u**2) / 2)


def bump_kappa(width):
    """Of a Gaussian bump, for r past 20 widths: x and z on one flank, and y far beyond it."""

    def kappa(r):
        def loss(flank):
            t = (flank[0] - flank[1]) * width / r
            return ((1 - t) * bump(flank[0]) - bump(flank[1])) / (t * (1 - t))

        return -minimize(loss, [1.1, 0.9], method="Nelder-Mead", tol=1e-12).fun

    return kappa


def smooth():
    for n in (10, 50):
        yield KnownMap(
            f"quadratic-{n}", n, quadratic(np.linspace(-0.5, 1, n)), ball(n), R, np.square
        )
    near_tie = quadratic(np.r_[-0.99, np.linspace(-0.9, 0.9, 8), 1])
    yield KnownMap("near-tie-10", 10, near_tie, ball(10), R, np.square)
    yield KnownMap(
        "ridge-sine-8",
        8,
        lambda x: np.sin(3 * x @ unit(8)),
        ball(8),
        R,
        lambda r: 8 * np.sin(3 * r / 4) ** 2,
        (0.01, 0.1, 0.5),
    )
    yield KnownMap(
        "cubes-6",
        6,
        lambda x: x**3,
        cube(6),
        gcb.Euclidean(6),
        lambda r: 3 * r**2 - r**3,
        (0.01, 0.1, 0.5),
    )
    yield KnownMap(
        "max-norm-20",
        20,
        lambda x: (x @ np.sign(unit(20))) ** 2,
        ball(20, ord=np.inf),
        R,
        lambda r: 400 * r**2,
    )
    yield KnownMap(
        "one-norm-20",
        20,
        lambda x: x**2 @ np.linspace(1, 2, 20),
        ball(20, ord=1),
        R,
        lambda r: 2 * r**2,
    )
    matrices = gcb.Normed((3, 3), ord="spectral").ball(np.zeros((3, 3)), 1)
    yield KnownMap("spectral-9", 9, lambda X: (X**2).sum((1, 2)), matrices, R, lambda r: 3 * r**2)
    weights = np.geomspace(1e-4, 1e4, 6)
    stretched = gcb.Euclidean(6, B=np.diag(weights)).box(-(weights**-0.5), weights**-0.5)
    f = quadratic(np.linspace(-0.5, 1, 6))
    yield KnownMap("stretched-box-6", 6, lambda x: f(x * weights**0.5), stretched, R, np.square)


def kinks():
    for n in (10, 50):
        yield KnownMap(
            f"cone-{n}", n, lambda x, n=n: norm(x - 0.3 * unit(n)), ball(n), R, lambda r: 2 * r
        )
    for n in (5, 10, 30):
        # All n kinks meet at one point, and the worst geodesic crosses them all there.
        yield KnownMap(
            f"abs-sum-{n}",
            n,
            lambda x, n=n: np.abs(x - 0.3 * unit(n)).sum(-1),
            cube(n),
            R,
            lambda r, n=n: 2 * np.sqrt(n) * r,
        )
    for n, units in ((3, 8), (6, 4), (10, 10), (20, 8)):
        W = normal(units, n, seed=n)
        yield KnownMap(
            f"relu-{n}-to-{units}",
            n,
            lambda x, W=W, n=n: np.maximum((x - 0.3 * unit(n)) @ W.T, 0),
            ball(n),
            gcb.Euclidean(units),
            lambda r, W=W: np.linalg.norm(W, 2) * r,
            (0.01, 0.1, 0.5),
        )
    yield KnownMap(
        "largest-entry-10",
        10,
        lambda x: (x * np.linspace(1, 2, 10)).max(-1),
        ball(10),
        R,
        lambda r: np.hypot(2, 17 / 9) * r,
        (0.01, 0.1, 0.5),
    )
    turn = np.linalg.qr(normal(10, 10))[0]
    yield KnownMap(
        "turned-abs-sum-10",
        10,
        lambda x: np.abs(x @ turn - 0.1).sum(-1),
        ball(10),
        R,
        lambda r: 2 * np.sqrt(10) * r,
    )
    matrices = gcb.Euclidean((3, 3)).ball(0.1 * normal(3, 3), 1)
    yield KnownMap(
        "nuclear-norm-9",
        9,
        lambda X: np.linalg.norm(X, "nuc", axis=(1, 2)),
        matrices,
        R,
        lambda r: 2 * np.sqrt(3) * r,
    )
    yield KnownMap(
        "half-power-4",
        4,
        lambda x: np.abs(x @ unit(4) - 0.2) ** 1.5,
        ball(4),
        R,
        lambda r: np.sqrt(2) * r**1.5,
    )


def narrow():
    yield KnownMap(
        "bump-1", 1, lambda x: bump((x - 0.37) / 1e-4), R.box(-1, 1), R, bump_kappa(1e-4)
    )
    for n, width in ((2, 3e-3), (3, 2e-2), (6, 2e-2)):
        yield KnownMap(
            f"bump-{n}",
            n,
            lambda x, n=n, w=width: bump(norm(x - 0.1 * unit(n)) / w),
            cube(n),
            R,
            bump_kappa(width),
            (0.4, 0.8),
        )
    yield KnownMap(
        "soft-kink-10",
        10,
        lambda x: log_cosh((x @ unit(10) - 0.2) * 300) / 300,
        ball(10),
        R,
        lambda r: 4 * log_cosh(150 * r) / 300,
    )
    # A slope that lies hidden under a broad parabola, except on a strip 0.002 wide.
    yield KnownMap(
        "hidden-ramp-4",
        4,
        lambda x: norm(x) ** 2 + np.clip(x @ unit(4) - 0.1, 0, 0.002) * 5,
        ball(4),
        R,
        lambda r: r**2 + 5 * r,
    )
    yield KnownMap(
        "ripple-2",
        2,
        lambda x: np.sin(200 * x @ unit(2)),
        ball(2),
        R,
        lambda r: 8 * np.sin(50 * r) ** 2,
        (1e-4, 1e-3, 5e-3),
    )


def boundary():
    for n in (3, 10, 30):
        yield KnownMap(
            f"exp-on-ball-{n}", n, lambda x, n=n: np.exp(x @ unit(n)), ball(n), R, exp_kappa(1)
        )
    yield KnownMap("root-at-edge-1", 1, lambda x: x**1.5, R.box(0, 1), R, lambda r: r**1.5)
    for n in (4, 10):
        # The worst geodesic runs into the corner along the diagonal.
        yield KnownMap(
            f"exp-in-corner-{n}",
            n,
            lambda x, n=n: np.exp(x @ np.abs(unit(n))),
            cube(n),
            R,
            exp_kappa(np.abs(unit(n)).sum()),
        )
    yield KnownMap(
        "fourth-power-5",
        5,
        lambda x: norm(x) ** 4,
        ball(5),
        R,
        lambda r: (1 - r) ** 4 - 1 + 4 * r,
        (0.01, 0.1, 0.5),
    )
    yield KnownMap(
        "kink-in-cap-5", 5, lambda x: np.maximum(x @ unit(5) - 0.95, 0), ball(5), R, lambda r: r
    )
    yield KnownMap(
        "kink-in-corner-6",
        6,
        lambda x: np.maximum(x.sum(-1) - 5.7, 0),
        cube(6),
        R,
        lambda r: np.sqrt(6) * r,
    )
    # The kink is steepest on a face of the box, so the worst geodesic lies in that face.
    yield KnownMap(
        "kink-on-face-4",
        4,
        lambda x: np.abs(x[:, 0] - 0.1) * (2 + x[:, 1] / 10),
        gcb.Normed(4, ord=1).box(-1, 1),
        R,
        lambda r: 4.2 * r,
    )
    yield KnownMap(
        "oblique-kink-8",
        8,
        lambda x: np.abs(x @ unit(8) - 0.6),
        ball(8),
        R,
        lambda r: 2 * r,
        (0.1, 1.0, 1.99),
    )


def scales():
    def sine(x):
        return 8 * np.sin(x / 4) ** 2

    for name, s in (("tiny", 1e-12), ("huge", 1e12)):
        yield KnownMap(
            f"{name}-3",
            3,
            lambda x, s=s: s**3 * np.sin(x @ unit(3) / s),
            gcb.Euclidean(3).ball(np.zeros(3), 4 * s),
            R,
            lambda r, s=s: s**3 * sine(r / s),
            (0.01 * s, 0.1 * s, s),
        )
    yield KnownMap(
        "wide-box-2",
        2,
        lambda x: np.sin(x[:, 0]),
        gcb.Euclidean(2).box(-1e5, 1e5),
        R,
        sine,
        (0.1, 1.0),
    )
    centre = 1e6 * unit(5)
    f = quadratic(np.linspace(-0.5, 1, 5))
    yield KnownMap(
        "far-5", 5, lambda x: f(x - centre), gcb.Euclidean(5).ball(centre, 1), R, np.square
    )
    yield KnownMap(
        "far-exp-1", 1, lambda x: np.exp(x - 1e5), R.box(1e5, 1e5 + 1), R, exp_kappa(1), (0.1, 1.0)
    )
    yield KnownMap(
        "far-cone-5",
        5,
        lambda x: norm(x - centre - 0.1),
        gcb.Euclidean(5).ball(centre, 1),
        R,
        lambda r: 2 * r,
    )
    yield KnownMap("offset-5", 5, lambda x: f(x) + 1e4, ball(5), R, np.square)
    yield KnownMap(
        "short-cone-4", 4, lambda x: norm(x - 0.2), ball(4), R, lambda r: 2 * r, (1e-7, 1e-4)
    )
    yield KnownMap(
        "short-exp-4", 4, lambda x: np.exp(x @ unit(4)), ball(4), R, exp_kappa(1), (1e-3,)
    )
    yield KnownMap("past-diameter-5", 5, f, ball(5), R, lambda r: min(r, 2) ** 2, (1.9, 2.0, 50.0))
    yield KnownMap(
        "past-diagonal-8",
        8,
        lambda x: norm(x) ** 2,
        cube(8),
        R,
        lambda r: min(r**2, 32),
        (3.0, 5.5, 100.0),
    )
    yield KnownMap(
        "past-period-1", 1, np.abs, R.box(-1, 3), R, lambda r: 2 * min(r, 4), (3.0, 10.0)
    )


def hulls():
    corners = np.vstack([np.zeros(6), np.eye(6)])
    yield KnownMap(
        "simplex-6",
        6,
        lambda x: (x[:, 0] - x[:, 1]) ** 2,
        gcb.Euclidean(6).hull(corners),
        R,
        lambda r: 2 * r**2,
        (0.01, 0.1, 1.4),
    )
    cloud = gcb.Euclidean(4).hull(normal(300, 4))
    yield KnownMap("cloud-cone-4", 4, lambda x: norm(x - 0.3), cloud, R, lambda r: 2 * r)
    yield KnownMap("cloud-quadratic-4", 4, quadratic(np.linspace(-0.5, 1, 4)), cloud, R, np.square)
    yield KnownMap(
        "cloud-diameter-4",
        4,
        lambda x: norm(x) ** 2,
        cloud,
        R,
        lambda r: cloud.diameter**2,
        (100.0,),
    )
    points = hyperbolic_ball(3).sample(12, rng=0)
    yield KnownMap(
        "hyperbolic-hull-3",
        3,
        lambda x: np.arcsinh(norm(x[:, 1:])),
        gcb.Hyperbolic(3).hull(points),
        R,
        lambda r: 2 * r,
        (0.01, 0.1, 0.5),
    )


def curved():
    def log_sum_exp_kappa(r):
        return 4 * log_cosh(r / np.sqrt(8))

    def horocycle_kappa(r):
        chord = 2 * np.arcsinh(r / 2)
        return np.hypot(chord - r, 2 * np.sqrt(chord * r) * np.sin(np.arctan(r / 2) / 2))

    orthant = gcb.PositiveOrthant(2).ball(np.ones(2), 1.5)
    yield KnownMap(
        "orthant-sum",
        2,
        lambda x: x.sum(-1, keepdims=True),
        orthant,
        gcb.PositiveOrthant(1),
        log_sum_exp_kappa,
    )
    yield KnownMap(
        "spd-trace",
        3,
        lambda X: np.einsum("kii->k", X)[:, None, None] * np.eye(2),
        spd_ball(2),
        gcb.SPD(2),
        lambda r: np.sqrt(2) * log_sum_exp_kappa(r),
    )
    yield KnownMap(
        "spd-top-eigenvalue",
        6,
        lambda X: np.log(np.linalg.eigvalsh(X)[:, -1]),
        spd_ball(3),
        R,
        lambda r: np.sqrt(2) * r,
    )
    yield KnownMap(
        "busemann-function",
        5,
        lambda x: np.log(x[:, 0] - x[:, 1]),
        hyperbolic_ball(5),
        R,
        lambda r: 4 * log_cosh(r / 2),
    )
    yield KnownMap(
        "hyperbolic-distance",
        3,
        lambda x: np.arcsinh(norm(x[:, 1:])),
        hyperbolic_ball(3),
        R,
        lambda r: 2 * r,
    )
    yield KnownMap(
        "horocycle",
        1,
        lambda s: np.stack([1 + s**2 / 2, s, s**2 / 2], -1),
        R.box(-1, 1),
        gcb.Hyperbolic(2),
        horocycle_kappa,
    )


def curved_and_hard():
    for n, space, centre in (
        (6, gcb.SPD(3), np.diag([1.0, 1e3, 1e6])),
        (4, gcb.Hyperbolic(4), np.array([np.cosh(8), np.sinh(8), 0, 0, 0])),
    ):
        region = space.ball(centre, 1.5)
        apex = space.geodesic(centre, region.sample(1, rng=0)[0], 0.5)
        yield KnownMap(
            f"off-centre-cone-{n}",
            n,
            lambda x, s=space, a=apex: s.dist(x, a),
            region,
            R,
            lambda r: 2 * r,
        )
    yield KnownMap(
        "spd-spread-10",
        10,
        lambda X: np.log(np.linalg.cond(X)),
        spd_ball(4),
        R,
        lambda r: np.sqrt(8) * r,
    )
    yield KnownMap(
        "spd-determinant-6",
        6,
        np.linalg.det,
        spd_ball(3),
        R,
        lambda r: exp_kappa(1.5 * np.sqrt(3))(np.sqrt(3) * r),
    )


KINDS = {
    "smooth": smooth,
    "kinks": kinks,
    "narrow features": narrow,
    "boundary": boundary,
    "scales": scales,
    "hulls": hulls,
    "curved": curved,
    "curved and hard": curved_and_hard,
}
