"""A `[model]` of kind "command" -> a `Program`, with all that travels to its members' folders."""

import os
import shutil
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePath

from torchrace import limits, tables
from torchrace.datafiles import Selection
from torchrace.errors import InputError, about
from torchrace.models.program import LOG, Program
from torchrace.models.templates import Template
from torchrace.recipe.inputs import Inputs


def build_program(inputs: Inputs, table: tables.Command) -> Program:
    folder, output = Path(table.folder), table.output_file
    templates = {}
    for name, source in table.templates.items():
        path = Path(os.path.abspath(folder / source.replace("\\", "/")))
        with inputs.about("model.templates"):
            content, mode = _content(inputs, path)
            with about(path):
                templates[name] = Template.of(content, mode)
    reader = table.read_outputs and inputs.code("model.read_outputs", table.read_outputs)
    made = {table.parameter_file, LOG, *templates, *([] if reader else [output.file])}
    with inputs.about("model.files"):
        files = _files(inputs, folder, table, made)
    program, *arguments = (_from_afar(inputs, folder, word) for word in table.command)
    if (relative := PurePath(program).as_posix()) in files | templates:
        program = relative
    elif program != "{python}" and not shutil.which(program):
        with inputs.about("model.command"):
            raise InputError(f"{program!r} is neither beside the recipe nor a program on the PATH")
    reading = reader or Selection(Path(output.file), output.name, output.sheet)
    command = program, *arguments
    return Program(
        command,
        files,
        templates,
        table.parameter_file,
        reading,
        table.timeout,
        table.retries,
        tuple(inputs.recipe.prior.fields),
    )


def _content(inputs: Inputs, path: Path) -> tuple[bytes, int]:
    return inputs.code_file(path), inputs.located(path).stat().st_mode


def _from_afar(inputs: Inputs, folder: Path, word: str) -> str:
    """A file above the recipe stays where it is, beside whatever it needs."""
    path = Path(os.path.abspath(folder / word))
    if ".." not in PurePath(word).parts or PurePath(word).is_absolute() or not inputs.exists(path):
        return word
    inputs.code_file(path)
    return os.path.abspath(inputs.located(path))


def _files(
    inputs: Inputs, folder: Path, table: tables.Command, made: set[str]
) -> dict[str, tuple[bytes, int]]:
    """Those that are listed, and those beside the recipe that the command names."""
    named = (PurePath(word) for word in table.command)
    local = [path.as_posix() for path in named if not path.is_absolute() and ".." not in path.parts]
    listed = (name for entry in table.files for name in _within(inputs, folder, entry))
    names = list(islice(listed, limits.COPIED_FILES + 1))
    names += [name for name in local if inputs.exists(folder / name)]
    if len(names) > limits.COPIED_FILES:
        raise InputError(
            f"the limit is {limits.COPIED_FILES:,} files; name large inputs by their full path"
        )
    present = (inputs.located(folder / name) for name in names)
    if sum(path.stat().st_size for path in present if path.is_file()) > limits.COPIED_BYTES:
        raise InputError(
            f"the limit is {limits.COPIED_BYTES >> 30} GB; name large inputs by their full path"
        )
    return {name: _content(inputs, folder / name) for name in names if name not in made}


def _within(inputs: Inputs, folder: Path, entry: str) -> Iterator[str]:
    """The file itself, or all files of a folder: on resuming, those that it had at first."""
    kept = [path for path in inputs.copies if path.is_relative_to(folder / entry)]
    if kept or not (folder / entry).is_dir():
        yield from [path.relative_to(folder).as_posix() for path in kept] or [entry]
        return
    for place, folders, files in os.walk(folder / entry, followlinks=True):
        if len(Path(place).relative_to(folder).parts) > limits.NESTING:
            raise InputError(f"{entry} is nested over {limits.NESTING} deep, or links to itself")
        folders.sort()
        yield from (Path(place, name).relative_to(folder).as_posix() for name in sorted(files))
