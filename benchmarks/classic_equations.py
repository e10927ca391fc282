"""The systems of equations collected by Moré, Garbow and Hillstrom, with Burkardt's additions.

Most are not monotone. Each is tried from 1, 10 and 100 times its usual start.
"""

import numpy as np

SIZE = 10
INDEX = np.arange(1.0, SIZE + 1)
SPACING = 1 / (SIZE + 1)
NODES = INDEX * SPACING
SYSTEMS = {}


def starting_at(*x0):
    def register(F):
        SYSTEMS[F.__name__] = F, np.hstack(x0).astype(float)
        return F

    return register


def all_starts():
    """Name, F and start. A start of 0 cannot be scaled, so it is shifted."""
    for name, (F, x0) in SYSTEMS.items():
        for factor in 1, 10, 100:
            yield f"{name} ×{factor}", F, factor * x0 if x0.any() or factor == 1 else x0 + factor


def padded(x):
    return np.concatenate([[0], x, [0]])


@starting_at(-1.2, np.ones(SIZE - 1))
def rosenbrock(x):
    return np.concatenate([1 - x[:1], 10 * (x[1:] - x[:-1] ** 2)])


@starting_at(3, -1, 0, 1)
def powell_singular(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@starting_at(0, 1)
def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001])


@starting_at(-3, -1, -3, -1)
def wood(x):
    a, b, c, d = x
    first, second = b - a * a, d - c * c
    return np.array(
        [
            a - 1 - 200 * a * first,
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            c - 1 - 180 * c * second,
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


@starting_at(-1, 0, 0)
def helical_valley(x):
    angle = np.arctan(x[1] / x[0]) + np.pi * (x[0] < 0)
    return np.array([10 * x[2] - 50 * angle / np.pi, 10 * np.hypot(x[0], x[1]) - 10, x[2]])


WATSON_TIMES = np.arange(1, 30) / 29


@starting_at(0, 0)
def watson(x):
    """Half the gradient of Watson's sum of squares, for a polynomial of degree 1."""
    fit, end = x[0] + x[1] * WATSON_TIMES, x[1] - x[0] ** 2 - 1
    miss = x[1] - fit * fit - 1
    slopes = -2 * fit, 1 - 2 * WATSON_TIMES * fit
    return np.array([miss @ slopes[0] + x[0] - 2 * x[0] * end, miss @ slopes[1] + end])


@starting_at(0, 2 / 3)
def chebyquad(x):
    return np.array([np.mean(x), np.mean(2 * x**2 - 1) + 1 / 3])


@starting_at(np.full(SIZE, 0.5))
def brown_almost_linear(x):
    value = x + x.sum() - (SIZE + 1)
    value[-1] = x.prod() - 1
    return value


@starting_at(NODES * (NODES - 1))
def boundary_value(x):
    return -np.diff(padded(x), 2) + SPACING**2 / 2 * (x + NODES + 1) ** 3


KERNEL = SPACING / 2 * (np.minimum.outer(NODES, NODES) - np.outer(NODES, NODES))


@starting_at(NODES * (NODES - 1))
def integral_equation(x):
    return x + KERNEL @ (x + NODES + 1) ** 3


@starting_at(np.full(SIZE, 1 / SIZE))
def trigonometric(x):
    dips = 1 - np.cos(x)
    return dips.sum() + INDEX * dips - np.sin(x)


@starting_at(1 - INDEX / SIZE)
def variably_dimensioned(x):
    moment = INDEX @ (x - 1)
    return x - 1 + INDEX * (moment + 2 * moment**3)


@starting_at(-np.ones(SIZE))
def broyden_tridiagonal(x):
    wide = padded(x)
    return (3 - 2 * x) * x - wide[:-2] - 2 * wide[2:] + 1


NEIGHBOURS = sum(np.eye(SIZE, k=k) for k in (-5, -4, -3, -2, -1, 1))


@starting_at(-np.ones(SIZE))
def broyden_banded(x):
    return 2 * x + 5 * x**3 + 1 - NEIGHBOURS @ (x * (1 + x))


def matrix_root(x, order):
    miss = np.linalg.matrix_power(x.reshape(order, order), 2).ravel()
    miss[:: order + 1] -= 1e-4
    miss[1] -= 1
    return miss


@starting_at(np.eye(2).ravel())
def hammarling_2(x):
    return matrix_root(x, 2)


@starting_at(np.eye(3).ravel())
def hammarling_3(x):
    return matrix_root(x, 3)


@starting_at(1, 5)
def dennis_schnabel(x):
    return np.array([x[0] + x[1] - 3, x[0] ** 2 + x[1] ** 2 - 9])


@starting_at(2, 2)
def sample_18(x):
    first, second = (-np.expm1(-s * s) / s if s else 0.0 for s in x)
    return np.array([x[1] ** 2 * first, x[0] * second])


@starting_at(3, 3)
def sample_19(x):
    return (x @ x) * x


@starting_at(1)
def double_root(x):
    return x * (x - 5) ** 2


@starting_at(0.5, -2)
def freudenstein_roth(x):
    a, b = x
    return np.array([a - b**3 + 5 * b**2 - 2 * b - 13, a + b**3 + b**2 - 14 * b - 29])


@starting_at(1, 0)
def boggs(x):
    return np.array([x[0] ** 2 + 1 - x[1], x[0] - np.cos(np.pi / 2 * x[1])])


ALBEDO = 0.9 / (2 * SIZE) * INDEX[:, None] / (INDEX[:, None] + INDEX)


@starting_at(np.ones(SIZE))
def chandrasekhar(x):
    return x - 1 / (1 - ALBEDO @ x)
