"""From what a space or a region says it is, to its formulas."""

from typing import Any, NoReturn

import numpy as np

from ...._arrays import Array
from ....intervals import Graph
from ....spaces import GeodesicSpace, Region
from ._codomain import Codomain
from ._domain import Domain
from ._flat import FlatBall, FlatBox, FlatCodomain, FlatHull
from ._hyperbolic import HyperbolicBall
from ._into_hyperbolic import BallCodomain, HalfSpaceCodomain, HyperboloidCodomain
from ._into_spd import SpdCodomain, SpdPlaneCodomain
from ._norms import Norm
from ._spd import SpdBall

# By the name that a space gives itself. Any other argument might change its geometry.
_ARGUMENTS = {
    "RealLine": set(),
    "Euclidean": {"shape", "B"},
    "Normed": {"shape", "ord"},
    "PositiveOrthant": {"n"},
    "Hyperbolic": {"dim", "model", "curvature"},
    "SPD": {"n"},
}
_FLAT_REGIONS = {"ball": FlatBall, "box": FlatBox, "hull": FlatHull}
_MODELS: dict[str, Any] = {
    "hyperboloid": HyperboloidCodomain,
    "ball": BallCodomain,
    "half-space": HalfSpaceCodomain,
}
_CENTRING_STEPS = 40


def codomain_of(space: GeodesicSpace) -> Codomain:
    name, given = _described(space, "codomain")
    if name == "Hyperbolic":
        return _MODELS[given["model"]](given["dim"], -float(given["curvature"]))
    if name == "SPD":
        return SpdPlaneCodomain() if given["n"] == 2 else SpdCodomain(given["n"])
    return FlatCodomain(*_flat(space, name, given))


def domain_of(region: Region, graph: Graph) -> Domain:
    space, (kind, extent) = region.space, region._formula()
    name, given = _described(space, "domain's space")
    extent = {key: value for key, value in extent.items() if value is not space}
    if name not in ("Hyperbolic", "SPD") and kind in _FLAT_REGIONS:
        return _FLAT_REGIONS[kind](graph, space.point_shape, *_flat(space, name, given), **extent)
    if kind == "ball":
        ball = extent["center"], extent["center"][None], extent["radius"]
    elif kind == "hull":  # balls are convex here, so one that holds the points holds their hull
        ball = _central_point(space, extent["points"]), extent["points"], 0.0
    else:
        _refuse(region, "domain")
    if name == "SPD":
        return SpdBall(graph, *ball)
    return HyperbolicBall(graph, given["model"], -float(given["curvature"]), *ball)


def _described(space: GeodesicSpace, role: str) -> tuple[str, dict[str, Any]]:
    name, given = space._formula() or ("", {})
    given = {key: x for key, x in given.items() if key != "metric" or x != "affine"}
    if name not in _ARGUMENTS or not given.keys() <= _ARGUMENTS[name]:
        _refuse(space, role)
    return "PositiveOrthant" if (name, given.get("n")) == ("SPD", 1) else name, given


def _flat(space: GeodesicSpace, name: str, given: dict[str, Any]) -> tuple[Norm, Any, bool]:
    """The norm, any matrix B, and whether they apply to logarithms."""
    norm = Norm.named(space.point_shape, given.get("ord", 2))
    return norm, given.get("B"), name == "PositiveOrthant"


def _refuse(what: object, role: str) -> NoReturn:
    raise NotImplementedError(
        f"The {role} is {what!r}, for which no upper bound can be proved. Supported are RealLine, "
        "Euclidean, Normed with `ord`, PositiveOrthant, Hyperbolic and the affine SPD, as they are "
        "built in. Use estimate for lower bounds."
    )


def _central_point(space: GeodesicSpace, points: Array) -> Array:
    """Ever shorter steps towards the farthest point approach the centre of the smallest ball."""
    center = points[0]
    for k in range(_CENTRING_STEPS):
        farthest = points[np.argmax(space._dist(center, points))]
        center = space._geodesic(center, farthest, np.array(1 / (k + 2)))
    return center
