"""A user's map, called on batches: counted, checked for shape, and spread over workers."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._arrays import Array, real_array


def show(point: Array) -> str:
    """A point in enough digits to reproduce a failure, abridged if it is large."""
    return np.array2string(np.asarray(point), separator=", ", floatmode="unique", threshold=200)


class BatchedMap:
    """Calls `f` on the rows of one or more arrays, whether or not `f` is vectorised."""

    def __init__(
        self,
        f: Callable[..., Any],
        value_shape: tuple[int, ...],
        vectorized: bool,
        dtype: type = np.float64,
    ) -> None:
        self._f, self._value_shape, self._vectorized = f, tuple(value_shape), vectorized
        self._dtype = dtype
        self._pool: Any = None
        self._workers = 1
        self.count = 0

    @contextmanager
    def spread_over(self, workers: int) -> Iterator[None]:
        """Keep one pool of joblib workers for all the calls made inside the block."""
        if workers == 1:
            yield
            return
        import joblib

        # Without max_nbytes=None, joblib would hand large batches to f as read-only memory maps.
        options = {"n_jobs": workers, "batch_size": 1, "max_nbytes": None}
        try:
            pool = joblib.Parallel(return_as="generator", **options)
        except ValueError:  # the multiprocessing backend has no generators
            pool = joblib.Parallel(**options)
        with pool:
            self._pool, self._workers = pool, joblib.effective_n_jobs(workers)
            try:
                yield
            finally:
                self._pool, self._workers = None, 1

    def __call__(self, *arguments: Array) -> Array:
        rows = len(arguments[0])
        # BLAS rounds differently for different batch sizes. A vectorised f therefore gets the
        # same pieces however many workers there are, which keeps the result the same too.
        wanted = 2 * math.ceil(math.sqrt(rows) / 12) if self._vectorized else self._workers
        pieces = min(wanted, rows)
        cuts = [slice(rows * i // pieces, rows * (i + 1) // pieces) for i in range(pieces)]
        call = _call_on_batch if self._vectorized else _call_on_each
        # f gets copies, so it may overwrite its argument.
        parts = [[argument[cut].copy() for argument in arguments] for cut in cuts]
        fixed = self._f, self._value_shape, self._dtype
        if self._pool is not None:
            self.count += rows
            return np.concatenate(self._gather([(call, (*fixed, *part), {}) for part in parts]))
        values = []
        for part in parts:
            self.count += len(part[0])
            values.append(call(*fixed, *part))
        return np.concatenate(values)

    def _gather(self, tasks: list[Any]) -> list[Array]:
        """joblib looks for results only every 10 ms, which a short batch would feel."""
        pending, deadline = self._pool(tasks), time.monotonic() + 0.3
        try:
            # With one worker, joblib runs nothing until its result is asked for.
            while self._workers > 1 and self._pool.n_completed_tasks < len(tasks):
                if time.monotonic() > deadline:
                    break
                time.sleep(5e-4)
        except KeyboardInterrupt as interrupt:
            pending.throw(interrupt)  # so that joblib cancels the tasks
        return list(pending)


def _numbers(value: Any, dtype: type) -> Array:
    if dtype is np.complex128 and np.iscomplexobj(value):
        return np.asarray(value, dtype=dtype)
    return real_array(value, "The value of f").astype(dtype, copy=False)


def _call_on_each(
    f: Callable[..., Any], shape: tuple[int, ...], dtype: type, *arguments: Array
) -> Array:
    values: Array = np.empty((len(arguments[0]), *shape), dtype)
    originals = arguments[0].copy()
    for i, row in enumerate(zip(*arguments, strict=True)):
        try:
            value = _numbers(f(*row), dtype)
        except Exception as error:
            error.add_note(f"f was called with x = {show(originals[i])}")
            raise
        if value.shape != shape:
            raise ValueError(
                f"f returned shape {value.shape}, but a point of the codomain has shape {shape}. "
                f"Change f or the codomain. The input was x = {show(originals[i])}"
            )
        values[i] = value
    return values


def _call_on_batch(
    f: Callable[..., Any], shape: tuple[int, ...], dtype: type, *arguments: Array
) -> Array:
    first, given = arguments[0][0].copy(), arguments[0].shape
    try:
        values = _numbers(f(*arguments), dtype)
    except Exception as error:
        error.add_note(f"f was called with a batch of shape {given}, from x = {show(first)}")
        raise
    if values.shape != (given[0], *shape):
        raise ValueError(
            f"f returned shape {values.shape} for a batch of shape {given}, instead of "
            f"{(given[0], *shape)}. With vectorized=True it must return one point of the codomain "
            f"for each row. The first input was x = {show(first)}"
        )
    return values.copy()  # f may reuse its buffer
