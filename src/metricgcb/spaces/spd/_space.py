"""Symmetric positive definite matrices, under a choice of metric."""

from ..._arrays import Array, whole_number
from ...storage._format import Arguments
from .._delegating import DelegatingSpace
from ..geomstats._space import wrapped_spd
from ._affine import AffineSPD, self_validating_dist

_METRICS = {
    "affine": "SPDAffineMetric",
    "log-euclidean": "SPDLogEuclideanMetric",
    "bures-wasserstein": "SPDBuresWassersteinMetric",
}


class SPD(DelegatingSpace, stored_as="SPD"):
    """Symmetric positive definite matrices.

    Asymmetry at the level of rounding is accepted, and the symmetric part is used.

    Parameters
    ----------
    n : int
        The number of rows.
    metric : {"affine", "log-euclidean", "bures-wasserstein"}, default "affine"
        The affine-invariant metric is that of the Hessian of the barrier -log(det(X)). The other
        two run on geomstats and have its accuracy. Bures–Wasserstein is not a Busemann space.

    Attributes
    ----------
    metric : str

    Examples
    --------
    >>> import numpy as np
    >>> from metricgcb import SPD
    >>> SPD(2).geodesic(np.eye(2), np.diag([4, 9]), 0.5)
    array([[2., 0.],
           [0., 3.]])
    """

    def __init__(self, n: int, metric: str = "affine") -> None:
        n = whole_number(n, "n")
        if not isinstance(metric, str) or metric not in _METRICS:
            raise ValueError(
                f"metric must be one of {', '.join(map(repr, _METRICS))}, but got {metric!r}."
            )
        self.point_shape, self.metric = (n, n), metric
        self._inner = AffineSPD(n) if metric == "affine" else wrapped_spd(n, _METRICS[metric])

    def _validated_dist(self, x: Array, y: Array) -> Array:
        if self.metric == "affine" and (distance := self_validating_dist(x, y)) is not None:
            return distance
        return super()._validated_dist(x, y)

    def _arguments(self) -> Arguments:
        return {"n": self.point_shape[0], "metric": self.metric}

    def __repr__(self) -> str:
        metric = "" if self.metric == "affine" else f", metric={self.metric!r}"
        return f"{type(self).__name__}({self.point_shape[0]}{metric})"
