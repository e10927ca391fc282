"""Variational inequalities with a known solution, and plain formulas for their terms ψ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from power_operators import PowerOperator, power_operators, seeds

import metricgcb as gcb
from metricgcb import convex


@dataclass
class PlainTerm:
    """A term, with its value on its domain and its support function written out again."""

    psi: convex.Term | None
    support: Callable | None = None
    value: Callable = lambda x: np.zeros(x.shape[:-1])

    def prox(self, z):
        return z if self.psi is None else self.psi.prox(z, 1.0)

    def project(self, z):
        return z if self.psi is None else self.psi.project(z)


BOUNDED = {
    "box": PlainTerm(convex.Box(-1, 2), lambda d: np.maximum(-d, 2 * d).sum()),
    "ball": PlainTerm(convex.Ball(0.5, 1.5), lambda d: d.sum() / 2 + 1.5 * np.linalg.norm(d)),
    "simplex": PlainTerm(convex.Simplex(2.0), lambda d: 2 * d.max()),
}
TERMS = BOUNDED | {
    "free": PlainTerm(None),
    "orthant": PlainTerm(convex.Box(0)),
    "l1": PlainTerm(convex.L1(0.7), value=lambda x: 0.7 * np.abs(x).sum(axis=-1)),
}


@dataclass
class Planted:
    V: PowerOperator
    term: PlainTerm
    start: np.ndarray
    solution: np.ndarray

    @property
    def distance(self):
        return max(self.V.norm(self.start - self.solution), 1e-6)

    @property
    def diameter(self):
        """A bound for each of the bounded terms, in the norm of B."""
        return 3 * np.sqrt(self.V.n) * np.linalg.norm(self.V.factor, 2)

    def points(self, count, seed=0):
        """Points of the domain, many of them on its boundary."""
        rng = np.random.default_rng(seed)
        return np.array([self.term.project(z) for z in 2 * rng.normal(size=(count, self.V.n))])

    def run(self, **options):
        """The published method's result, and its state after each iteration."""
        V, states = self.V, []
        result = gcb.solve(
            V,
            self.start,
            jac=V.jac,
            psi=self.term.psi,
            space=gcb.Euclidean(V.n, B=V.B),
            order=V.order,
            derivatives=V.derivatives,
            newton_steps=False,
            callback=states.append,
            **options,
        )
        return result, states


@st.composite
def planted_problems(draw, terms=tuple(TERMS), orders=(1, 2, 3), gradient=False):
    V, term = draw(power_operators(orders)), TERMS[draw(st.sampled_from(terms))]
    if gradient:
        V.skew = 0 * V.skew
    rng = np.random.default_rng(draw(seeds))
    z = rng.normal(size=V.n) * draw(st.sampled_from([1.5, 0.0]))
    solution = term.prox(z)
    V.offset = solution - z - V(solution)  # z − prox(z) is a subgradient at prox(z)
    return Planted(V, term, term.project(3 * rng.normal(size=V.n)), solution)
