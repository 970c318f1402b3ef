import ast
import graphlib

import pytest
from helpers import ROOT

# A layer may import only those before it.
LAYERS = [
    "datafiles",
    "kernels",
    "models",
    "methods",
    "problem",
    "engine",
    "racing",
    "calibration",
    "migration",
    "tables",
    "recipe",
    "report",
    "study",
]


def imported_layers(layer):
    for path in (ROOT / "torchrace" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchrace."):
                yield node.module.split(".")[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    later = {*LAYERS[LAYERS.index(layer) + 1 :], "api", "cli"}
    unseen = {
        "methods": {"kernels", "models", "datafiles"},
        "report": {"recipe", "tables"},
        "calibration": {"racing"},
    }
    assert not set(imported_layers(layer)) & (later | unseen.get(layer, set()))


def test_no_modules_import_each_other_in_a_circle_or_the_packages_root():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchrace").rglob("*.py")
    }
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                imports[name].add(inner if inner in paths else node.module)
    assert not [name for name in imports if "torchrace" in imports[name]]
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError
