"""A metric for each row of an annealing, which damps steps across the kinks that it sits on.

Where many kinks meet, the gradient flips across them at every step, and the slope along them is
lost. This is Shor's dilation of space along each change in the gradient, with a short memory, so
that a kink can also be left.
"""

import numpy as np

from ...._arrays import Array

_MEMORY = 24  # steps; longer did no better, and far longer freezes a row
_DAMPING = 0.65  # the share of the metric along a change that it takes away
_SLIGHT = 1e-4  # a change whose square is below this is not a kink


class Dilation:
    """Each metric is I - sum(u u'), so that its size is linear in the dimension."""

    def __init__(self, rows: int, size: int) -> None:
        self._terms = np.zeros((rows, _MEMORY, size))
        self._last, self._steps = np.zeros((rows, size)), 0

    def __call__(self, gradient: Array, noise: Array) -> tuple[Array, Array]:
        """Learn from `gradient`. Return the steepest step of unit length, and the noise, damped."""
        change, self._last = gradient - self._last, gradient
        vectors = np.stack([change, gradient, noise], axis=1)
        vectors -= vectors @ self._terms.swapaxes(1, 2) @ self._terms
        term, heading, noise = vectors.swapaxes(0, 1)
        term *= np.sqrt(_DAMPING / (_inner(term, change).clip(0) + _SLIGHT))
        heading -= _inner(term, gradient) * term
        self._terms[:, self._steps % _MEMORY] = term
        self._steps += 1
        return heading / np.sqrt(_inner(heading, gradient).clip(0) + _SLIGHT**2), noise


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]
