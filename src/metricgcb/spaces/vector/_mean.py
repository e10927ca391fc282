"""The Fréchet mean under a norm that is not Euclidean, where it is not the average.

The sum of squares is convex, and has kinks if the norm has corners. BFGS copes with those provided
that its line search asks only for the weak Wolfe conditions, which SciPy's does not.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..._arrays import EPS, Array
from ..._deadline import check_time
from .._numerics import BLOCK_FLOATS
from ._norms import Norm

Objective = Callable[[Array], tuple[float, Array]]

_MOST_STEPS = 1500
_LONGEST_MEMORY = 300  # near a kink, forgetting a step slows all later ones
_MOST_TRIALS = 60  # halvings, to reach rounding


def mean_under(norm: Norm, points: Array, weights: Array) -> Array:
    """For points that are flattened into rows."""
    average = weights @ points
    unit = norm(points - average).max()
    if not unit:
        return average
    data = (points - average) / unit

    def objective(x: Array) -> tuple[float, Array]:
        distances, gradients = norm.linearised(x - data)
        return float(weights @ distances**2) / 2, (weights * distances) @ gradients()

    return average + unit * _minimum(objective, np.zeros(len(average)))


def _minimum(objective: Objective, x: Array) -> Array:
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
        if reached > value + 1e-4 * size * slope:
            long = size
        elif there @ direction < 0.9 * slope:
            short = size
        else:
            return size * direction, reached, there
        size = 2 * size if long == np.inf else (short + long) / 2
    return None
