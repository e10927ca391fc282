"""The time left, for work at any depth. Limits nest, and each thread has its own."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ._arrays import positive_number

_DEADLINE: ContextVar[float] = ContextVar("deadline")  # not set outside every run


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through a user's ``except Exception`` to whoever set the limit."""


def allowed_seconds(max_time: float | None) -> float:
    """A user's `max_time`, which is above 0, or None or infinity for no limit."""
    unlimited = max_time is None or np.array_equal(max_time, math.inf)
    return math.inf if unlimited else positive_number(max_time, "max_time")


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Inside, `check_time` raises after `seconds`, or sooner if an outer limit ends first."""
    token = _DEADLINE.set(min(_DEADLINE.get(math.inf), time.monotonic() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Infinite if there is no limit."""
    return _DEADLINE.get(math.inf) - time.monotonic()


def check_time() -> None:
    if time.monotonic() > _DEADLINE.get(math.inf):
        raise OutOfTime


def pass_on(interrupted: bool) -> None:
    """For a run that was cut short, once it has left its own limit: end the run round it too.

    Otherwise the outer run would take the inner one's unfinished result for a value of its map.
    """
    if interrupted and _DEADLINE.get(None) is not None:
        raise KeyboardInterrupt
    check_time()
