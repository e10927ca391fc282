"""The measure itself, on boxes of geodesics and fractions.

A geodesic has velocity h at its point z, and runs from time -t to 1 - t. Turning it round exchanges
t and 1 - t, so t <= 1/2 is enough. Two bounds hold, each tight where the other is not:

- half the mean of the image's acceleration, under the hat with its peak at z; and
- the norm of the sum of the mean slopes from z to the two ends, which holds across kinks too.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ...intervals import Forms, IntervalArray, Program, greatest, grown
from ._boxes import Objective
from ._traced import TracedMap
from .geometry._norms import ball_of

Lengths = tuple[float, float]

HIGHEST_DIMENSION = 4  # of the domain; boxes have twice as many sides, and one more


class Formulas:
    """The programs that all radii share. Their inputs are z, h, t, any directions and σ, and
    then the least and the most that the norm of h may be.
    """

    def __init__(self, traced: TracedMap, accuracy: float) -> None:
        self.traced, self._accuracy = traced, accuracy
        domain, graph = traced.domain, traced.graph
        self._z, self._h = z, h = [IntervalArray.variables(graph, len(domain.lo)) for _ in "zh"]
        t, sigma, shortest, longest = IntervalArray.variables(graph, 4)
        self._parameters = t.like([*z, *h, t, *traced.directions])
        self._share = (1 + sigma) / 2  # of the way along a piece of the geodesic
        ends = domain.geodesic(z, h, -t), domain.geodesic(z, h, 1 - t)
        self._ends = np.stack([end.point for end in ends])
        too_short = shortest**2 - domain.norm.formula(h) ** 2
        constraints = [domain.norm.excess(h, longest), too_short[None], traced.direction_box()[2]]
        constraints += [end.constraints for end in ends]
        if not domain.flat:
            constraints.append(domain.constraints(z))
        self._constraints = np.concatenate(constraints)

        bounds = [self._by_acceleration(t)]
        if traced.codomain.has_chart:
            bounds.append(self._by_slopes(t))
        inputs = self._parameters.listed + sigma.listed + shortest.listed + longest.listed
        self.programs = []
        for bound, vector in bounds:
            entries = vector[:0] if traced.codomain.norm.has_formula else vector
            outputs: Any = np.concatenate([bound[None], self._constraints, entries])
            self.programs.append(Program(graph, inputs, outputs.listed, len(inputs) - 2))

    def _by_acceleration(self, t: Any) -> tuple[Any, Any]:
        traced, norm = self.traced, self.traced.codomain.norm
        x, v, christoffel, _ = traced.domain.geodesic(self._z, self._h, self._share - t)
        half = traced.acceleration(x, v, v, christoffel).provided(traced.continuous(x, v)) / 2
        position = (2 * t - 1) / 3  # the hat's centre of mass, on [-1, 1]
        if not traced.codomain.flat:  # the frames along the image are not parallel
            return norm.formula(half).averaged(position), half
        mean = half.averaged(position)
        return norm.formula(mean), mean

    def _by_slopes(self, t: Any) -> tuple[Any, Any]:
        traced, codomain = self.traced, self.traced.codomain
        at_z = traced.at(traced.domain.point(self._z))
        base, y, dy = (IntervalArray.variables(traced.graph, at_z.shape) for _ in range(3))
        chart_rate = codomain.chart(base, y).derivative(y, dy)
        total, error = t.like(0.0), 0.0
        behind, ahead = (codomain.chart(at_z, traced.at(end)) for end in self._ends)
        for step, time, sign in (behind, t, -1), (ahead, 1 - t, 1):
            x, v, _, _ = traced.domain.geodesic(self._z, self._h, sign * time * self._share)
            rate = chart_rate.at((base, at_z), (y, traced.at(x)), (dy, traced.rate(x, v)))
            mean = sign * rate.provided(traced.continuous(x, None)).averaged(0.0)
            slope, tail = codomain.logarithm(mean.either(step / time), time)
            total, error = total + slope, error + tail
        if codomain.flat:  # the map's slope cancels here before anything is divided by t
            total = total.either((behind + t * (ahead - behind)) / (0.25 - (t - 0.5) ** 2))
        return codomain.norm.formula(total) + error, total

    def outputs(self, program: Program, lo: Array, hi: Array, lengths: Lengths) -> Forms:
        """The bound, the constraints, and any entries of the vector, on each row's box."""
        rest = np.tile(np.array([[-1.0, *lengths], [1.0, *lengths]])[..., None], len(lo))
        return program(np.vstack([lo.T, rest[0]]), np.vstack([hi.T, rest[1]]))

    def ceiling(self, outputs: Forms) -> tuple[Array, Array]:
        """A bound that pays no heed to the constraints, and the part of it that is not affine."""
        entries = outputs.rows(slice(1 + self._constraints.size, None))
        if not len(entries.lo):
            return outputs.hi[0], outputs.error[0]
        vectors = ball_of(entries.lo.T, entries.hi.T)
        return self.traced.codomain.norm.above(vectors, self._accuracy), vectors[1].max(axis=1)

    def narrowed(
        self, program: Program, lo: Array, hi: Array, lengths: Lengths, enough: float
    ) -> tuple[Array, Array, Array]:
        """As `Objective.narrowed`, by one of the programs."""
        outputs, ones = self.outputs(program, lo, hi, lengths), np.ones(len(lo))
        parts = outputs.rows(slice(1)), outputs.rows(slice(1, 1 + self._constraints.size))
        bound, lo, hi = greatest(*parts, np.vstack([lo.T, -ones]), np.vstack([hi.T, ones]), enough)
        return np.minimum(bound, self.ceiling(outputs)[0]), lo[:-1].T, hi[:-1].T

    def geodesics(self, parameters: Array) -> tuple[Array, Array, Array]:
        """About the x, y and t that each row stands for, in the user's coordinates."""
        lo, hi = self._users_ends.ends(self._parameters, parameters, parameters)
        x, y = np.swapaxes(lo / 2 + hi / 2, 0, 1)
        return x, y, parameters[:, 2 * self._z.size]

    @cached_property
    def _users_ends(self) -> Any:
        domain = self.traced.domain
        user = domain.in_ambient(domain.user)
        return np.stack([user.at((domain.ambient, end)) for end in self._ends])


class WithinRadius(Objective):
    """``harmless(value)`` is a norm of h up to which the measure is known to stay below `value`."""

    def __init__(
        self, formulas: Formulas, radius: float, harmless: Callable[[float], float] = lambda _: 0.0
    ) -> None:
        self._harmless = harmless
        domain = formulas.traced.domain
        self._formulas, self.length = formulas, float(grown(radius * domain.stretch))
        steps = domain.longest_steps(self.length)
        lo, hi, _ = formulas.traced.direction_box()
        self.lo = np.concatenate([domain.lo, -steps, [0.0], lo])
        self.hi = np.concatenate([domain.hi, steps, [0.5], hi])
        self.cost = sum(program.cost for program in formulas.programs)
        self.overhead = sum(program.overhead for program in formulas.programs)

    def bounds(self, lo: Array, hi: Array) -> Array:
        return self.narrowed(lo, hi, -np.inf)[0]

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        found, lo, hi = np.full(len(lo), np.inf), lo.copy(), hi.copy()
        shortest = self._harmless(enough) if enough > 0 else 0.0
        for program in self._formulas.programs:
            if (rows := np.flatnonzero(found > enough)).size:
                box = lo[rows], hi[rows], (shortest, self.length)
                bound, lo[rows], hi[rows] = self._formulas.narrowed(program, *box, enough)
                found[rows] = np.fmin(found[rows], bound)
        return np.maximum(found, enough) if shortest else found, lo, hi

    def typical(self, lo: Array, hi: Array) -> Array:
        """The outer end of h: halving it does not remove the looseness that is due to its size."""
        point, n = lo / 2 + hi / 2, len(self._formulas.traced.domain.lo)
        point[..., n : 2 * n] = np.where(point > 0, hi, lo)[..., n : 2 * n]
        return point

    def looseness(self, lo: Array, hi: Array, goal: float) -> Array:
        """That of the lower bound of the two, unless the first misses `goal` even at a point."""
        starts, stops = (end.reshape(-1, end.shape[-1]) for end in (lo, hi))
        formulas = self._formulas
        outputs = (formulas.outputs(p, starts, stops, (0, self.length)) for p in formulas.programs)
        found = np.reshape([formulas.ceiling(part) for part in outputs], (-1, 2, *lo.shape[:-1]))
        bounds, looseness = found.swapaxes(0, 1)
        hope = bounds[0, :, -1] <= np.maximum(goal, bounds[-1, :, -1])
        first = hope & (bounds[0, :, -2] < bounds[-1, :, -2])
        return np.where(first[:, None], looseness[0], looseness[-1])
