"""Textbook distances and geodesics in arithmetic of many digits, and hard pairs to try them on."""

import mpmath as mp
import numpy as np

DIGITS = 90
TINY_STEP = 1e-32


def _matrix(x):
    return x if isinstance(x, mp.matrix) else mp.matrix(np.asarray(x).tolist())


def _spectrally(function, x):
    values, vectors = mp.eigh((x + x.H) / 2)
    return vectors * mp.diag([function(value) for value in values]) * vectors.H


class Exact:
    """Subclasses give `_lift`, `_dist` and `_geodesic`. `geodesic` returns a lifted point."""

    _lift = _stored = staticmethod(_matrix)

    def dist(self, x, y):
        with mp.workdps(DIGITS):
            return float(self._dist(self._lift(x), self._lift(y)))

    def geodesic(self, x, y, t):
        with mp.workdps(DIGITS):
            return self._geodesic(self._lift(x), self._lift(y), mp.mpf(t))

    def velocity(self, x, y, t=0):
        with mp.workdps(DIGITS):
            x, y, t, step = self._lift(x), self._lift(y), mp.mpf(t), mp.mpf(TINY_STEP)
            return self._rate(self._geodesic(x, y, t), self._geodesic(x, y, t + step))

    def derivatives(self, x, y, t, towards):
        """Of the distance and of the point at t, as x sets off for another point."""
        with mp.workdps(DIGITS):
            x, y, t, step = self._lift(x), self._lift(y), mp.mpf(t), mp.mpf(TINY_STEP)
            moved = self._geodesic(x, self._lift(towards), step)
            return (
                float((self._dist(moved, y) - self._dist(x, y)) / step),
                self._rate(self._geodesic(x, y, t), self._geodesic(moved, y, t)),
            )

    def _rate(self, before, after):
        rate = (self._stored(after) - self._stored(before)) / mp.mpf(TINY_STEP)
        return np.real_if_close(np.array(rate.tolist(), dtype=complex), tol=1e-300)


class ExactSPD(Exact):
    """Real or complex."""

    def _pencil(self, x, y):
        factor = mp.cholesky((x + x.H) / 2)
        whitened = factor**-1 * y * factor.H**-1
        values, vectors = mp.eigh((whitened + whitened.H) / 2)
        return values, factor * vectors

    def _dist(self, x, y):
        return mp.sqrt(sum(mp.log(value) ** 2 for value in self._pencil(x, y)[0]))

    def _geodesic(self, x, y, t):
        values, frame = self._pencil(x, y)
        return frame * mp.diag([value**t for value in values]) * frame.H


class ExactLogEuclidean(Exact):
    def _flat(self, x):
        return _spectrally(mp.log, x)

    def _point(self, flat):
        return _spectrally(mp.exp, flat)

    def _dist(self, x, y):
        return mp.mnorm(self._flat(y) - self._flat(x), "f")

    def _geodesic(self, x, y, t):
        return self._point((1 - t) * self._flat(x) + t * self._flat(y))


class ExactLogCholesky(ExactLogEuclidean):
    def _flat(self, x):
        return self._on_the_diagonal(mp.log, mp.cholesky(x))

    def _point(self, flat):
        factor = self._on_the_diagonal(mp.exp, flat)
        return factor * factor.T

    def _on_the_diagonal(self, function, x):
        for i in range(x.rows):
            x[i, i] = function(x[i, i])
        return x


class ExactBures(Exact):
    def _dist(self, x, y):
        root = _spectrally(mp.sqrt, x)
        rest = x + y - 2 * _spectrally(mp.sqrt, root * y * root)
        return mp.sqrt(abs(sum(rest[i, i] for i in range(x.rows))))

    def _geodesic(self, x, y, t):
        root = _spectrally(mp.sqrt, x)
        transport = root**-1 * _spectrally(mp.sqrt, root * y * root) * root**-1
        partway = (1 - t) * mp.eye(x.rows) + t * transport
        return partway * x * partway


EXACT_SPD = {
    "affine": ExactSPD(),
    "log-euclidean": ExactLogEuclidean(),
    "log-cholesky": ExactLogCholesky(),
    "bures-wasserstein": ExactBures(),
}


class ExactSphere(Exact):
    def _lift(self, x):
        return _matrix(x) / mp.norm(_matrix(x))

    def _dist(self, x, y):
        return 2 * mp.atan2(mp.norm(y - x), mp.norm(y + x))

    def _geodesic(self, x, y, t):
        d = self._dist(x, y)
        return (mp.sin((1 - t) * d) * x + mp.sin(t * d) * y) / mp.sin(d) if d else x


class ExactHyperbolic(Exact):
    """Works on the hyperboloid of curvature -1."""

    def __init__(self, model, curvature=-1):
        self.model, self.curvature = model, curvature

    def _lift(self, x):
        if isinstance(x, mp.matrix):
            return x
        x = [mp.mpf(float(entry)) * mp.sqrt(-self.curvature) for entry in x]
        square = sum(entry**2 for entry in x)
        if self.model == "hyperboloid":
            u = x[1:]
        elif self.model == "ball":
            u = [2 * entry / (1 - square) for entry in x]
        else:
            u = [entry / x[-1] for entry in x[:-1]] + [(square - 1) / (2 * x[-1])]
        return mp.matrix([mp.sqrt(1 + sum(entry**2 for entry in u)), *u])

    def _stored(self, x):
        if self.model == "ball":
            x = x[1:, 0] / (1 + x[0])
        elif self.model == "half-space":
            x = mp.matrix([*list(x)[1:-1], 1]) / (x[0] - x[x.rows - 1])
        return x / mp.sqrt(-self.curvature)

    def _angle(self, x, y):
        return 0 if x == y else mp.acosh(max(2 * x[0] * y[0] - (x.T * y)[0], 1))

    def _dist(self, x, y):
        return self._angle(x, y) / mp.sqrt(-self.curvature)

    def _geodesic(self, x, y, t):
        d = self._angle(x, y)
        return (mp.sinh((1 - t) * d) * x + mp.sinh(t * d) * y) / mp.sinh(d) if d else x


def _unitary(rng, n, dtype):
    entries = rng.normal(size=(n, n))
    return np.linalg.qr(entries if dtype is float else entries + 1j * rng.normal(size=(n, n)))[0]


def matrix_of_condition(rng, n, condition, dtype=float):
    basis = _unitary(rng, n, dtype)
    powers = np.r_[0, 1, rng.choice([0, rng.random(), rng.random(), 1], max(n - 2, 0))][:n]
    x = basis * condition**-powers @ basis.conj().T * 10 ** rng.uniform(-3, 3)
    return (x + x.conj().T) / 2


def spd_pairs(rng, n, condition, dtype=float):
    """Pairs from 1e-10 apart to unrelated, some with repeated eigenvalues in their pencil."""
    pairs = []
    for gap in (1e-10, 1e-6, 1e-2, 0.5, 2.0, 4.0):
        x = matrix_of_condition(rng, n, condition, dtype)
        logs = rng.normal(size=n) if rng.random() < 0.6 else rng.choice([-1.0, 1.0], n)
        root = np.linalg.cholesky(x) @ _unitary(rng, n, dtype)
        y = x + root * np.expm1(gap * logs / np.linalg.norm(logs)) @ root.conj().T
        pairs.append((x, (y + y.conj().T) / 2))
    for other in (condition, 1.0):
        x, y = (matrix_of_condition(rng, n, c, dtype) for c in (condition, other))
        pairs += [(x, y), (y, x)]
    return pairs


def hyperbolic_pairs(rng, space, rho):
    """Pairs with one point at `rho` from the origin, at curvature -1, and the other no farther."""
    origin = space.chart(space.origin)

    def direction():
        v = rng.normal(size=(1, space.dim))
        return v / np.linalg.norm(v) / np.sqrt(-space.curvature)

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
