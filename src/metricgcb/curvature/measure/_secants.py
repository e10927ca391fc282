"""The gradients of a map that has none of its own, from short steps inside the region.

The steps head for a few fixed targets, which between them lie in every direction that the region
has. All three points of a geodesic take the same share of the way to the same targets. The bias
of the differences then varies smoothly along it, and cancels in the measure as f's slope does.
"""

import math

import numpy as np

from ..._arrays import Array, IntArray
from ...spaces._numerics import as_real, inner_products
from ._measure import Measure, Readings

_MOST_DIMENSIONS = 64  # beyond, differences in a hull's weights are fewer
_SPARE_TARGETS = 2  # one more than the dimensions makes a simplex; another makes it less thin
_TRIAL_STEP = 1e-8
# Of a direction's size among the trial steps, over the largest. Rounding and bending stay below the
# first; a direction below the second would magnify the noise of f too much.
_ABSENT, _PRESENT = 1e-6, 1e-3
_RIDGE = 1e-13  # of the least squares, which have more steps than dimensions
_BATCH_FLOATS = 2**18


def step_for(noise_share: Array) -> Array:
    """The share of a length over which a difference best trades rounding for bias.

    The model of rounding allows for the worst case, which is about a hundred times the usual.
    """
    return np.clip(np.sqrt(noise_share / 100), 1e-8, 0.03)


class Secants:
    def __init__(self, measure: Measure, targets: Array, units: Array) -> None:
        self._measure, self._targets, self._units = measure, targets, units
        self.cost = 3 * len(targets)  # evaluations for one geodesic

    @staticmethod
    def towards(measure: Measure, points: Array, rng: np.random.Generator) -> "Secants | None":
        """With targets among these `points` of the region; None if no few of them will do."""
        from scipy.linalg import qr

        region = measure.region
        # Mixtures of the points can lie in directions that the points themselves do not.
        points = np.concatenate([points, region.sample(_MOST_DIMENSIONS, rng)])
        base = points[-1]
        steps = _rows(measure.between(base, points, np.array(_TRIAL_STEP)) - base)
        spread = np.linalg.norm(steps, axis=0)
        moving = spread > _ABSENT * _TRIAL_STEP * np.abs(_rows(base[None])[0])
        units = np.divide(1, spread, out=np.zeros_like(spread), where=moving)
        sizes = np.linalg.svd(steps * units, compute_uv=False)
        dimensions = int(np.count_nonzero(sizes > _ABSENT * sizes[0]))
        if not 0 < dimensions <= _MOST_DIMENSIONS or sizes[dimensions - 1] < _PRESENT * sizes[0]:
            return None
        steps *= units
        corners = np.column_stack([steps, np.full(len(steps), np.linalg.norm(steps, axis=1).max())])
        order = qr(corners.T, mode="r", pivoting=True)[1]
        return Secants(measure, points[order[: dimensions + _SPARE_TARGETS]], units)

    def gradients(
        self, readings: Readings, points: Array, at_values: Array, rows: IntArray
    ) -> Array:
        """As `SlopesOfF`, for the geodesics in `rows`, and 0 for the others."""
        count, gradients = len(readings.deviation), np.zeros_like(points)
        values = np.concatenate(readings.images)
        share = np.tile(step_for(readings.noise_share), 3)
        wanted = (count * np.arange(3)[:, None] + rows).ravel()
        size = max(math.prod(points.shape[1:]), math.prod(values.shape[1:])) * len(self._targets)
        each = max(_BATCH_FLOATS // size, 1)
        for first in range(0, len(wanted), each):
            part = wanted[first : first + each]
            gradients[part] = self._fitted(points[part], values[part], at_values[part], share[part])
        return gradients

    def _fitted(self, points: Array, values: Array, at_values: Array, share: Array) -> Array:
        count, targets = len(points), len(self._targets)
        moved = self._measure.between(points[:, None], self._targets, share[:, None])
        moved = moved.reshape(-1, *points.shape[1:])
        images = self._measure.images(moved, np.empty((len(moved), 0)))
        rises = inner_products(at_values.repeat(targets, 0), images - values.repeat(targets, 0))
        steps = (_rows(moved - points.repeat(targets, 0)) * self._units).reshape(count, targets, -1)
        gram = steps @ steps.swapaxes(1, 2)
        ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2) + 1e-300
        gram += ridge[:, None, None] * np.eye(targets)
        factors = np.linalg.solve(gram, rises.reshape(count, targets, 1))
        gradients = (factors.swapaxes(1, 2) @ steps)[:, 0] * self._units
        return gradients.view(points.dtype).reshape(points.shape)


def _rows(points: Array) -> Array:
    return as_real(points.reshape(len(points), -1))
