"""Memory for nodes that mirrors NumPy's, so that views and overlaps are the same in both."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def _extent(array: np.ndarray) -> tuple[int, int]:
    """The addresses of the first and the last entry in memory."""
    reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    start = _address(array)
    return start + sum(min(r, 0) for r in reaches), start + sum(max(r, 0) for r in reaches)


class Block:
    """One node for each entry in the memory of an array that NumPy has just made."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array  # so that its addresses are not used again
        self._first, self._last = _extent(array)
        self._nodes = np.empty(max(self._last - self._first, 0) // array.itemsize + 1, np.intp)

    def holds(self, view: np.ndarray) -> bool:
        first, last = _extent(view)
        return view.dtype == self._array.dtype and self._first <= first and last <= self._last

    def nodes(self, view: np.ndarray) -> np.ndarray:
        """The view of the nodes that is laid out as `view` is."""
        if not view.size:
            return np.empty(view.shape, np.intp)
        assert self.holds(view)
        start = self._nodes[(_address(view) - self._first) // view.itemsize :]
        strides = [stride // view.itemsize * start.itemsize for stride in view.strides]
        return as_strided(start, view.shape, strides)
