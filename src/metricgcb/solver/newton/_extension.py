"""A Newton step made longer, which pays on high powers and exponentials."""

from __future__ import annotations

from collections.abc import Callable

from ..problem._problem import Point

SLOW = 0.2  # a step that leaves more of the residual is too short: on exp(x) it leaves 1/e
_LENGTHS = [2 * 1.5**k for k in range(18)]  # up to 2,000 steps; exp overflows at 710
_PAYS = 0.7  # a lesser fall from one to the next means that the valley's floor is near
_JUST_BEFORE = 1 - 1e-5  # of a length, where V shows which way it is going


def extended(
    end: Point, ratio: float, farther: Callable[[float], tuple[Point | None, float]]
) -> Point:
    """``farther(t)`` gives the point at `t` steps and the share of the residual that is left.

    A point beyond the root is refused, however small V is there, if V's slope has turned round:
    Newton's method would go on from it into a hollow, and never come back.
    """
    for t in _LENGTHS:
        point, smaller = farther(t)
        if point is None or not smaller < _PAYS * ratio:
            break
        if point.reduced.dot(end.reduced) < 0:
            before = farther(_JUST_BEFORE * t)[0]
            turned = before is None or (point.value - before.value).dot(end.reduced) > 0
            return end if turned else point
        end, ratio = point, smaller
    return end
