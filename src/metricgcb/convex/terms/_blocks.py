"""A different term on each block of coordinates."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..._arrays import Array, IntArray, whole_number
from .._term import BuiltInTerm, Shape, Term
from ..kernel._kernel import Barriers, Kernel, Linearised, Pair, Rows
from ..kernel._prox_jacobian import ProxJacobian, placed
from ._box import BoxKernel

Part = tuple[IntArray, Kernel]


class Blocks(BuiltInTerm, stored_as="convex.Blocks"):
    """The sum of terms that act on consecutive blocks of the flattened x.

    Built-in terms of one kind are evaluated together, so thousands of blocks cost little.

    Parameters
    ----------
    blocks : sequence of (size, term)
        The size is a number of entries, or the shape in which the term sees them. A term of
        None leaves its block free.

    Examples
    --------
    >>> from metricgcb import convex
    >>> psi = convex.Blocks([(2, convex.Simplex()), (1, None), (1, convex.Box(0))])
    >>> psi.project([3, 3, -3, -3])
    array([ 0.5,  0.5, -3. ,  0. ])
    """

    def __init__(self, blocks: Iterable[tuple[int | Shape, Term | None]]) -> None:
        self.blocks = [_checked(block, k) for k, block in enumerate(blocks)]
        if not self.blocks:
            raise ValueError("blocks must hold at least one (size, term) pair.")
        self._joined = self._join()

    def __repr__(self) -> str:
        shown = [f"({s[0] if len(s) == 1 else s}, {term!r})" for s, term in self.blocks[:4]]
        rest = [f"<{len(self.blocks) - 4} more>"] if len(self.blocks) > 4 else []
        return f"Blocks([{', '.join(shown + rest)}])"

    def _kernel(self, shape: Shape) -> Kernel:
        if math.prod(shape) != self._joined.size:
            raise ValueError(
                f"The sizes of the blocks add up to {self._joined.size}, but x has shape {shape}."
            )
        return self._joined

    def _multipliers(self, x: Array, normal: Array, of_rows: Iterator[float]) -> tuple[Any, ...]:
        ends = np.cumsum([math.prod(shape) for shape, _ in self.blocks])[:-1]
        pieces = zip(
            self.blocks, np.split(x.ravel(), ends), np.split(normal.ravel(), ends), strict=True
        )
        return tuple(
            None
            if term is None
            else term._multipliers(at.reshape(shape), of.reshape(shape), of_rows)
            for (shape, term), at, of in pieces
        )

    def _join(self) -> Kernel:
        kernels = []
        for k, (shape, term) in enumerate(self.blocks):
            try:
                kernels.append(kernel_of(term, shape))
            except ValueError as error:
                raise ValueError(f"In blocks[{k}]: {error}") from None
        return BlockKernel.join(kernels)


def kernel_of(term: Term | None, shape: Shape) -> Kernel:
    """The kernel of `term` for an x of the given shape."""
    if not isinstance(term, Term | None):
        raise TypeError(
            f"psi must be a term such as convex.Box(lower, upper), or an instance of your own "
            f"subclass of convex.Term, but got {term!r}."
        )
    return BoxKernel.everywhere(math.prod(shape)) if term is None else term._kernel(shape)


def multipliers_of(term: Term | None, shape: Shape, pair: Pair) -> Any:
    """The dual prices that make up the subgradient of `pair`, in the user's rows and blocks."""
    x, normal, of_rows = pair
    if term is None or not np.isfinite(normal).all():
        return None
    # All polyhedra are joined into one part, in the order of their blocks.
    for _, part in parts_of(term._kernel(shape)):
        if part.cheap_prox and part.rows is not None:
            of_rows = of_rows[len(part.rows.bound) :]
        elif not part.cheap_prox:
            break
    return term._multipliers(x.reshape(shape), normal.reshape(shape), chain(of_rows, repeat(0.0)))


def parts_of(kernel: Kernel) -> Sequence[Part]:
    return kernel.parts if isinstance(kernel, BlockKernel) else [(np.arange(kernel.size), kernel)]


def _checked(block: object, k: int) -> tuple[Shape, Term | None]:
    if not (
        isinstance(block, tuple | list) and len(block) == 2 and isinstance(block[1], Term | None)
    ):
        raise TypeError(
            f"blocks[{k}] must be a pair (size, term) whose term is a convex.Term or None, "
            f"but got {block!r}."
        )
    sizes = block[0] if isinstance(block[0], tuple | list) else (block[0],)
    return tuple(whole_number(size, f"The size in blocks[{k}]") for size in sizes), block[1]


class BlockKernel(Kernel):
    """One kernel for each family, with the coordinates it acts on."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.size = sum(kernel.size for _, kernel in parts)
        self.has_barriers = all(kernel.has_barriers for _, kernel in parts)
        self.cheap_prox = all(kernel.cheap_prox for _, kernel in parts)

    @classmethod
    def join(cls, kernels: Sequence[Self | Kernel]) -> Kernel:
        families: dict[Hashable, list[Part]] = defaultdict(list)
        start = 0
        for kernel in kernels:
            for index, part in parts_of(kernel):
                families[part.family].append((start + index, part))
            start += kernel.size
        parts = []
        for members in families.values():
            indices, alike = zip(*members, strict=True)
            parts.append((np.concatenate(indices), alike[0].join(alike)))
        return parts[0][1] if len(parts) == 1 else cls(parts)

    @cached_property
    def rows(self) -> Rows | None:
        found = [(index, kernel.rows) for index, kernel in self.parts if kernel.rows is not None]
        if not found:
            return None
        return Rows(
            sparse.vstack(
                [placed(rows.matrix.T, index, self.size).T for index, rows in found], "csr"
            ),
            np.concatenate([rows.bound for _, rows in found]),
            np.concatenate([rows.equal for _, rows in found]),
        )

    @cached_property
    def domain(self) -> Kernel:
        return BlockKernel([(index, kernel.domain) for index, kernel in self.parts])

    @property
    def corners(self) -> tuple[Array, Array] | None:
        boxes = [box for _, kernel in self.parts if (box := kernel.corners) is not None]
        if len(boxes) < len(self.parts):
            return None
        return self._gather(box[0] for box in boxes), self._gather(box[1] for box in boxes)

    @property
    def bounded(self) -> bool:
        cheapest_first = sorted(
            (kernel for _, kernel in self.parts), key=lambda k: not k.cheap_prox
        )
        return all(kernel.bounded for kernel in cheapest_first)

    def project(self, z: Array) -> Array:
        return self._gather(kernel.project(z[index]) for index, kernel in self.parts)

    def _gather(self, pieces: Iterable[Array]) -> Array:
        whole = np.empty(self.size)
        for (index, _), piece in zip(self.parts, pieces, strict=True):
            whole[index] = piece
        return whole

    def tie(self, step: Array) -> Array:
        return self._gather(kernel.tie(step[index]) for index, kernel in self.parts)

    def snap(self, x: Array) -> Array:
        return self._gather(kernel.snap(x[index]) for index, kernel in self.parts)

    def support(self, direction: Array) -> float:
        return sum(kernel.support(direction[index]) for index, kernel in self.parts)

    def subgradient(self, x: Array, wanted: Array) -> Array | None:
        pieces = [kernel.subgradient(x[index], wanted[index]) for index, kernel in self.parts]
        known = [piece for piece in pieces if piece is not None]
        return self._gather(known) if len(known) == len(pieces) else None

    def prox(self, z: Array, step: Array, multipliers: Array | None = None) -> Pair:
        pairs, used = [], 0
        for index, kernel in self.parts:
            hint = None if multipliers is None else multipliers[used:]
            count = 0 if kernel.rows is None else len(kernel.rows.bound)
            pairs.append(kernel.prox(z[index], step[index], None if hint is None else hint[:count]))
            used += count
        points, subgradients, found = zip(*pairs, strict=True)
        return Pair(self._gather(points), self._gather(subgradients), np.concatenate(found))

    def linearise(self, z: Array, step: Array) -> Linearised:
        pieces = [kernel.linearise(z[index], step[index]) for index, kernel in self.parts]

        def jacobian() -> ProxJacobian:
            parts = zip(self.parts, pieces, strict=True)
            return ProxJacobian.join([(index, make()) for (index, _), (_, make) in parts])

        return self._gather(subgradient for subgradient, _ in pieces), jacobian

    def barriers(self, x: Array, normal: Array, scale: Array, mu: float) -> Barriers:
        return [
            (index[own], barrier)
            for index, kernel in self.parts
            for own, barrier in kernel.barriers(x[index], normal[index], scale[index], mu)
        ]
