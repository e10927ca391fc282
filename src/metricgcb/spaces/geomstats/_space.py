"""geomstats manifolds as geodesic spaces."""

from typing import Any

from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._delegating import DelegatingSpace
from ..elementary._product import Product
from ..elementary._sphere import Sphere
from ..hyperbolic._space import Hyperbolic
from ..spd._affine import AffineSPD
from ..vector._spaces import Euclidean
from . import _known as known
from ._adapter import Adapter
from ._import import ImportOnUnpickling, import_geomstats, quiet
from ._rotations import WrappedRotations, WrappedRotations3


class GeomstatsSpace(DelegatingSpace, stored_as="GeomstatsSpace"):
    """A geomstats manifold, with the metric it is equipped with.

    Distances and geodesics have geomstats' accuracy, often about 1e-8, and :meth:`noise` says so.
    Points are validated, rows of a batch do not affect each other, and no call raises a warning or
    changes the root logger or NumPy's global random state. Where geomstats is known to fail (far
    out in hyperbolic space, between distant SPD matrices, near a half turn in SO(3)), accurate
    formulas for the same metric stand in.

    Parameters
    ----------
    manifold : geomstats.geometry.manifold.Manifold
        A real manifold whose metric has ``dist``, ``exp`` and ``log``.

    Attributes
    ----------
    manifold : geomstats.geometry.manifold.Manifold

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
        self._inner, self.manifold = _adapt(manifold), manifold
        self.point_shape = tuple(int(size) for size in manifold.shape)

    def _arguments(self) -> Arguments:
        return {"import_first": ImportOnUnpickling(), "manifold": self.manifold}

    def _build(self, arguments: Arguments) -> None:
        GeomstatsSpace.__init__(self, arguments["manifold"])

    def __repr__(self) -> str:
        manifold, metric = type(self.manifold).__name__, type(self.manifold.metric).__name__
        return f"{type(self).__name__}({manifold.lstrip('_')}, {metric.lstrip('_')})"


def wrapped_spd(n: int, metric: str) -> BuiltinSpace:
    module = import_geomstats().geometry.spd_matrices
    with quiet():
        manifold = module.SPDMatrices(n, equip=False)
        manifold.equip_with_metric(getattr(module, metric))
    return _adapt(manifold)


def _adapt(manifold: Any) -> BuiltinSpace:
    if not isinstance(manifold, import_geomstats().geometry.manifold.Manifold):
        raise ValueError(
            "manifold must be an instance of a real geomstats Manifold, such as Hypersphere(2), "
            f"but got {manifold!r}."
        )
    if getattr(manifold, "metric", None) is None:
        raise ValueError("manifold has no metric. Call its equip_with_metric() first.")
    dim = int(manifold.dim)
    match _own_name(manifold), _own_name(manifold.metric):
        case "ProductManifold", "ProductRiemannianMetric":
            return Product(*map(GeomstatsSpace, manifold.factors))
        case "SPDMatrices", "SPDAffineMetric":
            return known.WrappedAffine(manifold, AffineSPD(manifold.n))
        case "SPDMatrices", "SPDLogEuclideanMetric" if _is_plain_pullback(manifold.metric):
            return known.WrappedLogEuclidean(manifold, AffineSPD(manifold.n))
        case "SPDMatrices", "SPDBuresWassersteinMetric":
            return known.WrappedBuresWasserstein(manifold, AffineSPD(manifold.n))
        case "SPDMatrices", _:
            return known.WrappedSPD(manifold, AffineSPD(manifold.n))
        case "Euclidean", "CanonicalEuclideanMetric":
            return known.SameGeometry(manifold, Euclidean(dim))
        case "Hyperboloid", "HyperboloidMetric":
            return known.WrappedHyperbolic(manifold, Hyperbolic(dim))
        case "PoincareBall", "PoincareBallMetric":
            return known.WrappedHyperbolic(manifold, Hyperbolic(dim, "ball"))
        case "PoincareHalfSpace", "PoincareHalfSpaceMetric":
            return known.WrappedHyperbolic(manifold, Hyperbolic(dim, "half-space"))
        case "Hypersphere", "HypersphereMetric":
            if manifold.intrinsic:
                raise ValueError(
                    "manifold is in intrinsic coordinates, which geomstats' metric of the sphere "
                    "does not understand. Use Hypersphere(dim, intrinsic=False)."
                )
            return known.WrappedSphere(manifold, Sphere(dim))
        case "_SpecialOrthogonalMatrices" | "_SpecialOrthogonal3Vectors", "BiInvariantMetric":
            return (WrappedRotations3 if dim == 3 else WrappedRotations)(manifold)
    return Adapter(manifold)


def _own_name(thing: object) -> str | None:
    """The name of its class, unless that is a user's, about which nothing is known."""
    return type(thing).__name__ if type(thing).__module__.startswith("geomstats.") else None


def _is_plain_pullback(metric: Any) -> bool:
    return _own_name(metric.image_space.metric) == "MatricesMetric"
