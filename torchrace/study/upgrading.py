"""Go on with a calibration of format 1.

What it had asked for by then, it asked under that release's rules and with its `auto`. Those are
kept for these batches, so that they can be told and replayed; today's take over afterwards.
"""

from dataclasses import replace

from torchrace.calibration.record import FitRecord
from torchrace.calibration.referee import FitReferee
from torchrace.engine.folder import RunFolder
from torchrace.engine.plan import Plan
from torchrace.methods.auto import Auto
from torchrace.methods.auto.cloud import Cloud
from torchrace.recipe.schema import CalibrateTable

_KEY = "format_1_iterations"


def released_iterations(folder: RunFolder) -> int:
    """How many iterations were run or asked for in format 1."""
    if folder.manifest["format"] > 1:
        return int(folder.manifest.get(_KEY, 0))
    saved = (
        [heat.iteration + 1 for heat in folder.load_heats(FitRecord).values()]
        if folder.manifest["kind"] != "race"
        else []
    )
    return max([1, *saved, len(list(folder.path.glob("batches/*/told.npz"))) + 1])


def upgrade(folder: RunFolder) -> None:
    """Before anything is written that format 1 could not read."""
    if folder.manifest["format"] == 1:
        folder.write_manifest(folder.manifest | {_KEY: released_iterations(folder)})


def with_released_auto(plan: Plan, iterations: int) -> Plan:
    if not iterations:
        return plan
    cloud = Cloud(reuses_check=False, flattens_from=0)
    # A race stays with it to the end, so that all of its trials are of one method.
    until = iterations if isinstance(plan.referee, FitReferee) else plan.referee.max_iterations
    auto = Auto(cloud_first=True, cloud=cloud, cloud_until=until)
    entries = [e._replace(method=auto) if isinstance(e.method, Auto) else e for e in plan.entries]
    return replace(plan, entries=entries)


def released_referee(referee: FitReferee, table: CalibrateTable) -> FitReferee:
    return replace(
        referee,
        targets=(referee.nominal_target or referee.targets[0],),
        max_iterations=table.max_iterations or 100,
        patience=table.patience or (None if referee.sampling else 10),
        settles=False,
        nominal_target=0.0,
    )
