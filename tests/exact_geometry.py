"""Textbook distances and geodesics in arithmetic of many digits, and hard pairs to try them on."""

import mpmath as mp
import numpy as np

DIGITS = 90


def _matrix(x):
    return x if isinstance(x, mp.matrix) else mp.matrix(np.asarray(x, dtype=float).tolist())


class ExactSPD:
    def _pencil(self, x, y):
        factor = mp.cholesky(_matrix(x))
        whitener = factor**-1
        whitened = whitener * _matrix(y) * whitener.T
        values, vectors = mp.eigsy((whitened + whitened.T) / 2)
        return values, factor * vectors

    def dist(self, x, y):
        with mp.workdps(DIGITS):
            return float(mp.sqrt(sum(mp.log(value) ** 2 for value in self._pencil(x, y)[0])))

    def geodesic(self, x, y, t):
        with mp.workdps(DIGITS):
            values, frame = self._pencil(x, y)
            return frame * mp.diag([value ** mp.mpf(t) for value in values]) * frame.T


class ExactHyperbolic:
    """Works on the hyperboloid, where `geodesic` leaves its result."""

    def __init__(self, model):
        self.model = model

    def _lift(self, x):
        if isinstance(x, mp.matrix):
            return x
        x = [mp.mpf(float(entry)) for entry in x]
        square = sum(entry**2 for entry in x)
        if self.model == "hyperboloid":
            u = x[1:]
        elif self.model == "ball":
            u = [2 * entry / (1 - square) for entry in x]
        else:
            u = [entry / x[-1] for entry in x[:-1]] + [(square - 1) / (2 * x[-1])]
        return mp.matrix([mp.sqrt(1 + sum(entry**2 for entry in u)), *u])

    def _dist(self, x, y):
        return 0 if x == y else mp.acosh(max(2 * x[0] * y[0] - (x.T * y)[0], 1))

    def dist(self, x, y):
        with mp.workdps(DIGITS):
            return float(self._dist(self._lift(x), self._lift(y)))

    def geodesic(self, x, y, t):
        with mp.workdps(DIGITS):
            x, y, t = self._lift(x), self._lift(y), mp.mpf(t)
            d = self._dist(x, y)
            return (mp.sinh((1 - t) * d) * x + mp.sinh(t * d) * y) / mp.sinh(d) if d else x


def matrix_of_condition(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    powers = np.r_[0, 1, rng.choice([0, rng.random(), rng.random(), 1], max(n - 2, 0))][:n]
    x = basis * condition**-powers @ basis.T * 10 ** rng.uniform(-3, 3)
    return (x + x.T) / 2


def spd_pairs(rng, n, condition):
    """Pairs from 1e-10 apart to unrelated, some with repeated eigenvalues in their pencil."""
    pairs = []
    for gap in (1e-10, 1e-6, 1e-2, 0.5, 2.0, 4.0):
        x = matrix_of_condition(rng, n, condition)
        logs = rng.normal(size=n) if rng.random() < 0.6 else rng.choice([-1.0, 1.0], n)
        root = np.linalg.cholesky(x) @ np.linalg.qr(rng.normal(size=(n, n)))[0]
        y = x + root * np.expm1(gap * logs / np.linalg.norm(logs)) @ root.T
        pairs.append((x, (y + y.T) / 2))
    for other in (condition, 1.0):
        x, y = matrix_of_condition(rng, n, condition), matrix_of_condition(rng, n, other)
        pairs += [(x, y), (y, x)]
    return pairs


def hyperbolic_pairs(rng, space, rho):
    """Pairs with one point at `rho` from the origin and the other no farther out."""
    origin = space.chart(space.origin)

    def direction():
        v = rng.normal(size=(1, space.dim))
        return v / np.linalg.norm(v)

    pairs = []
    for gap in (1e-10, 1e-6, 1e-2, 1.0):
        v = direction()
        x = origin.point(rho * v)[0]
        pairs.append((x, space.chart(x).point(gap * direction())[0]))
        pairs.append((origin.point((rho - gap) * v)[0], x))
    for other in (rho, rho / 2, 1e-9, 0.0):
        x, y = origin.point(rho * direction())[0], origin.point(other * direction())[0]
        pairs += [(x, y), (y, x)]
    return pairs
