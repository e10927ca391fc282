"""The measure itself, on boxes of geodesics and fractions.

A geodesic has velocity h at its point z, and runs from time -t to 1 - t. Turning it round exchanges
t and 1 - t, so t <= 1/2 is enough. The codomain gives the measure from the image's `Chord`, which
is enclosed in two ways:

- by the chain rules of divided differences, which are tight for short geodesics and simple kinks;
- from the mean slopes towards the two ends, which are tight as t → 0 where kinks are nested.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ...intervals import AffineForms, Chord, Program, SymbolicArray, greatest, grown
from ._boxes import Objective
from ._traced import TracedMap
from .geometry._norms import ball_of

Lengths = tuple[float, float]

HIGHEST_DIMENSION = 4  # of the domain; boxes have twice as many sides, and one more
_SCALE_OF_T = 4  # all its range changes the measure about as much as a quarter of another side's


class GeodesicPrograms:
    """The programs that all radii share. Their inputs are z, h, t, any directions and σ, and
    then the least and the most that the norm of h may be.

    If `centred`, z is the mean of the three points instead of the middle one. A smooth map's
    measure then hardly varies with t, and needs a tenth of the boxes. But a sharp feature lies
    askew across all their sides.
    """

    def __init__(self, traced: TracedMap, accuracy: float, centred: bool) -> None:
        self.traced, self._accuracy, self.centred = traced, accuracy, centred
        domain, graph = traced.domain, traced.graph
        self._z, self._h = z, h = [SymbolicArray.variables(graph, len(domain.lo)) for _ in "zh"]
        self._s = s = SymbolicArray.variables(graph, ())
        t, sigma, shortest, longest = SymbolicArray.variables(graph, 4)
        self._parameters = t.like([*z, *h, t, *traced.directions])
        self._point, inside = domain.geodesic(z, h, s - (1 - 2 * t) / 3 if centred else s)
        self._ends = np.stack([self._point.at((s, time)) for time in (-t, 1 - t)])
        too_short = shortest**2 - domain.norm.formula(h) ** 2
        constraints = [domain.norm.excess(h, longest), too_short[None], traced.direction_box()[2]]
        constraints += [inside.at((s, time)) for time in (-t, 1 - t)]
        if not domain.flat:
            constraints.append(domain.constraints(z))
        self._constraints = np.concatenate(constraints)

        inputs = self._parameters.listed + sigma.listed + shortest.listed + longest.listed
        image = traced.codomain.along_chords(traced.at(self._point))
        chords = [(Chord.of(image, s, t), len(inputs) - 3)]
        if not centred:
            chords.append((self._by_slopes(image, t, (1 + sigma) / 2), len(inputs) - 2))
        self.programs = []
        for chord, symbols in chords:
            bound, vector = traced.codomain.measure(chord, t)
            entries = vector[:0] if traced.codomain.norm.has_formula else vector
            outputs: Any = np.concatenate([bound[None], self._constraints, entries])
            self.programs.append(Program(graph, inputs, outputs.listed, symbols))

    def _by_slopes(self, value: Any, t: Any, share: Any) -> Chord:
        """Each slope is a quotient, and also a mean over the `share` of the way to its end."""
        s = self._s
        rate = value.derivative(s, 1.0)
        start, middle, stop = (value.at((s, time)) for time in (-t, 0.0, 1 - t))
        behind, ahead = (
            rate.at((s, time * share))
            .provided(value.at((s, time * share)))
            .averaged(0.0)
            .either((end - middle) / time)
            for end, time in ((start, -t), (stop, 1 - t))
        )
        # The map's slope cancels here before anything is divided by t.
        direct = (start - middle + t * (stop - start)) / (0.25 - (t - 0.5) ** 2)
        increment = (stop - start).either(ahead + t * (behind - ahead))
        second_difference = (ahead - behind).either(direct)
        return Chord(
            start, middle, stop, increment, second_difference, closed=lambda formulas: formulas
        )

    def outputs(self, program: Program, lo: Array, hi: Array, lengths: Lengths) -> AffineForms:
        """The bound, the constraints, and any entries of the vector, on each row's box."""
        rest = np.tile(np.array([[-1.0, *lengths], [1.0, *lengths]])[..., None], len(lo))
        return program(np.vstack([lo.T, rest[0]]), np.vstack([hi.T, rest[1]]))

    def ceiling(self, outputs: AffineForms) -> tuple[Array, Array]:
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
        sides, symbols = lo.shape[1], outputs.affine.shape[1] - 1
        box = np.vstack([lo.T, -ones])[:symbols], np.vstack([hi.T, ones])[:symbols]
        bound, lo, hi = greatest(*parts, *box, enough)
        return np.minimum(bound, self.ceiling(outputs)[0]), lo[:sides].T, hi[:sides].T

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
    """``safe_length(value)`` is a norm of h up to which the measure stays below `value`."""

    def __init__(
        self,
        formulas: GeodesicPrograms,
        radius: float,
        safe_length: Callable[[float], float] = lambda _: 0.0,
    ) -> None:
        self._safe_length = safe_length
        domain = formulas.traced.domain
        self.formulas, self.length = formulas, float(grown(radius * domain.stretch))
        steps = domain.longest_steps(self.length)
        lo, hi, _ = formulas.traced.direction_box()
        self.lo = np.concatenate([domain.lo, -steps, [0.0], lo])
        self.hi = np.concatenate([domain.hi, steps, [0.5], hi])
        self.scales = np.where(np.arange(len(self.lo)) == 2 * len(steps), _SCALE_OF_T, 1.0)
        if not formulas.centred:  # near a sharp feature the point matters at the radius's scale
            self.scales[: len(steps)] = np.fmin(self.length / (domain.hi - domain.lo), 0.5) * 2
        self.cost = sum(program.cost for program in formulas.programs)
        self.overhead = sum(program.overhead for program in formulas.programs)

    def bounds(self, lo: Array, hi: Array) -> Array:
        return self.narrowed(lo, hi, -np.inf)[0]

    def narrowed(self, lo: Array, hi: Array, enough: float) -> tuple[Array, Array, Array]:
        found, lo, hi = np.full(len(lo), np.inf), lo.copy(), hi.copy()
        shortest = self._safe_length(enough) if enough > 0 else 0.0
        for program in self.formulas.programs:
            if (rows := np.flatnonzero(found > enough)).size:
                box = lo[rows], hi[rows], (shortest, self.length)
                bound, lo[rows], hi[rows] = self.formulas.narrowed(program, *box, enough)
                found[rows] = np.fmin(found[rows], bound)
        return np.maximum(found, enough) if shortest else found, lo, hi

    def overestimate(self, lo: Array, hi: Array, goal: float) -> Array:
        """That of the lower bound of the two, unless the first misses `goal` even at a point."""
        starts, stops = (end.reshape(-1, end.shape[-1]) for end in (lo, hi))
        formulas = self.formulas
        outputs = (formulas.outputs(p, starts, stops, (0, self.length)) for p in formulas.programs)
        found = np.reshape([formulas.ceiling(part) for part in outputs], (-1, 2, *lo.shape[:-1]))
        bounds, overestimate = found.swapaxes(0, 1)
        hope = bounds[0, :, -1] <= np.maximum(goal, bounds[-1, :, -1])
        first = hope & (bounds[0, :, -2] < bounds[-1, :, -2])
        return np.where(first[:, None], overestimate[0], overestimate[-1])
