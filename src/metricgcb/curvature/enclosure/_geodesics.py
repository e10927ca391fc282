"""The measure itself, on boxes of geodesics and fractions.

A geodesic has velocity h at its point z, and runs from time -t to 1 - t. Turning it round exchanges
t and 1 - t, so t <= 1/2 is enough. The codomain gives the measure from the divided differences of
the image, which are its `Chord`.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ...intervals import AffineForms, Chord, Program, SymbolicArray, grown
from ._boxes import Constrained
from ._traced import TracedMap
from .geometry._norms import ball_of

HIGHEST_DIMENSION = 4  # of the domain; boxes have twice as many sides, and one more
_SCALE_OF_T = 4  # all its range changes the measure about as much as a quarter of another side's


class GeodesicProgram:
    """What all radii share. Its inputs are z, h, t, any directions, and the most that |h| may be.
    Its outputs are the measure, the `constraints`, and a vector if its norm has no formula.

    If `centred`, z is the mean of the three points instead of the middle one. A smooth map's
    measure then hardly varies with t, and needs a tenth of the boxes. But a sharp feature lies
    askew across all their sides. The other boxes are for such features, so they also enclose the
    mean slopes towards the two ends.
    """

    def __init__(self, traced: TracedMap, accuracy: float, centred: bool) -> None:
        self.traced, self.accuracy, self.centred = traced, accuracy, centred
        domain, graph = traced.domain, traced.graph
        z, h = (SymbolicArray.variables(graph, len(domain.lo)) for _ in "zh")
        s, t, length = SymbolicArray.variables(graph, 3)
        self._parameters = t.like([*z, *h, t, *traced.directions])
        point, inside = domain.geodesic(z, h, s - (1 - 2 * t) / 3 if centred else s)
        self._ends = np.stack([point.at((s, time)) for time in (-t, 1 - t)])
        constraints = [domain.norm.excess(h, length), traced.direction_box()[2]]
        constraints += [inside.at((s, time)) for time in (-t, 1 - t)]
        if not domain.flat:
            constraints.append(domain.constraints(z))
        self.constraints = slice(1, 1 + sum(part.size for part in constraints))

        image = traced.codomain.along_chords(traced.at(point))
        bound, vector = traced.codomain.measure(Chord.of(image, s, t, by_slopes=not centred), t)
        entries = vector[:0] if traced.codomain.norm.has_formula else vector
        outputs: Any = np.concatenate([bound[None], *constraints, entries])
        inputs = self._parameters.listed + length.listed
        self.program = Program(graph, inputs, outputs.listed, self._parameters.size)

    def geodesics(self, parameters: Array) -> tuple[Array, Array, Array]:
        """About the x, y and t that each row stands for, in the user's coordinates."""
        lo, hi = self._users_ends.ends(self._parameters, parameters, parameters)
        x, y = np.swapaxes(lo / 2 + hi / 2, 0, 1)
        return x, y, parameters[:, 2 * len(self.traced.domain.lo)]

    @cached_property
    def _users_ends(self) -> Any:
        domain = self.traced.domain
        user = domain.in_ambient(domain.user)
        return np.stack([user.at((domain.ambient, end)) for end in self._ends])


class WithinRadius(Constrained):
    """The measure of the geodesics that are no longer than `radius`."""

    def __init__(self, formulas: GeodesicProgram, radius: float) -> None:
        domain = formulas.traced.domain
        self.formulas, self.length = formulas, float(grown(radius * domain.stretch))
        steps = domain.longest_steps(self.length)
        lo, hi, _ = formulas.traced.direction_box()
        self.lo = np.concatenate([domain.lo, -steps, [0.0], lo])
        self.hi = np.concatenate([domain.hi, steps, [0.5], hi])
        self.scales = np.where(np.arange(len(self.lo)) == 2 * len(steps), _SCALE_OF_T, 1.0)
        if not formulas.centred:  # near a sharp feature the point matters at the radius's scale
            self.scales[: len(steps)] = np.fmin(self.length / (domain.hi - domain.lo), 0.5) * 2
        self.cost, self.overhead = formulas.program.cost, formulas.program.overhead
        self._constraints = formulas.constraints

    def _outputs(self, lo: Array, hi: Array) -> AffineForms:
        ends = (np.vstack([end.T, np.full(len(end), self.length)]) for end in (lo, hi))
        return self.formulas.program(*ends)

    def _ceiling(self, outputs: AffineForms) -> tuple[Array, Array]:
        norm = self.formulas.traced.codomain.norm
        if norm.has_formula:
            return super()._ceiling(outputs)
        entries = outputs.rows(slice(self._constraints.stop, None))
        vectors = ball_of(entries.lo.T, entries.hi.T)
        return norm.above(vectors, self.formulas.accuracy), vectors[1].max(axis=1)
