"""The minimum of a convex function that may have kinks."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from .._numerics import BLOCK_FLOATS

Objective = Callable[[Array], tuple[float, Array]]

_MOST_STEPS = 1500
_LONGEST_MEMORY = 300  # near a kink, forgetting a step slows all later ones
_MOST_TRIALS = 60  # halvings, to reach rounding


def minimum(objective: Objective, x: Array) -> Array:
    """BFGS, for a function whose values, curvature and argument are of order 1.

    It copes with kinks if its line search asks only for the weak Wolfe conditions, unlike SciPy's.
    """
    memory = int(np.clip(4 * BLOCK_FLOATS // len(x), 8, _LONGEST_MEMORY))
    secants: deque[tuple[Array, Array]] = deque(maxlen=memory)
    value, gradient = objective(x)
    for _ in range(_MOST_STEPS):
        check_time()
        found = _wolfe_step(objective, x, value, gradient, _direction(gradient, secants))
        if found is None:
            break
        step, value, reached = found
        root = np.sqrt(step @ (reached - gradient))
        secants.append((step / root, (reached - gradient) / root))
        x, gradient = x + step, reached
    return x


def _direction(gradient: Array, secants: deque[tuple[Array, Array]]) -> Array:
    direction, shares = -gradient, []
    for step, change in reversed(secants):
        shares.append(step @ direction)
        direction -= shares[-1] * change
    for (step, change), share in zip(secants, reversed(shares), strict=True):
        direction += (share - change @ direction) * step
    return direction


def _wolfe_step(
    objective: Objective, x: Array, value: float, gradient: Array, direction: Array
) -> tuple[Array, float, Array] | None:
    """A step that lowers the value and flattens the slope, with both there; None at the end."""
    slope, short, long, size = gradient @ direction, 0.0, np.inf, 1.0
    if not slope < -((4 * EPS) ** 2):
        return None
    for _ in range(_MOST_TRIALS):
        reached, there = objective(x + size * direction)
        if not reached <= value + 1e-4 * size * slope:
            long = size
        elif there @ direction < 0.9 * slope:
            short = size
        else:
            return size * direction, reached, there
        size = 2 * size if long == np.inf else (short + long) / 2
    return None
