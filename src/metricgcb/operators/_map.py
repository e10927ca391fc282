"""A user's map, called on batches: counted, checked for shape, and spread over workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._arrays import Array, number_array
from .._deadline import check_time
from ._workers import Spread, spread
from .autodiff._interface import DifferentiableMap, PullBack

_MOST_SHOWN = 36  # entries of a point
_DIFFERENTIATED_ROWS = 384  # in one piece: a call of such a library costs as much as many rows


def show(point: Array) -> str:
    """A point in enough digits to reproduce a failure, abridged if it is large."""
    return np.array2string(
        np.asarray(point), separator=", ", floatmode="unique", threshold=_MOST_SHOWN, edgeitems=2
    )


class BatchedMap:
    """Calls `f` on the rows of one or more arrays, whether or not `f` is vectorised."""

    def __init__(
        self,
        f: Callable[..., Any],
        value_shape: tuple[int, ...],
        vectorized: bool,
        batch_size: int,
        dtype: type = np.float64,
    ) -> None:
        self.vectorized = vectorized
        self.automatic = f if isinstance(f, DifferentiableMap) else None
        self._f = _Checked(f, tuple(value_shape), vectorized or bool(self.automatic), dtype)
        self._spread: Spread | None = None
        self._workers = 1
        self._sent = 0
        self.batch_size = batch_size  # the most rows in one call
        self.singly = vectorized  # one row at a time, until f's batches have been tested

    @property
    def count(self) -> int:
        """The points given to f so far."""
        return self._f.count + self._sent + (self.automatic.extra_rows if self.automatic else 0)

    @contextmanager
    def reporting(self, advance: Callable[[int], None]) -> Iterator[None]:
        """Inside the block, `advance` is told of the points given to f, call by call."""
        reported = self.count

        def report() -> None:
            nonlocal reported
            advance(self.count - reported)
            reported = self.count

        self._f.report = report
        try:
            yield
        finally:
            self._f.report = None
            report()

    @property
    def _remote(self) -> Spread | None:
        """The first call of a model is made here, where what it shows is kept."""
        return None if self.automatic and not self.automatic.examined else self._spread

    @contextmanager
    def spread_over(self, workers: int, imports: Sequence[Callable[[], Any]]) -> Iterator[None]:
        """Keep one pool of workers for all the calls made inside the block."""
        if workers == 1:
            yield
            return
        with spread(self._f.twin(), workers, imports) as (self._spread, self._workers):
            try:
                yield
            finally:
                self._spread, self._workers = None, 1

    def __call__(self, *arguments: Array) -> Array:
        return np.concatenate(self._values(self.cuts(len(arguments[0])), arguments))

    def in_one_batch(self, points: Array) -> Array:
        return self._values([slice(None)], (points,))[0]

    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        """The values, and a function from a gradient at each to the gradient at its point."""
        cuts = self.cuts(len(points))
        if (remotely := self._remote) is not None:
            return self(points), lambda at_values: np.concatenate(
                remotely([("gradients", points[cut], at_values[cut]) for cut in cuts])
            )
        values, pull_backs = zip(*(self._f.linearised(points[cut]) for cut in cuts), strict=True)
        return np.concatenate(values), lambda at_values: np.concatenate(
            [pull_back(at_values[cut]) for cut, pull_back in zip(cuts, pull_backs, strict=True)]
        )

    def cuts(self, rows: int) -> list[slice]:
        # BLAS rounds differently for different batch sizes. A vectorised f therefore gets the
        # same pieces however many workers there are, which keeps the result the same too.
        if self.singly:
            wanted = rows
        elif self.automatic:
            wanted = math.ceil(rows / _DIFFERENTIATED_ROWS)
        else:
            wanted = 2 * math.ceil(math.sqrt(rows) / 12) if self.vectorized else self._workers
        pieces = min(max(wanted, math.ceil(rows / self.batch_size)), rows)
        return [slice(rows * i // pieces, rows * (i + 1) // pieces) for i in range(pieces)]

    def _values(self, cuts: list[slice], arguments: tuple[Array, ...]) -> list[Array]:
        parts = [[argument[cut] for argument in arguments] for cut in cuts]
        if (remotely := self._remote) is None:
            return [self._f.values(*part) for part in parts]
        self._f.before_a_call()
        self._sent += len(arguments[0])
        return remotely([("values", *part) for part in parts])


class _Checked:
    """`f` on one piece of a batch. It gets copies, so it may overwrite its argument."""

    def __init__(self, f: Any, shape: tuple[int, ...], takes_batches: bool, dtype: type) -> None:
        self._f, self._shape, self._takes_batches, self._entry_type = f, shape, takes_batches, dtype
        self.count = 0
        self.report: Callable[[], None] | None = None

    def twin(self) -> "_Checked":
        """One with a count of its own, for workers that share this process."""
        return _Checked(self._f, self._shape, self._takes_batches, self._entry_type)

    def __call__(self, method: str, *arguments: Array) -> Array:
        return getattr(self, method)(*arguments)

    def values(self, *arguments: Array) -> Array:
        copies = [argument.copy() for argument in arguments]
        if not self._takes_batches:
            return self._one_by_one(arguments[0], copies)
        with self._on_a_batch(arguments[0]):
            values = self._numbers(self._f(*copies))
        return self._shaped(values, arguments[0]).copy()  # f may reuse its buffer

    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        with self._on_a_batch(points):
            values, pull_back = self._f.linearised(points)
        return self._shaped(self._numbers(values), points), pull_back

    def gradients(self, points: Array, at_values: Array) -> Array:
        return self.linearised(points)[1](at_values)

    def before_a_call(self) -> None:
        check_time()
        if self.report is not None:
            self.report()

    def _one_by_one(self, points: Array, copies: list[Array]) -> Array:
        values: Array = np.empty((len(points), *self._shape), self._entry_type)
        for i, row in enumerate(zip(*copies, strict=True)):
            self.before_a_call()
            self.count += 1
            try:
                value = self._numbers(self._f(*row))
            except Exception as error:
                error.add_note(f"f was called with x = {show(points[i])}")
                raise
            if value.shape != self._shape:
                raise ValueError(
                    f"f returned shape {value.shape}, but a point of the codomain has shape "
                    f"{self._shape}. Change f or the codomain. The input was x = {show(points[i])}"
                )
            values[i] = value
        return values

    @contextmanager
    def _on_a_batch(self, points: Array) -> Iterator[None]:
        self.before_a_call()
        self.count += len(points)
        try:
            yield
        except Exception as error:
            error.add_note(
                f"f was called with a batch of shape {points.shape}, from x = {show(points[0])}"
            )
            raise

    def _shaped(self, values: Array, points: Array) -> Array:
        if values.shape != (expected := (len(points), *self._shape)):
            raise ValueError(
                f"f returned shape {values.shape} for a batch of shape {points.shape}, instead of "
                f"{expected}. It must return one point of the codomain for each point that it "
                f"gets: change f, the codomain or vectorized. The first input was x = "
                f"{show(points[0])}"
            )
        return values

    def _numbers(self, value: Any) -> Array:
        return number_array(value, "The value of f", self._entry_type)
