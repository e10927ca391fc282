"""Calls one function in joblib's workers, as it would run here, and brings its errors back."""

from __future__ import annotations

import importlib
import pickle
import sys
import time
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._deadline import OutOfTime, check_time, seconds_left, time_limit
from .autodiff._jax_compiler import precision

Function = Callable[..., Any]
Spread = Callable[[Sequence[tuple[Any, ...]]], list[Any]]

_EAGER_SECONDS = 0.3  # joblib looks for results only every 10 ms, which a short batch would feel
_DASK_POLL = 0.5  # seconds between looks at the clock and at the cluster
_UNPACKED: dict[str, Function] = {}  # in a worker: the functions of its latest searches
_MOST_UNPACKED = 4


@contextmanager
def spread(
    function: Function, workers: int, imports: Sequence[Callable[[], Any]]
) -> Iterator[tuple[Spread, int]]:
    """What calls `function` on each of several tuples of arguments, and the number of workers.

    A worker runs `imports` before it unpickles `function`.
    """
    import joblib

    parcel = _Parcel(function, _Settings.here(imports))
    backend = joblib.parallel.get_active_backend()[0]
    with ExitStack() as stack:
        count = joblib.effective_n_jobs(workers)
        if type(backend).__name__ == "DaskDistributedBackend":
            gather = _on_dask(backend)
        else:
            gather = _on_joblib(stack.enter_context(_pool(workers)), count)

        def call(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
            results = gather([_Task(parcel, arguments, seconds_left()) for arguments in calls])
            for result in results:
                if isinstance(result, _Failure):
                    raise result.error
            return results

        yield call, max(count, 1)


def _pool(workers: int) -> Any:
    import joblib

    # Without max_nbytes=None, joblib would hand large batches to f as read-only memory maps.
    options = {"n_jobs": workers, "batch_size": 1, "max_nbytes": None}
    try:
        return joblib.Parallel(return_as="generator", **options)
    except ValueError:  # the multiprocessing backend has no generators
        return joblib.Parallel(**options)


def _on_joblib(pool: Any, count: int) -> Callable[[list[_Task]], list[Any]]:
    def gather(tasks: list[_Task]) -> list[Any]:
        pending = pool([(task, (), {}) for task in tasks])
        end = time.monotonic() + _EAGER_SECONDS
        try:
            # With one worker, joblib runs nothing until its result is asked for.
            while count > 1 and pool.n_completed_tasks < len(tasks) and time.monotonic() < end:
                time.sleep(5e-4)
        except KeyboardInterrupt as interrupt:
            pending.throw(interrupt)  # so that joblib cancels the tasks
        return list(pending)

    return gather


def _on_dask(backend: Any) -> Callable[[list[_Task]], list[Any]]:
    """Straight to the client: joblib waits for ever for a task whose worker or data has gone.

    Dask runs such a task again elsewhere, and gives up on one that kills several workers.
    """
    client = backend.client

    def result_of(future: Any) -> Any:
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_DASK_POLL)
            check_time()
            backend.effective_n_jobs(-1)  # it raises if the cluster stays empty

    def gather(tasks: list[_Task]) -> list[Any]:
        futures = [client.submit(task, pure=False, **backend.submit_kwargs) for task in tasks]
        try:
            return [result_of(future) for future in futures]
        finally:
            for future in futures:
                future.release()

    return gather


@dataclass(frozen=True)
class _Settings:
    """What a function's results depend on, but a fresh process or thread does not inherit."""

    imports: tuple[Callable[[], Any], ...]
    jax_double: bool
    torch_double: bool

    @staticmethod
    def here(imports: Sequence[Callable[[], Any]]) -> _Settings:
        jax, torch = sys.modules.get("jax"), sys.modules.get("torch")
        return _Settings(
            tuple(imports),
            jax is not None and bool(jax.config.jax_enable_x64),
            torch is not None and torch.get_default_dtype() == torch.float64,
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        for load in self.imports:
            load()
        with ExitStack() as stack:
            if self.jax_double:
                stack.enter_context(precision(double=True))
            if self.torch_double:
                torch = importlib.import_module("torch")
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(torch.float64)
            yield


class _Parcel:
    """A function that is pickled at most once, and unpickled only under the right settings."""

    def __init__(self, function: Function, settings: _Settings) -> None:
        self._function: Function | None = function
        self.settings, self._token = settings, uuid.uuid4().hex

    @cached_property
    def _packed(self) -> bytes:
        import joblib

        return pickle.dumps(joblib.wrap_non_picklable_objects(self._function, keep_wrapper=False))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_packed": self._packed, "_function": None}

    def opened(self) -> Function:
        function = self._function or _UNPACKED.get(self._token)
        if function is None:
            for token in list(_UNPACKED)[: 1 - _MOST_UNPACKED]:
                _UNPACKED.pop(token, None)
            function = _UNPACKED[self._token] = pickle.loads(self._packed)
        return function


@dataclass(eq=False, repr=False)
class _Task:
    parcel: _Parcel
    arguments: tuple[Any, ...]
    seconds: float

    def __call__(self) -> Any:
        try:
            with time_limit(self.seconds), self.parcel.settings.applied():
                return self.parcel.opened()(*self.arguments)
        except (Exception, OutOfTime) as error:
            return _Failure(error)


@dataclass
class _Failure:
    """An error as a result. Raised, it would make joblib kill workers that other threads share."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        import joblib

        story = "".join(traceback.format_exception(self.error))
        try:
            wrapped = joblib.wrap_non_picklable_objects(self.error, keep_wrapper=False)
            return _arrived, (pickle.dumps(wrapped), story)
        except Exception:
            return _arrived, (b"", story)


def _arrived(packed: bytes, story: str) -> _Failure:
    cause = RuntimeError(f"f failed in a worker:\n{story}")
    try:
        error = pickle.loads(packed)
    except Exception:
        return _Failure(cause)
    error.__cause__ = cause
    return _Failure(error)
