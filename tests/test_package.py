import ast
import graphlib

import pytest
from helpers import ROOT, write

# A layer may import only those before it.
LAYERS = [
    "datafiles",
    "kernels",
    "models",
    "methods",
    "noise",
    "emulation",
    "problem",
    "engine",
    "racing",
    "calibration",
    "cases",
    "migration",
    "tables",
    "recipe",
    "report",
    "study",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (parts[1] for parts in names if parts[0] == "torchrace" and parts[1:])


def test_every_form_of_import_is_seen():
    code = "from torchrace import tables\nimport torchrace.api\nfrom torchrace.study.x import y"
    assert list(imported_layers(write("module.py", code))) == ["tables", "api", "study"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    later = {*LAYERS[LAYERS.index(layer) + 1 :], "api", "cli"}
    unseen = {
        "methods": {"kernels", "models", "datafiles"},
        "report": {"recipe", "tables"},
        "calibration": {"racing"},
    }
    package = ROOT / "torchrace"
    paths = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
    imported = {name for path in paths for name in imported_layers(path)}
    assert imported
    assert not imported & (later | unseen.get(layer, set()))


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
