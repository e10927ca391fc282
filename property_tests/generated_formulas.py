"""Maps put together from the operations that can be enclosed, between the spaces that can."""

import numpy as np

import metricgcb as gcb

SMOOTH = [
    np.sin,
    np.tanh,
    np.arctan,
    np.arcsinh,
    np.square,
    lambda a: np.cos(3 * a),
    lambda a: np.exp(a / 2),
    lambda a: np.log1p(a * a),
    lambda a: 1 / (1 + np.exp(-4 * a)),
    lambda a: np.logaddexp(0, 3 * a),
    lambda a: a**3 / 3,
]
KINKED = [
    np.abs,
    lambda a: np.maximum(a, 0),
    lambda a: np.clip(a, -0.3, 0.4),
    lambda a: np.abs(a) ** 1.5,
    lambda a: a * np.sqrt(np.abs(a)),
    lambda a: np.where(a > 0, a, np.expm1(a)),
    lambda a: np.where(np.abs(a) < 0.5, a * a, np.abs(a) - 0.25),
    lambda a: np.maximum(a, 0) ** 2,
]
SMOOTH_PAIRS = [np.add, np.multiply, lambda a, b: a / (1 + b * b)]
KINKED_PAIRS = [np.maximum, np.minimum, np.hypot, lambda a, b: a * np.hypot(a, b) ** 0.5]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def formula(rng, size, depth, kinks):
    """A number from each row of `size` numbers."""
    if depth == 0:
        weights, shift = rng.normal(size=size) / np.sqrt(size), rng.normal() / 3
        return lambda x: x @ weights + shift
    first = formula(rng, size, depth - 1, kinks)
    if rng.random() < 0.6:
        outer = pick(rng, KINKED if kinks and rng.random() < 0.6 else SMOOTH)
        return lambda x: outer(first(x))
    second = formula(rng, size, depth - 1, kinks)
    join = pick(rng, KINKED_PAIRS if kinks and rng.random() < 0.6 else SMOOTH_PAIRS)
    return lambda x: join(first(x), second(x))


def weights(rng, n):
    A = rng.normal(size=(n, n))
    return A @ A.T + np.eye(n) / 2


def regions(rng):
    """By name, so that a failing example says which."""

    def ball(space, center):
        return lambda: space.ball(center, rng.uniform(0.3, 1.2))

    def hull(space, center):
        return lambda: space.hull(space.ball(center, 1).sample(6, rng))

    disk, half = gcb.Hyperbolic(2, "ball", curvature=-2.0), gcb.Hyperbolic(2, "half-space")
    return {
        "interval": lambda: gcb.RealLine().box(-rng.random(), 1.0),
        "square": lambda: gcb.Euclidean(2).box(-1, [1, 0.5]),
        "weighted box": lambda: gcb.Euclidean(2, weights(rng, 2)).box(-0.5, 0.5),
        "weighted ball": ball(gcb.Euclidean(2, weights(rng, 2)), [0.2, -0.1]),
        "1-norm ball": ball(gcb.Normed(2, ord=1), [0.1, 0]),
        "3-norm ball": ball(gcb.Normed(3, ord=3), np.zeros(3)),
        "max-norm hull": hull(gcb.Normed(2, ord=np.inf), [0, 0]),
        "spectral ball": ball(gcb.Normed((2, 2), ord="spectral"), np.eye(2) / 3),
        "nuclear ball": ball(gcb.Normed((2, 4), ord="nuclear"), np.eye(2, 4) / 3),
        "large ball": ball(gcb.Euclidean(9), np.ones(9) / 9),
        "orthant box": lambda: gcb.PositiveOrthant(2).box(0.3, [1, 2]),
        "orthant hull": hull(gcb.PositiveOrthant(2), [0.5, 1]),
        "hyperboloid ball": ball(gcb.Hyperbolic(2), [np.sqrt(1.25), 0.3, -0.4]),
        "large hyperboloid ball": ball(gcb.Hyperbolic(7), np.eye(8)[0]),
        "disk ball": ball(disk, [0.2, 0.1]),
        "half-plane hull": hull(half, [0.3, 0.8]),
        "SPD(2) ball": ball(gcb.SPD(2), weights(rng, 2) / 3),
        "SPD(2) hull": hull(gcb.SPD(2), np.eye(2) / 2),
        "SPD(3) ball": ball(gcb.SPD(3), np.diag([0.3, 0.5, 1])),
    }


def _gram(n):
    def assemble(y):
        A = np.tanh(y).reshape(-1, n, 2)
        return A @ A.swapaxes(1, 2) + np.eye(n) / 2

    return assemble


def _on_hyperboloid(c):
    return lambda y: np.hstack([np.sqrt(1 / c + (y * y).sum(-1, keepdims=True)), y])


def codomains(rng):
    """Each space, how many numbers make a point of it, and how."""
    return {
        "line": (gcb.RealLine(), 1, lambda y: y[:, 0]),
        "weighted plane": (gcb.Euclidean(2, weights(rng, 2)), 2, lambda y: y),
        "1-norm": (gcb.Normed(2, ord=1), 2, lambda y: y),
        "max-norm": (gcb.Normed(3, ord=np.inf), 3, lambda y: y),
        "spectral": (gcb.Normed((2, 3), ord="spectral"), 6, lambda y: y.reshape(-1, 2, 3)),
        "nuclear": (gcb.Normed((2, 2), ord="nuclear"), 4, lambda y: y.reshape(-1, 2, 2)),
        "orthant": (gcb.PositiveOrthant(2), 2, lambda y: 0.5 + y * y),
        "hyperboloid": (gcb.Hyperbolic(2, curvature=-0.5), 2, _on_hyperboloid(0.5)),
        "disk": (gcb.Hyperbolic(2, "ball", curvature=-4.0), 2, lambda y: np.tanh(y) / 3),
        "half-plane": (
            gcb.Hyperbolic(2, "half-space"),
            2,
            lambda y: y * [1, 0] + np.exp(np.tanh(y)) * [0, 1],
        ),
        "SPD(2)": (gcb.SPD(2), 4, _gram(2)),
        "SPD(3)": (gcb.SPD(3), 6, _gram(3)),
    }


REGIONS, CODOMAINS = (list(table(np.random.default_rng(0))) for table in (regions, codomains))


def generated_bound(region_name, codomain_name, seed, kinks):
    rng = np.random.default_rng([seed, REGIONS.index(region_name)])
    region, (codomain, count, assemble) = regions(rng)[region_name](), codomains(rng)[codomain_name]
    size = int(np.prod(region.space.point_shape))
    parts = [
        formula(rng, size, rng.integers(1, 4 if count < 4 else 2), kinks) for _ in range(count)
    ]

    def f(x):
        return assemble(np.stack([part(x.reshape(len(x), size)) for part in parts], axis=-1))

    return gcb.CurvatureBound(f, region, codomain, vectorized=True)
