"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import metricgcb as gcb

PACKAGE = Path(gcb.__file__).parent
CORE = {"spaces", "operators", "convex", "curvature", "checks", "solver"}
MAY_IMPORT = {
    "spaces": set(),
    "operators": set(),
    "convex": set(),
    "curvature": {"spaces", "operators"},
    "checks": {"spaces", "curvature"},
    "solver": {"spaces", "operators", "convex"},
    "complexity": CORE,
    "plotting": CORE,
    "testing": CORE,
}


def imported_layers(node, package):
    if isinstance(node, ast.FunctionDef) and node.name.startswith("plot"):
        return  # a result's plot method forwards to plotting when it is called
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), package)
        names = [f"{module}.{alias.name}" for alias in node.names]
    yield from (f"{name}.".split(".")[1] for name in names if name.startswith("metricgcb"))
    for child in ast.iter_child_nodes(node):
        yield from imported_layers(child, package)


def test_every_layer_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        found = set(imported_layers(ast.parse(path.read_text("utf-8")), f"metricgcb.{layer}"))
        assert found <= MAY_IMPORT[layer] | {layer, "_arrays", "_printing"}, path.name


def test_import_loads_nothing_heavy():
    code = "import sys, metricgcb; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "metricgcb.curvature" in loaded.split()
    assert not {"geomstats", "matplotlib", "jax", "joblib", "scipy", "hypothesis"} & set(
        loaded.split()
    )
