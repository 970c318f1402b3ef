"""Import the Python code that a recipe names."""

import hashlib
import importlib
import sys
import types
from pathlib import Path

import cloudpickle

from torchrace.errors import users_fault

# The neighbours that earlier files imported; another project may use the same names.
_neighbours: set[str] = set()


def import_file(path: Path, source: bytes) -> tuple[types.ModuleType, list[Path]]:
    """The module, and the files beside it that it imported.

    All are pickled by value, so that they reach workers that do not have the files.
    """
    for name in _neighbours:
        sys.modules.pop(name, None)
    _neighbours.clear()
    module = types.ModuleType(f"_torchrace_user_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    before, folder = set(sys.modules), path.parent
    # Bytecode is dated to the second, so a quick edit could hide behind it.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        with users_fault("importing it"):
            exec(compile(source, path, "exec"), module.__dict__)
    finally:
        sys.dont_write_bytecode = writing
        sys.path.remove(str(folder))
    files = []
    for name in sorted(set(sys.modules) - before):
        file = Path(vars(sys.modules[name]).get("__file__") or "")
        top = folder / name.partition(".")[0]
        if file.suffix == ".py" and (file.with_suffix("") == top or file.is_relative_to(top)):
            _neighbours.add(name)
            cloudpickle.register_pickle_by_value(sys.modules[name])
            files.append(file)
    cloudpickle.register_pickle_by_value(module)
    return module, files
