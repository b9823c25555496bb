"""The layout: imports point down, with no circle, and importing the package starts nothing."""

import ast
import collections
import graphlib
import re

import pytest
from oracle import ROOT, python

TRACED = ["_common", "_runtime", "_families", "_optimize", "_partition", "_regression"]
LAYERS = [*TRACED, "_series", "_inference", "_solving", "_files", "_report", "_api", "_cli"]
HOST_LIBRARIES = {"pandas", "matplotlib", "scipy"}
SEARCHING = {"vega_jax._regression.searches", "vega_jax._regression.choice"}
# What a layer may not import, though it lies below.
STRANGERS = {
    "_common": HOST_LIBRARIES,
    "_families": {"jax", "pandas", "matplotlib"},
    "_optimize": HOST_LIBRARIES,
    "_partition": HOST_LIBRARIES,
    "_regression": HOST_LIBRARIES,
    "_regression.costs": {"vega_jax._regression.searches"},
    "_runtime": HOST_LIBRARIES,
    "_series": {"vega_jax._runtime", *SEARCHING},
    "_inference": {"jax", "vega_jax._runtime", *SEARCHING},
    "_files": {"vega_jax._solving", "vega_jax._runtime", *SEARCHING},
    "_report": {"vega_jax._solving", "vega_jax._runtime", *SEARCHING},
    "_cli": {"vega_jax._solving", "vega_jax._regression"},
}
MODULES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "vega_jax").glob("_*/**/*.py")}


def imports(module):
    """Every import, those for annotations and inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in MODULES else node.module


def within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


@pytest.mark.parametrize("layer", sorted({*LAYERS, *STRANGERS}))
def test_imports_point_down(layer):
    above = LAYERS[LAYERS.index(layer.split(".")[0]) + 1 :]
    banned = {f"vega_jax.{other}" for other in above} | STRANGERS.get(layer, set())
    members = [module for module in MODULES if within(module, [f"vega_jax.{layer}"])]
    assert members and not [(module, name) for module in members for name in imports(module) if within(name, banned)]


def test_no_module_imports_itself_by_any_route():
    graph = {module: [name for name in imports(module) if name in MODULES] for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_folder_is_a_layer_of_modest_size():
    assert {module.split(".")[1] for module in MODULES} == set(LAYERS)
    sizes = collections.Counter(path.parent for path in MODULES.values() if path.stem != "__init__")
    assert max(sizes.values()) <= 14


def test_one_file_leans_on_what_jax_may_change():
    unstable = re.compile(r"jax\.(experimental|_src)|from jax import .*experimental|\bxla_[a-z]")
    leaning = [module for module, path in MODULES.items() if unstable.search(path.read_text("utf-8"))]
    assert leaning == ["vega_jax._common.unstable"]


def test_importing_changes_and_starts_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import vega_jax as vj
vj.minimize, vj.segment
assert not {"pandas", "matplotlib"} & set(sys.modules)
[getattr(vj, name) for name in vj.__all__]
assert "matplotlib" not in sys.modules and not jax._src.xla_bridge._backends
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
