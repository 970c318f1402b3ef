"""What a run was made from: versions, hardware, and the files that must not change under it."""

import os
import platform
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from torchrace import storage
from torchrace.errors import InputError
from torchrace.kernels.cpu import machine
from torchrace.kernels.dispatch import usable_gpus
from torchrace.recipe.inputs import Inputs, file_digest
from torchrace.version import __version__

RECIPE = "recipe.toml"


def environment() -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "llvmlite")}
    hardware = {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _processor(),
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "threads": machine.thread_count(),
        "gpus": [torch.cuda.get_device_name(index) for index in range(usable_gpus())],
    }
    ours = {"torchrace": __version__, "python": platform.python_version()}
    return {"versions": ours | versions, "hardware": hardware}


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return found[1] if found else platform.processor()


def keep_inputs(inputs: Inputs, folder: Path) -> dict[str, Any]:
    """Copy the user's code into the folder, and return the manifest's record of all inputs."""
    copies = {}
    for path, content in inputs.code_files.items():
        root = os.path.commonpath([other.parent for other in inputs.code_files])
        copies[str(path)] = name = Path("code", path.relative_to(root)).as_posix()
        storage.write_bytes(folder / name, content)
        (folder / name).chmod(path.stat().st_mode)
    digests = {str(path): digest for path, digest in inputs.digests.items()}
    kept_here = {name: file_digest(folder / name) for name in (RECIPE, *copies.values())}
    return {"inputs": digests | kept_here, "copies": copies}


def changed_inputs(
    manifest: dict[str, Any], folder: Path, mendable: Callable[[], bool]
) -> list[Path]:
    """The model's own files may change where it was failing; any other change is refused.

    An input that is gone is no obstacle, since the folder has all that it gave.
    """
    paths = {folder / name: digest for name, digest in manifest["inputs"].items()}
    changed = [
        path for path, digest in paths.items() if path.is_file() and file_digest(path) != digest
    ]
    if changed and not (all(str(path) in manifest["copies"] for path in changed) and mendable()):
        raise InputError(
            f"cannot go on with {folder}: {', '.join(map(str, changed))} changed since the run "
            "began; restore it, or start a new run"
        )
    return changed
