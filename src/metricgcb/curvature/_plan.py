"""How a budget is divided: which radii are searched, and how hard."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..spaces import GeodesicSpace
from ._ascent import iteration_cost
from ._gauge import Gauge

_CLIMB = 30  # iterations in a typical climb
_MOST_RUNGS = 8


def default_budget(gauge: Gauge, radii: int) -> int:
    """Evaluations in proportion to the dimension, but fewer where each one is much work."""

    def work(space: GeodesicSpace) -> int:
        flat = space._flat_coordinates(np.ones(space.point_shape)) is not None
        return math.prod(space.point_shape) * (1 if flat else 32)

    dim = max(len(gauge.region._extent) + gauge.direction_size, 2)
    affordable = 8e8 / max(work(gauge.region.space), work(gauge.codomain))
    return int(max(min(10_000 * dim * min(radii + 2, 6), affordable), 300 * dim, 100 * radii))


@dataclass(frozen=True)
class Plan:
    radii: Array  # ascending: those asked for, and rungs that connect them to other scales
    samples: int  # random geodesics for each start
    starts: int  # for each radius, in one run
    transfers: int  # geodesics tried when passing a result to the next radius


def make_plan(wanted: Array, diameter: float, size: int, geodesics: int) -> Plan:
    """The plan for `geodesics` measurements, on codes of `size` numbers."""
    climbs = geodesics / (_CLIMB * iteration_cost(size))
    radii = _with_rungs(wanted, diameter, int(min(climbs / 2 - len(wanted), _MOST_RUNGS)))
    starts = int(np.clip(climbs / len(radii) / 5, 1, 2))
    per_radius = geodesics / len(radii)
    samples = int(np.clip(per_radius / starts / 16, min(12, per_radius / 4 + 1), 128))
    return Plan(radii, samples, starts, int(np.clip(per_radius / 24, 3, 32)))


def _with_rungs(wanted: Array, diameter: float, most: int) -> Array:
    """Long geodesics find kinks and short ones find narrow features; rungs pass both along."""
    radii = list(wanted)
    if most > 0 and diameter > 3 * radii[-1]:
        radii.append(diameter / 2)
        most -= 1
    below = [r for r in (wanted[0] / 8, wanted[0] / 64) if r > diameter / 2000]
    for _ in range(most):
        gaps = np.diff(np.log(radii))
        widest = int(np.argmax(gaps)) if gaps.size else 0
        if gaps.size and gaps[widest] > np.log(12 if below else 4.5):
            radii.insert(widest + 1, radii[widest] * math.exp(gaps[widest] / 2))
        elif below:
            radii.insert(0, below.pop(0))
    return np.array(radii)
