"""The directions that f has been seen to depend on.

A network of many inputs reads few combinations of them. A random vector has almost no part in
those, and what it has elsewhere only uses up the room in the region.
"""

import numpy as np

from ...._arrays import Array

RANK = 96  # the most directions that are kept
_FAINT = 1e-4  # a direction with this share of all squared gradients counts as half seen
_UNSEEN = 0.01  # the weight that every direction keeps


class Span:
    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._sketch = np.zeros((min(RANK, 2 * size), size))  # random sums of the gradients
        self._dual = self._sketch.copy()

    def learn(self, gradients: Array) -> None:
        """`gradients` has the coordinates on its last axis."""
        rows = gradients.reshape(-1, self._sketch.shape[1])
        rows = rows / (_lengths(rows) + 1e-300)
        self._sketch += self._rng.standard_normal((len(self._sketch), len(rows))) @ rows
        products = self._sketch @ self._sketch.T
        products += (_FAINT * products.trace() + 1e-300) * np.eye(len(products))
        self._dual = np.linalg.inv(products) @ self._sketch

    def aligned(self, vectors: Array) -> Array:
        """Each row turned nearly into the span, at the same length."""
        turned = vectors @ self._sketch.T @ self._dual + _UNSEEN * vectors
        return turned * (_lengths(vectors) / (_lengths(turned) + 1e-300))

    def noise(self, count: int) -> Array:
        """Random rows of length about 1."""
        size = self._sketch.shape[1]
        return self.aligned((self._rng.random((count, size)) - 0.5) * (12 / size) ** 0.5)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
