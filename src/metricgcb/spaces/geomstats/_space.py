"""geomstats manifolds as geodesic spaces."""

import math
from typing import Any

from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._delegating import DelegatingSpace
from ..elementary._product import Product
from ..elementary._sphere import Sphere
from ..hyperbolic._space import Hyperbolic
from ..spd._space import SPD
from ..vector._spaces import Euclidean
from . import _trial
from ._adapter import Adapter, Flat, defined_by
from ._collocation import Collocated
from ._composed import Copies, MeansAndDeviations, Pullback, Rescaled
from ._import import ImportOnUnpickling, import_geomstats
from ._quiet import fit_switches
from ._rotations import WrappedRotations, WrappedRotations3
from ._wrapped import Wrapped

_GEOMETRY = ("dist", "squared_dist", "exp", "log", "inner_product", "squared_norm", "metric_matrix")


class GeomstatsSpace(DelegatingSpace, stored_as="GeomstatsSpace"):
    """A geomstats manifold, with the metric it is equipped with.

    A metric that a built-in space also has runs on that space's formulas, as do products, scalings
    and pull-backs of such. For any other, each call confirms that geomstats' geodesic ends where it
    should, at the stated length, and raises a ValueError if not; :meth:`noise` is then measured.
    No call raises a warning, logs, or touches NumPy's global random state.

    Parameters
    ----------
    manifold : geomstats.geometry.manifold.Manifold
        A real manifold whose metric has ``dist``, ``exp`` and ``log``.

    Attributes
    ----------
    manifold : geomstats.geometry.manifold.Manifold

    Raises
    ------
    ValueError
        If geomstats' geodesics fail a short trial of their laws. The message gives the reason.

    Examples
    --------
    >>> import numpy as np
    >>> from metricgcb import GeomstatsSpace, import_geomstats
    >>> geometry = import_geomstats().geometry
    >>> rotations = GeomstatsSpace(geometry.special_orthogonal.SpecialOrthogonal(3))
    >>> quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    >>> round(float(rotations.dist(np.eye(3), quarter_turn)), 4)
    1.5708
    """

    def __init__(self, manifold: Any) -> None:
        _require_real_and_equipped(manifold)
        for part in self._adapt(manifold, manifold.metric):
            if fault := _trial.fault(part):
                where = "" if part.manifold is manifold else f"in its part {part!r}, "
                raise ValueError(
                    f"manifold cannot be used, as geomstats fails on {self!r}: {where}{fault}. "
                    "Equip it with another metric, or write its geometry as a GeodesicSpace."
                )

    def _adapt(self, manifold: Any, metric: Any) -> list[Wrapped]:
        """Set itself up, and return the parts that run on geomstats' formulas, innermost first."""
        fit_switches()
        parts: list[Wrapped] = []
        self._inner, self.manifold = _space_of(manifold, metric, parts), manifold
        self._metric = metric  # the manifold may be given another later
        self.point_shape = _shape(manifold)
        return parts

    def _arguments(self) -> Arguments:
        replaced = {} if self._metric is self.manifold.metric else {"metric": self._metric}
        return {"import_first": ImportOnUnpickling(), "manifold": self.manifold, **replaced}

    def _build(self, arguments: Arguments) -> None:
        import_geomstats()
        manifold = arguments["manifold"]
        self._adapt(manifold, arguments.get("metric", manifold.metric))

    def __repr__(self) -> str:
        manifold, metric = type(self.manifold).__name__, type(self._metric).__name__
        return f"{type(self).__name__}({manifold.lstrip('_')}, {metric.lstrip('_')})"


def _require_real_and_equipped(manifold: Any) -> None:
    if not isinstance(manifold, import_geomstats().geometry.manifold.Manifold):
        raise ValueError(
            "manifold must be an instance of a real geomstats Manifold, such as Hypersphere(2), "
            f"but got {manifold!r}."
        )
    if getattr(manifold, "metric", None) is None:
        raise ValueError("manifold has no metric. Call geomstats' equip_with_metric() on it first.")
    if lacking := [name for name in ("dist", "exp", "log") if not hasattr(manifold.metric, name)]:
        raise ValueError(
            f"manifold has a geomstats metric with no {' and no '.join(lacking)}. Equip it with "
            "another, or write its geometry as a GeodesicSpace."
        )
    if _is(manifold, "Hypersphere") and manifold.intrinsic:
        raise ValueError(
            "manifold is in intrinsic coordinates, which geomstats' metric of the sphere does not "
            "understand. Use Hypersphere(dim, intrinsic=False)."
        )
    if any(getattr(manifold.metric, "signature", ())[1:]):
        raise ValueError(
            f"manifold has a geomstats metric of signature {manifold.metric.signature}, which "
            "defines no distance. Equip it with a positive definite one."
        )
    for factor in manifold.factors if _is(manifold.metric, "ProductRiemannianMetric") else ():
        _require_real_and_equipped(factor)


def _space_of(manifold: Any, metric: Any, parts: list[Wrapped]) -> BuiltinSpace:
    """A space with the manifold's points. Whatever in it needs a trial is added to `parts`."""
    matrices = SPD(manifold.n) if _points_are(manifold, "SPDMatrices") else None
    if type(metric).__name__ == "ScalarProductMetric":
        inner = _space_of(manifold, metric.underlying_metric, parts)
        return Rescaled(inner, math.sqrt(metric.scale))
    if (twin := _twin(manifold, metric)) is not None:
        return twin
    if _is(metric, "ProductRiemannianMetric") and _points_are(manifold, "ProductManifold"):
        pairs = zip(manifold.factors, metric.factors, strict=True)
        product = Product(*(_space_of(*pair, parts) for pair in pairs))
        product.point_shape = _shape(manifold)
        return product
    if _is(metric, "NFoldMetric") and _points_are(manifold, "NFoldManifold"):
        base = _space_of(manifold.base_manifold, manifold.base_manifold.metric, parts)
        scales = [1.0] * manifold.n_copies if metric.scales is None else metric.scales
        return Copies(base, [math.sqrt(scale) for scale in scales])

    space: Wrapped
    if _is(metric, "PullbackDiffeoMetric") and metric.image_space.dim <= manifold.dim:
        image = _space_of(metric.image_space, metric.image_space.metric, parts)
        space = Pullback(manifold, metric, matrices, metric.diffeo, image)
    elif _is(metric, "DiagonalNormalMetric"):
        image = Copies(Hyperbolic(2, "half-space"), [math.sqrt(2)] * manifold.sample_dim)
        space = Pullback(manifold, metric, None, MeansAndDeviations(), image)
    elif _is(metric, "BiInvariantMetric") and _is(manifold, "_SpecialOrthogonalMatrices"):
        space = (WrappedRotations3 if manifold.n == 3 else WrappedRotations)(manifold, metric)
    elif _is(metric, "BiInvariantMetric") and _is(manifold, "_SpecialOrthogonal3Vectors"):
        space = WrappedRotations3(manifold, metric)
    elif defined_by(metric, "exp") == {"Connection"} and _is(
        getattr(metric, "exp_solver", None), "ExpODESolver", methods=()
    ):
        space = Collocated(manifold, metric, matrices)
    elif defined_by(metric, "exp", "log") == {"EuclideanMetric"}:
        space = Flat(manifold, metric, matrices)
    else:
        space = Adapter(manifold, metric, matrices)
    parts.append(space)
    return space


def _twin(manifold: Any, metric: Any) -> BuiltinSpace | None:
    """The built-in space with the same points and the same metric."""

    def matches(points: str, geometry: str) -> bool:
        return _points_are(manifold, points) and _is(metric, geometry)

    if matches("SPDMatrices", "SPDAffineMetric"):
        return SPD(manifold.n)
    if matches("SPDMatrices", "SPDBuresWassersteinMetric"):
        return SPD(manifold.n, "bures-wasserstein")
    if matches("SPDMatrices", "SPDLogEuclideanMetric"):
        plain = _is(metric.image_space.metric, "MatricesMetric")
        return SPD(manifold.n, "log-euclidean") if plain else None
    if matches("Euclidean", "CanonicalEuclideanMetric"):
        return Euclidean(manifold.dim)
    if matches("Hypersphere", "HypersphereMetric") and not manifold.intrinsic:
        return Sphere(manifold.dim)
    if matches("Hyperboloid", "HyperboloidMetric"):
        return Hyperbolic(manifold.dim)
    if matches("PoincareBall", "PoincareBallMetric"):
        return Hyperbolic(manifold.dim, "ball")
    if matches("PoincareHalfSpace", "PoincareHalfSpaceMetric"):
        return Hyperbolic(manifold.dim, "half-space")
    return None


def _is(thing: object, name: str, methods: tuple[str, ...] = _GEOMETRY) -> bool:
    """Whether it is of geomstats' class of that name, with none of `methods` changed."""
    for cls in type(thing).__mro__:
        if cls.__name__ == name and cls.__module__.startswith("geomstats."):
            if getattr(thing, "diffeo", None) is not None:  # its matrix is never asked for
                methods = tuple(method for method in methods if method != "metric_matrix")
            return all(
                method not in vars(thing)
                and getattr(type(thing), method, None) == getattr(cls, method, None)
                for method in methods
            )
    return False


def _points_are(manifold: Any, name: str) -> bool:
    return _is(manifold, name, methods=("belongs",))


def _shape(manifold: Any) -> tuple[int, ...]:
    return tuple(int(size) for size in manifold.shape)
