"""How sharply the log value bends in the weights and in t: a first guess, and what BFGS learns."""

import numpy as np

from ...._arrays import Array, IntArray

_OWN_BEND = 0.02  # of each weight, even where other weights could make the same point
_LEAST_BEND = 0.2  # Powell's damping: the share of the expected bend that a step is taken to meet
_SHORTER = 0.8  # a chord that has shrunk by this factor needs a new guess


class Bend:
    """`matrix` stands for minus the Hessian. Lengths are in diameters.

    The guess is that the value changes as the start crosses the hull, and as the chord turns.
    """

    def __init__(self, gram: Array, ends: IntArray, chord: float) -> None:
        sign, start = 2 * ends - 1, 1 - ends
        self._turning = np.pad(gram * np.outer(sign, sign), (0, 1))
        self._moving = np.pad(gram * np.outer(start, start) + _OWN_BEND * np.eye(len(ends)), (0, 1))
        self._moving[-1, -1] = 1
        self._guess(chord)

    def _guess(self, chord: float) -> None:
        self.matrix, self._chord = self._moving + self._turning / chord**2, chord

    def inherit(self, earlier: "Bend", kept: IntArray) -> None:
        """The first weights are those `kept` from `earlier`; the rest act as mixtures of them."""
        self._guess(earlier._chord)
        old, before = np.append(np.arange(len(kept)), -1), np.append(kept, -1)
        guess = self.matrix[np.ix_(old, old)]
        likeness = np.linalg.solve(guess, self.matrix[old])
        self.matrix += likeness.T @ (earlier.matrix[np.ix_(before, before)] - guess) @ likeness

    def learn(self, step: Array, fall: Array, chord: float) -> None:
        """The gradient has fallen by `fall` over a `step`, which left a `chord` so long."""
        expected = self.matrix @ step
        promised, seen = step @ expected, step @ fall
        if promised > 1e-14:
            if seen < _LEAST_BEND * promised:
                trust = (1 - _LEAST_BEND) * promised / (promised - seen)
                fall = expected + trust * (fall - expected)
            both = np.array([fall, expected])
            self.matrix += both.T / [step @ fall, -promised] @ both
        if chord < _SHORTER * self._chord:
            self.matrix += self._turning * (1 / chord**2 - 1 / self._chord**2)
            self._chord = chord
