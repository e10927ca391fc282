"""A Jacobian's pattern, with its columns in groups that one call of V can tell apart."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, IntArray, real_array
from .._deadline import check_time

_GROUPS_AT_ONCE = 32  # directions in one automatic product, which bounds its memory


class Sparsity:
    """`rows` and `columns` locate the entries. No two columns of a group share a row."""

    def __init__(self, pattern: Any, size: int) -> None:
        self._pattern = _checked(pattern, size)
        self.rows = np.repeat(np.arange(size), np.diff(self._pattern.indptr))
        self.columns = self._pattern.indices
        self.indices = self.rows, self.columns

    @cached_property
    def group(self) -> IntArray:
        """That of each column. It is found at first use, and so within the run's time limit."""
        size, offsets = self._pattern.shape[0], self.columns - self.rows
        width = int(offsets.max(initial=0) - offsets.min(initial=0)) + 1
        if width <= np.diff(self._pattern.indptr).max():  # a full band, which cannot be bettered
            return np.arange(size) % width
        # Each column joins the first group that is free in all its rows. A set of groups is an int.
        by_column = self._pattern.tocsc()
        taken, groups = [0] * size, []
        indices = memoryview(by_column.indices)  # a list of them all would take long to make
        for start, end in pairwise(memoryview(by_column.indptr)):
            check_time()
            rows, busy = indices[start:end].tolist(), 0
            for row in rows:
                busy |= taken[row]
            first_free = ~busy & (busy + 1)
            for row in rows:
                taken[row] |= first_free
            groups.append(first_free.bit_length() - 1)
        return np.array(groups)

    @property
    def count(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def entries_of(self) -> list[IntArray]:
        """The entries in each group's columns."""
        groups = self.group[self.columns].astype(np.min_scalar_type(self.count))  # for a radix sort
        ends = np.cumsum(np.bincount(groups, minlength=self.count))
        return np.split(np.argsort(groups, kind="stable"), ends[:-1])

    def matrix(self, entries: Array) -> Any:
        return with_entries(self._pattern, entries)

    def from_products(self, times: Callable[[Array], Array]) -> Any:
        """The matrix, from a function that multiplies it by each row of its argument."""
        entries, batch = np.empty(len(self.rows)), min(self.count, _GROUPS_AT_ONCE)
        for first in range(0, self.count, batch):
            products = times(1.0 * (self.group == first + np.arange(batch)[:, None]))
            for product, own in zip(products, self.entries_of[first:], strict=False):
                entries[own] = product[self.rows[own]]
        return self.matrix(entries)


def with_entries(matrix: Any, entries: Array) -> Any:
    """A ``csr_array`` like `matrix`. SciPy's constructor would cost as much as a banded solve."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix))
    twin.data, twin.indices, twin.indptr = entries, matrix.indices.copy(), matrix.indptr.copy()
    return twin


def _checked(pattern: Any, size: int) -> Any:
    if not sparse.issparse(pattern):
        pattern = np.atleast_2d(real_array(pattern, "jac_sparsity"))
    if pattern.shape != (size, size):
        raise ValueError(
            f"jac_sparsity has shape {pattern.shape}, but x has {size} entries, so it must have "
            f"shape {(size, size)}, with a nonzero wherever the Jacobian may have one."
        )
    pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
    pattern.sum_duplicates()
    pattern.eliminate_zeros()
    if not pattern.nnz:
        raise ValueError(
            "jac_sparsity holds only zeros. Put a nonzero wherever the Jacobian may have one."
        )
    return pattern
