"""torch's private names stand in one file, and any that a release has dropped is named here."""

import ast
import importlib
import re

import pytest
import torch
from helpers import ROOT
from torch import nn

INTERNALS = ROOT / "torchrace" / "torch_internals.py"
TREE = ast.parse(INTERNALS.read_text())
IMPORTED = [
    f"{node.module}.{alias.name}"
    for node in ast.walk(TREE)
    if isinstance(node, ast.ImportFrom) and node.module.startswith("torch.")
    for alias in node.names
]
# These have the private attributes that the file reads or overrides.
OWNERS = {
    "_parameters": nn.Identity,
    "_buffers": nn.Identity,
    "_version": lambda: torch.zeros(1),
    "_overloadname": lambda: torch.ops.aten.max.dim,
    "_conv_forward": lambda: nn.Conv1d(1, 1, 1),
    "_should_skip_dynamo": lambda: torch.utils._python_dispatch.TorchDispatchMode,
}


@pytest.mark.parametrize(
    "name", [*IMPORTED, "torch._dynamo.maybe_mark_dynamic", "torch._dynamo.mark_static"]
)
def test_torch_still_has_the_name(name):
    module, _, attribute = name.rpartition(".")
    assert hasattr(importlib.import_module(module), attribute), f"{name} is gone"


@pytest.mark.parametrize("name", OWNERS)
def test_torch_still_has_the_attribute(name):
    if name == "_should_skip_dynamo" and torch.__version__ < "2.9":
        pytest.skip("this override only saves time, and torch 2.8 does not ask for it")
    assert hasattr(OWNERS[name](), name), f"{name} is gone"


def test_those_are_all_the_attributes_and_no_other_file_has_any():
    used = {node.attr for node in ast.walk(TREE) if isinstance(node, ast.Attribute)}
    assert {name for name in used if name.startswith("_")} <= {*OWNERS, "_dynamo"}
    private = re.compile(rf"\btorch(\.\w+)*\._[A-Za-z]|\.({'|'.join(OWNERS)})\b")
    others = (path for path in (ROOT / "torchrace").rglob("*.py") if path != INTERNALS)
    assert [path.name for path in others if private.search(path.read_text())] == []
