"""The search for the worst violation of one law in a region.

A quarter of the trials sample the region, and an evolution strategy spends the rest on the worst of
them. Until a violation shows, the worst sets meet the law with equality and point nowhere, so most
of each brood are new samples instead. A violation counts only above the stated noise and the
rounding that is measured there.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from .._arrays import Array, IntArray, frozen_copy, per_point
from .._deadline import OutOfTime, check_time
from .._pacing import Pace
from ..spaces import Region
from ._laws import Law
from ._report import Counterexample, Finding
from ._rounding import measured_rounding

_SAFETY = 4.0  # the search seeks out the worst of rounding too
_PARENTS = 6
_ROUNDS = 30
_SUSPECTS = 4
_NEW_SAMPLES = 0.85  # of a brood, while no violation shows
_BEYOND = 30.0  # times a typical step: so far out that clipping leaves a corner, if there is one


@dataclass
class _Trials:
    """Sets of arguments of a law. In each array, the first axis counts the sets."""

    coordinates: Array
    labels: IntArray
    fractions: Array
    points: Array
    violation: Array
    allowance: Array

    @property
    def margin(self) -> Array:
        return np.nan_to_num(self.violation - self.allowance, nan=-np.inf, posinf=np.inf)

    def best(self, count: int) -> "_Trials":
        order = np.argsort(-self.margin, kind="stable")[:count]
        return _Trials(*(getattr(self, field.name)[order] for field in fields(self)))

    def __add__(self, other: "_Trials") -> "_Trials":
        names = [field.name for field in fields(self)]
        return _Trials(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


class ViolationSearch:
    """A random sample at many scales, and then an evolution strategy from its worst members."""

    def __init__(
        self, law: Law, region: Region, rng: np.random.Generator, advance: Callable[[int], None]
    ) -> None:
        self._law, self._region, self._space, self._rng = law, region, region.space, rng
        self._advance, self._pace, self._count = advance, Pace(), 0
        self._stand_in: Array | None = None
        self._sample: _Trials | None = None
        self._parents: _Trials | None = None
        self.finding = Finding(law.name, 0, 0.0, None, complete=False, settled=False)

    def run(self, trials: int, seconds: float) -> None:
        """Search for about `seconds` at most. Whatever ends it, `finding` says what is known."""
        stop, complete = time.monotonic() + seconds, False
        with np.errstate(all="ignore"):
            try:
                complete = self._search(trials, stop)
            except OutOfTime:
                pass
            finally:
                self._take_stock()
            if self._sample is not None and self._parents is not None:
                # Refinement may have reached a peak of rounding, so the sample has a say too.
                suspects = self._parents.best(_SUSPECTS) + self._sample.best(_SUSPECTS)
                self.finding = replace(self._verdict(suspects, self._sample), complete=complete)
        if complete:
            self._advance(trials - self._count)

    def _search(self, trials: int, stop: float) -> bool:
        """Whether it ran to its end."""
        size = max(trials // 4, _PARENTS)
        for piece in self._in_pieces(*self._draw(size, local=1 / 3), stop):
            self._sample = piece if self._sample is None else self._sample + piece
            self._parents = self._sample.best(_PARENTS)
        if self._parents is None:
            if self._count < size:
                return False
            raise ValueError(f"No point drawn from {self._region!r} lies in the space.")
        brood = max(trials * 3 // (4 * _ROUNDS), _PARENTS)
        while self._count + brood <= trials and self._parents.margin[0] < np.inf:
            if time.monotonic() > stop:
                return False
            for piece in self._in_pieces(*self._brood(self._parents, brood), stop):
                self._parents = (self._parents + piece).best(_PARENTS)
        return self._count >= size

    def _take_stock(self) -> None:
        """What can be said without another call to the space."""
        if self._sample is not None and self._parents is not None:
            allowed, clear = float(np.median(self._sample.allowance)), self._parents.margin[0] <= 0
            self.finding = Finding(self._law.name, self._count, allowed, None, False, bool(clear))

    def _in_pieces(self, u: Array, labels: IntArray, t: Array, stop: float) -> Iterator[_Trials]:
        for rows in self._pace.pieces(len(u)):
            piece = self._evaluate(u[rows], labels[rows], t[rows])
            self._count += rows.stop - rows.start
            if piece is not None:
                yield piece
            self._advance(rows.stop - rows.start)
            if time.monotonic() > stop:
                return

    def _draw(self, count: int, local: float) -> tuple[Array, IntArray, Array]:
        """The share `local` of the sets are close together, since a fault may be local."""
        rng, arity = self._rng, len(self._law.points)
        u = self._region._draw(rng, count * arity).reshape(count, arity, -1)
        labels = self._region._draw_labels(rng, count * arity)
        labels = labels.reshape(count, arity, labels.shape[1])
        close = rng.random(count) < local
        u[close], labels[close] = self._drawn_together(u)[close], labels[close, :1]
        return u, labels, rng.uniform(-0.05, 1.05, (count, len(self._law.fractions)))

    def _drawn_together(self, u: Array) -> Array:
        """Each set of coordinates, shrunk towards its first point."""
        rng, (count, arity, _) = self._rng, u.shape
        # Half start at an extreme point of the region, which random points seldom come near.
        extreme = self._region._clip(u[:, 0] + _BEYOND * (u[:, 0] - u[::-1, -1]))
        first = np.where(rng.random((count, 1)) < 1 / 2, extreme, u[:, 0])[:, None]
        # Three quarters lie on a segment, where a law has no slack that could hide a small fault.
        between = rng.random((count, arity - 1, 1))
        between[:, -1:] = 1
        aligned = rng.random((count, 1, 1)) < 3 / 4
        steps = np.where(aligned, between * (u[:, -1:] - first), u[:, 1:] - first)
        # Long steps are the likelier to cross the edge of a fault, so half shrink by less than 6.
        shrink = 1e-3 ** (rng.random((count, 1, 1)) ** 2)
        return np.concatenate([first, first + shrink * steps], axis=1)

    def _brood(self, parents: _Trials, count: int) -> tuple[Array, IntArray, Array]:
        if parents.margin[0] > 0:
            return self._offspring(parents, count)
        new = int(_NEW_SAMPLES * count)
        parts = self._draw(new, local=1.0), self._offspring(parents, count - new)
        u, labels, t = (np.concatenate(pair) for pair in zip(*parts, strict=True))
        return u, labels, t

    def _offspring(self, parents: _Trials, count: int) -> tuple[Array, IntArray, Array]:
        rng, region = self._rng, self._region
        own, first, second = rng.integers(len(parents.labels), size=(3, count))
        own = np.minimum(own, rng.integers(len(parents.labels), size=count))
        u, t, labels = parents.coordinates, parents.fractions, parents.labels[own]

        # Random steps of every size, of one argument or all; and steps along the differences
        # between parents, which follow a ridge.
        size = 10 ** rng.uniform(-2.5, 0, (count, 1))
        moving = rng.random((count, u.shape[1], 1)) < 0.6
        kick = rng.normal(size=(count, *u.shape[1:])) * region._extent / np.sqrt(u.shape[2])
        drift = rng.uniform(0, 2, (count, 1)) * (rng.random((count, 1)) < 0.4)
        u = u[own] + size[..., None] * moving * kick + drift[..., None] * (u[first] - u[second])
        t = t[own] + size * rng.normal(size=t[own].shape) / 3 + drift * (t[first] - t[second])
        if labels.size:
            swapped = rng.random(labels.shape) < 0.3 / labels[0].size
            labels[swapped] = rng.integers(region._label_choices, size=int(swapped.sum()))
        return u, labels, t

    def _evaluate(self, u: Array, labels: IntArray, t: Array) -> _Trials | None:
        count, arity = u.shape[:2]
        flat, t = self._region._clip(u.reshape(count * arity, -1)), np.clip(t, 0, 1)
        points = self._region._point(flat, labels.reshape(count * arity, labels.shape[2]))
        # A hull is made of geodesics, which may be the very thing that is broken.
        inside = self._space._contains(points)
        if self._stand_in is None:
            if not inside.any():
                return None
            self._stand_in = points[inside.argmax()]
        points = np.where(per_point(inside, points.ndim - 1), points, self._stand_in)
        points = points.reshape(count, arity, *points.shape[1:])
        excess, probe = self._law.evaluate(self._space, points.swapaxes(0, 1), t.T)
        allowance = np.where(probe.broken, 0, _SAFETY * probe.rounding())
        violation = self._law.violation(excess)
        return _Trials(flat.reshape(u.shape), labels, t, points, violation, allowance)

    def _verdict(self, suspects: _Trials, sample: _Trials) -> Finding:
        law, allowed = self._law, float(np.median(sample.allowance))
        for i in np.flatnonzero(suspects.margin > 0):
            points, t, violation = suspects.points[i], suspects.fractions[i], suspects.violation[i]
            noise = float(suspects.allowance[i])
            if violation < np.inf:
                check_time()
                others = sample.points[:16, 0]
                noise += _SAFETY * measured_rounding(law, self._space, points, t, violation, others)
            if violation > noise:
                arguments = dict(zip(law.points, (frozen_copy(p)[()] for p in points), strict=True))
                witness = Counterexample(
                    law.name,
                    law.statement if violation < np.inf else _BROKEN.format(law.statement),
                    arguments | dict(zip(law.fractions, t.tolist(), strict=True)),
                    float(violation),
                    noise,
                    _measure=partial(law.replay, self._space),
                )
                return Finding(law.name, self._count, noise, witness)
            allowed = max(allowed, noise)
        return Finding(law.name, self._count, allowed, None)


_BROKEN = "A geodesic leaves the space or a distance is not finite, so {}"
