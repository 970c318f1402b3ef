"""Open a run folder of any released format. No other package knows of the older ones.

A folder is migrated in memory, and stays as it is on the disk until its run goes on. A kill can
come between the files and the manifest, so files that are migrated already are left alone.
"""

from pathlib import Path

import numpy as np

from torchrace.calibration.steps.heat import POSTERIOR_HEAT
from torchrace.engine.folder import FORMAT, RunFolder, heat_file, replay_start
from torchrace.migration import format_4, formats_1_to_3
from torchrace.migration.stages import as_steps
from torchrace.problem.arrays import SavedProblem


def open_folder(path: Path) -> RunFolder:
    folder = RunFolder(path)
    if (version := folder.manifest["format"]) == FORMAT:
        return folder
    manifest, problem = dict(folder.manifest), folder.arrays("problem.npz")
    found = {i: folder.read(heat_file(i)) for i in (*folder.heat_ids(), POSTERIOR_HEAT)}
    search = folder.heat_ids()[0]
    found[search] = found[search] or folder.read(replay_start(search))
    heats = {identity: arrays for identity, arrays in found.items() if arrays}
    old = {identity: arrays for identity, arrays in heats.items() if "format" not in arrays}

    formats_1_to_3.migrate_problem(problem)
    format_4.migrate_problem(problem)
    setup = SavedProblem(problem)
    if version <= 3:
        formats_1_to_3.migrate(manifest, old, setup, path / "recipe.toml")
    for identity, arrays in old.items():
        format_4.migrate_heat(arrays, manifest["kind"] != "race", setup.errors.count)
        if identity == POSTERIOR_HEAT and search in heats:
            as_steps(arrays, heats[search], setup, folder.runs.read())
        arrays["format"] = np.array(FORMAT)
    if search not in heats:
        heats.pop(POSTERIOR_HEAT, None)
    files = {heat_file(identity): arrays for identity, arrays in heats.items()}
    if manifest["kind"] == "campaign":  # Today's methods would not ask for its earlier batches.
        files |= {replay_start(identity): arrays for identity, arrays in heats.items()}
    folder.stage(manifest, {"problem.npz": problem} | files)
    format_4.keep_numerics(folder)
    return folder
