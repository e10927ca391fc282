"""Projection on a polyhedron, exact to rounding so that its multipliers give a true subgradient."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..kernel._kernel import Pair
from ..programme._programme import Answer, LinearSet, Programme
from ..programme._task import largest

_NEAR = 1e-3  # of its own size: a point this little outside has few constraints to find
_FAR = 1e6  # times the set's own size: a way this long would cost the projection its digits


class Projector:
    """`inside` is a point of the polyhedron, if one is known."""

    def __init__(self, where: LinearSet, inside: Array | None = None) -> None:
        self._where, self._inside = where, inside

    def __call__(self, z: Array, step: Array | None = None, guess: Array | None = None) -> Pair:
        """The projection in the norm with weights ``1 / step``. `guess` is of the multipliers."""
        best = None
        for answer in self.answers(z, step, guess) if np.isfinite(z).all() else ():
            if answer is not None and (best is None or answer.exact or answer.error < best.error):
                best = answer
            if answer is not None and answer.exact:
                break
        if best is None:  # a point outside must not pass for an answer
            return Pair(z * np.nan, np.zeros(len(z)), np.zeros(len(self._where.rows.bound)))
        return best.pair

    def answers(
        self, z: Array, step: Array | None = None, guess: Array | None = None
    ) -> Iterator[Answer | None]:
        where, weights = self._where, np.ones(len(z)) if step is None else 1 / step
        x, none = np.clip(z, where.lower, where.upper), np.zeros(len(where.rows.bound))
        if where.holds(x):
            yield Answer(Pair(x, (z - x) * weights, none), 0.0, exact=True)
            return
        constraints, origin = where.constraints(), x
        scaled = x / constraints.units
        near = largest(constraints.violation(constraints.excess(scaled)[0])) < _NEAR * largest(
            scaled
        )
        start = (x, none if guess is None else guess) if near or guess is not None else None
        if not near and self._inside is not None:
            size = largest(self._inside) + np.median(abs(where.rows.bound))
            origin = self._inside if largest(x) > _FAR * size else x
        programme = where.take_spare()
        if programme is None or not np.array_equal(programme.matrix, weights):
            programme = Programme(where, weights, programme)
        try:
            yield from programme.answers(origin, (origin - z) * weights, start)
        finally:
            where.spare[:] = [programme]
