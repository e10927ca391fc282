"""Monotone operators whose curvature is known exactly, and a strategy that generates them.

Each is V(x) = L·W(Lᵀx) + offset, with W(z) = Σ_j c_j sign(z)|z|^(p+ν_j) + Sz entry by entry and S
skew. In the norm of B = LLᵀ it has the curvature of W, which is that of one entry.

For one entry f, the gap at t divided by t(1 − t) is the integral of f″ against a hat of height 1
with its peak at t. All such hats are rearrangements of each other, so the best one puts its peak on
the singularity of f″ = ν(1 + ν)|z|^(ν−1): centred if f is even, which gives 2^(1−ν) r^(1+ν), and
one-sided if f is odd, which gives r^(1+ν). The same hat is best for every power in a sum.
"""

import math
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

import metricgcb as gcb


def falling(power, k):
    return math.prod(power - i for i in range(k))


@dataclass
class PowerOperator:
    order: int
    exponents: list
    weights: list
    skew: np.ndarray
    factor: np.ndarray
    offset: np.ndarray

    @property
    def n(self):
        return len(self.skew)

    @property
    def B(self):
        return self.factor @ self.factor.T

    def norm(self, h):
        return np.linalg.norm(h @ self.factor, axis=-1)

    def dual_norm(self, s):
        return np.linalg.norm(np.linalg.solve(self.factor, s))

    def whitened(self, matrix):
        """The matrix of a bilinear form in coordinates where B is the identity."""
        return np.linalg.solve(self.factor, np.linalg.solve(self.factor, matrix).T).T

    def _entries(self, k, x):
        z, powers = x @ self.factor, self.order + np.array(self.exponents)
        terms = zip(self.weights, powers, strict=True)
        magnitude = sum(c * falling(m, k) * np.abs(z) ** (m - k) for c, m in terms)
        return magnitude if k % 2 else np.sign(z) * magnitude

    def __call__(self, x):
        inner = self._entries(0, x) + x @ self.factor @ self.skew.T
        return inner @ self.factor.T + self.offset

    def potential(self, x):
        """The convex function whose gradient this is, if `skew` is 0."""
        z, powers = np.abs(x @ self.factor), self.order + 1 + np.array(self.exponents)
        terms = zip(self.weights, powers, strict=True)
        return sum(c * z**m / m for c, m in terms).sum(axis=-1) + x @ self.offset

    def jac(self, x):
        return self.factor @ (np.diag(self._entries(1, x)) + self.skew) @ self.factor.T

    def directional(self, k, x, h):
        return self.factor * (self._entries(k, x) * (h @ self.factor) ** (k - 1)) @ self.factor.T

    @property
    def derivatives(self):
        return [lambda x, h, k=k: self.directional(k, x, h) for k in range(2, self.order + 1)]

    def kappa(self, r):
        """The curvature of D^(p-1) V on the whole space."""
        p = self.order
        return sum(
            c * falling(p + nu, p - 1) * (1 if p % 2 else 2 ** (1 - nu)) * r ** (1 + nu)
            for c, nu in zip(self.weights, self.exponents, strict=True)
        )

    @property
    def sigma(self):
        return gcb.IntegralSmoothing(self.kappa, self.order - 1, upper_bound=True)

    @property
    def holder_constants(self):
        """The least Hölder constant of the p-th derivative of each power."""
        p = self.order
        return [
            c * falling(p + nu, p) * (1 if p % 2 else 2 ** (1 - nu))
            for c, nu in zip(self.weights, self.exponents, strict=True)
        ]


@dataclass
class WavyOperator:
    """W(z) = z + 3 sin z + Sz, at z = x − solution. It falls wherever cos z < −1/3.

    Yet z + 3 sin z has the sign of z, so ⟨V(x), x − solution⟩ ≥ 0: the solution is a weak one.
    Every derivative is Lipschitz with the constant 3.
    """

    skew: np.ndarray
    solution: np.ndarray

    def __call__(self, x):
        z = x - self.solution
        return z + 3 * np.sin(z) + self.skew @ z

    def jac(self, x):
        return np.diag(1 + 3 * np.cos(x - self.solution)) + self.skew

    def second(self, x, h):
        return np.diag(-3 * np.sin(x - self.solution) * h)


seeds = st.integers(0, 2**32 - 1)
fractions = st.floats(0.01, 1)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def power_operators(draw, orders=(1, 2, 3), metric=True):
    exponents = draw(st.lists(st.sampled_from([1.0, 0.8, 0.5, 0.2]), min_size=1, max_size=2))
    weights = [draw(powers_of_ten(-1, 1)) for _ in exponents]
    n, rng = draw(st.integers(1, 4)), np.random.default_rng(draw(seeds))
    A = rng.normal(size=(n, n))
    factor = np.eye(n)
    if metric and draw(st.booleans()):
        factor = np.diag(rng.uniform(0.5, 2, n)) + np.tril(rng.normal(size=(n, n)), -1) / 2
    order = draw(st.sampled_from(orders))
    return PowerOperator(order, exponents, weights, A - A.T, factor, np.zeros(n))
