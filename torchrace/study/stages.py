"""What follows a calibration's search: more of it, if its limits were lifted; then error bars."""

from torchrace.calibration.posterior.appraisal import unpacked
from torchrace.calibration.posterior.stage import APPRAISAL, appraisal_plan, first_heat
from torchrace.calibration.record import FitRecord
from torchrace.calibration.referee import FitReferee
from torchrace.calibration.revival import revived
from torchrace.engine.heat import Heat
from torchrace.engine.plan import Plan
from torchrace.engine.record import Status
from torchrace.study import upgrading
from torchrace.study.study import Study

_LIFTS = {  # the ending that each limit causes
    "calibrate.budget": Status.BUDGET,
    "calibrate.max_iterations": Status.MAX_ITERATIONS,
    "calibrate.patience": Status.STALLED,
    "calibrate.target": Status.REACHED,
}


def go_on(study: Study, mended: bool = True) -> None:
    """Ready a folder for more work. `mended` also tries again where the model kept failing."""
    folder, heats = study.folder, study.folder.load_heats(study.plan.referee.record_type)
    if len(heats) < len(folder.heat_ids()) or not all(heat.finished for heat in heats.values()):
        upgrading.upgrade(folder)
    if not isinstance(study.plan.referee, FitReferee) or folder.manifest["format"] == 1:
        return
    amended = folder.manifest.get("settings", {})
    reasons = {status for key, status in _LIFTS.items() if key in amended}
    for search in heats.values():
        again = revived(
            study.problem, study.plan, search, reasons | {Status.DIVERGED} if mended else reasons
        )
        old = folder.load_heat(APPRAISAL, FitRecord)
        if old and (again or _outdated(old, search, study.plan.referee)):
            again = again or search
            again.record.discarded += old.record.spent
            again.record.batches = old.record.batches
            folder.drop_heat(APPRAISAL)
        if again:
            folder.save_heat(again)
        return
    folder.drop_heat(APPRAISAL)  # the search has to run again


def _outdated(appraisal: Heat[FitRecord], search: Heat[FitRecord], referee: FitReferee) -> bool:
    """Whether another kind of error bars is wanted now, or a lack of runs is over."""
    if not appraisal.finished:
        return False
    evidence = unpacked(appraisal.parked)
    if referee.uncertainty != "none" and evidence.sampled != (referee.uncertainty == "sampled"):
        return True
    room = referee.total_budget - search.record.spent - appraisal.record.spent
    return evidence.cut_short and room > evidence.room


def appraisal(study: Study) -> tuple[Plan, Heat[FitRecord]] | None:
    """The plan and the saved heat of the error bars, once the search has ended."""
    folder = study.folder
    if not isinstance(study.plan.referee, FitReferee) or folder.manifest["format"] == 1:
        return None
    search = folder.load_heat(folder.heat_ids()[0], FitRecord)
    if search is None or (plan := appraisal_plan(study.problem, study.plan, search)) is None:
        return None
    if (heat := folder.load_heat(APPRAISAL, FitRecord)) is None:
        heat = first_heat(study.problem, plan, search)
        heat.record.batches = search.record.batches
        folder.save_heat(heat)
    return plan, heat
