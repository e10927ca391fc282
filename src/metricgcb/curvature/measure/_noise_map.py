"""The noise that has been measured so far, as a guess for any other point."""

import math

import numpy as np

from ..._arrays import Array

_MOST_PLACES = 96  # the latest ones, which lie where the search is
_EVEN = 4.0  # noise that varies by less than this is one number


class NoiseMap:
    """A point gets the noise of the nearest place measured, by plain differences of coordinates.

    That only steers a search. No value is reported on the strength of it.
    """

    def __init__(self, point_shape: tuple[int, ...]) -> None:
        self._ndim, self._size = len(point_shape), math.prod(point_shape)
        self._places: list[Array] = []
        self._noise = np.empty(0)
        self.needed = False  # until the model of rounding has fallen short somewhere

    def add(self, points: Array, noise: Array) -> None:
        self._places = [*self._places, *self._rows(points)][-_MOST_PLACES:]
        self._noise = np.append(self._noise, noise)[-_MOST_PLACES:]
        self._origin = self._places[-1]
        offsets = np.array(self._places) - self._origin
        self._scale = float(np.abs(offsets).max()) or 1.0
        offsets /= self._scale
        self._offsets, self._half_squares = offsets.T, (offsets**2).sum(axis=1) / 2

    def __call__(self, points: Array) -> Array:
        batch = points.shape[: points.ndim - self._ndim]
        if self._noise.max() <= _EVEN * self._noise.min():
            return np.full(batch, self._noise.max())
        with np.errstate(over="ignore", invalid="ignore"):
            closeness = (self._rows(points) - self._origin) / self._scale @ self._offsets
            closeness -= self._half_squares
        # Of places measured twice, the later counts.
        return self._noise[::-1][closeness[:, ::-1].argmax(axis=1)].reshape(batch)

    def _rows(self, points: Array) -> Array:
        rows = points.reshape(-1, self._size)
        return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
