"""Geodesics between two mixtures of a few data points, in coordinates without a boundary.

On a hull the summit usually lies on a face, where a climb in weights meets a kink for each weight
that vanishes. In their square roots the landscape is smooth there. A row holds the roots for the
end nearer to t, those for the mixture that the geodesic heads for, the logit of t, and the
measure's direction.
"""

from dataclasses import dataclass

import numpy as np

from ...._arrays import Array, IntArray
from .._candidates import CandidateLayout, Candidates

_SEED = 2e-3  # a weight of exactly 0 would never move


@dataclass
class Mixtures:
    near: Array  # weights
    far: Array
    rest: Array  # the logit of t, and the direction
    labels: IntArray
    level: IntArray

    def __getitem__(self, rows: IntArray) -> "Mixtures":
        return Mixtures(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def of(layout: CandidateLayout, candidates: Candidates) -> "Mixtures":
        """About the same geodesics. One that is cut to its radius still heads the same way."""
        numbers = layout.tighten(candidates).numbers
        t, logit = layout.fractions(numbers)[:, None], numbers[:, [layout.logit]]
        step = numbers[:, layout.step] * np.where(logit > 0, -1, 1)
        near = np.maximum(numbers[:, layout.anchor] - np.minimum(t, 1 - t) * step, 0)
        room = np.divide(near + _SEED / 10, -step, out=np.full_like(step, 1e9), where=step < -1e-9)
        far = np.maximum(near + np.maximum(room.min(axis=1, keepdims=True), 1) * step, 0)
        rest = np.hstack([-np.abs(logit), numbers[:, layout.direction]])
        return Mixtures(near, far, rest, candidates.labels.copy(), candidates.level.copy())

    def candidates(self, layout: CandidateLayout) -> Candidates:
        numbers = np.empty((len(self.level), layout.size))
        numbers[:, layout.logit], numbers[:, layout.direction] = self.rest[:, 0], self.rest[:, 1:]
        near, far = (w / w.sum(axis=1, keepdims=True) for w in (self.near, self.far))
        numbers[:, layout.anchor] = near + layout.fractions(numbers)[:, None] * (far - near)
        numbers[:, layout.step], numbers[:, layout.shift] = far - near, -1
        return Candidates(numbers, self.labels, self.level)

    def roots(self) -> Candidates:
        apart = np.abs(self.near - self.far).sum(axis=1, keepdims=True) / 2
        roots = np.sqrt(np.hstack([self.near, self.far]) + _SEED * apart)
        return Candidates(np.hstack([roots, self.rest]), self.labels, self.level)

    @staticmethod
    def from_roots(rows: Candidates) -> "Mixtures":
        count = 2 * rows.labels.shape[1]
        squares = np.hsplit(rows.numbers[:, :count] ** 2 + 1e-300, 2)
        near, far = (part / part.sum(axis=1, keepdims=True) for part in squares)
        return Mixtures(near, far, rows.numbers[:, count:], rows.labels, rows.level)
