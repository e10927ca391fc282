"""How a budget is divided: which radii are searched, and how hard."""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, IntArray
from ...spaces import GeodesicSpace
from ..measure._measure import Measure
from ._ascent import iteration_cost

# The default budget, in evaluations.
_PER_DIMENSION_AND_RADIUS = 10_000  # several runs, each of many climbs by differences
_UNASKED_RADII, _MOST_RADII_PAID = 2, 6  # further radii mostly inherit from their neighbours
_WORTH_OF_GRADIENTS = 20  # with them, any map gets the budget of so many dimensions
_CURVED_WORK = 32  # about what an entry of a curved point costs, in entries of a flat one
_MOST_WORK = 8e8  # entries in all, which keeps a search on large points to a minute or so
_OVERTIME = 5  # times that, if it is what one climb takes
_LEAST_PER_DIMENSION, _LEAST_PER_RADIUS = 300, 1000  # one climb; one handover and one audit
# On a hull that mixes freely, where every step works on all the data however small a point is.
_MIXING_NEEDED, _MIXING_AMPLE = 35_000, 175_000  # for a radius: three short runs; three long ones
_MIXING_WORK = 12  # with gradients, that work falls on so many times fewer evaluations

# Dividing it, in geodesics.
_CLIMB = 30  # iterations in a typical climb
_RUNS = 5  # a run takes one in so many of the climbs, so that several can agree
_MOST_STARTS = 2  # for a radius in one run; more runs are better evidence than more starts
_SAMPLE_SHARE, _TRANSFER_SHARE = 16, 24  # one geodesic in so many: climbs need the rest
_FEWEST_SAMPLES, _MOST_SAMPLES = 12, 128  # the best of more is seldom a better start
_FEWEST_TRANSFERS, _MOST_TRANSFERS = 3, 32  # the likeliest recipes; all of them several times

# Bridging radii, as ratios.
_MOST_BRIDGES = 8
_LONG = 3  # a diameter this many times the largest radius holds geodesics of another kind
_BELOW = 8, 64  # the scales under the smallest radius at which to look for narrow features
_SHORTEST_BRIDGE = 2000  # under the diameter; samples would not meet so narrow a feature
_WIDEST_GAP = 4.5  # across which a geodesic still makes a good start


def default_budget(measure: Measure, radii: int, timed: bool) -> int:
    """Evaluations in proportion to the dimension, but fewer where each one is much work.

    A search that is `timed` has its own limit on the work.
    """

    def work(space: GeodesicSpace) -> int:
        return math.prod(space.point_shape) * (1 if space._is_elementwise() else _CURVED_WORK)

    dim = max(len(measure.region._extent) + measure.direction_size, 2)
    affordable = _MOST_WORK / max(work(measure.region.space), work(measure.codomain))
    affordable = math.inf if timed else affordable
    if measure.map.differentiable:
        dim = _WORTH_OF_GRADIENTS
    ample = _PER_DIMENSION_AND_RADIUS * dim * min(radii + _UNASKED_RADII, _MOST_RADII_PAID)
    usual, needed = min(ample, affordable), _LEAST_PER_DIMENSION * dim
    if measure.region._mixes_freely:
        usual = usual if timed else min(usual, _MIXING_AMPLE * min(radii, _MOST_RADII_PAID))
        if measure.map.differentiable:
            usual /= _MIXING_WORK
        else:
            needed = _MIXING_NEEDED * min(radii, _MOST_RADII_PAID)
    return int(max(usual, min(needed, _OVERTIME * affordable), _LEAST_PER_RADIUS * radii))


@dataclass(frozen=True)
class Plan:
    radii: Array  # ascending: those asked for, and bridges that connect them to other scales
    asked: IntArray  # the levels of those asked for
    geodesics: int  # in all
    samples: int  # random geodesics for each start
    starts: int  # for each radius, in one run
    transfers: int  # geodesics tried when passing a result to the next radius


def make_plan(
    wanted: Array, diameter: float, size: int, geodesics: int, bridges: int | None
) -> Plan:
    """The plan for `geodesics` measurements, on candidates of `size` numbers.

    By default it has as many `bridges` as climbs by differences can afford.
    """
    climbs = geodesics / (_CLIMB * iteration_cost(size))
    if bridges is None:
        bridges = int(min(climbs / 2 - len(wanted), _MOST_BRIDGES))
    radii = _with_bridges(wanted, diameter, bridges)
    starts = int(np.clip(climbs / len(radii) / _RUNS, 1, _MOST_STARTS))
    per_radius = geodesics / len(radii)
    fewest = min(_FEWEST_SAMPLES, per_radius / 4 + 1)
    samples = int(np.clip(per_radius / starts / _SAMPLE_SHARE, fewest, _MOST_SAMPLES))
    transfers = int(np.clip(per_radius / _TRANSFER_SHARE, _FEWEST_TRANSFERS, _MOST_TRANSFERS))
    return Plan(radii, np.searchsorted(radii, wanted), geodesics, samples, starts, transfers)


def _with_bridges(wanted: Array, diameter: float, most: int) -> Array:
    """Long geodesics find kinks and short ones find narrow features; bridges pass both on."""
    radii = list(wanted)
    if most > 0 and diameter > _LONG * radii[-1]:
        radii.append(diameter / 2)
        most -= 1
    below = [r for ratio in _BELOW if (r := wanted[0] / ratio) > diameter / _SHORTEST_BRIDGE]
    for _ in range(most):
        gaps = np.diff(np.log(radii))
        widest = int(np.argmax(gaps)) if gaps.size else 0
        if gaps.size and gaps[widest] > np.log(_WIDEST_GAP):
            radii.insert(widest + 1, radii[widest] * math.exp(gaps[widest] / 2))
        elif below:
            radii.insert(0, below.pop(0))
    return np.array(radii)
