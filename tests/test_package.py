import ast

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
        "report": {"recipe"},
        "calibration": {"racing"},
    }
    assert not set(imported_layers(layer)) & (later | unseen.get(layer, set()))
