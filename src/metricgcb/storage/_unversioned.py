"""Reads the pickles of the first release, which have no version.

They name that release's private modules and hold each object's ``__dict__``. An import hook stands
in for the modules that are gone. A public object takes its arguments from its old state and is
built afresh; the private objects in that state load as inert `_Remains`.
"""

from __future__ import annotations

import ast
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from ._format import UPGRADES, Arguments, Stored, parameters, public, rebuild, stored_class

State = dict[str, Any]

# The modules whose classes and functions such a pickle can name.
_MODULES = {
    "checks": "geometry growth laws report",
    "complexity": "bounds forecast",
    "convex": "balls blocks box cones kernel polyhedron projection simplex slope term user",
    "curvature": "bound curve derivative profiles smoothing witness",
    "operators": "derivatives jax",
    "solver": "formulations jacobian_check result solve",
    "spaces": "ball base box chart delegate geomstats geomstats_adapter geomstats_import "
    "geomstats_known geomstats_rotations hull hyperbolic hyperbolic_models norms orthant product "
    "region spd spd_affine spd_general sphere tree vector",
}

# The private classes that users held, and what each is stored as today.
_RENAMED = {
    "spaces._ball.Ball": "GeodesicSpace.ball",
    "spaces._box.Box": "GeodesicSpace.box",
    "spaces._hull.Hull": "GeodesicSpace.hull",
    "spaces._tree._TreeBall": "MetricTree.ball",
    "solver._formulations._Saddle": "minmax",
    "solver._formulations._Lagrangian": "minimization",
}

# The attributes that the release set itself and that are no arguments. Any other is a user's.
_INNER_STATE = """
    _ancestors _bounds _chart _depth _diameter _downward _extent _findings _first_in_the_pickle
    _flat _inner _joined _kappa _label _label_choices _length _level _margin _measure _middle _model
    _norm _outermost_first _per_distance _reach _rows _size _slices _stretch _touching
"""


def _upgrade(stored: Stored, state: State) -> State:
    """Build `stored` from its old `state`, and return what its user had added to that."""
    name = stored._stored_as
    read = _READERS.get(name, partial(_by_name, name))
    stored._restore(lambda: read(state))
    if name.startswith(("GeodesicSpace.", "MetricTree.")):
        ours = {"space", "center", "radius", "lower", "upper", "points", "diameter"}
    else:
        ours = set(vars(stored)) - {"point_shape"}
    ours.update(_INNER_STATE.split())
    return {key: value for key, value in state.items() if key not in ours}


def _by_name(name: str, state: State) -> Arguments:
    return {key: state[key] for key in parameters(stored_class(name)) if key in state}


def _normed(shape: tuple[int, ...], norm: Any, label: str = "") -> Arguments:
    if hasattr(norm, "function"):
        return {"shape": shape, "norm": norm.function}
    if hasattr(norm, "of_values"):
        return {"shape": shape, "ord": "nuclear" if norm.of_values.order == 1 else "spectral"}
    with suppress(ValueError, SyntaxError):  # the label has the order as it was typed
        return {"shape": shape, "ord": ast.literal_eval(label.removeprefix("ord="))}
    return {"shape": shape, "ord": norm.order}


def _polyhedron(state: State) -> Arguments:
    arguments = {"lower": state["lower"], "upper": state["upper"]}
    if state["_rows"] is not None:
        matrix, bound, equal = state["_rows"]
        for kind, rows in ("ub", np.flatnonzero(~equal)), ("eq", np.flatnonzero(equal)):
            arguments |= {f"A_{kind}": matrix[rows], f"b_{kind}": bound[rows]}
    return arguments


def _curvature_bound(state: State) -> Arguments:
    f = state["f"]
    if not isinstance(state["f"], _Remains):
        return _by_name("CurvatureBound", state)
    oracle = f._oracle
    return {
        "V": oracle.V,
        "domain": state["domain"],
        "order": f.order,
        "jac": oracle.jac,
        "derivatives": oracle.derivatives,
        "autodiff": None if oracle.automatic is None else "jax",
    }


def _smoothing(state: State) -> Arguments:
    kappa, arguments = state["_kappa"], {"q": state["q"], "upper_bound": state["upper_bound"]}
    if hasattr(kappa, "kappa"):
        return arguments | {"kappa": kappa.kappa, "diameter": kappa.diameter}
    columns = kappa.start, kappa.stop, kappa.anchor, kappa.height, kappa.exponent
    return arguments | {"pieces": np.array(columns)}


def _counterexample(state: State) -> Arguments:
    names = "law", "statement", "arguments", "value", "noise"
    return {name: state[name] for name in names} | {"context": state["_measure"].args}


def _report(state: State) -> Arguments:
    findings = [(f.law, f.trials, f.allowance, f.witness) for f in state["_findings"]]
    return {"subject": state["subject"], "findings": findings, "notes": state["notes"]}


_READERS: dict[str, Callable[[State], Arguments]] = {
    "Euclidean": lambda s: {"shape": s["point_shape"], "B": getattr(s["_norm"], "matrix", None)},
    "Normed": lambda s: _normed(s["point_shape"], s["_norm"], s["_label"]),
    "PositiveOrthant": lambda s: {"n": s["point_shape"][0]},
    "Sphere": lambda s: {"dim": s["point_shape"][0] - 1},
    "SPD": lambda s: {"n": s["point_shape"][0], "metric": s["metric"]},
    "convex.Polyhedron": _polyhedron,
    "CurvatureBound": _curvature_bound,
    "IntegralSmoothing": _smoothing,
    "Counterexample": _counterexample,
    "CheckReport": _report,
}


# Charts kept neither their space nor, as a rule, their centre. Both follow from what they did keep.


def _wrapped(manifold: Any) -> Any:
    return rebuild(1, "GeomstatsSpace", {"manifold": manifold})


def _offset_chart(s: State) -> tuple[Any, Any]:
    return public("Normed")(**_normed(s["_center"].shape, s["_norm"])), s["_center"]


def _sphere_chart(s: State) -> tuple[Any, Any]:
    pole, normal = s["_sign"] * np.eye(s["dim"] + 1)[0], s["_normal"]
    center = pole - 2 * (pole @ normal) * normal
    center[0] = np.copysign(center[0], -s["_sign"])  # even a 0's sign chooses the basis
    return public("Sphere")(s["dim"]), center


def _hyperbolic_chart(s: State) -> tuple[Any, Any]:
    models = {"Hyperboloid": "hyperboloid", "PoincareBall": "ball", "HalfSpace": "half-space"}
    return public("Hyperbolic")(s["dim"], models[type(s["_model"]).__name__]), s["_center"][:, 0]


def _spd_chart(metric: str, root: Any) -> tuple[Any, Any]:
    return public("SPD")(len(root), metric), root @ root.T


def _log_euclidean_chart(s: State) -> tuple[Any, Any]:
    logs, vectors = np.linalg.eigh(s["_logarithm"])
    return _spd_chart("log-euclidean", vectors * np.exp(logs / 2))


def _product_chart(s: State) -> tuple[Any, Any]:
    centers = [chart.point(np.zeros((1, chart.dim))).ravel() for chart, _ in s["_charts"]]
    return s["_space"], np.concatenate(centers)


def _reshaped_chart(s: State) -> tuple[Any, Any]:
    """Only a product of geomstats manifolds had one."""
    inner = s["_chart"]._arguments()
    factors = [space.manifold for space in inner["space"].spaces]
    product = public("import_geomstats")().geometry.product_manifold.ProductManifold
    manifold = product(factors, point_ndim=len(s["_point_shape"]))
    return _wrapped(manifold), inner["center"].reshape(s["_point_shape"])


_CHARTS: dict[str, Callable[[State], tuple[Any, Any]]] = {
    "_vector._OffsetChart": _offset_chart,
    "_vector._OrthonormalChart": lambda s: (
        public("Euclidean")(s["_center"].shape, s["_norm"].matrix),
        s["_center"],
    ),
    "_orthant._LogChart": lambda s: (public("PositiveOrthant")(s["dim"]), s["_center"]),
    "_sphere._ExpChart": _sphere_chart,
    "_hyperbolic._ExpChart": _hyperbolic_chart,
    "_spd_affine._ExpChart": lambda s: _spd_chart("affine", s["_factor"]),
    "_geomstats_known._LogChart": _log_euclidean_chart,
    "_geomstats_known._BuresChart": lambda s: _spd_chart(
        "bures-wasserstein", s["_vectors"] * s["_roots"]
    ),
    "_geomstats_adapter._ExpChart": lambda s: (
        _wrapped(s["_adapter"].manifold),
        s["_center"],
    ),
    "_geomstats_rotations._RotationChart": lambda s: (
        _wrapped(s["_space"].manifold),
        s["_center"][0],
    ),
    "_product._ProductChart": _product_chart,
    "_delegate._ReshapedChart": _reshaped_chart,
}


def _old_chart(locate: Callable[[State], tuple[Any, Any]]) -> type:
    chart = stored_class("GeodesicSpace.chart")

    def set_state(self: Stored, state: State) -> None:
        self.__class__ = chart
        self._restore(lambda: dict(zip(("space", "center"), locate(state), strict=True)))

    return type("OldChart", (chart,), {"__setstate__": set_state})


class _Remains:
    """An instance of a private class of that release: its attributes, and no behaviour."""

    def __init__(self, *_: Any) -> None:
        pass

    def replay(self) -> None:
        """A counterexample held this method of its law. Only its arguments are read."""


class _TupleRemains(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> _TupleRemains:
        return super().__new__(cls, items)


@cache
def _stand_in(module: str, name: str) -> Any:
    """What ``module.name`` of that release is today."""
    path = f"{module}.{name}".removeprefix("metricgcb.")
    if name.startswith("__"):
        raise AttributeError(name)
    if path in _RENAMED:
        return stored_class(_RENAMED[path])
    if locate := _CHARTS.get(path.removeprefix("spaces.")):
        return _old_chart(locate)
    if name == "ImportOnUnpickling":
        return public("import_geomstats")
    with suppress(AttributeError):
        return public(f"convex.{name}" if path.startswith("convex.") else name)
    return type(name, (_TupleRemains if name == "Rows" else _Remains,), {})


class _OldModules(MetaPathFinder, Loader):
    names = frozenset(
        f"metricgcb.{layer}._{name}" for layer, names in _MODULES.items() for name in names.split()
    )

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.names else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_stand_in, module.__name__)


def install() -> None:
    """The hook comes last, so Python asks it only for a module that no longer exists."""
    sys.meta_path.append(_OldModules())
    UPGRADES[0] = _upgrade
