"""The kernel of a user's own term, whose proximal map is differentiated numerically."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._arrays import Array, real_array
from ._kernel import Groups, Kernel, Pair, Slope, Smoothed

if TYPE_CHECKING:
    from ._term import Shape, Term

_LARGEST_STORED = 600  # beyond this size a derivative is applied, never stored


class UserKernel(Kernel):
    smoothable = False

    def __init__(self, terms: Sequence[tuple[Term, Shape]], indicator: bool = False) -> None:
        self._terms, self._indicator = list(terms), indicator
        sizes = [math.prod(shape) for _, shape in terms]
        ends = np.cumsum(sizes)
        self._spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self._groups = Groups(np.repeat(np.arange(len(sizes)), sizes), len(sizes))
        self.size = sum(sizes)

    @classmethod
    def join(cls, kernels: Sequence[Self]) -> Kernel:
        return cls([term for kernel in kernels for term in kernel._terms])

    @property
    def domain(self) -> Kernel:
        return UserKernel(self._terms, indicator=True)

    def tie(self, step: Array) -> Array:
        return self._groups.tie(step)

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        x = np.concatenate([self._prox(k, step[s.start], z[s]) for k, s in enumerate(self._spans)])
        return Pair(x, (z - x) / step)

    def subgradient(self, x: Array, wanted: Array) -> Array | None:
        return None

    def support(self, direction: Array) -> float:
        parts = zip(self._terms, self._spans, strict=True)
        return sum(float(term.support(direction[s].reshape(shape))) for (term, shape), s in parts)

    def snap(self, x: Array) -> Array:
        return self.project(x)

    def smooth(self, z: Array, step: Array, mu: float) -> Smoothed:
        x, subgradient, _ = self.prox(z, step)

        def slope() -> Slope:
            from scipy import sparse

            diagonal, blocks, actions = np.zeros(self.size), [], []
            for k, span in enumerate(self._spans):
                size = span.stop - span.start
                action = _differences(partial(self._prox, k, step[span.start]), z[span], x[span])
                block = sparse.coo_array((size, size))
                if (entries := _diagonal_of(action, size)) is not None:
                    diagonal[span] = entries
                elif size <= _LARGEST_STORED:
                    block = sparse.coo_array(action(np.eye(size)))
                else:
                    actions.append((np.arange(span.start, span.stop), action))
                blocks.append(block)
            if not any(block.nnz for block in blocks):
                return Slope(diagonal, actions=actions)
            left = sparse.csr_array(sparse.block_diag(blocks))
            return Slope(diagonal, left, sparse.eye_array(self.size, format="csr"), actions)

        return subgradient, slope

    def _prox(self, k: int, step: float, z: Array) -> Array:
        term, shape = self._terms[k]
        point = z.reshape(shape).copy()
        answer: Any = term.project(point) if self._indicator else term.prox(point, float(step))
        name = f"{type(term).__name__}.{'project' if self._indicator else 'prox'}"
        x = real_array(answer, f"The result of {name}")
        if x.shape != shape:
            raise ValueError(f"{name} must return the shape {shape} of x, but returned {x.shape}.")
        if not np.isfinite(x).all() and np.abs(z).max() < 1e100:
            raise ValueError(f"{name} returned NaN or infinity for the finite input {z}.")
        return x.flatten()


def _differences(prox: Callable[[Array], Array], z: Array, x: Array) -> Callable[[Array], Array]:
    reach = 1e-7 * (max(np.abs(z).max(), np.abs(x).max()) or 1.0)

    def action(columns: Array) -> Array:
        lengths = reach / np.maximum(np.abs(columns).max(axis=0), 1e-200)
        moves = zip(lengths, columns.T, strict=True)
        return np.column_stack([(prox(z + h * column) - x) / h for h, column in moves])

    return action


def _diagonal_of(action: Callable[[Array], Array], size: int) -> Array | None:
    """The entries of the derivative if two probes show it to be diagonal."""
    probes = np.random.default_rng(0).uniform(0.5, 1, (size, 2))
    first, second = (action(probes) / probes).T
    if np.abs(first - second).max() > 1e-6:
        return None
    whole = np.round(first)
    return np.where(np.abs(first - whole) < 1e-7, whole, np.clip(first, 0, 1))
