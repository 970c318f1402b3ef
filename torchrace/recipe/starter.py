"""The small project that `torchrace new` writes."""

import os
import shlex
from pathlib import Path

from torchrace.errors import InputError

_TEMPLATE = Path(__file__).parents[1] / "starter"
FILES = ("recipe.toml", "model.py", "observations.csv")


def write_starter(folder: Path) -> str:
    """Write the project, and return what to tell the user."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; choose another name")
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name in FILES:
        (folder / name).write_bytes((_TEMPLATE / name).read_bytes())
    recipe = os.fspath(folder / FILES[0])
    recipe = shlex.quote(f"./{recipe}" if recipe.startswith("-") else recipe)
    return (
        f"Wrote {', '.join(FILES)} in {folder}\n"
        f"Fit it:       torchrace calibrate {recipe}\n"
        f"Race methods: torchrace run {recipe}"
    )
