"""What follows a calibration's search: more of it, if its limits were lifted; then error bars."""

from collections.abc import Collection

from torchrace import trialwise
from torchrace.calibration.fit import Fit
from torchrace.calibration.record import FitRecord
from torchrace.calibration.revival import revived
from torchrace.calibration.steps.heat import POSTERIOR_HEAT, asked_way, first_heat, steps_plan
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.engine.folder import replay_start
from torchrace.engine.heat import Heat
from torchrace.engine.plan import Plan
from torchrace.engine.record import Status
from torchrace.errors import InputError
from torchrace.study.study import Study

_LIFTS = {  # Each limit causes this ending.
    "calibrate.budget": Status.BUDGET,
    "calibrate.max_iterations": Status.MAX_ITERATIONS,
    "calibrate.patience": Status.STALLED,
    "calibrate.target": Status.REACHED,
}


def go_on(study: Study, mended: bool = True) -> None:
    """Ready a folder for more work. `mended` also tries again where the model kept failing."""
    folder, heats = study.folder, study.folder.load_heats(study.plan.policy.record_type)
    if not isinstance(study.plan.policy, CalibrationPolicy) or folder.manifest.get("concluded"):
        return
    amended = folder.manifest.get("settings", {})
    reasons = {status for key, status in _LIFTS.items() if key in amended}
    for search in heats.values():
        again = revived(
            study.problem, study.plan, search, reasons | {Status.DIVERGED} if mended else reasons
        )
        old = folder.load_heat(POSTERIOR_HEAT, FitRecord)
        if old and (again or _outdated(old, search, study.plan.policy, amended)):
            again = again or search
            again.record.discarded += old.record.spent
            again.record.rounds += old.record.rounds
            again.record.table_rows = old.record.table_rows
            again.record.batches = old.record.batches
            folder.remove(replay_start(POSTERIOR_HEAT))
            folder.drop_heat(POSTERIOR_HEAT)
        if again:
            folder.save_heat(again)
        return
    folder.drop_heat(POSTERIOR_HEAT)  # The search has to run again.


def _outdated(
    error_bars: Heat[FitRecord],
    search: Heat[FitRecord],
    policy: CalibrationPolicy,
    amended: Collection[str],
) -> bool:
    """Whether another kind of error bars is wanted now, or a lack of runs or rounds is over."""
    if not error_bars.finished:
        return False
    fit = trialwise.rebuild(Fit, error_bars.parked)
    if policy.uncertainty != "none" and (fit.asked != asked_way(policy.uncertainty)).any():
        return True
    room = policy.total_budget - search.record.spent - error_bars.record.spent
    made = search.record.rounds + error_bars.record.rounds
    if "calibrate.rounds" in amended and (policy.rounds or 0) > made and room >= 1:
        return True
    return bool((fit.cut_short & (room > fit.room)).any())


def error_bars(study: Study) -> tuple[Plan, Heat[FitRecord]] | None:
    """The plan and the saved heat of the error bars, once the search has ended."""
    folder = study.folder
    if not isinstance(study.plan.policy, CalibrationPolicy) or folder.manifest.get("concluded"):
        return None
    search = folder.load_heat(folder.heat_ids()[0], FitRecord)
    table = folder.runs.read()
    if search is None or (plan := steps_plan(study.problem, study.plan, search, table)) is None:
        return None
    if (heat := folder.load_heat(POSTERIOR_HEAT, FitRecord)) is None:
        if table is None and "table_rows" in study.problem.kept:
            raise InputError(f"{folder.runs.path} is missing or damaged; start a new calibration")
        heat = first_heat(study.problem, plan, search)
        heat.record.batches = search.record.batches
        folder.save_heat(heat)
    return plan, heat
