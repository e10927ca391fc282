"""Global curvature bounds between geodesic spaces, and a solver for variational inequalities."""

import importlib as _importlib


def __getattr__(name: str) -> object:
    layers = ("spaces", "solver", "curvature", "checks", "operators", "complexity")
    if name not in (*layers, "convex", "testing", "plotting") and not name.startswith("_"):
        for layer in layers:
            module = _importlib.import_module(f"metricgcb.{layer}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(name)
