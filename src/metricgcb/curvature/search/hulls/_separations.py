"""The distances between a hull's data points, each computed when it is first needed."""

import numpy as np

from ...._arrays import Array, IntArray
from ...._deadline import check_time
from .._objective import Objective

_MOST_KEPT = 200_000  # distances; the hull of a large data set has far more


class Separations:
    def __init__(self, objective: Objective) -> None:
        self._region, self._chunk = objective.layout.region, objective.chunk
        self._known: dict[int, float] = {}

    def __call__(self, first: IntArray, second: IntArray) -> Array:
        """In diameters."""
        data = self._region._data
        assert data is not None
        if len(self._known) > _MOST_KEPT:
            self._known.clear()
        codes = (np.minimum(first, second) * len(data) + np.maximum(first, second)).tolist()
        new = sorted(set(codes) - self._known.keys())
        for start in range(0, len(new), self._chunk):
            check_time()
            part = new[start : start + self._chunk]
            distances = self._region.space._dist(*data[np.array(np.divmod(part, len(data)))])
            self._known.update(zip(part, (distances / self._region.diameter).tolist(), strict=True))
        return np.array([self._known[code] for code in codes])

    def gram(self, labels: IntArray) -> Array:
        """The inner products of these points in a flat space that nearly keeps their distances."""
        labels, slots = np.unique(labels, return_inverse=True)
        first, second = np.triu_indices(len(labels), 1)
        squares = np.zeros((len(labels), len(labels)))
        squares[first, second] = squares[second, first] = self(labels[first], labels[second]) ** 2
        centring = np.eye(len(labels)) - 1 / len(labels)
        values, vectors = np.linalg.eigh(centring @ squares @ centring / -2)
        return (vectors * np.abs(values) @ vectors.T)[np.ix_(slots, slots)]
